"""Readings of current, which need a direction before they are safe in Gauss-Newton.

A magnitude puts the current on a circle, which fits power flowing either way, and has a kink at zero. So the
state is first found without the magnitudes. Where that leaves the direction in doubt, the reading is taken
along the first state's direction, with a variance that covers the other. A phasor brings its own direction.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from estimator.arrays import Bools, Complexes
from estimator.bcse.measurements import LoadPrior, Telemetry
from estimator.bcse.sensitivity import by_injection, by_load
from estimator.bcse.sensor_layout import Sensors
from estimator.measurements import sensor_kinds as kinds

DOUBTFUL = 1e-3
"""A direction is in doubt if the opposite one has this probability."""

FAR = 2.0
"""Gauss-Newton circles round a reading that is this many times off the first state's, or near its error."""

LEAST_A = 1e-6


class CurrentReadings:
    def __init__(self, sensors: Sensors) -> None:
        self.sensors, self.network = sensors, sensors.network
        self.magnitudes = np.flatnonzero(sensors.of(kinds.CURRENT))
        self.angles = np.flatnonzero(sensors.of(kinds.CURRENT_ANGLE))
        through = sensors.current_terms[0][np.searchsorted(sensors.conductor_sensor, self.magnitudes)]
        injected = by_injection(self.network, through)
        self._amps_per_kva = np.abs(by_load(self.network, injected, sensors.topology.typical_v))

    def without_currents(self, telemetry: Telemetry) -> Telemetry:
        currents: Bools = self.sensors.of(kinds.CURRENT, kinds.CURRENT_ANGLE)
        return replace(telemetry, value=np.where(currents, np.nan, telemetry.value))

    def direct(
        self, loads: LoadPrior, telemetry: Telemetry, first_v: Complexes
    ) -> tuple[Telemetry, Complexes]:
        """The readings to solve with; and each (time, sensor) direction d, or 0 to leave it free.

        With a direction, a magnitude reads Re(conj(d) I), and an angle says that Im(conj(d) I) is zero.
        """
        sensors, value, std = self.sensors, telemetry.value.copy(), telemetry.std.copy()
        first_a = np.nan_to_num((sensors.sums @ sensors.currents_a(first_v, telemetry.settings).T).T)
        direction = np.zeros(value.shape, dtype=complex)
        padded = np.pad(value, ((0, 0), (0, 1)), constant_values=np.nan)

        own = self.magnitudes
        read_a, expected_a = np.nan_to_num(value[:, own]), np.abs(first_a[:, own])
        variance = (loads.std**2).sum(axis=-1) @ self._amps_per_kva**2
        if loads.factors is not None:
            variance += (
                np.einsum("tcqr,cs->tsqr", loads.factors, self._amps_per_kva, optimize=True) ** 2
            ).sum(axis=(2, 3))
        opposite = expit(-2 * np.abs(read_a) * expected_a / (variance + 1e-30))
        unsafe = (opposite > DOUBTFUL) | (read_a > FAR * expected_a) | (FAR * read_a < expected_a)
        unsafe |= read_a < FAR * np.nan_to_num(std[:, own])
        angle = padded[:, sensors.partner[own]]
        alone = np.isnan(angle)
        direction[:, own] = np.exp(1j * np.where(alone, np.angle(first_a[:, own]), angle)) * (unsafe | ~alone)
        std[:, own] = np.sqrt(std[:, own] ** 2 + alone * opposite * (2 * read_a) ** 2)

        own = self.angles
        size_a = padded[:, sensors.partner[own]]
        size_a = np.maximum(np.where(np.isnan(size_a), np.abs(first_a[:, own]), size_a), LEAST_A)
        direction[:, own] = np.exp(1j * np.nan_to_num(value[:, own])) / size_a
        value[:, own] *= 0.0
        return Telemetry(value, std, telemetry.settings), direction
