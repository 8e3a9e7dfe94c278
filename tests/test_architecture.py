"""Imports go one way, and only a method's own modules know it."""

import ast
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import pytest

from estimator.stored import stored_as

ROOT = Path(__file__).parents[1]
PACKAGES = ("estimator", "feeders", "testbed")
PIPELINE = {
    "estimator": "linalg rvm network measurements bcse loads calibration bad_data switching methods pipeline",
    "testbed": "files readings scenario world results evaluation control studies report commands cli",
}
"""Each folder may import those before it."""


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def part_of(module):
    return tuple(module.split(".")[:2])


def edges():
    """Between the folders and loose files of the packages. Their `__init__` files import lazily."""
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        here = path.relative_to(ROOT).with_suffix("").parts[:2]
        yield from ((here, part_of(name)) for name in imports(path) if part_of(name) != here)


@pytest.mark.parametrize(
    ("package", "banned"),
    [
        ("estimator", {"feeders", "testbed", "opendssdirect", "dss", "ruamel", "matplotlib"}),
        ("feeders", {"testbed"}),
    ],
)
def test_packages_import_one_way(package, banned):
    used = {there[0] for here, there in edges() if here[0] == package}
    assert "numpy" in used and not banned & used


def test_folders_follow_the_pipeline_without_a_cycle():
    graph = nx.DiGraph(edges())
    assert not list(nx.simple_cycles(graph))
    for package, order in PIPELINE.items():
        assert {path.parent.name for path in (ROOT / package).glob("*/__init__.py")} <= set(order.split())
        rank = {(package, folder): index for index, folder in enumerate(order.split())}
        assert not [(a, b) for a, b in graph.edges if a in rank and b in rank and rank[b] > rank[a]]


def test_the_schema_pipeline_and_storage_know_no_particular_method():
    shared = [*(ROOT / "estimator/pipeline").glob("*.py"), *(ROOT / "testbed/scenario").glob("*.py")]
    used = {
        name.split(".")[2]
        for path in shared
        for name in imports(path)
        if name.startswith("estimator.methods.")
    }
    assert used == {"base", "catalogue", "plugins"}


def test_two_classes_cannot_share_a_stored_tag():
    import estimator.pipeline.storage  # noqa: F401

    with pytest.raises(TypeError, match="both stored as 'Guard'"):
        stored_as("Guard")(dataclass(type("Other", (), {})))
