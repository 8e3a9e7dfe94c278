"""What every method is to the pipeline, and the reactive power that those without their own share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, ClassVar

import numpy as np

from estimator.arrays import Floats
from estimator.bcse import Loads
from estimator.preprocessing import mean_of
from estimator.readings import Readings
from estimator.site import Site
from estimator.work import Work

Memory = dict[str, np.ndarray]
"""What a running estimator carries from one step to the next."""


@dataclass(frozen=True)
class Training:
    """What a method may learn from."""

    site: Site
    history: Readings
    kw: Floats  # (time, customer) the history's power, less its outliers
    reactive: "Reactive"
    guessed: Floats  # (customer,) kW², the error of the history that had to be made up from bills or ratings
    seed: int
    work: Work
    shared: "Shared"


class Shared:
    """Results that several methods need of one history, such as the open loop's RVMs."""

    def __init__(self) -> None:
        self._made: dict[object, tuple[Any, float]] = {}
        self.saved_seconds = 0.0  # so that each method's training time can be stated as if it ran alone

    def get(self, key: object, make: Callable[[], Any]) -> Any:
        if key in self._made:
            self.saved_seconds += self._made[key][1]
        else:
            start = perf_counter()
            self._made[key] = make(), perf_counter() - start
        return self._made[key][0]


@dataclass(frozen=True)
class Pseudo:
    """A method's output for some rows of readings."""

    loads: Loads
    trace: dict[str, Floats] = field(default_factory=dict)  # (row, customer, ...) details for the report


class Predictor:
    """A trained method. Subclasses are frozen dataclasses of arrays, so that they can be stored."""

    sequential: ClassVar[bool] = False  # it must see one step at a time
    uses_smart_meters: ClassVar[bool] = True

    @property
    def stretch(self) -> Floats:
        """The factors that calibrate the final deviations of loads, voltages and currents."""
        return np.ones(3)

    def start(self) -> Memory:
        return {}

    def receive(self, readings: Readings, memory: Memory) -> None:
        """Take in the late readings and bills that arrive with a step. Only a sequential method is asked."""

    def predict(self, site: Site, readings: Readings, memory: Memory) -> Pseudo:
        """Pseudo-measurements for every customer. Each row is a case of its own.

        A sequential method gets one step: first with every reading, then with each fold of meters hidden.
        """
        raise NotImplementedError

    def learn(self, site: Site, readings: Readings, memory: Memory, used: Pseudo, own: Pseudo) -> None:
        """Update ``memory`` after a step. Only a sequential method is asked.

        ``used`` goes to BCSE. In ``own``, a reporting customer's entries are from the pass that hid it.
        """


@dataclass(frozen=True)
class Reactive:
    """kvar as a line in kW, for each customer, with a scatter that grows with the load."""

    slope: Floats
    offset: Floats
    typical_kw: Floats
    scatter: Floats  # kvar, at the typical kW

    @classmethod
    def of(cls, kw: Floats, kvar: Floats) -> "Reactive":
        both = ~np.isnan(kw + kvar)
        kw, kvar = np.where(both, kw, np.nan), np.where(both, kvar, np.nan)
        centred = kw - mean_of(kw)
        slope = mean_of(centred * kvar) / (mean_of(centred**2) + 1e-12 * mean_of(kw**2) + 1e-30)
        offset = mean_of(kvar) - slope * mean_of(kw)
        typical = np.sqrt(mean_of(kw**2)) + 1e-9
        return cls(slope, offset, typical, np.sqrt(mean_of((kvar - offset - slope * kw) ** 2)))

    def own_std(self, kw: Floats, variance: Floats) -> Floats:
        """The error in kvar that would remain if kW were known."""
        return np.asarray(self.scatter * np.sqrt(0.1 + 0.9 * (kw**2 + variance) / self.typical_kw**2))

    def loads(self, kw: Floats, variance: Floats) -> Loads:
        """The paper's pseudo-measurements: kW and kvar, each with its own weight."""
        kvar_std = np.hypot(self.slope * np.sqrt(variance), self.own_std(kw, variance))
        return Loads(
            np.stack([kw, self.offset + self.slope * kw], -1), np.stack([np.sqrt(variance), kvar_std], -1)
        )

    def correlated(self, kw: Floats, variance: Floats, factors: Floats) -> Loads:
        """The same with their correlation, and (row, customer, rank) factors of kW that customers share."""
        loads = self.loads(kw, variance)
        correlation = self.slope * loads.std[..., 0] / (loads.std[..., 1] + 1e-30)
        shared = np.stack([factors, self.slope[:, None] * factors], axis=2)
        return Loads(loads.mean, loads.std, np.clip(correlation, -0.999, 0.999), shared)
