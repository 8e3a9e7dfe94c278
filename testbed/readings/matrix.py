"""Readings as one wide matrix, with a name for each column: the form that faults and files work on."""

import numpy as np
import pandas as pd

from estimator.arrays import Floats
from estimator.measurements.readings import Readings
from estimator.network import Network

PMU = "vsource.source"


class Channels:
    """``table`` has a row for each column of the matrix: its element, phase and quantity."""

    def __init__(self, network: Network, flows: tuple[tuple[int, int], ...]) -> None:
        power, names, elements = ("kw", "kvar"), network.customer_names, network.elements
        phases = [(elements[e].name, network.phase(elements[e].nodes[0, position])) for e, position in flows]
        blocks = [
            [(name, 0, quantity) for name in names for quantity in power],
            [(name, 0, "voltage_pu") for name in names],
            [(*conductor, quantity) for conductor in phases for quantity in power],
            [
                (PMU, network.phase(node), q)
                for node in network.source_nodes
                for q in ("voltage_pu", "voltage_deg")
            ],
            [
                (elements[control.element].name, control.number, control.quantity)
                for control in network.controls
            ],
        ]
        self.table = pd.DataFrame(
            [row for block in blocks for row in block], columns=["element", "phase", "quantity"]
        )
        self._edges = np.cumsum([len(block) for block in blocks])[:-1]

    def matrix(self, readings: Readings) -> Floats:
        parts = (readings.power, readings.voltage_pu, readings.flow, readings.pmu, readings.settings)
        return np.hstack([part.reshape(len(readings), part.size // len(readings)) for part in parts])

    def readings(self, time: pd.DatetimeIndex, matrix: Floats) -> Readings:
        power, voltage_pu, flow, pmu, settings = (
            np.array(part, order="C") for part in np.hsplit(matrix, self._edges)
        )
        power, flow, pmu = (part.reshape(len(time), part.shape[1] // 2, 2) for part in (power, flow, pmu))
        return Readings(time, power, voltage_pu, flow, pmu, settings)

    def long(
        self, time: pd.DatetimeIndex, step: np.ndarray, channel: np.ndarray, **columns: object
    ) -> pd.DataFrame:
        """A long table with a row for each (step, channel)."""
        names = {name: pd.Categorical(self.table[name]).take(channel) for name in ("element", "quantity")}
        phase = self.table["phase"].to_numpy(np.int8)[channel]
        return pd.DataFrame(
            {
                "time": time[step],
                "element": names["element"],
                "phase": phase,
                "quantity": names["quantity"],
                **columns,
            }
        )
