"""Phases and pairs of phases in their many spellings."""

import re

from estimator.arrays import Floats
from estimator.measurements.sensor_kinds import NO_PHASE, PHASE_PAIRS

PHASES = {spelling: n for n, letter in enumerate("abc", 1) for spelling in (letter, str(n), f"l{n}")}
REVERSED_PAIRS = {int(str(pair)[::-1]): pair for pair in PHASE_PAIRS.values()}
"""BA has the magnitude of AB, and the opposite angle."""

ADVICE = "Use 1, 2, 3 or A, B, C; a pair such as AB for a voltage between phases; or nothing for a total."
_ALL_PHASES = {"", "0", "abc", "123", "all", "total"}
_ONE = "l?[123]|[abc]"


def phase_named(name: str) -> int | None:
    """The phase that a lower-case label spells, with a pair in the label's order; None if it is no phase."""
    name = name.removeprefix("phase").strip(" _").removesuffix(".0")
    if name in _ALL_PHASES:
        return NO_PHASE
    if name.isascii() and name.isdecimal() and len(name) == 1:
        return int(name)  # also the number of a winding, or of a capacitor's step
    if found := re.fullmatch(f"({_ONE})(?:[-_ ]?[ng])?", name):
        return PHASES[found[1]]
    if (found := re.fullmatch(f"({_ONE}) ?[-_/–]? ?({_ONE})", name)) and PHASES[found[1]] != PHASES[found[2]]:
        return 10 * PHASES[found[1]] + PHASES[found[2]]
    return None


def opposite_deg(angle_deg: Floats) -> Floats:
    return angle_deg % 360 - 180
