"""A cache of folders, each named by the content that made it, and safe among processes."""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import numpy as np
from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from estimator.errors import InputError

MAX_BYTES = 8 * 2**30
"""Past this, the entries that have gone unused for longest are removed."""

Value = TypeVar("Value")


def folder() -> Path:
    return Path(os.environ.get("DSSE_CACHE") or _default_folder()) / "dsse-entries"


@cache
def _default_folder() -> Path:
    """The user's cache folder; with no writable home, one that lasts as long as this process."""
    try:
        _make_writable(usual := user_cache_path("dsse-testbed"))
    except (OSError, RuntimeError):
        temporary = tempfile.mkdtemp(prefix="dsse-cache-")
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)
        return Path(temporary)
    return usual


def _make_writable(root: Path) -> None:
    root.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=root).close()


def digest(*parts: object) -> str:
    """Of arrays' contents, and of anything else's ``repr``."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype}{part.shape}".encode())
            total.update(np.ascontiguousarray(part).data)
        else:
            total.update(f"{part!r}\0".encode())
    return total.hexdigest()[:32]


@cache
def code_digest() -> str:
    """Of our source and the numerical libraries' versions, so that no upgrade is served old results."""
    root = Path(__file__).parents[1]
    sources = [
        path for name in ("estimator", "feeders", "testbed") for path in sorted((root / name).rglob("*.py"))
    ]
    libraries = [version(name) for name in ("numpy", "scipy", "scikit-learn", "dss_python_backend")]
    return digest(libraries, *(path.read_text(encoding="utf-8") for path in sources))


def cached(key: str, make: Callable[[Path], None], read: Callable[[Path], Value]) -> tuple[Value, bool]:
    """``read`` the entry, once ``make`` has filled its folder; and whether it was there already."""
    root = folder()
    try:
        _make_writable(root)
    except OSError as error:
        raise InputError(
            f"{root}: cannot keep the cache here ({error.strerror}). Set DSSE_CACHE to another folder."
        ) from None
    entry, draft = root / key, root / f"{key}.draft"
    with FileLock(root / f"{key}.lock"):
        if entry.is_dir():
            with suppress(OSError, ValueError, EOFError):  # a damaged entry is made again
                value = read(entry)
                entry.touch()
                return value, True
        for stale in (entry, draft):
            shutil.rmtree(stale, ignore_errors=True)
        _prune(root)
        draft.mkdir()
        try:
            make(draft)
            draft.rename(entry)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return read(entry), False


def _prune(root: Path) -> None:
    sizes = {}
    for entry in root.iterdir():
        with suppress(OSError):  # another process may be removing it
            sizes[entry] = (entry.stat().st_mtime, sum(file.stat().st_size for file in entry.iterdir()))
    total = 0
    for entry in sorted(sizes, key=sizes.__getitem__, reverse=True):
        total += sizes[entry][1]
        if total > MAX_BYTES:
            with suppress(Timeout), FileLock(root / f"{entry.stem}.lock", timeout=0):
                shutil.rmtree(entry, ignore_errors=True)
