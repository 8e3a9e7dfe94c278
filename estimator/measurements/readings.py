"""Meter readings as arrays: the only thing that crosses from the world to the estimator."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from estimator.arrays import Bools, Floats, Ints
from estimator.measurements.calendar import Calendar


def _no_rows() -> Ints:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Arrivals:
    """Mean powers over past spans, sorted by the step at which each became known."""

    step: Ints = field(default_factory=_no_rows)
    customer: Ints = field(default_factory=_no_rows)
    start_ns: Ints = field(default_factory=_no_rows)
    end_ns: Ints = field(default_factory=_no_rows)
    kw: Floats = field(default_factory=lambda: np.empty(0))

    def between(self, start: int, stop: int) -> "Arrivals":
        rows = slice(*np.searchsorted(self.step, [start, stop]))
        return Arrivals(self.step[rows] - start, *(getattr(self, f.name)[rows] for f in fields(self)[1:]))


@dataclass(frozen=True, eq=False)
class Readings:
    """What the meters said at each step. NaN is no reading."""

    time: pd.DatetimeIndex
    power: Floats  # (time, customer, 2) kW and kvar
    voltage_pu: Floats  # (time, customer)
    flow: Floats  # (time, metered conductor, 2) kW and kvar
    pmu: Floats  # (time, phase, 2) per unit and degrees
    settings: Floats  # (time, control)
    late: Arrivals = field(default_factory=Arrivals)
    bills: Arrivals = field(default_factory=Arrivals)
    earlier_kw: Floats | None = None  # (time, customer) at the same hour of the last day that has arrived
    leaked_kw: Floats | None = (
        None  # (time, customer) every meter, live or not: for the leak diagnostic alone
    )

    @property
    def kw(self) -> Floats:
        return self.power[..., 0]

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.time)

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Ints | Bools | slice) -> "Readings":
        """Some steps, in any order, without the arrivals."""
        series = (self.time, self.power, self.voltage_pu, self.flow, self.pmu, self.settings)
        time, power, voltage_pu, flow, pmu, settings = (values[rows] for values in series)
        earlier, leaked = (None if kw is None else kw[rows] for kw in (self.earlier_kw, self.leaked_kw))
        return Readings(time, power, voltage_pu, flow, pmu, settings, earlier_kw=earlier, leaked_kw=leaked)

    def between(self, start: int, stop: int) -> "Readings":
        """A run of steps, with what arrived during it."""
        late, bills = self.late.between(start, stop), self.bills.between(start, stop)
        return replace(self.take(slice(start, stop)), late=late, bills=bills)

    def without(self, power: Bools, voltage: Bools) -> "Readings":
        """These readings less some customers' power and voltage; the masks may lack the time axis."""
        kept_power = np.where(power[..., None], np.nan, self.power)
        return replace(self, power=kept_power, voltage_pu=np.where(voltage, np.nan, self.voltage_pu))
