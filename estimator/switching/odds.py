"""The odds of another configuration against the present one, with "a meter is bad" as the rival to both."""

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.bad_data.odds import log_student
from estimator.switching.forecast import Forecast

DEGREES = 8.0
"""Of the Student's t of a forecast's error. Real load has heavy tails."""

BAD_METER = 6.0
"""The log odds against a given meter's going wrong at a step."""

LIVE_IN_THE_DARK = 12.0
"""The log odds against a meter's reporting power while it has none."""

LOST_AREA = 1e-3
"""The chance that all the meters of one section lose their link at a step: ten times that of an outage."""

LEAST_SILENCE = 0.01
"""However well the others report, a meter falls silent with this chance."""


def of_readings(value: Floats, now: Forecast, other: Forecast, meter_of: Ints, flow_meters: Ints) -> float:
    """The log likelihood ratio, along the direction in which the two forecasts differ most clearly.

    No one meter can carry it: it is at most what is left without any one, plus the odds against its being
    bad.
    """
    whole, signal = _along(value, now, other, np.ones(len(value), dtype=bool)), other.expected - now.expected
    loudest = meter_of[np.argmax(np.abs((value - now.expected) * now.solve(signal)))]
    suspects = {*flow_meters, loudest} if whole > BAD_METER else set()
    return min([whole, *(_along(value, now, other, meter_of != meter) + BAD_METER for meter in suspects)])


def _along(value: Floats, now: Forecast, other: Forecast, kept: Bools) -> float:
    if not kept.any():
        return 0.0
    part = Forecast(now.voltage_v, now.expected[kept], now.covariance[np.ix_(kept, kept)])
    signal = other.expected[kept] - part.expected
    direction = part.solve(signal)
    distance = float(np.sqrt(max(float(signal @ direction), 0.0)))
    if distance < 1e-6:
        return 0.0
    direction /= distance
    seen = float((value[kept] - part.expected) @ direction)
    spread = float(np.sqrt(direction @ other.covariance[np.ix_(kept, kept)] @ direction))
    return float(log_student(seen - distance, spread, DEGREES) - log_student(seen, 1.0, DEGREES))


def of_silence(darkened: Bools, restored: Bools, alive: Bools, just_silent: Floats, expected: Bools) -> float:
    """From which meters report, (customer,) each. ``just_silent`` counts a meter that reads no voltage
    twice."""
    outside = expected & ~darkened
    chance = max(float((just_silent[outside] > 0).mean()) if outside.any() else 0.0, LEAST_SILENCE)
    count = float(just_silent[darkened].sum())
    by_chance = min(chance**count + LOST_AREA * (just_silent[darkened] < 2).all(), 1.0)
    still_silent = min(2.0 * (restored & expected & ~alive).sum(), -np.log(LOST_AREA))
    contradictions = int((darkened & alive).sum()) - int((restored & alive).sum())
    return float(-np.log(max(by_chance, 1e-6)) - still_silent - LIVE_IN_THE_DARK * contradictions)
