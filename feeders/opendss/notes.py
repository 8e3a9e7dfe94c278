"""Remarks on a model, gathered by topic so that a thousand like cases make one sentence."""

from collections.abc import Iterable


def few(names: Iterable[str], shown: int = 5) -> str:
    listed = list(names)
    return ", ".join(listed[:shown]) + (f" and {len(listed) - shown} more" if len(listed) > shown else "")


class Notes:
    def __init__(self) -> None:
        self._topics: dict[str, dict[str, None]] = {}

    def add(self, topic: str, names: Iterable[str]) -> None:
        """Note that ``topic`` holds for each of ``names``; with no names there is nothing to say."""
        for name in names:
            self._topics.setdefault(topic, {})[name] = None

    def sentences(self) -> tuple[str, ...]:
        return tuple(f"{topic} ({len(names)}): {few(names)}." for topic, names in self._topics.items())
