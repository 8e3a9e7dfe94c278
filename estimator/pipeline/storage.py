"""Trained models and running states as files: a zip of JSON and plain arrays, so opening runs no code."""

import dataclasses
import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

import estimator.methods.catalogue
import estimator.pipeline.train  # noqa: F401  (importing a stored class registers its tag)
from estimator.errors import InputError
from estimator.pipeline.migrations import VERSION, Record, upgrade
from estimator.stored import BY_CLASS, BY_TAG


def encode(kind: str, content: dict[str, Any]) -> bytes:
    pools: dict[str, list[np.ndarray]] = {}
    used: dict[str, int] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = value.dtype.name
            start, used[name] = used.get(name, 0), used.get(name, 0) + value.size
            pools.setdefault(name, []).append(value.ravel())
            return {"array": name, "start": start, "shape": value.shape}
        if stored := BY_CLASS.get(type(value)):
            names = (field.name for field in dataclasses.fields(value))
            fields = {stored.stored_names.get(name, name): pack(getattr(value, name)) for name in names}
            return {"class": stored.tag, "fields": fields}
        if isinstance(value, dict):
            return {"map": {key: pack(item) for key, item in value.items()}}
        if isinstance(value, tuple | list):
            return [pack(item) for item in value]
        if value is None or isinstance(value, str | int | float | np.generic):
            return value.item() if isinstance(value, np.generic) else value
        raise InputError(
            "A method from outside dsse-testbed cannot be stored, since a model file holds no code. "
            "Use it with `dsse run`, or keep the fitted model in Python."
        )

    header = {"format": f"dsse-testbed {kind}", "version": VERSION, "content": pack(content)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header), zipfile.ZIP_DEFLATED)
        for name, arrays in pools.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, np.concatenate(arrays), allow_pickle=False)
    return buffer.getvalue()


def kind_of(path: Path) -> str | None:
    """What a file of ours holds; None for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            maker, _, kind = json.loads(archive.read("header.json"))["format"].partition(" ")
    except (OSError, zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, AttributeError):
        return None
    return str(kind) if maker == "dsse-testbed" else None


def decode(kind: str, path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Give the path of a {kind} file.")
    damaged = InputError(
        f"{path}: this is not a whole dsse-testbed {kind} file. Copy it again, or make it anew."
    )
    if kind_of(path) != kind:
        raise damaged
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("header.json"))
            if header["version"] > VERSION:
                raise InputError(
                    f"{path}: this {kind} has format version {header['version']}, which is newer than "
                    f"this dsse-testbed reads ({VERSION}). Upgrade dsse-testbed."
                )
            members = (name for name in archive.namelist() if name.endswith(".npy"))
            pools = {
                name[:-4]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False) for name in members
            }
        return dict(_build(upgrade(kind, header["version"], _unpack(header["content"], pools)), path))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RecursionError):
        raise damaged from None


def _unpack(value: Any, pools: dict[str, np.ndarray]) -> Any:
    """The header's content with its arrays, and a ``Record`` for each object."""
    if isinstance(value, list):
        return tuple(_unpack(item, pools) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        stop = value["start"] + int(np.prod(value["shape"]))
        return pools[value["array"]][value["start"] : stop].reshape(value["shape"]).copy()
    if "class" in value:
        return Record(value["class"], {name: _unpack(item, pools) for name, item in value["fields"].items()})
    return {key: _unpack(item, pools) for key, item in value["map"].items()}


def _build(value: Any, path: Path) -> Any:
    if isinstance(value, tuple):
        return tuple(_build(item, path) for item in value)
    if isinstance(value, dict):
        return {key: _build(item, path) for key, item in value.items()}
    if not isinstance(value, Record):
        return value
    if value.tag not in BY_TAG:
        raise InputError(
            f"{path}: it holds a '{value.tag}', which this dsse-testbed does not know. Upgrade dsse-testbed."
        )
    stored = BY_TAG[value.tag]
    in_python = {in_file: name for name, in_file in stored.stored_names.items()}
    return stored.kind(
        **{in_python.get(name, name): _build(item, path) for name, item in value.fields.items()}
    )
