"""Billed energy: what is known of a customer that has no interval meter."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import Floats, Ints
from estimator.measurements.calendar import HOUR_NS, LONG_AGO_NS, instants, months
from estimator.measurements.readings import Arrivals, Readings
from estimator.statistics import group_means, mean_of
from estimator.stored import stored_as


@stored_as("Ledger")
@dataclass(frozen=True)
class Bills:
    """Each customer's mean power in each month of the history, and the bills that arrive later."""

    end_ns: Ints  # (month,)
    kw: Floats  # (month, customer)

    @classmethod
    def of(cls, history: Readings, kw: Floats) -> "Bills":
        month = months(history.time)
        last = np.flatnonzero(np.diff(month, append=month[-1] + 1))
        return cls(instants(history.time)[last], group_means(kw, month, len(last), weight=1e-6))

    def start(self) -> dict[str, np.ndarray]:
        return {"bill_kw": np.zeros(self.kw.shape[1]), "bill_end_ns": np.full(self.kw.shape[1], LONG_AGO_NS)}

    def receive(self, bills: Arrivals, memory: dict[str, np.ndarray]) -> None:
        """Keep each customer's latest bill, if it is long enough to stand for a month."""
        whole = bills.end_ns - bills.start_ns >= 14 * 24 * HOUR_NS
        memory["bill_kw"][bills.customer[whole]] = bills.kw[whole]
        memory["bill_end_ns"][bills.customer[whole]] = bills.end_ns[whole]

    def latest_kw(self, readings: Readings, memory: dict[str, np.ndarray]) -> Floats:
        """(row, customer): the mean power of the last period billed, or of the first if none has ended."""
        month = np.maximum(np.searchsorted(self.end_ns, instants(readings.time)) - 1, 0)
        newer = memory["bill_end_ns"] > self.end_ns[month, None]
        return np.where(newer, memory["bill_kw"], self.kw[month])


def billed_kw(history: Readings) -> Floats:
    """(time, customer): the mean power of the bill that covers each step; NaN where none does."""
    bills, time_ns = history.bills, instants(history.time)
    level = np.full(history.kw.shape, np.nan)
    spans = zip(np.searchsorted(time_ns, bills.start_ns), np.searchsorted(time_ns, bills.end_ns), strict=True)
    for customer, (start, stop), kw in zip(bills.customer, spans, bills.kw, strict=True):
        level[start:stop, customer] = kw
    billed = ~np.isnan(level).all(axis=0)
    return np.where(np.isnan(level) & billed, mean_of(level), level)
