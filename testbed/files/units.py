"""Quantities and units, and how headers spell them."""

import re
from dataclasses import dataclass

QUANTITIES = ("kw", "kvar", "voltage_pu", "voltage_v", "voltage_deg", "tap", "state", "bill_kwh")


@dataclass(frozen=True)
class Unit:
    name: str
    quantity: str  # one of QUANTITIES, or "voltage" where the size of the values tells volts from per unit
    exponent: int = 0  # times 10 to this power gives the quantity's own unit
    energy: bool = False  # per interval, so still to be divided by the interval's hours
    minutes: int = 0  # the interval, where the header states it


UNITS = {
    unit.name.lower(): unit
    for unit in (
        *(
            Unit(prefix + base + hours, quantity, exponent, energy=bool(hours))
            for base, quantity in (("W", "kw"), ("var", "kvar"))
            for hours in ("", "h")
            for prefix, exponent in (("k", 0), ("", -3), ("M", 3))
        ),
        Unit("V", "voltage"),
        Unit("volts", "voltage_v"),
        Unit("kV", "voltage_v", 3),
        Unit("pu", "voltage_pu"),
        Unit("deg", "voltage_deg"),
        *(Unit(quantity, quantity) for quantity in QUANTITIES[2:]),
    )
}
_SPELLINGS = {"volt": "volts", "vpu": "pu", "degree": "deg", "degrees": "deg"}
_APART = (
    (r"(active|power|energy)(?=power|energy|[km]?(?:w|var)h?\b)", r"\1 "),
    (r"\bp u\b|\bper unit\b", "pu"),
    (r"watts?(?=\b|hour)", "w"),
    (r"v a ?r(?=h?\b)", "var"),
    (r"\b(?:k|kilo) ?(?=(?:w|var|va|v|volt)(?:h|hours?|s)?\b)", "k"),
    (r"\b(?:m|mega) ?(?=(?:w|var)(?:h|hours?)?\b)", "m"),
    (r"\b([km]?(?:w|var)) ?(?:h|hrs?|hours?)\b", r"\1h"),
    (r"\bkvolts?\b", "kv"),
)

# Words that name a quantity without a unit, and the unit that is then assumed. The first that applies wins.
_WORDS = {
    "angle": "deg",
    "reactive": "kvar",
    "q": "kvar",
    "voltage": "v",
    "u": "v",
    "vmag": "v",
    "power": "kw",
    "p": "kw",
    "demand": "kw",
}
_ENERGY_WORDS = {"energy", "consumption", "usage"}
_VALUE_WORDS = {"value", "values", "reading", "val", "measurement", "load", "amount"}
_FILLERS = {"active", "real", "net", "total", "mean", "avg", "average", "magnitude", "rms", "in", "per"}
_FILLERS |= {
    "interval",
    "half",
    "hour",
    "hourly",
    "hh",
    "h",
    "min",
    "minutes",
    "import",
    "delivered",
    "position",
}
_OTHER_MEASURES = {"factor", "apparent", "kva", "kvah", "mva", "amps", "current", "hz", "price", "cost"}
_OTHER_MEASURES |= {"flag", "quality", "status", "std"}
PHASES = {spelling: n for n, letter in enumerate("abc", 1) for spelling in (letter, str(n), f"l{n}")}


@dataclass(frozen=True)
class Measure:
    """What a header, or a cell of a quantity column, says of its values."""

    unit: Unit | None = None  # None: plain values
    stated: bool = False  # False: the unit is only the usual one for the word
    phase: int = 0
    bare: bool = False  # the text holds nothing else, such as a meter's name
    doubtful: bool = False  # too unclear to assume the unit


def words(text: str) -> list[str]:
    """The words of a header, with a unit that is spelled apart (k W, kW-h, kilowatt hours) made one."""
    text = " ".join(re.findall(r"[^\W_]+", re.sub(r"wh ?/ ?h\b", "w", text.lower())))
    for apart, joined in _APART:
        text = re.sub(apart, joined, text)
    return text.split()


def unit_named(text: str) -> Unit | None:
    name = "_".join(words(text))
    return UNITS.get(_SPELLINGS.get(name, name))


