"""Turns a row for each day, with a column for each interval, into a row for each time."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from estimator.errors import InputError
from testbed.files.flags import names_flags
from testbed.files.format import FileFormat
from testbed.files.headers import role_rank
from testbed.files.numbered import minutes_by_count
from testbed.files.sheets import Batch, NumberedRows, Sheet
from testbed.files.text import as_name, listed
from testbed.files.timestamps import looks_like_stamp
from testbed.files.units import parse_measure, words

_CLOCK = r"(\d\d?)(?:[:.h](\d\d)(?::\d\d(?:\.0+)?)? ?([ap]m)?| ?([ap]m))"
_CLOCK_HEADER = re.compile(
    rf"(?P<before>\D*?)(?:1899-12-3[01] |1900-01-01 )?{_CLOCK}"
    rf"(?P<end> ?(?:-|–|to|bis) ?{_CLOCK})?(?P<after>\D*)"
)
_NUMBER_HEADER = re.compile(r"(?P<before>\D*)(?P<number>\d{1,4})(?P<after>\D*)")
_POSITION_WORDS = {
    "h",
    "he",
    "hr",
    "hour",
    "hh",
    "p",
    "sp",
    "period",
    "i",
    "int",
    "interval",
    "t",
    "time",
    "v",
}
_POSITION_WORDS |= {"ending", "end", "beginning", "start", "slot", "qh", "uhr", "r", "x"}
_METER_WORDS = re.compile(
    "load|meter|home|house|customer|site|bus|node|building|feeder|line|user|client|^mt?$"
)
_SECOND_PASS = {"dst", "b", "x", "bis", "2"}

_SURELY_TIMES = 12  # so many headers that read as times of day are not the names of meters
_DAYS_AT_ONCE = 2**13

Family = list[tuple[str, int]]  # the time or number of each interval, and its column


def with_a_row_for_each_time(sheet: Sheet, format: FileFormat, notes: list[str]) -> Sheet:
    """The sheet itself, unless its columns are the intervals of a day."""
    if format.layout in ("long", "wide"):
        return sheet
    names = {i: name for i, name in enumerate(sheet.header.names) if name not in format.ignore}
    role, families = "time", _by_clock(names)
    if all(len(family) < _SURELY_TIMES for family in families.values()) and not _has_whole_days(sheet):
        families = {}
    if not families and (format.layout or _has_whole_days(sheet)):
        role, families = _by_number(names, bool(format.layout))
    if not families:
        if format.layout:
            raise InputError(
                f"{sheet.name}: found no column for each interval among {listed(names.values())}. Head them "
                "with times of day or with numbers, or remove the format option `layout`."
            )
        return sheet
    labels = [label for label, _ in max(families.values(), key=len)]
    columns = {
        name: [i for _, i in family] for name, family in families.items() if len(family) == len(labels)
    }
    first = next(iter(columns.values()))
    flags = [i + 1 for i in first if names_flags(names.get(i + 1, ""))]
    if len(flags) == len(first) and flags not in columns.values():
        columns["quality"] = flags
    spread = {index for indices in columns.values() for index in indices}
    if stray := [names[i] for family in families.values() for _, i in family if i not in spread]:
        raise InputError(
            f"{sheet.name}: the columns {listed(stray)} do not fit the other intervals of the day. Head them "
            "as the others are, or list them in the format option `ignore`."
        )
    if totals := [i for i in names if i not in spread and _is_daily_figure(sheet, i, format)]:
        notes.append(f"Set aside the daily figures {listed(names[i] for i in totals)}.")
    kept = [i for i in range(len(sheet.header.names)) if i not in spread and i not in totals]
    return _melted(sheet, kept, role, labels, columns)


def _family(before: str, after: str) -> str:
    """What a header says besides its interval, such as "kwh" or "status"."""
    name = " ".join(word for word in words(f"{before} {after}") if word not in _POSITION_WORDS)
    return name or "value"


def _by_clock(names: dict[int, str]) -> dict[str, Family]:
    found: dict[str, list[tuple[int, int]]] = defaultdict(list)
    spans = False
    for index, name in names.items():
        name = "24:00" if name == "1900-01-01" else name  # as a workbook holds it
        if not (header := _CLOCK_HEADER.fullmatch(name)) or (":" not in name and not _is_dotted(header)):
            continue
        hour, minute, half = int(header[2]), int(header[3] or 0), header[4] or header[5]
        hour = hour % 12 + 12 * (half == "pm") if half else hour
        after = "" if header["after"].strip(" ()*") in {"", *_SECOND_PASS} else header["after"]
        if minute < 60 and hour * 60 + minute <= 1440:
            found[_family(header["before"], after)].append((hour * 60 + minute, index))
            spans = spans or bool(header["end"])
    found = _by_four_digits(names) or found
    longest = max(found.values(), key=len, default=[])
    if len(longest) < 2 or (
        len(longest) < _SURELY_TIMES and any(":" not in names[index] for _, index in longest)
    ):
        return {}
    families = {}
    for name, family in found.items():
        minutes = [minute for minute, _ in family]
        if not spans and minutes[0] > 0 and minutes[-1] in (0, 1439):
            minutes[-1] = 1440  # so the times end their intervals
        families[name] = [(f"{m // 60:02}:{m % 60:02}", i) for m, (_, i) in zip(minutes, family, strict=True)]
    return families


def _is_dotted(header: re.Match[str]) -> bool:
    """Whether a header without a colon, such as 0.30, 0h30 or 1 am, can be a time and not a meter's name."""
    family = _family(header["before"], header["after"])
    return family == "value" or parse_measure(family) is not None or names_flags(family)


