"""What each column of a sheet is: the time, the meter, or values of some quantity."""

import re
from dataclasses import dataclass, replace

from estimator.errors import InputError
from testbed.files.directions import Part, part_going, split_direction
from testbed.files.flags import FLAG_WORDS, header_words, names_flags
from testbed.files.format import FileFormat
from testbed.files.headers import TAG_HEADER
from testbed.files.roles import Free, Keys, cells_of, find_roles, has_fractions, is_text, names_values
from testbed.files.sheets import Sheet
from testbed.files.text import as_name, listed, quoted
from testbed.files.timestamps import looks_like_stamp
from testbed.files.units import NETWORK, UNITS, Measure, parse_measure, split_header, with_phase_a

TOTALS = re.compile(r"(grand |sub)?totals?|sum(me)?|gesamt|average|mean|max(imum)?|min(imum)?|count")
_REMARKS = re.compile(
    r"status|quality|flags?|notes?|comments?|remarks?|estimated|source|type|tariff|cost|price"
)
_NO_LOADS = re.compile(
    r"(.*[\W_])?(costs?|prices?|preis|prix|tariff|charges|standing charge"
    r"|temperature|temp|humidity|irradiance|frequency|co2"
    r"|multiplier|latitude|longitude|usd|eur|gbp|aud|cents|pence)|.*([$€£¢°%]|/ ?[km]wh).*"
    r"|.*\b(cost|price)\b.*[(\[].*"
    r"|(unit )?rate|year|month|week|weekday|day ?of ?week|holiday|season|dst|index|row|unnamed: \d+"
)
_IDENTIFIERS = re.compile(
    r"(.*[\W_])?(id|nr|number|serial|code)|.*(nummer|kundennr)|(account|meter|customer)(id|no)?"
    r"|(account|meter|serial|customer)[\W_]no\.?|mprn|mpan|nmi|postcode|zip|plz"
)
_PLAIN_WORDS = ("import", "imported", "delivered", "generation", "generated")
_DIRECTED_NAME = re.compile(
    r"(?:(?P<meter>.+?)(?P<gap>[\s._:/-]+)[(\[]?)?(?P<word>exp(ort|orted)?|imp(ort|orted)?|del(ivered)?"
    r"|rec(eived)?|generat(ion|ed)|production|consumption|usage|forward|reverse|fwd|rev)[)\]]?"
)
_FEW_COLUMNS = 8
_EXTREMES = {"max", "maximum", "minimum", "peak", "demand"}
_OF_ANY_READING = {
    "reading",
    "read",
    "data",
    "value",
    "meter",
    "interval",
    "point",
    "code",
    "method",
    "actual",
}


@dataclass(frozen=True)
class ValueColumn:
    index: int
    measure: Measure
    meter: str = ""  # empty: the element column tells
    phase: int = 0
    part: Part | None = None  # None: the row tells, or it is an import
    flags: tuple[int, ...] = ()  # the columns of its quality flags


@dataclass(frozen=True)
class Layout:
    keys: Keys
    values: list[ValueColumn]
    stamps_end: bool  # the time column's header says so
    kind: str
    has_tags: bool  # the elements are a historian's tags


def find_layout(sheet: Sheet, format: FileFormat, notes: list[str]) -> Layout:
    names = sheet.header.names
    free = {index: name for index, name in enumerate(names) if name not in format.ignore}
    keys, stamps_end = find_roles(sheet, format, free, notes)
    chosen = keys.pop("quality", None)
    flags = [index for index in free if _holds_flags(sheet, index, format)]
    free = {index: name for index, name in free.items() if index not in flags}
    if "value" in keys or sheet.values or _is_long(sheet, format, keys, free):
        values = _long_values(sheet, format, keys, free)
        owner = (
            f"in the column {quoted(names[keys['element']])}" if "element" in keys else "of its file or sheet"
        )
        if not sheet.is_made and not (format.element and "element" not in keys):
            taken = listed(names[column.index] for column in values)
            notes.append(f"Took the values of {taken} under the name {owner}.")
        kind = "a row for each reading" if len(values) == 1 else "a column for each quantity"
    else:
        values, kind = _wide_values(sheet, format, keys, free), "a column for each meter"
    if not values:
        raise InputError(
            f"{sheet.name}: found no column of values among {listed(names)}. If one holds power, energy, "
            "voltage or current, name it in the format option `columns.value`, and its unit in `unit`."
        )
    values = (
        _with_flags(names, values, flags) if chosen is None else [replace(c, flags=(chosen,)) for c in values]
    )
    used = {*keys.values(), *(index for column in values for index in (column.index, *column.flags))}
    if aside := [name or "(unnamed)" for i, name in enumerate(names) if i not in used and cells_of(sheet, i)]:
        notes.append(f"Set aside the columns {listed(aside)}.")
    has_tags = "element" in keys and bool(
        re.fullmatch(TAG_HEADER, re.sub(r"[\W_]", "", names[keys["element"]]))
    )
    for index, name in free.items():
        if "multiplier" in name and set(cells_of(sheet, index)) - {"1", "1.0"}:
            notes.append(f"The values were not multiplied by {quoted(name)}. Check that they include it.")
    return Layout(keys, values, stamps_end, sheet.kind or kind, has_tags)


