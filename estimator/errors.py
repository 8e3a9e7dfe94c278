"""The exceptions that the project raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class DsseError(Exception):
    """Root of every error that the project raises on purpose."""


class InputError(DsseError, ValueError):
    """One or more mistakes in what the user gave; each names the place and the fix."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to ``name``, or lists a few if none is near."""
    names = list(valid)
    if near := get_close_matches(name.lower(), names, n=1, cutoff=0.5):
        return f"Did you mean '{near[0]}'?"
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"
