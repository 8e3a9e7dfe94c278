"""Writes down a script's own sequence: all of it that can change the circuit or its load, solves included.

Only what would open a window, write a file, run a program or load a library is taken out.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from feeders.opendss import allowed_commands
from feeders.opendss.engine import vocabulary
from feeders.opendss.notes import Notes
from feeders.opendss.syntax import Parameter, expand, parameters, quote


class Step(NamedTuple):
    verb: str
    target: str  # the object, as one token; empty if the verb takes none
    words: tuple[str, ...]


class Recorder:
    """Takes the commands as they are read. ``find`` gives the file that a script means, if it exists."""

    def __init__(self, find: Callable[[str], Path | None], notes: Notes) -> None:
        self.find, self.notes = find, notes
        self.properties = vocabulary()[2]
        self.steps: list[Step] = []
        self.missing_files: dict[str, str] = {}  # by the shape or curve that needs each
        self.is_power_flow = True

    def command(self, verb: str, *words: str) -> None:
        if self.is_power_flow or verb not in allowed_commands.SOLVES:
            self.steps.append(Step(verb, "", words))

    def option(self, name: str, item: Parameter) -> None:
        if name != "mode":
            return self.command("set", *self.spell("", Parameter(name, item.raw)))
        # The other modes change no power flow, and some of them write files.
        mode = expand(item.value.lower()[:2], allowed_commands.POWER_FLOW_MODES)
        self.is_power_flow = mode is not None
        if mode:
            self.command("set", f"mode={mode}")
        else:
            self.notes.add("Solution modes that are no power flow, skipped", [item.value])

    def on_object(self, verb: str, name: str, given: list[Parameter], written: str = "") -> None:
        kind = name.partition(".")[0]
        if kind not in self.properties or kind in allowed_commands.NEVER_BUILT:
            return
        known, words, position = self.properties[kind], [], -1
        for item in given:
            prop = expand(item.name, known) if item.name else next(iter(known[position + 1 :]), None)
            if prop is None:
                continue
            position = known.index(prop)
            if item.value and _is_harmless(kind, prop, item.value):
                words += self.spell(name, Parameter(prop, item.raw))
        self.steps.append(Step(verb, quote(written or name), tuple(words)))

    def spell(self, owner: str, item: Parameter) -> list[str]:
        """A parameter as text. OpenDSS reads any file of numbers itself, from where we have found it."""
        inner = parameters(item.value) if "=" in item.raw else []
        if inner and inner[0].name:
            written = inner[0].value
        elif item.name in allowed_commands.FILE_PROPERTIES:
            written, inner = item.value, []
        else:
            return [f"{item.name}={item.raw}"]
        if (path := self.find(written)) is None:
            self.missing_files[owner] = written
            return ["npts=1", "mult=[1]"] if owner.startswith("loadshape.") else []
        named = quote(str(path))
        if inner:
            named = quote(" ".join([f"{inner[0].name}={named}", *(f"{p.name}={p.raw}" for p in inner[1:])]))
        return [f"{item.name}={named}"]


def _is_harmless(kind: str, prop: str, value: str) -> bool:
    if prop == "action" and kind not in (*allowed_commands.PROTECTION, "swtcontrol"):
        return kind == "loadshape" and value.lower().startswith("n")  # Normalize; the others write files
    return prop not in allowed_commands.LIBRARY_PROPERTIES | allowed_commands.SIDE_EFFECT_PROPERTIES