def _is_mapped(name: str, format: FileFormat) -> bool:
    return name in format.meters or name in format.units or format.tag(name) is not None


def _holds_flags(sheet: Sheet, index: int, format: FileFormat) -> bool:
    name = sheet.header.names[index]
    is_switch = name.startswith(NETWORK) and name.endswith("status")
    return names_flags(name) and not (is_switch or _is_mapped(name, format) or has_fractions(sheet, index))


def _with_flags(names: list[str], values: list[ValueColumn], flags: list[int]) -> list[ValueColumn]:
    """Flags belong to the columns that they name; else to all, or if there are several, each to its left."""
    owners: dict[int, list[ValueColumn]] = {}
    subjects = {index: set(header_words(names[index])) - FLAG_WORDS - _OF_ANY_READING for index in flags}
    general = [index for index in flags if all(word.isdigit() or len(flags) == 1 for word in subjects[index])]
    for index, subject in subjects.items():
        if named := [c for c in values if subject and subject <= set(header_words(names[c.index]))]:
            owners[index] = named
        elif index in general and not any(_NO_LOADS.fullmatch(word) for word in subject):
            left = [column for column in values if column.index < index][-1:]
            alone = len(general) == 1 or general[0] > values[-1].index
            owners[index] = values if alone else left
    flagged: dict[int, tuple[int, ...]] = {}
    for index, columns in owners.items():
        flagged |= {column.index: (*flagged.get(column.index, ()), index) for column in columns}
    return [replace(column, flags=flagged.get(column.index, ())) for column in values]


def _is_no_load(name: str) -> bool:
    """Whether a header is that of a price, the weather, the calendar or a remark."""
    plain = re.sub(r"\s*[(\[].*", "", name)
    return any(pattern.fullmatch(text) for pattern in (_NO_LOADS, _REMARKS) for text in (name, plain))


def _is_identifier(sheet: Sheet, index: int) -> bool:
    cells = cells_of(sheet, index)
    if not cells or not all(cell.lstrip("'").isdecimal() for cell in cells):
        return False
    if split_header(name := sheet.header.names[index])[2].stated:
        return False
    padded = all(len(cell) > 2 and cell.startswith(("0", "'")) for cell in cells) and any(
        c.strip("0") for c in cells
    )
    is_constant = len(set(cells)) == 1 and len(cells[0]) > 2 and not name.endswith("grid")
    return (
        padded
        or bool(_IDENTIFIERS.fullmatch(name))
        or (is_constant and (len(cells[0]) > 7 or name.endswith("id")))
    )


def _measure(name: str, format: FileFormat) -> Measure | None:
    said = parse_measure(name)
    if name in format.units:
        return replace(said or Measure(), unit=UNITS[format.units[name].lower()], stated=True, bare=True)
    return replace(said or Measure(doubtful=True), bare=True) if name in format.channels else said


def _part(name: str, measure: Measure, format: FileFormat) -> Part | None:
    if name in format.channels:
        return Part(format.channels[name], name)
    return part_going(measure.direction, name) if measure.direction else None


