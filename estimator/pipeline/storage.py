"""Trained models and running states as files: a zip of JSON and plain arrays, so opening runs no code."""

import dataclasses
import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from estimator.bad_data.thresholds import Guard
from estimator.bcse.metered_network import Accuracy, Metering
from estimator.errors import InputError
from estimator.loads.gaussian_profile import Profile
from estimator.loads.reactive_power import Reactive
from estimator.methods import joint
from estimator.methods.baselines import allocation, ann, linear, mle
from estimator.methods.seasonal_rvm import online
from estimator.network import Control, Customer, Element, Network
from estimator.pipeline.train import Trained

VERSION = 1

_STORED = (
    *(Trained, Network, Element, Control, Customer, Metering, Accuracy, Guard, Profile, Reactive),
    *(
        online.Seasonal,
        online.Options,
        online.Experts,
        online.Inputs,
        online.MinMax,
    ),
    *(mle.Gaussians, linear.Linear, ann.Perceptron, allocation.Allocation, allocation.Ledger),
    *joint.STORED,
)
_CLASSES = {kind.__name__: kind for kind in _STORED}
"""The only classes that a file can name. Their names and fields are the format."""


def encode(kind: str, content: dict[str, Any]) -> bytes:
    pools: dict[str, list[np.ndarray]] = {}
    used: dict[str, int] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = value.dtype.name
            start, used[name] = used.get(name, 0), used.get(name, 0) + value.size
            pools.setdefault(name, []).append(value.ravel())
            return {"array": name, "start": start, "shape": value.shape}
        if dataclasses.is_dataclass(value) and type(value) in _STORED:
            fields = {field.name: pack(getattr(value, field.name)) for field in dataclasses.fields(value)}
            return {"class": type(value).__name__, "fields": fields}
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
        return dict(_unpack(header["content"], pools))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RecursionError):
        raise damaged from None


def _unpack(value: Any, pools: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_unpack(item, pools) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        stop = value["start"] + int(np.prod(value["shape"]))
        return pools[value["array"]][value["start"] : stop].reshape(value["shape"]).copy()
    if "class" in value:
        return _CLASSES[value["class"]](
            **{name: _unpack(item, pools) for name, item in value["fields"].items()}
        )
    return {key: _unpack(item, pools) for key, item in value["map"].items()}
