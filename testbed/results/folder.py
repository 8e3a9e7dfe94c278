"""Writing results: whole or not at all, and never over what we did not make."""

import json
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from estimator.errors import InputError

MANIFEST = ".dsse-results.json"
"""Marks a folder as ours, and lists the files that we put in it."""

VERSION = 1

_PLAIN = {"compression": None, "use_dictionary": False, "write_statistics": False}
"""Series of measured floats do not compress, and trying takes most of the time to write them."""


def claim(out: Path, kind: str) -> list[str]:
    """Check that results of this kind may go in a folder, and return our files that are there."""
    if not out.exists():
        above = next(parent for parent in out.absolute().parents if parent.exists())
        if not above.is_dir() or not os.access(above, os.W_OK):
            raise InputError(f"{out}: cannot make this folder in {above}. Choose another with --out.")
        return []
    if not out.is_dir():
        raise InputError(f"{out}: this is a file. Choose a folder with --out.")
    if all(entry.name.startswith(".dsse-draft") for entry in out.iterdir()):
        return []
    try:
        manifest = json.loads((out / MANIFEST).read_text(encoding="utf-8"))
        theirs, newer, files = (
            manifest["kind"],
            manifest["version"] > VERSION,
            list(map(str, manifest["files"])),
        )
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{out}: this folder holds files that dsse did not write. Choose a new or empty one."
        ) from None
    if newer:
        raise InputError(
            f"{out}: these results are from a newer dsse-testbed. Upgrade, or choose another folder."
        )
    if theirs != kind:
        raise InputError(f"{out}: this folder holds the results of `dsse {theirs}`. Choose another.")
    return [name for name in files if (out / name).resolve().is_relative_to(out.resolve())]


def mark(out: Path, kind: str, files: list[str]) -> None:
    write_file(
        out / MANIFEST,
        json.dumps({"version": VERSION, "kind": kind, "files": sorted(files)}, indent=1).encode(),
    )


@contextmanager
def results_folder(out: Path, kind: str) -> Iterator[Path]:
    """A draft folder, whose files replace our earlier ones in ``out`` if the block ends well.

    Files that the user has added to ``out`` stay.
    """
    claim(out, kind)
    home = out if out.is_dir() else out.absolute().parent
    home.mkdir(parents=True, exist_ok=True)
    holder = Path(tempfile.mkdtemp(prefix=".dsse-draft-", dir=home))
    try:
        (
            draft := holder / "results"
        ).mkdir()  # not the temporary folder itself, which only its owner can read
        yield draft
        new = [path.relative_to(draft).as_posix() for path in draft.rglob("*") if path.is_file()]
        if not out.exists():
            mark(draft, kind, new)
            draft.rename(out)
            return
        old = claim(out, kind)
        if clash := [name for name in new if name not in old and (out / name).exists()]:
            raise InputError(
                f"{out / clash[0]}: dsse did not write this file, and will not replace it. Move it away."
            )
        mark(out, kind, list({*old, *new}))
        for name in new:
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).replace(out / name)
        for name in set(old) - set(new):
            (out / name).unlink(missing_ok=True)
            with suppress(OSError):
                (out / name).parent.rmdir()
        mark(out, kind, new)
    finally:
        shutil.rmtree(holder, ignore_errors=True)


def write_file(path: Path, content: bytes) -> None:
    draft = path.with_name(f".dsse-draft-{os.getpid()}-{path.name}")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """A table as CSV, in which no text can start a spreadsheet formula."""

    def as_text(value: object) -> object:
        return (
            f"'{value}"
            if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
            else value
        )

    words = {
        name: frame[name].astype(object).map(as_text)
        for name in frame.select_dtypes(exclude=["number", "bool"])
    }
    return str(
        frame.assign(**words).rename(columns=as_text).to_csv(index=False, lineterminator="\n")
    ).encode()


def write_tables(folder: Path, tables: dict[str, pd.DataFrame]) -> None:
    """Series go to Parquet; the lists that people read go to CSV."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        if name in ("suspects", "meters", "detection", "violations", "holdout"):
            (folder / f"{name}.csv").write_bytes(csv_bytes(table))
        else:
            table.to_parquet(folder / f"{name}.parquet", **({} if "time" in table else _PLAIN))


LIBRARIES = (
    "dsse-testbed",
    "opendssdirect.py",
    "dss_python_backend",
    "numpy",
    "scipy",
    "pandas",
    "scikit-learn",
    "numba",
)


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}
