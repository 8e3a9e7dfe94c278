"""How far the customers' voltages lie below what the source, the taps and the capacitors alone would give."""

import numpy as np
from scipy.sparse.linalg import spsolve

from estimator.arrays import Floats
from estimator.bcse.sensor_layout import Sensors
from estimator.measurements.readings import Readings
from estimator.measurements.sensor_kinds import BUS_VOLTAGE, PMU_VOLTAGE
from estimator.measurements.sensors import SOURCE
from estimator.statistics import mean_of


class VoltageDrops:
    """Where voltages are read at buses, the drops count from the one that is nearest to the source.

    A PMU at the source is no such reference: the paper's inputs are the voltages as they stand.
    """

    def __init__(self, sensors: Sensors) -> None:
        self.network = network = sensors.network
        steps = np.array([control.step for control in network.controls])
        settings = network.default_settings + np.vstack([np.zeros(len(steps)), np.diag(steps)])
        for row, control in enumerate(network.controls):  # a capacitor that is on can only go off
            if settings[row + 1, row] > control.high:
                steps[row] *= -1
                settings[row + 1, row] += 2 * steps[row]
        source = network.source_current(network.emf_v)
        voltage_v = np.array([spsolve(network.admittance(s), source) for s in settings])

        depth = {SOURCE: -1} | {f"bus.{bus}": order for order, bus in enumerate(sensors.topology.tree)}
        places = {
            s.place
            for s in sensors.each
            if s.kind == BUS_VOLTAGE or (s.kind == PMU_VOLTAGE and s.place != SOURCE)
        }
        nearest = min(places, key=depth.__getitem__, default=None)
        reference = sensors.is_voltage & np.array(
            [sensor.place == nearest for sensor in sensors.each], dtype=bool
        )
        self.columns = sensors.channel[reference] - 3 * len(network.customers)
        unloaded = np.hstack(
            [sensors.topology.meter_voltage_pu(voltage_v), sensors.read(voltage_v, settings)[:, reference]]
        )
        self.at_rest, self.slopes = unloaded[0], (unloaded[1:] - unloaded[0]) / steps[:, None]

    def of(self, readings: Readings) -> Floats:
        """(time, customer), in per unit."""
        unloaded = self.at_rest + (readings.settings - self.network.default_settings) @ self.slopes
        drop, upstream = np.hsplit(
            unloaded - np.hstack([readings.voltage_pu, readings.grid[:, self.columns]]),
            [readings.kw.shape[1]],
        )
        return np.asarray(drop - mean_of(upstream, axis=1)[:, None])