def _is_long(sheet: Sheet, format: FileFormat, keys: Keys, free: Free) -> bool:
    if format.layout or "element" in keys:
        return format.layout != "wide"
    named = {index: name for index, name in free.items() if name and not is_text(sheet, index)}
    if any(map(format.tag, named.values())):
        return False
    bare = [index for index, name in named.items() if (measure := parse_measure(name)) and measure.bare]
    others = [name for index, name in named.items() if index not in bare and not _is_no_load(name)]
    if not bare and len(others) == 1 and "quantity" in keys:
        return True
    if others and not any(names_values(named[index]) for index in bare):
        return False
    if all((said := parse_measure(named[i])) and said.phase and "phase" not in named[i] for i in bare):
        return False  # "L1 kW" and "P2" are more likely meters than phases
    others = [name for name in others if name not in format.channels]
    index = sheet.header.names.index(others[0]) if len(others) == 1 else None
    if (
        index is not None and _is_identifier(sheet, index) and len(cells_of(sheet, index)[0]) > 3
    ):  # no row count
        keys["element"] = index
        del free[index]
    elif others:
        raise InputError(
            f"{sheet.name}: cannot tell whether {listed(others)} names the meters or is one. If it names "
            "them, set the format option `columns.element`; if it is a meter, `layout: wide`; and if it is "
            "neither, list it in `ignore`."
        )
    return True


def _long_values(sheet: Sheet, format: FileFormat, keys: Keys, free: Free) -> list[ValueColumn]:
    names = sheet.header.names
    if chosen := (keys.pop("value"),) if "value" in keys else sheet.values:
        known = {index: _measure(names[index], format) for index in chosen}
        measures = {i: said or Measure() for i, said in known.items() if said or len(known) == 1}
    else:
        found = {index: _measure(name, format) for index, name in free.items() if name}
        measures = {i: said for i, said in found.items() if said and (not is_text(sheet, i) or _sure(said))}
        numeric = [
            i for i in found if not is_text(sheet, i) and cells_of(sheet, i) and not _is_no_load(free[i])
        ]
        numeric = [index for index in numeric if not _is_identifier(sheet, index)]
        if (
            not measures
            and len(numeric) == 1
            and (format.unit or format.tags or {"quantity", "unit"} & set(keys))
        ):
            measures = {numeric[0]: Measure()}
    _element_by_content(sheet, keys, [i for i, name in free.items() if i not in measures and name], free)
    meter = (
        ""
        if "element" in keys
        else format.element or as_name(sheet.tab if _tabs(format) else sheet.path.stem)
    )
    measures = {index: with_phase_a(said, names[index], names) for index, said in measures.items()}
    values = [
        ValueColumn(i, said, meter, said.phase, _part(names[i], said, format)) for i, said in measures.items()
    ]
    values = [column for column in values if not _is_spare(column, values, names)]
    seen: dict[tuple[object, ...], int] = {}
    for column in values:
        if (
            first := seen.setdefault((*_subject(column), column.part or Part()), column.index)
        ) != column.index:
            raise InputError(
                f"{sheet.name}: the columns {listed([names[first], names[column.index]])} hold the same "
                "quantity. If they are parts of it, say which are import and which export in the format "
                "option `channels`. If one only repeats the other, list it in `ignore`."
            )
    return values


def _subject(column: ValueColumn) -> tuple[str, int]:
    unit = column.measure.unit
    return unit.quantity if unit else "kw" if column.part else "", column.phase


def _is_spare(column: ValueColumn, values: list[ValueColumn], names: list[str]) -> bool:
    """Whether other columns tell it better: a total beside import and export, or a peak beside the energy."""
    others = [other for other in values if other is not column and _subject(other) == _subject(column)]
    if column.part is None and {"import", "export"} <= {other.part.kind for other in others if other.part}:
        return True

    if re.search("produc|generat", names[column.index]) and any("export" in names[o.index] for o in others):
        return True

    def extremes(one: ValueColumn) -> set[str]:
        words = header_words(re.sub(r"\d+\s*-?min", "", names[one.index]))
        energy = one.measure.unit and one.measure.unit.energy
        return set() if energy else {*_EXTREMES, "min"}.intersection(words)

    better = [other for other in others if not extremes(other) - {"demand"} and other.part == column.part]
    energies = [other for other in better if other.measure.unit and other.measure.unit.energy]
    return bool(extremes(column) and (better if extremes(column) != {"demand"} else energies))


def _sure(measure: Measure) -> bool:
    """Whether a column with this header holds values even if it starts with words."""
    return measure.bare and (measure.unit.quantity != "state" if measure.unit else not measure.direction)


def _tabs(format: FileFormat) -> bool:
    return isinstance(format.sheet, tuple) and len(format.sheet) > 1


