"""NEM12, the interval data of AEMO's Meter Data File Format."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from estimator.arrays import Floats
from estimator.errors import InputError
from testbed.files.archives import File
from testbed.files.format import FileFormat
from testbed.files.sheets import Sheet, made_sheet, text_rows
from testbed.files.text import listed, quoted
from testbed.files.units import unit_named

MARKET_TIME = "UTC+10"
STREAMS = {"E": "kw", "B": "kw", "Q": "kvar", "K": "kvar"}
"""By a suffix's first letter. E and Q flow to the customer, and B and K from it."""

QUALITIES = {"A": "actual", "E": "estimated", "F": "substituted", "S": "substituted", "N": "missing"}
_QUALITY_METHOD = re.compile(r"[AEFSNV](\d\d)?")


@dataclass(frozen=True)
class _Stream:
    """A 200 record."""

    nmi: str
    suffix: str
    serial: str  # of the meter; on the day of an exchange, two share a suffix
    unit: str
    minutes: int

    @property
    def is_read(self) -> bool:
        unit = unit_named(self.unit)
        return unit is not None and unit.quantity == STREAMS.get(self.suffix[:1])


@dataclass(frozen=True)
class _Day:
    """A 300 record, with the qualities that its 400 records give."""

    stream: _Stream
    date: np.datetime64
    values: Floats
    qualities: list[str]
    updated: str


def recognises(head: str) -> bool:
    return bool(re.match(r'"?100"?\s*[,;\t]\s*"?nem1[23]|200,\w{10,11},[^\n]*\n300,\d{8},', head))


def read(file: File, format: FileFormat, notes: list[str]) -> Sheet:
    every = _days(file, format, notes)
    if others := {f"{day.stream.suffix} ({day.stream.unit})" for day in every if not day.stream.is_read}:
        notes.append(f"Set aside the NEM12 streams {listed(sorted(others))}.")
    latest = {(day.stream, day.date): day.updated for day in sorted(every, key=lambda day: day.updated)}
    days = [day for day in every if day.stream.is_read]
    current = [day for day in days if day.updated == latest[day.stream, day.date]]
    if len(current) < len(days):
        notes.append("Of the NEM12 days that were sent again, the latest version was taken.")
    if not current:
        raise InputError(f"{file}: this NEM12 file has no 300 record of an E, B, Q or K stream. Check it.")
    notes.append(f"NEM12 times are market time, {MARKET_TIME} all year (option `timezone` converts them).")
    owner = np.repeat(np.arange(len(current), dtype=np.int32), [len(day.values) for day in current])

    def labels(texts: list[str]) -> pa.Array:
        coded = pa.array(texts).dictionary_encode()
        return coded.take(owner)

    starts = [d.date + np.arange(0, 1440, d.stream.minutes).astype("timedelta64[m]") for d in current]
    columns = {
        f"time ({MARKET_TIME.lower()})" if format.timezone else "time": np.concatenate(starts).astype(
            "M8[us]"
        ),
        "element": labels([day.stream.nmi for day in current]),
        "channel": labels([day.stream.suffix for day in current]),
        "unit": labels([day.stream.unit for day in current]),
        "duration": labels([f"{day.stream.minutes} min" for day in current]),
        "value": np.concatenate([day.values for day in current]),
        "quality": [QUALITIES.get(flag, "unknown") for day in current for flag in day.qualities],
    }
    return made_sheet(file, columns, "NEM12", stamp="start")


def _days(file: File, format: FileFormat, notes: list[str]) -> list[_Day]:
    days: list[_Day] = []
    stream, kind, headed = None, "", False
    for line, row in text_rows(file, format):
        kind = row[0]
        try:
            if kind == "100":
                headed = True
                if row[1].upper() != "NEM12":
                    raise InputError(f"{file}: NEM13 holds register reads, not intervals. Ask for NEM12.")
            elif kind == "200":
                stream = _stream(row)
            elif kind == "300" and stream:
                days.append(_day(stream, row))
            elif kind == "400" and days and days[-1].stream is stream:
                first, last = int(row[1]), int(row[2])
                if not 1 <= first <= last <= len(days[-1].values):
                    raise ValueError(f"the day has no intervals {first} to {last}")
                days[-1].qualities[first - 1 : last] = [row[3][:1].upper()] * (last - first + 1)
            elif kind not in ("500", "900"):
                raise ValueError(f"a record {quoted(kind)} does not belong here")
        except (ValueError, IndexError) as error:
            if isinstance(error, InputError):
                raise
            why = "the record is cut short" if isinstance(error, IndexError) else error
            raise InputError(f"{file}, line {line}: not valid NEM12: {why}. Export it again.") from None
    if headed and kind != "900":
        notes.append(f"{file.name} lacks NEM12's closing 900 record, so it may be cut short.")
    return days


def _stream(row: list[str]) -> _Stream:
    if not row[8].isdecimal() or not int(row[8]) or 60 % int(row[8]):
        raise ValueError(f"{quoted(row[8])} is no interval length")
    return _Stream(row[1], row[4].upper(), row[6], row[7].lower(), int(row[8]))


def _day(stream: _Stream, row: list[str]) -> _Day:
    count = 1440 // stream.minutes
    after = row[2 + count :]
    if not after or not _QUALITY_METHOD.fullmatch(after[0].upper()):
        raise ValueError(
            f"a day of {stream.minutes}-minute intervals needs {count} values and then a quality"
        )
    if not re.fullmatch(r"\d{8}", row[1]):
        raise ValueError(f"{quoted(row[1])} is no date")
    date = np.datetime64(f"{row[1][:4]}-{row[1][4:6]}-{row[1][6:]}")
    values = np.array([cell or "nan" for cell in row[2 : 2 + count]], float)
    return _Day(stream, date, values, [after[0][0].upper()] * count, after[3] if len(after) > 3 else "")
