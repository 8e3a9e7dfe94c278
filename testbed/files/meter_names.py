"""Whose reading each cell is: a meter, a phase and a quantity, in some unit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from estimator.errors import InputError, suggest
from estimator.measurements.sensor_kinds import QUANTITIES
from testbed.files import phases
from testbed.files.cells import Cells
from testbed.files.format import FileFormat
from testbed.files.layout import ValueColumn
from testbed.files.numbers import NO_VALUE
from testbed.files.text import as_name, listed, quoted
from testbed.files.units import (
    BRANCHES,
    UNITS,
    Measure,
    Unit,
    parse_measure,
    reactive,
    unit_mentioned,
    unit_stated,
    with_phase_a,
)

_ROLES = ("element", "phase", "quantity", "unit")


class Source(NamedTuple):
    meter: str
    phase: int
    unit: Unit


@dataclass(frozen=True)
class Sources:
    distinct: list[Source]
    codes: NDArray[np.int32]  # (value column, row); -1 for a cell that is left out


def find_sources(cells: Cells, format: FileFormat, wanted: str | None, notes: list[str]) -> Sources:
    """The source of every cell. With ``wanted``, other quantities are left out, and plain values are that."""
    labels, combination = _combinations(cells)
    namer = _Namer(cells, format, wanted, notes)
    distinct: dict[Source, int] = {}
    codes = np.empty(cells.values.shape, np.int32)
    for position, column in enumerate(cells.layout.values):
        filled = np.bincount(combination, ~np.isnan(cells.values[position]), len(labels)) > 0
        sources = [namer.source(column, row, bool(used)) for row, used in zip(labels, filled, strict=True)]
        lookup = [-1 if source is None else distinct.setdefault(source, len(distinct)) for source in sources]
        codes[position] = np.array(lookup, np.int32)[combination]
    if namer.left_out:
        notes.append(f"Left out the readings of {listed(sorted(namer.left_out))}.")
    return Sources(list(distinct), codes)


def _combinations(cells: Cells) -> tuple[list[dict[str, str]], NDArray[np.intp]]:
    """The distinct combinations of element, phase, quantity and unit, and each row's."""
    combination = np.zeros(cells.values.shape[1], np.intp)
    labels: list[dict[str, str]] = [{}]
    for role in _ROLES:
        if coded := cells.keys.get(role):
            names = [str(label) for label in coded.labels.to_pylist()]
            combination *= len(names)
            combination += coded.codes
            combination, pairs = pd.factorize(combination)
            labels = [
                labels[pair // len(names)] | {role: names[pair % len(names)]} for pair in pairs.tolist()
            ]
    return labels, combination


class _Namer:
    def __init__(self, cells: Cells, format: FileFormat, wanted: str | None, notes: list[str]) -> None:
        self.sheet, self.keys = cells.sheet, cells.layout.keys
        self.format, self.wanted, self.notes = format, wanted, notes
        self.left_out: set[str] = set()
        self.several = len(cells.layout.values) > 1 and "element" in self.keys
        quantities = cells.keys["quantity"].labels.to_pylist() if "quantity" in self.keys else []
        self.quantities = [as_name(str(label)) for label in quantities]
        self.units: dict[tuple[Measure, str, str], tuple[Unit, int]] = {}

    def source(self, column: ValueColumn, labels: dict[str, str], filled: bool) -> Source | None:
        names = {role: as_name(label) for role, label in labels.items()}
        meter = column.meter or names["element"]
        if ignored := {meter, names.get("quantity"), names.get("unit")}.intersection(self.format.ignore):
            self.left_out.update(map(str, ignored))
            return None
        try:
            if not meter or (meter in NO_VALUE and not column.meter):
                raise self._error("element", labels, "a row has a value but no meter. Fill it in.")
            phase = column.phase or self._phase(names.get("phase", ""), labels)
            key = (column.measure, names.get("quantity", ""), names.get("unit", ""))
            if key not in self.units:
                self.units[key] = self._unit(column, labels)
        except InputError:
            if filled:
                raise
            return None
        unit, own_phase = self.units[key]
        if self.wanted and unit.quantity != self.wanted:
            self.left_out.add(unit.quantity)
            return None
        if unit.quantity.startswith("current"):
            if self.several and not self.format.meters.get(meter, meter).startswith(BRANCHES):
                self.left_out.add("customers' currents")
                return None
            phase = self._phase(names.get("phase", ""), labels) or phase  # the A of "Current A" was a unit
        return Source(meter, phase or own_phase, unit)

    def _error(self, role: str, labels: dict[str, str], problem: str) -> InputError:
        return self.sheet.error(self.keys[role], labels[role], problem)

    def _phase(self, name: str, labels: dict[str, str]) -> int:
        phase = 0 if name in NO_VALUE else phases.phase_named(name)
        if phase is None:
            raise self._error("phase", labels, f"{quoted(name)} is not a phase. {phases.ADVICE}")
        return phase

    def _label(self, role: str, labels: dict[str, str]) -> Measure:
        name = as_name(labels.get(role, ""))
        if name in self.format.units:
            return Measure(UNITS[self.format.units[name].lower()], stated=True)
        if role not in labels or (role == "unit" and name in (*NO_VALUE, "ratio")):
            return Measure()
        if role == "unit" and (unit := unit_stated(name)):
            return Measure(unit, stated=True, bare=True)
        if (measure := parse_measure(name)) and measure.bare:
            return with_phase_a(measure, name, self.quantities)
        hint = suggest(name, QUANTITIES if role == "quantity" else UNITS)
        fix = "Give its unit in the format option `units`, or list it in `ignore`."
        raise self._error(role, labels, f"unknown {role} {quoted(name)}. {hint} {fix}")

    def _unit(self, column: ValueColumn, labels: dict[str, str]) -> tuple[Unit, int]:
        """The unit that the row's unit, its quantity or the header gives, in that order; and any phase."""
        said = [self._label("unit", labels), self._label("quantity", labels), column.measure]
        phase = max(measure.phase for measure in said)
        header = self.sheet.header.names[column.index]
        given = UNITS[self.format.unit.lower()] if self.format.unit else None
        if stated := next((measure.unit for measure in said if measure.stated), None):
            kinds = [measure.unit for measure in said[1:] if measure.unit]
            named = next(
                (kind for kind in kinds if kind.quantity == "bill_kwh"), kinds[0] if kinds else stated
            )
            if (fitted := stated.as_unit_of(named)) is None:
                raise self._error(
                    "unit" if said[0].stated else "quantity", labels, f"does not fit {named.quantity}."
                )
            if fitted is not stated:
                return fitted, phase
            overridden = {header, *map(as_name, labels.values())}.intersection(self.format.units)
            if given and given.quantity == stated.quantity and given.name != stated.name and not overridden:
                raise InputError(
                    f"{self.sheet.name}: column {quoted(header)} is in {stated.name}, but the format option "
                    f"`unit` says {given.name}. Remove that option, or override the file with `units`."
                )
            return (given if given and stated.name == "V" and _fits(given, stated) else stated), phase
        usual = next((measure for measure in said if measure.unit), Measure())
        return self._unstated(header, usual, given), phase

    def _unstated(self, header: str, usual: Measure, given: Unit | None) -> Unit:
        if given and (usual.unit.quantity if usual.unit else self.wanted) == "kvar":
            given = reactive(given)
        if given and _fits(given, usual.unit):
            return given
        clues = {
            "the title": " ".join(self.sheet.header.title),
            "the sheet's name": self.sheet.tab,
            "the file's name": self.sheet.path.stem,
        }
        for clue, text in clues.items():
            if (unit := unit_mentioned(text)) and _fits(unit, usual.unit):
                self.notes.append(f"Took the unit {unit.name} from {clue} (option `unit`).")
                return unit
        unit = usual.unit or UNITS.get(self.wanted or "")
        if unit is None or (usual.doubtful and unit.name != "V"):
            raise InputError(
                f"{self.sheet.name}: column {quoted(header)} names no unit. Set the format option `unit` to "
                "kW, W, kWh, kvar, V or pu, or add the unit to the header."
            )
        if unit.name != "V":
            self.notes.append(f"Took values with no unit as {unit.name} (option `unit`).")
        return unit


def _fits(unit: Unit, usual: Unit | None) -> bool:
    if usual and usual.quantity == "voltage":
        return unit.quantity in ("voltage", "voltage_v", "voltage_pu")
    return usual is None or unit.quantity == usual.quantity
