"""A feeder with its meters: what every method shares, and the way from readings to BCSE."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import spsolve

from estimator.arrays import Floats, Ints
from estimator.bcse import BCSE, LoadPrior, Sensors, State, Telemetry
from estimator.measurements.metering import Metering
from estimator.measurements.readings import Readings
from estimator.network import Network
from estimator.network.topology import Topology

FOLDS = 3
"""Smart meters are hidden in so many groups, so that no reading feeds its own pseudo-measurement."""

EXACT = 1e-6
"""An exact reading's standard deviation, as a share of its scale: just above the solvers' rounding."""


class MeteredNetwork:
    """The network and the metering, with the estimators that follow from them."""

    def __init__(self, network: Network, metering: Metering) -> None:
        self.network, self.metering, self.topology = network, metering, Topology(network)
        self.voltage_metered = np.flatnonzero(metering.voltage & metering.secondaries)
        self.sensors = Sensors(metering.flows, tuple(self.voltage_metered.tolist()), len(network.emf_v))
        rated = np.array([np.hypot(customer.kw, customer.kvar) for customer in network.customers])
        self.rated_kva = np.maximum(rated, max(0.1 * float(np.median(rated)), 0.1))
        self.rated_kvar_per_kw = np.array([c.kvar / c.kw if c.kw else 0.0 for c in network.customers])
        self._estimators: dict[int, BCSE] = {}

    def bcse(self, rank: int = 0) -> BCSE:
        if rank not in self._estimators:
            self._estimators[rank] = BCSE(self.topology, self.sensors, rank)
        return self._estimators[rank]

    @cached_property
    def fold(self) -> Ints:
        """Each customer's group. The live ones are dealt out first, so that each group has its share."""
        order = np.argsort(~self.metering.live, kind="stable")
        return np.argsort(order) % FOLDS

    @cached_property
    def flow_meters(self) -> dict[str, Ints]:
        """Each flow meter's conductors, as positions in ``metering.flows``."""
        elements = np.array([element for element, _ in self.metering.flows], dtype=int)
        return {self.network.elements[e].name: np.flatnonzero(elements == e) for e in dict.fromkeys(elements)}

    @cached_property
    def below_flow_meters(self) -> Floats:
        """(flow meter, customer): 1 where the meter's line feeds the customer."""
        rows = [self.topology.downstream(self.network.element_index[name]) for name in self.flow_meters]
        return np.array(rows, dtype=float).reshape(len(rows), len(self.network.customers))

    def flow_totals(self, by_conductor: Floats) -> Floats:
        """(time, flow meter): sums over each meter's conductors."""
        totals = [by_conductor[:, own].sum(axis=1) for own in self.flow_meters.values()]
        return np.reshape(totals, (len(totals), len(by_conductor))).T

    def as_live(self, history: Readings) -> Readings:
        """A history as it would have looked to the running estimator."""
        return history.without(~self.metering.live, ~self.metering.voltage)

    def hide(self, readings: Readings, fold: Ints | int) -> Readings:
        """Readings without the smart meters of a fold, which may differ by row; -1 hides none."""
        member = self.fold == np.reshape(fold, (-1, 1))
        return readings.without(member, member & (self.metering.live | ~np.isnan(readings.kw)))

    def telemetry(self, readings: Readings) -> Telemetry:
        accuracy, sensors = self.metering.accuracy, self.sensors
        flow, pmu = readings.flow, readings.pmu
        parts = [
            flow[..., 0],
            flow[..., 1],
            readings.voltage_pu[:, self.voltage_metered],
            pmu[..., 0],
            np.radians(pmu[..., 1]),
        ]
        value = np.hstack(parts)
        share, floor = np.full(len(sensors), accuracy.pmu), np.full(len(sensors), EXACT)
        share[sensors.voltage_pu] = accuracy.voltage
        share[: sensors.flow_kvar.stop], floor[: sensors.flow_kvar.stop] = (
            accuracy.power,
            EXACT * self.rated_kva.sum(),
        )
        size = np.abs(value)
        size[:, sensors.flow_kvar.stop :] = 1.0  # so that a voltage read as zero does not count as exact
        return Telemetry(value, np.fmax(size * share / 3, floor), readings.settings)

    def loads(self, readings: Readings, pseudo: LoadPrior) -> LoadPrior:
        """Each customer's reading where there is one, else its pseudo-measurement."""
        read = ~np.isnan(readings.power)
        std = np.where(read, np.abs(readings.power) * self.metering.accuracy.power / 3, pseudo.std)
        floor = np.where(read, EXACT, 100 * EXACT) * self.rated_kva[:, None]
        return LoadPrior(
            mean=np.where(read, readings.power, pseudo.mean),
            std=np.maximum(std, floor),
            correlation=None if pseudo.correlation is None else pseudo.correlation * ~read.any(axis=-1),
            factors=None if pseudo.factors is None else pseudo.factors * ~read[..., None],
        )

    @cached_property
    def balance(self) -> BCSE:
        """BCSE on the paper's measurements: powers and the PMU, without the smart meters' voltages."""
        return BCSE(self.topology, replace(self.sensors, voltages=()))

    def dle(self, readings: Readings, pseudo: LoadPrior) -> Floats:
        """(time, customer, 2): the load estimate of ``balance_powers``."""
        return self.balance_powers(readings, pseudo).power

    def balance_powers(self, readings: Readings, pseudo: LoadPrior) -> State:
        """The state by ``balance``, roughly. Where that fails, its loads are those that it was given.

        A voltage is noisy, so one that went round a loop into the final BCSE would be believed twice.
        """
        loads, telemetry = self.loads(readings, pseudo), self.telemetry(readings)
        value, std = (
            np.delete(part, self.sensors.voltage_pu, axis=1) for part in (telemetry.value, telemetry.std)
        )
        state = self.balance.estimate(loads, Telemetry(value, std, readings.settings), tolerance_pu=1e-5)
        return replace(state, power=np.where(state.converged[:, None, None], state.power, loads.mean))

    def voltage_drop(self, readings: Readings) -> Floats:
        """(time, customer): how far each voltage lies below what the taps and capacitors alone would give."""
        at_rest, slopes = self._unloaded_pu
        return np.asarray(
            at_rest + (readings.settings - self.network.default_settings) @ slopes - readings.voltage_pu
        )

    @cached_property
    def _unloaded_pu(self) -> tuple[Floats, Floats]:
        network = self.network
        steps = np.array([control.step for control in network.controls])
        settings = network.default_settings + np.vstack([np.zeros(len(steps)), np.diag(steps)])
        for row, control in enumerate(network.controls):  # a capacitor that is on can only go off
            if settings[row + 1, row] > control.high:
                steps[row] *= -1
                settings[row + 1, row] += 2 * steps[row]
        source = network.source_current(network.emf_v)
        voltage = self.topology.meter_voltage_pu(
            np.array([spsolve(network.admittance(s), source) for s in settings])
        )
        return voltage[0], (voltage[1:] - voltage[0]) / steps[:, None]
