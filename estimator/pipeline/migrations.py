"""From each released format of models and stepping states to the next.

A step works on tags and plain values, so it needs no class of the release that it reads.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Content = dict[str, Any]


@dataclass(frozen=True)
class Record:
    """An object as a file has it: its tag, and its fields by their stored names."""

    tag: str
    fields: dict[str, Any]


STEPS: tuple[Callable[[str, Content], Content], ...] = ()
"""The first takes a file's kind and its content in version 1, and returns that in version 2; and so on."""

VERSION = len(STEPS) + 1


def upgrade(kind: str, version: int, content: Content) -> Content:
    for step in STEPS[version - 1 :]:
        content = step(kind, content)
    return content
