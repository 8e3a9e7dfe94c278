"""One model solved over the sample: its residuals, and its readings' slopes at the mean operating point."""

from functools import cached_property

import numpy as np

from estimator.arrays import Bools, Complexes, Floats
from estimator.bcse.metered_network import MeteredNetwork
from estimator.bcse.power_flow import power_flow
from estimator.bcse.sensitivity import by_injection, by_load
from estimator.bcse.sensor_layout import Sensors
from estimator.calibration.sample import Sample
from estimator.errors import InputError
from estimator.measurements import sensor_kinds as kinds
from estimator.network import Network
from estimator.network.topology import Topology

FAR_TURN_DEG, OFTEN = 25.0, 0.03
"""A current turns if it is this far from its mean direction at this share of the steps."""


class Solution:
    def __init__(
        self,
        believed: MeteredNetwork,
        network: Network,
        sample: Sample,
        kva: Complexes,
        source: Complexes | None = None,
    ) -> None:
        """``network`` is the ``believed`` one, edited. ``source`` is each step's deviation of the source."""
        self.network, self.topology, self.sample, self.kva = network, Topology(network), sample, kva
        self.sensors = Sensors(self.topology, believed.metering.sensors, believed.voltage_metered)
        self.settings = sample.usual_settings
        voltage_v = power_flow(network, kva, sample.readings.settings, self.topology.no_load_v, source)
        self.solved = ~np.isnan(voltage_v[:, 0])
        if self.solved.mean() < 0.5:
            raise InputError(
                f"The model cannot carry the loads of the history at {np.mean(~self.solved):.0%} of its "
                "steps. "
                "Check that the readings are in kW, and are of this feeder."
            )
        self.mean_v = voltage_v[self.solved].mean(axis=0)
        voltage_v[~self.solved] = self.mean_v
        self.voltage_v, self.exact = voltage_v, self.sensors.read(voltage_v, sample.readings.settings)

    def residual(self, gain: Floats) -> Floats:
        """(time, sensor): each reading over its (sensor,) gain, less the model's value."""
        residual, angles = self.sample.values / gain - self.exact, self.sensors.is_angle
        residual[:, angles] = (residual[:, angles] + np.pi) % (2 * np.pi) - np.pi
        residual[~self.solved] = np.nan
        return residual

    def turning(self) -> Bools:
        """(sensor,): the ammeters whose current is often far from its mean direction, as under PV. Their
        slopes at the mean do not hold, and an error in unread kvar would pass for a gain."""
        sensors = self.sensors
        if not (ammeters := sensors.of(kinds.CURRENT)).any():
            return ammeters
        current_a = (sensors.sums @ sensors.currents_a(self.voltage_v, self.sample.readings.settings).T).T
        turn_deg = np.angle(current_a * current_a.mean(axis=0).conj(), deg=True)
        return np.asarray(ammeters & ((np.abs(turn_deg) > FAR_TURN_DEG).mean(axis=0) > OFTEN))

    @cached_property
    def by_injection(self) -> Complexes:
        """(node + 1, sensor): a reading changes by the real part of this times the amperes injected."""
        return by_injection(self.network, self.sensors.gradient(self.mean_v, self.settings), self.settings)

    @cached_property
    def by_load(self) -> Complexes:
        """(customer, sensor): the change for a kW, plus j times that for a kvar."""
        return by_load(self.network, self.by_injection, self.mean_v)

    @cached_property
    def by_source(self) -> Floats:
        """(2 × sequence, sensor): the change for one deviation of each real and imaginary part."""
        parts = np.eye(2 * len(self.network.emf_v)).view(complex)
        change = self._at_mean_load(np.tile(self.settings, (2 * len(parts), 1)), np.vstack([parts, -parts]))
        return np.asarray(np.nan_to_num(change[: len(parts)] - change[len(parts) :]) / 2)

    def _at_mean_load(self, settings: Floats, source: Complexes | None = None) -> Floats:
        """Whole power flows, since in one sweep the loads' currents would not follow the source."""
        kva = np.tile(self.kva.mean(axis=0), (len(settings), 1))
        voltage_v = power_flow(self.network, kva, settings, self.mean_v, source, tolerance_pu=1e-8)
        usual = self.sensors.read(self.mean_v[None], self.settings[None])
        return -self.sensors.residual(np.tile(usual, (len(settings), 1)), voltage_v, settings)

    @cached_property
    def by_setting(self) -> Floats:
        """(control, sensor): the change for one step of each control that is not always reported."""
        unsent, controls = np.flatnonzero(self.sample.unsent > 0), self.network.controls
        change = np.zeros((len(controls), len(self.sensors)))
        if len(unsent):
            steps = np.diag([control.step for control in controls])[unsent]
            settings = self.settings + np.vstack([np.zeros(len(controls)), steps])
            values = self._at_mean_load(settings)
            change[unsent] = np.nan_to_num(values[1:] - values[0])
        return change
