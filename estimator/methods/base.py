"""What every method is to the pipeline."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, ClassVar

import numpy as np

from estimator.arrays import Floats
from estimator.bcse import Loads
from estimator.bcse.metered_network import Site
from estimator.loads.reactive_power import Reactive
from estimator.measurements.readings import Readings
from estimator.parallel import Work

Memory = dict[str, np.ndarray]
"""What a running estimator carries from one step to the next."""


@dataclass(frozen=True)
class Training:
    """What a method may learn from."""

    site: Site
    history: Readings
    kw: Floats  # (time, customer) the history's power, less its outliers
    reactive: Reactive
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
