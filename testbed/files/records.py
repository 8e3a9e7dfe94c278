"""Gathers the readings of a file or a folder into one set of arrays."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import UTC, timedelta, timezone
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimator.arrays import Floats
from estimator.errors import InputError, suggest
from testbed.files.archives import File, files_under
from testbed.files.cells import Cells, blank_if_missing, read_cells
from testbed.files.directions import Part
from testbed.files.format import FileFormat
from testbed.files.formats import open_sheets
from testbed.files.layout import find_layout
from testbed.files.meter_names import Source, find_sources
from testbed.files.numbered import NumberingError, numbered_stamps
from testbed.files.phases import REVERSED_PAIRS, opposite_deg
from testbed.files.plausibility import MAX_PER_UNIT
from testbed.files.sheets import NoTableError, Sheet
from testbed.files.text import listed, quoted, tally
from testbed.files.time_columns import with_whole_times
from testbed.files.time_zones import Zone, instants, localize, spelled
from testbed.files.timestamps import (
    LOCAL,
    MINUTE,
    NO_TIME,
    StampError,
    Stamps,
    Times,
    date_orders,
    parse_stamps,
)
from testbed.files.units import UNITS

_ZONE_IN_HEADER = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?([-+])([01]?\d)(?::?([0-5]\d))?)?")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Channel(NamedTuple):
    """One series of readings."""

    meter: str
    phase: int
    quantity: str
    energy: bool = False  # the values are still per interval
    minutes: int = 0  # the interval, where the file states it
    stamps_end: bool = False
    part: Part = Part()

    def __str__(self) -> str:
        return f"{self.quantity} of {quoted(self.meter)}" + (f", phase {self.phase}" if self.phase else "")


@dataclass(frozen=True)
class Records:
    """Readings as parallel arrays. Times are microseconds, in UTC if there is a zone."""

    channels: list[Channel]
    channel: NDArray[np.int32]
    time: Times
    value: Floats
    extra: dict[str, Times] = field(default_factory=dict)  # "arrival" and "until"
    zone: Zone = None
    origins: dict[str, list[str]] = field(default_factory=dict)  # each meter's files
    units: dict[tuple[str, str], set[str]] = field(default_factory=dict)  # as given, by meter and quantity
    layouts: dict[str, int] = field(default_factory=dict)  # how many tables there were of each

    def take(self, rows: Any) -> "Records":
        extra = {name: times[rows] for name, times in self.extra.items()}
        return replace(
            self, channel=self.channel[rows], time=self.time[rows], value=self.value[rows], extra=extra
        )

    def joined(self, pieces: list["Records"]) -> "Records":
        """The rows of ``pieces``, which have these channels."""
        return replace(
            self,
            channel=np.concatenate([piece.channel for piece in pieces]),
            time=np.concatenate([piece.time for piece in pieces]),
            value=np.concatenate([piece.value for piece in pieces]),
            extra={name: np.concatenate([piece.extra[name] for piece in pieces]) for name in self.extra},
        )

    def where(self, keep: NDArray[np.bool_]) -> "Records":
        return self if keep.all() else self.take(keep)

    def of_channels(self, flags: list[bool]) -> NDArray[np.bool_]:
        """One flag a channel, as one flag a row."""
        return np.array(flags, bool)[self.channel]

    def error(self, row: int, problem: str) -> InputError:
        channel = self.channels[self.channel[row]]
        files = " and ".join(self.origins[channel.meter][:3])
        return InputError(f"{files}: {channel} at {spelled(self.time[row], self.zone)} {problem}")


def read_records(
    path: Path, format: FileFormat, wanted: str | None, notes: list[str]
) -> tuple[Records, dict[str, str]]:
    """Every reading in the files' order, with NaN for a sample that failed; and the SHA-256 of each file."""
    with files_under(path, notes) as files:
        tables, hashes = _tables(files, format, notes)
        notes += [f"{cells.sheet.name} has no rows." for cells in tables if not cells.keys]
        tables = [cells for cells in tables if cells.keys]
        if not tables:
            raise InputError(f"{path}: there are no rows of readings. Export them again, or check the path.")
        layouts = Counter(cells.layout.kind for cells in tables)
        orders = _date_orders(tables, format, notes)
        parts = []
        while tables:  # frees each table as it is used
            parts.append(_records(tables.pop(0), orders.pop(0), format, wanted, notes))
    return replace(_joined(parts, notes), layouts=dict(layouts)), hashes


