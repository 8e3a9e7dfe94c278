"""The table of the unknowns that last from step to step, each with a Gaussian prior about the record.

An *ordinary* unknown is always free, and the spread of its kind's prior may be learnt. A *gross* unknown is
held at zero until the evidence frees it. It stands for the rare large error, which a Gaussian prior would
smear over the neighbours. A gross unknown may hold for only a part of the history.
"""

from dataclasses import dataclass, field, fields
from enum import IntEnum, auto

import numpy as np

from estimator.arrays import Bools, Floats, Ints

ALWAYS = (np.iinfo(np.int64).min, np.iinfo(np.int64).max)
END = ALWAYS[1] - 1
"""The time that stands for the end of the history."""


class Kind(IntEnum):
    """Gains, impedances and taps are the logs of factors. The comments say what the target is."""

    SOURCE = auto()  # a real or imaginary part of the source's mean deviation
    UNBALANCE = auto()
    VOLTAGE_GAIN = auto()  # a sensor
    BUS_GAIN = auto()
    PMU_GAIN = auto()
    FLOW_GAIN = auto()
    FLOW_OFFSET = auto()
    KVAR_PER_KW = auto()  # a customer whose kvar is not read
    EXPORTER_KVAR_PER_KW = auto()
    EXPORTER_KVAR = auto()
    EXPORTER_HIDDEN_KVAR = auto()  # that of the load which the customer's generation hides from its meter
    LOAD_LEVEL = auto()  # a customer without a history
    MOVED_KW = auto()  # a connection whose phase changed on a date: the constant load that moved unread
    MOVED_KVAR = auto()
    MOVED_VOLTAGE = auto()  # and the error, in per unit, of the model's gap between the two phases' voltages
    SHARED_KVAR_PER_KW = auto()  # none: these hold for all such customers together
    SHARED_CONSTANT_KVAR = auto()  # the share of their kvar that does not follow their kW
    PRIMARY_LINE = auto()  # an element, whose impedance this is
    SERVICE_LINE = auto()
    INFERRED_SERVICE = auto()
    TRANSFORMER = auto()
    ALL_IMPEDANCES = auto()  # one of those four kinds: a factor on all of its elements
    REACTANCE = auto()  # the same, on the reactance of its three-phase lines
    NEUTRAL = auto()  # the same, on their neutral's impedance; this one is the factor less 1
    NO_LOAD_LOSS = auto()  # none: the factor less 1 on that of all the inferred transformers
    MAGNETISING = auto()  # the same, on their magnetising current
    TAP = auto()  # a transformer
    GROSS_GAIN = auto()  # a meter
    GROSS_IMPEDANCE = auto()  # an element
    MULTIPLIER = auto()  # a customer: its load over its readings, less 1
    SETTING = auto()  # a control: its mean error, in steps


GAINS = (Kind.VOLTAGE_GAIN, Kind.BUS_GAIN, Kind.PMU_GAIN, Kind.FLOW_GAIN)
IMPEDANCES = (Kind.PRIMARY_LINE, Kind.SERVICE_LINE, Kind.INFERRED_SERVICE, Kind.TRANSFORMER)
MOVED = (Kind.MOVED_KW, Kind.MOVED_KVAR, Kind.MOVED_VOLTAGE)
LINE_FACTORS = (Kind.ALL_IMPEDANCES, Kind.REACTANCE, Kind.NEUTRAL)
CORES = (Kind.NO_LOAD_LOSS, Kind.MAGNETISING)
SHARED = (Kind.SHARED_KVAR_PER_KW, Kind.SHARED_CONSTANT_KVAR, *LINE_FACTORS, *CORES)
"""These act in every zone."""


@dataclass(frozen=True)
class Gross:
    std: float  # of its prior, once it is freed
    log_odds: float  # against its being there
    least: float  # anything smaller is no error of this kind


GROSS = {
    Kind.TAP: Gross(0.03, 6.0, 0.004),
    Kind.GROSS_GAIN: Gross(0.1, 9.0, 0.003),
    Kind.GROSS_IMPEDANCE: Gross(0.8, 14.0, 0.3),
    Kind.MULTIPLIER: Gross(1.5, 12.0, 0.05),
    Kind.SETTING: Gross(4.0, 10.0, 0.6),
}

DATE_LOG_ODDS = 6.0
"""Against a change's happening within the history, on one given date."""

MOST_GAIN_SIGMAS = 3.0
"""The ordinary gain of a voltage meter on the grid stays within its accuracy class."""

