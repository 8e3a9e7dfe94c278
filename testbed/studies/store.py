"""A study's folder, in which each finished case is a file named by its content."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from estimator.errors import DsseError
from estimator.parallel import Progress
from testbed.cache import digest
from testbed.results.folder import claim, mark, write_file
from testbed.studies.job import Rows

VERSION = 1
SUMMARIES = ["results.csv", "report.html"]
_LOCK = ".dsse-draft.lock"


def read_case(out: Path, key: str) -> Rows | None:
    """A case's rows; None if they are missing, damaged or in another version's format."""
    try:
        stored = json.loads((out / "cases" / f"{key}.json").read_bytes())
        whole = stored["version"] == VERSION and stored["check"] == digest(key, stored["rows"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return list(stored["rows"]) if whole else None


def write_case(out: Path, key: str, title: str, rows: Rows) -> None:
    stored = {"version": VERSION, "case": title, "rows": rows, "check": digest(key, rows)}
    save(out / "cases" / f"{key}.json", json.dumps(stored, indent=1).encode())


def save(path: Path, content: bytes) -> None:
    with _writing(path):
        write_file(path, content)


@contextmanager
def occupy(out: Path, progress: Progress) -> Iterator[None]:
    """Make the folder ours, and keep any other run waiting until the block ends."""
    claim(out, "study")
    lock = FileLock(out / _LOCK)
    try:
        with _writing(out):
            out.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(timeout=0)
            except Timeout:
                progress(f"waiting for another study in {out}", 0, 1)
                lock.acquire()
            if not claim(out, "study"):
                mark(out, "study", SUMMARIES)
            (out / "cases").mkdir(exist_ok=True)
            for draft in (*out.glob(".dsse-draft-*"), *out.glob("cases/.dsse-draft-*")):  # left by a kill
                if draft.is_file():
                    draft.unlink()
        yield
    finally:
        lock.release()


def withdraw_summaries(out: Path) -> None:
    """They are of other inputs, and must not outlast a run that stops halfway."""
    for name in SUMMARIES:
        with _writing(out / name):
            (out / name).unlink(missing_ok=True)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DsseError(
            f"{path}: cannot write here ({error.strerror or error}). The finished cases are kept: "
            "close any program that has it open, free some space or check the rights, then "
            "run the same command again."
        ) from None