def _tables(files: list[File], format: FileFormat, notes: list[str]) -> tuple[list[Cells], dict[str, str]]:
    tables, hashes = [], {}
    for file in files:
        try:
            sheets = open_sheets(file, format, notes)
        except NoTableError:
            head = file.head(64).lower()
            is_mapping = b"tag" in head and b"element" in head
            if len(files) == 1 or (file.suffix not in (".txt", ".xml") and head and not is_mapping):
                raise
            notes.append(f"Set aside {quoted(file.name)}, which holds no table of times.")
            continue
        for sheet in sheets:
            own = _with_own_columns(format, sheet) if len(files) > 1 or sheet.is_made else format
            tables.append(with_whole_times(read_cells(sheet, find_layout(sheet, own, notes), format, notes)))
        if str(file.origin) not in hashes:
            hashes[str(file.origin)] = file.sha256()
    headers = {name for cells in tables for name in cells.sheet.header.names}
    for role, name in format.columns.model_dump(exclude_none=True).items():
        if name not in headers and any(not cells.sheet.is_made for cells in tables):
            hint = suggest(name, filter(None, headers))
            raise InputError(f"{files[0]}: no file has a column {quoted(name)} for `columns.{role}`. {hint}")
    return tables, hashes


def _with_own_columns(format: FileFormat, sheet: Sheet) -> FileFormat:
    """The format without the columns that it names for the other files of a folder."""
    named = format.columns.model_dump(exclude_none=True)
    foreign = {role: None for role, name in named.items() if sheet.is_made or name not in sheet.header.names}
    layout = None if sheet.is_made else format.layout
    return format.model_copy(update={"columns": format.columns.model_copy(update=foreign), "layout": layout})


def _date_orders(tables: list[Cells], format: FileFormat, notes: list[str]) -> list[str | None]:
    """The order of day and month in each table: the format's, else its own, else that of the other files."""
    if format.date_order:
        return [format.date_order] * len(tables)
    options = [date_orders(cells.keys["time"].labels) for cells in tables]
    settled = {next(iter(fits)) for fits in options if len(fits) == 1}
    orders: list[str | None] = []
    for cells, fits in zip(tables, options, strict=True):
        if len(set(fits.values())) > 1 and not (len(settled) == 1 and settled <= set(fits)):
            example = cells.keys["time"].labels[0].as_py()
            raise cells.sheet.error(
                cells.layout.keys.get("date", cells.layout.keys["time"]),
                example,
                f"dates like {quoted(example)} are ambiguous: {' or '.join(_ORDERS[o] for o in fits)}? "
                f"Set the format option `date_order` to {' or '.join(fits)}.",
            )
        orders.append(min(fits, key=lambda order: order not in settled, default=None))
    notes += [f"Dates were read {_ORDERS[order]} (option `date_order`)." for order in orders if order]
    return orders


def _stamps(cells: Cells, role: str, order: str | None, format: FileFormat) -> Stamps:
    """One stamp for each distinct label of a column."""
    columns = cells.layout.keys
    index = columns["date"] if role == "time" and cells.numbering else columns.get(role, columns["time"])
    labels = blank_if_missing(cells.keys[role].labels)
    try:
        stamps = parse_stamps(labels, order, format.timezone)
    except StampError as error:
        raise cells.sheet.error(index, error.text, str(error)) from None
    if found := _ZONE_IN_HEADER.search(cells.sheet.header.names[index]):
        minutes = (int(found[2] or 0) * 60 + int(found[3] or 0)) * (-1 if found[1] == "-" else 1)
        offsets = np.where(stamps.offset_minutes == LOCAL, np.int16(minutes), stamps.offset_minutes)
        return replace(stamps, offset_minutes=offsets)
    return stamps


