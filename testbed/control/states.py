"""A controller's view of a step: made from an estimate or, for the bound alone, from the truth."""

import numpy as np
import pandas as pd

from estimator.arrays import Complexes, Floats
from estimator.bcse.metered_network import MeteredNetwork
from estimator.network import GROUND, Network
from estimator.pipeline.estimate import Estimates
from feeders.switching import Switched
from testbed.control.devices import Devices
from testbed.control.plant import Solved
from testbed.control.protocol import State
from testbed.evaluation.metrics import matching_columns


class StateMaker:
    """Both kinds of state have the nodes, lines and devices of the estimator's network."""

    def __init__(self, metered: MeteredNetwork) -> None:
        network, self.topology = metered.network, metered.topology
        self.network, self.devices = network, Devices(network)
        self.names = [pd.Index(n) for n in (network.customer_names, network.nodes, network.branch_names)]

    def of_estimate(self, time: pd.Timestamp, found: Estimates, settings: Floats) -> State:
        lines = found.switch_states[0].configuration
        return self._state(
            time,
            str(found.status[0]),
            (found.voltage_v[0], found.current_a[0], found.power[0]),
            (found.voltage_std_pu[0], found.current_std_a[0], found.power_std[0]),
            settings,
            frozenset(self.network.elements[line].name for line in lines),
        )

    def _state(
        self,
        time: pd.Timestamp,
        status: str,
        values: tuple[Complexes, Complexes, Floats],
        deviations: tuple[Floats, ...],
        settings: Floats,
        switched: Switched,
        customer_pu: Floats | None = None,
    ) -> State:
        (voltage_v, current_a, power), (voltage_std_pu, current_std_a, power_std) = values, deviations
        customers, nodes, branches = self.names
        ports = self.topology.meter_ports
        phases = (ports != GROUND) & self.network.energised[ports]
        # The errors at a meter's two ends are taken to move together, which is the most that they can.
        customer_std_pu = np.where(phases, voltage_std_pu[ports], 0).sum(axis=1) / phases.sum(axis=1).clip(1)
        if customer_pu is None:
            customer_pu = self.topology.meter_voltage_pu(voltage_v[None])[0]

        def series(index: pd.Index, *arrays: Floats) -> list[pd.Series]:
            return [pd.Series(np.array(array), index) for array in arrays]

        voltage_pu = np.abs(voltage_v) / self.network.base_v
        tables = (
            *series(customers, customer_pu, customer_std_pu),
            *series(nodes, voltage_pu, voltage_std_pu, np.angle(voltage_v, deg=True)),
            *series(branches, np.abs(current_a), current_std_a),
            *series(customers, power[:, 0], power_std[:, 0], power[:, 1], power_std[:, 1]),
            self.devices.positions(settings, switched),
        )
        return State(time, status, *tables, switched)  # type: ignore[call-arg]


class TrueStateMaker(StateMaker):
    def __init__(self, metered: MeteredNetwork, true: Network) -> None:
        super().__init__(metered)
        known = metered.network
        self.nodes = matching_columns(true.nodes, known.nodes)
        self.branches = matching_columns(true.branch_names, known.branch_names)
        self.controls = [true.elements[c.element].name in known.element_index for c in true.controls]

    def of_truth(self, time: pd.Timestamp, solved: Solved, customer_pu: Floats) -> State:
        values = (solved.voltage_v[self.nodes], solved.current_a[self.branches], solved.power)
        settings = solved.settings[np.array(self.controls, dtype=bool)]
        switched = solved.switched.intersection(self.network.element_index)
        deviations = tuple(np.zeros(part.shape) for part in values)
        return self._state(time, "ok", values, deviations, settings, switched, customer_pu)