def _element_by_content(sheet: Sheet, keys: Keys, spare: list[int], free: Free) -> None:
    """Take the one column of text that is left as the names of the meters."""
    if "element" in keys:
        return
    texts = [
        i for i in spare if is_text(sheet, i) and not _REMARKS.search(free[i]) and not _is_no_load(free[i])
    ]
    texts = [index for index in texts if not any(map(looks_like_stamp, cells_of(sheet, index)))]
    if len(texts) > 1:
        raise InputError(
            f"{sheet.name}: cannot tell which of {listed(free[index] for index in texts)} names the meters. "
            "Set the format option `columns.element`."
        )
    if texts:
        keys["element"] = texts[0]


def _wide_values(sheet: Sheet, format: FileFormat, keys: Keys, free: Free) -> list[ValueColumn]:
    values = []
    suffixed = all(name.endswith(("_w", "_v", "_kw", "_kvar", "_var")) for name in free.values() if name)
    for index, name in free.items():
        if not name and index > min(keys.values()) and sheet.delimiter and cells_of(sheet, index):
            raise InputError(f"{sheet.name}: column {index + 1} has values but no header. Name or remove it.")
        if format.tag(name):
            values.append(ValueColumn(index, Measure(), name))
            continue
        header = re.sub("status$", "state", name) if name.startswith(NETWORK) else name
        meter, phase, measure = split_header(re.sub("_([wv])$", r" \1", header) if suffixed else header)
        if name in format.meters:
            meter, phase = name, 0
        if name in format.units:
            measure = replace(measure, unit=UNITS[format.units[name].lower()], stated=True)
        is_state = measure.unit is not None and measure.unit.quantity == "state"
        extra = (
            TOTALS.fullmatch(meter) or _REMARKS.fullmatch(meter) or (is_text(sheet, index) and not is_state)
        )
        extra = extra or (not measure.stated and _is_no_load(name)) or _is_identifier(sheet, index)
        if name and (meter in format.meters or name in format.units or not extra):
            values.append(ValueColumn(index, measure, meter, phase, _part(name, measure, format)))
    _check_no_meter_number(sheet, format, keys, values)
    return _with_directions(values, format)


def _check_no_meter_number(sheet: Sheet, format: FileFormat, keys: Keys, values: list[ValueColumn]) -> None:
    """Refuse a constant such as 4711 beside far smaller powers, or beside rows that state their unit."""
    if format.layout or not 1 < len(values) <= _FEW_COLUMNS:
        return
    cells = {column.index: cells_of(sheet, column.index) for column in values}
    for column in values:
        own, name = cells[column.index], sheet.header.names[column.index]
        if column.measure.stated or _is_mapped(name, format) or len(own) < 2 or len(set(own)) > 1:
            continue
        others = [cell for index, other in cells.items() if index != column.index for cell in other]
        digits = max((len(re.split("[.,]", cell.lstrip("-"))[0]) for cell in others), default=0)
        stands_out = len(own[0]) > digits + 1 or bool({"quantity", "unit"} & set(keys))
        if re.fullmatch(r"[1-9]\d{3,}", own[0]) and int(own[0]) % 50 and stands_out:
            raise InputError(
                f"{sheet.name}: column {quoted(name)} is always {own[0]}, like a meter's number. If it is "
                "one, set the format option `columns.element`; if it is a load, `layout: wide`."
            )


def _with_directions(values: list[ValueColumn], format: FileFormat) -> list[ValueColumn]:
    """Read ``home1 import`` and ``home1 export`` as the two directions of one meter."""

    splits = [None if format.tag(c.meter) else _DIRECTED_NAME.fullmatch(c.meter) for c in values]
    kinds = [found and (split_direction(found["word"])[0] or "import") for found in splits]
    pairs = {(found["meter"], kind) for found, kind in zip(splits, kinds, strict=True) if found}
    directed = []
    for column, found, kind in zip(values, splits, kinds, strict=True):
        if found and kind:
            meter, word = found["meter"], found["word"]
            paired = {(meter, "import"), (meter, "export")} <= pairs and bool(meter)
            # Alone, a word such as "production" may be part of a name, as in hall_production.
            plain = word.startswith(("export", "received")) or (found["gap"] == " " and word in _PLAIN_WORDS)
            if paired or plain:
                name = meter if meter and column.meter not in format.meters else column.meter
                column = replace(column, meter=name, part=column.part or Part(kind))
            elif word.startswith("generat"):
                column = replace(column, part=column.part or Part(kind))
        directed.append(column)
    return directed