def _zone(stamps: Stamps, cells: Cells, format: FileFormat, notes: list[str]) -> Zone:
    offsets = np.unique(stamps.offset_minutes[stamps.clock != NO_TIME]).tolist()
    if format.timezone or stamps.zone or offsets in ([LOCAL], []):
        return format.timezone or stamps.zone
    if LOCAL in offsets:
        raise _mixed_zones(cells.sheet.name)
    if len(offsets) > 1:
        notes.append(
            "The offsets from UTC vary and no zone is named, so times are in UTC (option `timezone`)."
        )
    return timezone(timedelta(minutes=offsets[0])) if len(offsets) == 1 else UTC


def _mixed_zones(name: str) -> InputError:
    return InputError(f"{name}: only some times state an offset from UTC. Set the format option `timezone`.")


def _without_offsets(stamps: Stamps) -> Times:
    stated = (stamps.offset_minutes != LOCAL) & (stamps.clock != NO_TIME)
    return stamps.clock - np.where(stated, stamps.offset_minutes, 0).astype(np.int64) * MINUTE


def _records(
    cells: Cells, order: str | None, format: FileFormat, wanted: str | None, notes: list[str]
) -> Records:
    sheet, codes = cells.sheet, cells.keys["time"].codes
    if sheet.header.title:
        notes.append(f"Set aside the text above the header: {listed(sheet.header.title)}.")
    stamps = _stamps(cells, "time", order, format)
    zone = _zone(stamps, cells, format, notes)
    sources = find_sources(cells, format, wanted, notes)
    stamp = sheet.stamp or ("start" if cells.has_spans else format.stamp)
    if cells.numbering:
        try:
            stamps, minutes = numbered_stamps(stamps, cells.numbering, cells.layout.stamps_end, format, notes)
        except NumberingError as error:
            raise InputError(f"{sheet.name}: {error}") from None
        timed = [
            s._replace(unit=replace(s.unit, minutes=minutes)) if s.unit.energy else s
            for s in sources.distinct
        ]
        sources, stamp = replace(sources, distinct=timed), "start"
    elif not stamp and (cells.layout.stamps_end or stamps.mark_ends):
        stamp = "end"
    elif not stamp:
        notes.append("Stamps were taken to mark the start of each interval (option `stamp`).")
    format = format.model_copy(update={"stamp": stamp})
    source, value, repeats = sources.codes.ravel(), cells.values.ravel(), len(cells.values)
    time = np.tile(_without_offsets(stamps)[codes], repeats)
    if format.timezone and (stamps.offset_minutes == LOCAL).any():
        local = np.tile((stamps.offset_minutes == LOCAL)[codes], repeats) & (source >= 0)
        time[local] = localize(time[local], source[local], value[local], format, sheet.name, notes)
    extra: dict[str, Times] = {
        role: np.tile(_other_times(cells, role, order, format, zone), repeats)
        for role in ("arrival", "until")
        if role in cells.keys
    }
    if "until" in extra and (extra["until"] == NO_TIME).all():
        del extra["until"]
    if empty := int((np.isnan(value) & (source >= 0)).sum()):
        tally(notes, empty, "reading", "had no value.")
    kept = ~np.isnan(value) if cells.lost is None else ~np.isnan(value) | cells.lost.ravel()
    rows = Records([], source, time, value, extra, zone).where(kept & (source >= 0) & (time != NO_TIME))
    return _in_own_units(rows, sources.distinct, sheet.name, format.stamp == "end", notes)


