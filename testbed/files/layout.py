"""What each column of a sheet is: the time, the meter, or values of some quantity."""

import re
from dataclasses import dataclass

from estimator.errors import InputError, suggest
from testbed.files.format import FileFormat
from testbed.files.headers import ROLES, role_rank
from testbed.files.numbers import NO_VALUE
from testbed.files.sheets import Sheet
from testbed.files.text import as_name, listed, quoted
from testbed.files.timestamps import looks_like_stamp
from testbed.files.units import UNITS, Measure, parse_measure, split_header, with_phase_a

TOTALS = re.compile(r"(grand |sub)?totals?|sum(me)?|gesamt|average|mean|max(imum)?|min(imum)?|count")
_REMARKS = re.compile(
    r"status|quality|flags?|notes?|comments?|remarks?|estimated|source|type|tariff|cost|price"
)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)?(z|[-+]\d\d:?\d\d)?")


@dataclass(frozen=True)
class ValueColumn:
    index: int
    measure: Measure
    meter: str = ""  # empty: the element column tells
    phase: int = 0


@dataclass(frozen=True)
class Layout:
    keys: dict[str, int]  # the column of each role
    values: list[ValueColumn]
    stamps_end: bool  # the time column's header says so


def find_layout(sheet: Sheet, format: FileFormat, notes: list[str]) -> Layout:
    names = sheet.header.names
    free = {index: name for index, name in enumerate(names) if name not in format.ignore}
    keys = _named_roles(sheet, format, free)
    stamps_end = _settle_time(sheet, keys, free)
    if any(_CLOCK.fullmatch(name) for name in free.values()):
        raise InputError(f"{sheet.name}: the columns are times of day. Give each time a row of its own.")
    if "value" in keys or _is_long(sheet, format, keys, free):
        values = _long_values(sheet, format, keys, free)
        owner = (
            f"in the column {quoted(names[keys['element']])}" if "element" in keys else "of its file or sheet"
        )
        notes.append(f"Took the values of {listed(names[c.index] for c in values)} under the name {owner}.")
    else:
        values = _wide_values(sheet, format, keys, free)
    used = {*keys.values(), *(column.index for column in values)}
    if aside := [name or "(unnamed)" for i, name in enumerate(names) if i not in used and _cells(sheet, i)]:
        notes.append(f"Set aside the columns {listed(aside)}.")
    if not values:
        raise InputError(
            f"{sheet.name}: found no column of values among {listed(names)}. Name it in the format option "
            "`columns.value`, and its unit in `unit`."
        )
    return Layout(keys, values, stamps_end)


def _cells(sheet: Sheet, index: int) -> list[str]:
    cells = (as_name(row[index]) for row in sheet.sample[:30] if index < len(row))
    return [cell for cell in cells if cell not in NO_VALUE and cell != sheet.header.names[index]]


def _is_text(sheet: Sheet, index: int) -> bool:
    cells = _cells(sheet, index)
    return bool(cells) and not any(re.match(r"[-+−]?[.,]?\d", c) and not looks_like_stamp(c) for c in cells)


def _named_roles(sheet: Sheet, format: FileFormat, free: dict[int, str]) -> dict[str, int]:
    """Take from ``free`` the columns that the format names, then those with a usual name."""
    keys = {}
    for role, name in format.columns.model_dump(exclude_none=True).items():
        index = next((index for index, header in free.items() if header == name), None)
        if index is None:
            hint = suggest(name, filter(None, free.values()))
            raise InputError(f"{sheet.name}: there is no column {quoted(name)} for `columns.{role}`. {hint}")
        keys[role] = index
        del free[index]
    for role in ROLES:
        if role in keys or (role == "element" and format.layout == "wide"):
            continue
        ranked = [
            (rank, index) for index, name in free.items() if (rank := role_rank(name, role)) is not None
        ]
        if role == "element":  # a column named "load" or "meter" may hold the values
            ranked = [(rank, index) for rank, index in ranked if _holds_names(sheet, index, free)]
        if ranked:
            keys[role] = min(ranked)[1]
            del free[keys[role]]
    return keys


