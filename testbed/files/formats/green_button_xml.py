"""Green Button XML: the Atom feed of NAESB's Energy Services Provider Interface (ESPI)."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError

import pyarrow as pa
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from estimator.errors import InputError
from testbed.files.archives import File
from testbed.files.format import FileFormat
from testbed.files.sheets import NoTableError, Sheet, made_sheet
from testbed.files.text import listed, reading

# ESPI's codes, as its schema lists them.
UNITS = {"72": "wh", "73": "varh", "38": "w", "63": "var", "29": "volts"}
FLOWS = {"0": "import", "1": "import", "2": "import", "3": "export", "4": "net", "19": "export"}
PHASES = {"128": "1", "129": "1", "64": "2", "65": "2", "32": "3", "33": "3"}
QUALITIES = {"8": "estimated", "9": "estimated", "10": "questionable", "12": "forecast"}
ELECTRICITY = ("0", "1", "2")  # of a commodity: unstated, secondary metered, primary metered
REGISTERS = ("1", "2", "3", "9")  # of an accumulation behaviour
EXTREMES = ("8", "9")  # of a data qualifier: the maximum and the minimum

LONGEST_INTERVAL_S = 3600
SHORTEST_ID = 4  # utilities that number their usage points 1, 2, ... do so anew in each file


class _Interval(NamedTuple):
    start_s: int
    duration_s: int
    value: float
    quality: str


@dataclass
class _Entry:
    kind: str  # UsagePoint, MeterReading, ReadingType or IntervalBlock
    links: dict[str, list[str]]
    fields: dict[str, str]
    intervals: list[_Interval] = field(default_factory=list)

    @property
    def address(self) -> str:
        return next(iter(self.links["self"]), "")

    def owns(self, other: "_Entry") -> bool:
        """Whether this entry links to the other, or its address is the start of the other's."""
        theirs = [*other.links["self"], *other.links["up"]]
        return bool({*self.links["related"]}.intersection(theirs)) or (
            bool(self.address) and any(link.startswith(self.address + "/") for link in theirs)
        )


class _Series(NamedTuple):
    meter: str
    phase: str
    unit: str
    flow: str
    is_register: bool
    is_bill: bool


def recognises(head: str) -> bool:
    return bool(re.match(r"<[?!a-z]", head)) and bool(re.match(r"<[?!]|[^>]*(xmlns|feed|html)", head))


def read(file: File, format: FileFormat, notes: list[str]) -> Sheet:
    series = _finest(_series(file, _entries(file), format, notes), notes)
    if not series:
        raise NoTableError(
            f"{file}: this XML holds no Green Button interval readings of electricity. Check it."
        )
    if any(key.is_register for key in series) and format.cumulative is None:
        raise InputError(
            f"{file}: its readings are marked as a register's running total. Set the format option "
            "`cumulative` to true, or to false if each is the energy of its own interval."
        )
    if not format.timezone:
        notes.append("Green Button times are in UTC. Name the local zone in the option `timezone`.")
    keys = [key for key, intervals in series.items() for _ in intervals]
    rows = [interval for intervals in series.values() for interval in intervals]
    moment = pa.timestamp("s", "UTC")
    columns: dict[str, Any] = {
        "time": pa.array([row.start_s for row in rows], moment),
        "until": pa.array([row.start_s + row.duration_s for row in rows], moment),
        "element": [key.meter for key in keys],
        "phase": [key.phase for key in keys],
        "quantity": ["bill_kwh" if key.is_bill else key.unit for key in keys],
        "unit": [key.unit for key in keys],
        "channel": [key.flow for key in keys],
        "duration": [f"{row.duration_s} s" for row in rows],
        "value": [row.value for row in rows],
        "quality": [row.quality for row in rows],
    }
    return made_sheet(file, columns, "Green Button XML", stamp="start")


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _fields(element: Element) -> dict[str, str]:
    return {_tag(child): text for child in element.iter() if (text := (child.text or "").strip())}


def _entries(file: File) -> list[_Entry]:
    entries: list[_Entry] = []
    intervals: list[_Interval] = []
    links: dict[str, list[str]] = defaultdict(list)
    try:
        with reading(file), file.open() as stream:
            for _, element in iterparse(stream):  # which refuses entities, and fetches nothing
                tag = _tag(element)
                if tag == "IntervalReading":
                    intervals.append(_interval(file, _fields(element)))
                    element.clear()
                elif tag == "link":
                    links[element.get("rel", "")].append(element.get("href", "").rstrip("/"))
                elif tag in ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock"):
                    entries.append(_Entry(tag, links, _fields(element), intervals))
                    intervals = []
                elif tag == "entry":
                    links = defaultdict(list)
                    element.clear()
    except DefusedXmlException:
        raise InputError(
            f"{file}: this XML declares entities, which are never expanded. Remove them."
        ) from None
    except (ParseError, LookupError) as error:
        raise InputError(f"{file}: not valid XML ({error}). Download it again.") from None
    return entries