def _other_times(cells: Cells, role: str, order: str | None, format: FileFormat, zone: Zone) -> Times:
    stamps = _stamps(cells, role, order, format)
    times = _without_offsets(stamps)
    local = stamps.offset_minutes == LOCAL
    if format.timezone:  # the later instant, so that no reading is known too early
        times[local] = instants(times[local], format.timezone, "shift_forward")[1]
    elif ((local == (zone is not None)) & (times != NO_TIME)).any():
        raise _mixed_zones(cells.sheet.name)
    return times[cells.keys[role].codes]


def _in_own_units(
    rows: Records, sources: list[Source], name: str, stamps_end: bool, notes: list[str]
) -> Records:
    """Scale to kW, kvar and volts, and tell volts from per unit where the header does not."""
    units = [source.unit for source in sources]
    if unsure := [index for index, unit in enumerate(units) if unit.quantity == "voltage"]:
        votes = np.nan_to_num(np.sign(rows.value - MAX_PER_UNIT)) * (rows.value != 0)
        large = np.bincount(rows.channel, votes, len(units)) > 0
        for index in unsure:
            units[index] = UNITS["volts" if large[index] else "pu"]
        notes.append(
            "Voltages were told apart by size: above 2 they are volts, else per unit (option `units`)."
        )
    value = rows.value
    for exponent in {unit.exponent for unit in units} - {0}:
        scaled = np.array([unit.exponent == exponent for unit in units])[rows.channel]
        value = np.where(scaled, value * 10**exponent if exponent > 0 else value / 10**-exponent, value)
    notes += [f"Converted readings in {unit.name}." for unit in dict.fromkeys(units) if unit.exponent]
    turned = [s.phase in REVERSED_PAIRS and s.unit.quantity == "voltage_deg" for s in sources]
    if any(turned):
        value = np.where(np.array(turned)[rows.channel], opposite_deg(value), value)
    channels = [
        Channel(
            meter,
            REVERSED_PAIRS.get(phase, phase),
            unit.quantity,
            unit.energy,
            unit.minutes,
            stamps_end and unit.quantity != "bill_kwh",
            part,
        )
        for (meter, phase, _, part), unit in zip(sources, units, strict=True)
    ]
    given: dict[tuple[str, str], set[str]] = {}
    for channel, unit in zip(channels, units, strict=True):
        given.setdefault((channel.meter, channel.quantity), set()).add(unit.name)
    return replace(
        rows, channels=channels, value=value, origins={c.meter: [name] for c in channels}, units=given
    )


def _joined(parts: list[Records], notes: list[str]) -> Records:
    zones = {str(part.zone): part.zone for part in parts if len(part.time)}
    origins: dict[str, list[str]] = {}
    units: dict[tuple[str, str], set[str]] = {}
    for part in parts:
        for meter, names in part.origins.items():
            origins.setdefault(meter, []).extend(names)
        for key, own in part.units.items():
            units.setdefault(key, set()).update(own)
    if len(zones) > 1 and "None" in zones:
        raise _mixed_zones(
            next(iter(next(p for p in parts if p.zone is None and p.origins).origins.values()))[0]
        )
    if len(zones) > 1:
        notes.append("The files' zones differ, so times are in UTC (option `timezone`).")
    codes: dict[Channel, int] = {}
    recodes = [np.array([codes.setdefault(c, len(codes)) for c in part.channels], np.int32) for part in parts]
    extra: dict[str, Times] = {
        role: np.concatenate([part.extra.get(role, np.full(len(part.time), NO_TIME)) for part in parts])
        for role in ("arrival", "until")
        if any(role in part.extra for part in parts)
    }
    return Records(
        list(codes),
        np.concatenate([recode[part.channel] for recode, part in zip(recodes, parts, strict=True)]),
        np.concatenate([part.time for part in parts]),
        np.concatenate([part.value for part in parts]),
        extra,
        UTC if len(zones) > 1 else next(iter(zones.values()), None),
        origins,
        units,
    )
