"""What calibration reports."""

from dataclasses import dataclass

SURE = 0.999
"""No finding is stated as surer than this, since the likelihood itself is only a model."""


@dataclass(frozen=True)
class Finding:
    element: str
    kind: str  # phase, pairing, tap, impedance or gain; or clock, energy or misfit, which mend nothing
    believed: float | str
    found: float | str
    bus: str
    cause: str  # a few words, for people
    check: str  # what to look at in the field; empty if it needs no visit
    confidence: float = SURE  # that it differs from the model in this way
    std: float = float("nan")  # of a factor
    quantity: str = ""  # of a meter