def _holds_names(sheet: Sheet, index: int, free: dict[int, str]) -> bool:
    if any(re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*(e0)?", cell) for cell in _cells(sheet, index)):
        return False
    if free[index] in ("load", "house", "home", "site") and not _is_text(sheet, index):
        return any(parse_measure(name) for other, name in free.items() if other != index)
    return len(free) > 1


def _settle_time(sheet: Sheet, keys: dict[str, int], free: dict[int, str]) -> bool:
    """Leave whole stamps in ``time``, or dates in ``date`` and the clock in ``time`` or ``hour``."""

    def clock_only(index: int) -> bool:
        return not any(looks_like_stamp(cell, numbers=True) for cell in _cells(sheet, index)[:5])

    stamps_end = "until" in keys and "time" not in keys and ("date" not in keys or clock_only(keys["until"]))
    if stamps_end:
        keys["time"] = keys.pop("until")
    if "until" in keys and _cells(sheet, keys["until"]) and clock_only(keys["until"]):
        del keys["until"]
    if "date" not in keys and ("time" not in keys or clock_only(keys["time"])):
        stamped = [index for index in free if any(map(looks_like_stamp, _cells(sheet, index)[:5]))]
        if len(stamped) == 1:
            keys["date"] = stamped[0]
            del free[stamped[0]]
        elif "time" not in keys:
            raise InputError(
                f"{sheet.name}: cannot tell which of {listed(sheet.header.names)} is the time. Name it in "
                "the format option `columns.time`."
            )
    if "time" in keys:
        keys.pop("hour", None)
        if not clock_only(keys["time"]):
            keys.pop("date", None)
    elif "hour" in keys and not any(":" in cell for cell in _cells(sheet, keys["date"])):
        keys["time"] = keys.pop("hour")
    else:
        keys.pop("hour", None)
        keys["time"] = keys.pop("date")
    name = sheet.header.names[keys["time"]]
    return stamps_end or name == "he" or bool(re.search(r"(\b|_|hour)end(ing)?(\b|_)", name))


def _measure(name: str, format: FileFormat) -> Measure | None:
    said = parse_measure(name)
    if name in format.units:
        return Measure(UNITS[format.units[name].lower()], True, said.phase if said else 0, bare=True)
    return said


def _is_long(sheet: Sheet, format: FileFormat, keys: dict[str, int], free: dict[int, str]) -> bool:
    if format.layout or "element" in keys:
        return format.layout != "wide"
    named = {index: name for index, name in free.items() if name and not _is_text(sheet, index)}
    bare = [index for index, name in named.items() if (measure := parse_measure(name)) and measure.bare]
    if all((said := parse_measure(named[i])) and said.phase and "phase" not in named[i] for i in bare):
        return False  # "L1 kW" and "P2" are more likely meters than phases
    others = [name for index, name in named.items() if index not in bare and not _REMARKS.fullmatch(name)]
    if others:
        raise InputError(
            f"{sheet.name}: cannot tell whether {listed(others)} names the meters or is one. Set the format "
            "option `columns.element`, or `layout`."
        )
    return True


def _long_values(
    sheet: Sheet, format: FileFormat, keys: dict[str, int], free: dict[int, str]
) -> list[ValueColumn]:
    if "value" in keys:
        index = keys.pop("value")
        measures = {index: _measure(sheet.header.names[index], format) or Measure()}
    else:
        found = {index: _measure(name, format) for index, name in free.items() if name}
        measures = {i: said for i, said in found.items() if said and (not _is_text(sheet, i) or _sure(said))}
        numeric = [index for index in found if not _is_text(sheet, index) and _cells(sheet, index)]
        if not measures and len(numeric) == 1 and (format.unit or {"quantity", "unit"} & set(keys)):
            measures = {numeric[0]: Measure()}
    texts = [i for i, name in free.items() if i not in measures and name and _is_text(sheet, i)]
    _roles_by_content(sheet, keys, texts, free)
    meter = "" if "element" in keys else as_name(sheet.path.stem if not _tabs(format) else sheet.tab)
    measures = {
        i: with_phase_a(said, sheet.header.names[i], sheet.header.names) for i, said in measures.items()
    }
    values = [ValueColumn(index, measure, meter, measure.phase) for index, measure in measures.items()]
    seen: dict[tuple[str, int], int] = {}
    for column in values:
        kind = (column.measure.unit.quantity if column.measure.unit else "", column.phase)
        if (first := seen.setdefault(kind, column.index)) != column.index:
            raise InputError(
                f"{sheet.name}: the columns {listed([free[first], free[column.index]])} hold the same "
                "quantity. Choose one in the format option `columns.value`, or list one in `ignore`."
            )
    return values


def _sure(measure: Measure) -> bool:
    """Whether a column with this header holds values even if it starts with words."""
    return measure.bare and (measure.unit is None or measure.unit.quantity != "state")


def _tabs(format: FileFormat) -> bool:
    return isinstance(format.sheet, tuple) and len(format.sheet) > 1


def _roles_by_content(sheet: Sheet, keys: dict[str, int], texts: list[int], free: dict[int, str]) -> None:
    """Give the roles of quantity and element to columns of text whose headers did not tell."""
    for index in texts:
        said = [parse_measure(cell) for cell in _cells(sheet, index)]
        if "quantity" not in keys and all(measure and measure.bare and measure.unit for measure in said):
            keys["quantity"] = index
    texts = [i for i in texts if i not in keys.values() and not _REMARKS.search(free[i])]
    texts = [index for index in texts if not any(map(looks_like_stamp, _cells(sheet, index)))]
    if "element" not in keys and len(texts) > 1:
        raise InputError(
            f"{sheet.name}: cannot tell which of {listed(free[index] for index in texts)} names the meters. "
            "Set the format option `columns.element`."
        )
    if "element" not in keys and texts:
        keys["element"] = texts[0]


def _wide_values(
    sheet: Sheet, format: FileFormat, keys: dict[str, int], free: dict[int, str]
) -> list[ValueColumn]:
    values = []
    suffixed = all(name.endswith(("_w", "_v", "_kw", "_kvar", "_var")) for name in free.values() if name)
    for index, name in free.items():
        if not name and index > min(keys.values()) and sheet.delimiter and _cells(sheet, index):
            raise InputError(f"{sheet.name}: column {index + 1} has values but no header. Name or remove it.")
        meter, phase, measure = split_header(re.sub("_([wv])$", r" \1", name) if suffixed else name)
        if name in format.meters:
            meter, phase = name, 0
        if name in format.units:
            measure = Measure(UNITS[format.units[name].lower()], stated=True)
        extra = TOTALS.fullmatch(meter) or _REMARKS.fullmatch(meter) or _is_text(sheet, index)
        if name and (meter in format.meters or not extra):
            values.append(ValueColumn(index, measure, meter, phase))
    return values
