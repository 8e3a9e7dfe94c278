"""The names under which classes and their fields stand in files, apart from their names in Python."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

Class = TypeVar("Class", bound=type)


@dataclass(frozen=True)
class StoredClass:
    tag: str
    kind: type
    stored_names: dict[str, str]  # of the fields whose name in Python differs


BY_TAG: dict[str, StoredClass] = {}
"""The only classes that a file can name."""

BY_CLASS: dict[type, StoredClass] = {}


def stored_as(tag: str, **stored_names: str) -> Callable[[Class], Class]:
    """Let a dataclass stand in files under ``tag``. A tag never changes once it is released.

    A field that is renamed in Python keeps its name in files by ``new_name="stored_name"``.
    """

    def register(kind: Class) -> Class:
        if tag in BY_TAG:
            raise TypeError(f"{kind.__name__} and {BY_TAG[tag].kind.__name__} are both stored as '{tag}'.")
        BY_TAG[tag] = BY_CLASS[kind] = StoredClass(tag, kind, stored_names)
        return kind

    return register
