"""Finds and decodes a model's files, which were often written on Windows and on another machine."""

import codecs
import hashlib
import os
import re
from pathlib import Path

from estimator.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPED = str.maketrans(
    {"\ufeff": "", "\u200b": "", "\0": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"}
    | {"“": '"', "”": '"', "‘": "'", "’": "'"}
)


def decode(data: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, without the marks that editors leave."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.translate(_TYPED)


def _descend(path: Path, parts: list[str]) -> Path | None:
    """``path`` joined with ``parts``, each matched exactly or else in any letter case."""
    try:
        for part in parts:
            if (path / part).exists():
                path = path / part
            else:
                path = min(child for child in path.iterdir() if child.name.lower() == part.lower())
    except (OSError, ValueError):  # not a folder, or no such child
        return None
    return path.resolve()


class ModelFiles:
    """The files of one model, with the hash of each that was read."""

    def __init__(self, master: Path) -> None:
        self.home = master.parent
        self.hashes: dict[str, str] = {}

    def find(self, written: str, folders: list[Path], *, is_folder: bool = False) -> Path | None:
        """The file that a script means by ``written``, looked for from each of ``folders``.

        An absolute path from another machine is matched by its longest tail that exists near the master.
        """
        parts = [part for part in re.split(r"[\\/]+", written) if part]
        tries = [(folder, parts) for folder in (*folders, self.home)]
        if re.match(r"[\\/]|[A-Za-z]:", written):
            near = (*folders, self.home, *self.home.parents[:2])
            tries = [(Path(Path(written).anchor or "/"), parts[1:] if Path(written).drive else parts)]
            tries += [(folder, parts[start:]) for start in range(len(parts)) for folder in near]
        for folder, tail in tries:
            path = _descend(folder, tail)
            if path and (path.is_dir() if is_folder else path.is_file()):
                return path
        return None

    def read_bytes(self, path: Path) -> bytes:
        try:
            data = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
        self.hashes[Path(os.path.relpath(path, self.home)).as_posix()] = hashlib.sha256(data).hexdigest()
        return data

    def read_text(self, path: Path) -> str:
        return decode(self.read_bytes(path))