def _by_four_digits(names: dict[int, str]) -> dict[str, list[tuple[int, int]]]:
    """Times such as 0030 and 30, 100, 130, or as a spreadsheet's fractions of a day: a whole day of them."""
    found: dict[str, list[tuple[int, int]]] = defaultdict(list)
    fractions = sum(bool(re.fullmatch(r"0\.\d{3,}(e0)?", name)) for name in names.values()) > 12
    for index, name in names.items():
        if fractions and re.fullmatch(r"[01]|0\.\d+(e0)?", name):
            found["value"].append((round(float(name) * 1440), index))
        elif header := _NUMBER_HEADER.fullmatch(name):
            hour, minute = divmod(int(header["number"]), 100)
            found[_family(header["before"], header["after"])].append((hour * 60 + minute, index))

    def is_a_day(family: list[tuple[int, int]]) -> bool:
        minutes = sorted(minute % 1440 for minute, _ in family)
        return len(family) in (24, 48, 96, 144, 288) and minutes == list(range(0, 1440, 1440 // len(family)))

    return {name: family for name, family in found.items() if is_a_day(family)}


def _by_number(names: dict[int, str], stated: bool) -> tuple[str, dict[str, Family]]:
    found: dict[str, Family] = defaultdict(list)
    for index, name in names.items():
        if header := _NUMBER_HEADER.fullmatch(name):
            again = "*" if header["after"].strip(" _()") in {"*", *_SECOND_PASS} else ""
            family = _family(header["before"], "" if again else header["after"])
            found[family].append((f"{int(header['number'])}{again}", index))

    def counts_a_day(name: str, family: Family) -> bool:
        numbers = {int(label.rstrip("*")) for label, _ in family}
        in_a_row = min(numbers) <= 1 and len(numbers) == max(numbers) - min(numbers) + 1 > 1
        return in_a_row and (
            stated or (bool(minutes_by_count(len(numbers))) and not _METER_WORDS.search(name))
        )

    return "period", {name: family for name, family in found.items() if counts_a_day(name, family)}


def _has_whole_days(sheet: Sheet) -> bool:
    """Whether the rows have dates, and no times of day."""
    if any(role_rank(name, role) is not None for name in sheet.header.names for role in ("hour", "period")):
        return False
    for index, name in enumerate(sheet.header.names):
        cells = {as_name(row[index]) for row in sheet.sample if index < len(row)}
        timed = any(role_rank(name, role) is not None for role in ("time", "date"))
        if dates := {cell for cell in cells if looks_like_stamp(cell, numbers=timed) and len(cell) < 32}:
            plain = {re.sub(r"[ t]0?0:00(:00(\.0+)?)?$", "", cell) for cell in dates}
            later = [other[index + 1] for other in sheet.sample if index + 1 < len(other)]
            clocked = any(":" in cell or re.fullmatch(r"\d{9,}|\d{5}[.,]\d+.*", cell) for cell in plain)
            return not clocked and not any(":" in c for c in later) and (plain == dates or len(dates) > 1)
    return False


def _is_daily_figure(sheet: Sheet, index: int, format: FileFormat) -> bool:
    name = sheet.header.names[index]
    if name in format.columns.model_dump().values() or role_rank(name, "element") is not None:
        return False
    cells = [row[index].strip() for row in sheet.sample if index < len(row)]
    numeric = any(re.fullmatch(r"[-+]?[\d.,e]+", cell) for cell in cells)
    return numeric and parse_measure(name) is not None and role_rank(name, "date") is None


def _melted(
    sheet: Sheet, kept: list[int], role: str, labels: list[str], columns: dict[str, list[int]]
) -> Sheet:
    def spread(row: list[str]) -> Iterator[list[str]]:
        row = row + [""] * (len(sheet.header.names) - len(row))
        for position, label in enumerate(labels):
            yield [*(row[i] for i in kept), label, *(row[indices[position]] for indices in columns.values())]

    def rows() -> NumberedRows:
        return ((number, one) for number, row in sheet.rows() for one in spread(row))

    def batches() -> Iterator[Batch]:
        for whole in sheet.batches():
            for start in range(0, len(whole[0]), _DAYS_AT_ONCE):
                batch = [column.slice(start, _DAYS_AT_ONCE) for column in whole]
                day, position = np.divmod(np.arange(len(batch[0]) * len(labels)), len(labels))
                stacked = [_stacked([batch[i] for i in indices]) for indices in columns.values()]
                yield [
                    *(batch[i].take(day) for i in kept),
                    pa.array(labels).take(position),
                    *(column.take(position * len(batch[0]) + day) for column in stacked),
                ]

    own = [sheet.header.names[i] for i in kept]
    dated = any(role_rank(name, "date") is not None for name in own)
    own = ["date" if role_rank(name, "time") is not None and not dated else name for name in own]
    # The sample takes one interval from each day, so that it still shows every meter's and channel's label.
    sample = [list(spread(row))[index % len(labels)] for index, row in enumerate(sheet.sample)]
    header = replace(sheet.header, names=[*own, role, *columns])
    return replace(
        sheet,
        header=header,
        sample=sample,
        batches=batches,
        rows=rows,
        kind="a row for each day",
        holds_energy=True,
        values=tuple(len(own) + 1 + at for at, name in enumerate(columns) if not names_flags(name)),
    )


def _stacked(columns: list[pa.Array]) -> pa.Array:
    if len({column.type for column in columns}) > 1:
        columns = [column.cast(pa.string()) for column in columns]
    return pa.concat_arrays(columns)