def _interval(file: File, fields: dict[str, str]) -> _Interval:
    try:
        start, duration = (int(float(fields[name])) for name in ("start", "duration"))
        if not (0 <= start < 2**33 and 0 < duration < 2**31):
            raise ValueError
        quality = QUALITIES.get(fields.get("quality", ""), "")
        return _Interval(start, duration, float(fields.get("value", "nan")), quality)
    except (KeyError, ValueError, OverflowError):
        raise InputError(
            f"{file}: an IntervalReading needs a start and a duration in seconds, and a number for its "
            f"value, but one has {listed(f'{k}={v}' for k, v in fields.items()) or 'none'}. "
            "Download it again."
        ) from None


def _related(file: File, entries: list[_Entry], at: int, kind: str, linked: list[_Entry]) -> _Entry | None:
    """The entry of a kind that the block at ``at`` belongs to: by links, else by the order of the feed."""
    own = [entry for entry in entries if entry.kind == kind]
    if len(linked) == 1 or len(own) <= 1:
        return next(iter(linked or own), None)
    order = "".join({kind: "k", "IntervalBlock": "b"}.get(entry.kind, "") for entry in entries)
    if linked or not re.fullmatch("(kb+)+", order):
        raise InputError(f"{file}: its links do not tell each IntervalBlock's {kind}. Download it again.")
    return next(entry for entry in reversed(entries[:at]) if entry.kind == kind)


def _series(
    file: File, entries: list[_Entry], format: FileFormat, notes: list[str]
) -> dict[_Series, list[_Interval]]:
    points, readings, types = (
        [entry for entry in entries if entry.kind == kind]
        for kind in ("UsagePoint", "MeterReading", "ReadingType")
    )
    series: dict[_Series, list[_Interval]] = defaultdict(list)
    known: dict[str, tuple[_Entry | None, _Entry | None]] = {}
    for at, block in enumerate(entries):
        if not block.intervals:
            continue
        collection = next(iter(block.links["up"]), str(at))
        if collection not in known:
            above = [block, *(entry for entry in readings if entry.owns(block))]
            known[collection] = (
                _related(
                    file, entries, at, "ReadingType", [t for t in types if any(e.owns(t) for e in above)]
                ),
                _related(file, entries, at, "UsagePoint", [p for p in points if any(map(p.owns, above))]),
            )
        kind, point = known[collection]
        if kind is None or not re.fullmatch(r"[-+]?\d\d?", kind.fields.get("powerOfTenMultiplier", "0")):
            raise InputError(f"{file}: no ReadingType gives the unit of its readings. Download it again.")
        said = defaultdict(lambda: "0", kind.fields)
        unit, flow = UNITS.get(said["uom"]), FLOWS.get(said["flowDirection"])
        electric = said["commodity"] in ELECTRICITY and (not point or point.fields.get("kind", "0") == "0")
        if not (unit and flow and electric) or said["dataQualifier"] in EXTREMES:
            notes.append(f"Set aside Green Button readings that are no load or voltage (uom {said['uom']}).")
            continue
        exponent = int(said["powerOfTenMultiplier"])
        own = (_meter(file, point, points, format), PHASES.get(said["phase"], ""), unit, flow)
        is_register = unit.endswith("h") and said["accumulationBehaviour"] in REGISTERS
        for start, duration, value, quality in block.intervals:
            scaled = value * 10**exponent if exponent >= 0 else value / 10**-exponent
            key = _Series(*own, is_register, duration > LONGEST_INTERVAL_S)
            series[key].append(_Interval(start, duration, scaled, quality))
    return series


def _meter(file: File, point: _Entry | None, points: list[_Entry], format: FileFormat) -> str:
    electric = [other for other in points if other.fields.get("kind", "0") == "0"]
    name = point.address.rpartition("/")[2] if point else ""
    if len(electric) <= 1:
        return format.element or (name if len(name) >= SHORTEST_ID else file.stem)
    number = next(index for index, other in enumerate(electric, 1) if other is point)
    return name if len(name) >= SHORTEST_ID else f"{file.stem}_{number}"


def _finest(series: dict[_Series, list[_Interval]], notes: list[str]) -> dict[_Series, list[_Interval]]:
    """Of the series that tell the same, the best: intervals before totals, and energy before demand."""

    def subject(key: _Series) -> tuple[str, ...]:
        return key.meter, key.phase, key.unit.removesuffix("h")

    def rank(key: _Series) -> tuple[bool, ...]:
        return key.is_bill, key.is_register, not key.unit.endswith("h")

    usable = [key for key in series if not key.is_bill or key.unit == "wh"]
    best = {subject(key): rank(key) for key in sorted(usable, key=rank, reverse=True)}
    kept = {key: series[key] for key in usable if rank(key) == best[subject(key)]}
    if len(kept) < len(series):
        notes.append("Set aside Green Button totals and demands that are not the finest record of a meter.")
    return kept