MOST_FACTOR = 8.0
BOUNDS = {
    **dict.fromkeys(
        (*IMPEDANCES, Kind.ALL_IMPEDANCES, Kind.REACTANCE), (-np.log(MOST_FACTOR), np.log(MOST_FACTOR))
    ),
    Kind.GROSS_IMPEDANCE: (-np.log(MOST_FACTOR), np.log(5 * MOST_FACTOR)),  # a bad joint adds without limit
    **dict.fromkeys((Kind.NEUTRAL, *CORES), (-1.0, MOST_FACTOR)),
    Kind.TAP: (np.log(0.85), np.log(1.15)),
    Kind.LOAD_LEVEL: (-1.0, np.inf),
}
"""What is physically possible."""


def _no_rows() -> Ints:
    return np.empty(0, dtype=np.int64)


@dataclass(eq=False)
class Unknowns:
    """Each field has one entry for each unknown."""

    kind: Ints = field(default_factory=_no_rows)
    target: Ints = field(default_factory=_no_rows)
    first_std: Floats = field(default_factory=lambda: np.empty(0))  # the first guess of its prior
    std: Floats = field(default_factory=lambda: np.empty(0))  # of its prior now; 0 holds it at its value
    value: Floats = field(default_factory=lambda: np.empty(0))
    since_ns: Ints = field(default_factory=_no_rows)
    until_ns: Ints = field(default_factory=_no_rows)

    def __len__(self) -> int:
        return len(self.kind)

    def copy(self) -> "Unknowns":
        return Unknowns(*(getattr(self, column.name).copy() for column in fields(self)))

    def add(
        self, kind: int, targets: Ints | list[int], std: Floats | float, span: tuple[int, int] = ALWAYS
    ) -> None:
        for column, entry in zip(fields(self), (kind, targets, std, std, 0.0, *span), strict=True):
            before = getattr(self, column.name)
            setattr(
                self,
                column.name,
                np.append(before, np.broadcast_to(entry, len(targets)).astype(before.dtype)),
            )

    def hold_at_zero(self, which: Ints | Bools | int) -> None:
        self.std[which], self.value[which] = 0.0, 0.0

    def among(self, *kinds: int) -> Bools:
        return np.isin(self.kind, kinds)

    @property
    def is_dated(self) -> Bools:
        return np.asarray((self.since_ns != ALWAYS[0]) | (self.until_ns != ALWAYS[1]))

    def holds(self, index: int, time_ns: Ints) -> Bools:
        return np.asarray((self.since_ns[index] <= time_ns) & (time_ns < self.until_ns[index]))

    def holds_at(self, time_ns: int) -> Bools:
        return np.asarray((self.since_ns <= time_ns) & (time_ns < self.until_ns))

    def date_ns(self, index: int) -> int:
        """When a dated unknown begins or ends."""
        return int(self.until_ns[index] if self.since_ns[index] == ALWAYS[0] else self.since_ns[index])

    def total(self, targets: int, *kinds: int, at_ns: int = END) -> Floats:
        """(target,): the sum of these kinds' values at one time."""
        own = self.among(*kinds) & self.holds_at(at_ns)
        return np.bincount(self.target[own], self.value[own], targets).astype(float)

    def course(self, targets: int, kind: int, time_ns: Ints) -> Floats:
        """(time, target): one kind's values over time. It has one row only, if none of them is dated."""
        own, dated = self.among(kind) & (self.value != 0), self.is_dated
        lasting = np.bincount(self.target[own & ~dated], self.value[own & ~dated], targets).astype(float)
        found = np.tile(lasting, (len(time_ns) if (own & dated).any() else 1, 1))
        for index in np.flatnonzero(own & dated):
            found[self.holds(int(index), time_ns), self.target[index]] += self.value[index]
        return found

    def bounds(self) -> tuple[Floats, Floats]:
        low, high = np.full(len(self), -np.inf), np.full(len(self), np.inf)
        for kind, (least, most) in BOUNDS.items():
            low[self.kind == kind], high[self.kind == kind] = least, most
        # With few voltage meters, a wrong no-load loss could otherwise drag the whole level of the voltages.
        few = self.among(
            Kind.BUS_GAIN, Kind.PMU_GAIN, *[Kind.VOLTAGE_GAIN] * int(self.among(Kind.VOLTAGE_GAIN).sum() < 3)
        )
        low[few], high[few] = -MOST_GAIN_SIGMAS * self.first_std[few], MOST_GAIN_SIGMAS * self.first_std[few]
        return low, high