def parse_measure(text: str) -> Measure | None:
    """The meaning of ``energy(kWh/hh)``, ``Voltage L2`` or ``value``; None if it is nothing that we read."""
    if unit := unit_named(text):
        return Measure(unit, stated=True, bare=True)
    text = re.sub(r"(?i)\b(kw|kvar|[pquv])([abc123])\b", r"\1 \2", text)
    minutes = _stated_minutes(text.lower())
    parts = words(re.sub(r"(?i)\d+\s*-?min", " min", text))
    if _OTHER_MEASURES.intersection(parts) or re.search(r"[x×*] ?10+\b", text):
        return None
    phases = [PHASES[part] for part in parts if part in PHASES]
    known = {*_WORDS, *_ENERGY_WORDS, *_VALUE_WORDS, *_FILLERS, *PHASES, "phase", "bill", "billed"}
    bare = all(part in known or unit_named(part) for part in parts) and not (phases and "load" in parts)
    phase = phases[0] if len(phases) == 1 else 0
    if units := [unit for part in parts if (unit := unit_named(part))]:
        unit = next((unit for unit in reversed(units) if unit.name != "V"), units[0])
        if unit.name == "kWh" and {"bill", "billed"}.intersection(parts):
            unit = UNITS["bill_kwh"]
        elif unit.name == "pu" and "tap" in parts:
            unit = UNITS["tap"]
        elif unit.name == "V" and "angle" in parts:
            unit = UNITS["deg"]
        elif unit.name == "pu" and {"power", "reactive", "p", "q", "load"}.intersection(parts):
            return None
        elif unit.energy:
            unit = Unit(unit.name, unit.quantity, unit.exponent, energy=True, minutes=minutes)
        return Measure(unit, True, phase, bare)
    if _ENERGY_WORDS.intersection(parts):
        return Measure(UNITS["kvarh" if "reactive" in parts else "kwh"], False, phase, bare, doubtful=True)
    if word := next((word for word in _WORDS if word in parts), None):
        return Measure(UNITS[_WORDS[word]], False, phase, bare, doubtful=not bare)
    return Measure(bare=True, phase=phase) if bare and _VALUE_WORDS.intersection(parts) else None


def _stated_minutes(text: str) -> int:
    if found := re.search(r"(\d{1,4})\s*-?min", text):
        return int(found[1])
    return 30 if re.search(r"(?<![a-z])hh(?![a-z])|half[ _-]?hour", text) else 0


def unit_mentioned(text: str) -> Unit | None:
    """The one unit that a title, or the name of a file or sheet, mentions."""
    text = re.sub(r"\d (kw|mw|kv)\b", "", text.lower())  # a rating, as in "12.47 kV feeder"
    marked = re.findall(r"(?:[(\[_]|\bin |\bunits?\W+)([wv])\b", text)
    marked += re.findall(r"\bwatts\b", text)
    parts = [part for part in words(text) if len(part) > 1 and part not in ("state", "var")]
    found = {unit for part in parts + marked if (unit := unit_named(part))}
    if whole := unit_named(text) if len(text) > 1 else None:
        return whole
    if not found and {"voltage", "voltages"}.intersection(parts):
        return UNITS["v"]
    return found.pop() if len(found) == 1 else None


def reactive(unit: Unit) -> Unit:
    """The reactive unit that goes with an active one: var with W, kvarh with kWh."""
    return UNITS[unit.name.lower().replace("w", "var")] if unit.quantity == "kw" else unit


_SUFFIX = "|".join(sorted([*UNITS, *_SPELLINGS, "voltage", "watts"], key=len, reverse=True))
_WIDE_HEADERS = (
    re.compile(r"(?P<meter>.+?)\s*[(\[](?P<unit>[^()\[\]]+)[)\]]"),
    re.compile(rf"(?P<meter>.+?)(?:[\s.:|/]+|[_-](?![wv]$))(?P<unit>{_SUFFIX})"),
    re.compile(r"(?P<unit>kwh?|kvarh?)[\s.:|/_]+(?P<meter>.+)"),
)
_METER_AND_PHASE = re.compile(r"(.+\..+)[. ]([123abc])|(.+?)[ ._](?:phase[ _]?([123abc]))")


def split_header(header: str) -> tuple[str, int, Measure]:
    """The meter, phase and measure of a wide file's lower-case header, such as ``line.cb_101.1.kw``."""
    meter, measure = header, Measure()
    for pattern in _WIDE_HEADERS:
        if (found := pattern.fullmatch(header)) and (said := parse_measure(found["unit"])) and said.bare:
            meter, measure = found["meter"], said
            break
    dotted = re.fullmatch(r"(.+)\.([123abc])", meter) if header.startswith(meter + ".") else None
    if found := dotted or _METER_AND_PHASE.fullmatch(meter):
        meter, phase = filter(None, found.groups())
        return meter, PHASES[phase], measure
    return meter, measure.phase, measure
