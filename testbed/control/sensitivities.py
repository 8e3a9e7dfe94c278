"""How taps, capacitors and inverters move the customers' voltages, by the estimator's model."""

import numpy as np
from scipy.sparse.linalg import splu

from estimator.arrays import Complexes, Floats, Ints
from estimator.bcse.power_flow import across
from estimator.network import Network
from estimator.network.switched import switched
from estimator.network.topology import Topology


class Sensitivities:
    """Those of one configuration, in per unit. The other customers' currents are taken to stay the same."""

    def __init__(
        self, topology: Topology, lines: frozenset[str], inverters: Ints, controls: list[int]
    ) -> None:
        network: Network = topology.network
        if lines:
            network = switched(topology, frozenset(network.element_index[name] for name in lines))[0]
        nodes, self.base_v = len(network.nodes), topology.meter_base_v
        ports = [network.customers[k].ports for k in inverters]
        counts = np.array([len(own) for own in ports], dtype=int)
        self.meters = across(topology.meter_ports, nodes)
        self.ports = across(np.vstack([np.empty((0, 2), dtype=int), *ports]), nodes)
        self.shares = np.repeat(np.eye(len(ports)) / counts, counts, axis=0)  # (port, inverter)
        solve, source_a = splu(network.admittance()).solve, network.source_current(network.emf_v)
        self.ohms = self.meters @ solve(self.ports.T.toarray().astype(complex))  # (customer, port)
        before_v = np.abs(self.meters @ solve(source_a))
        self.per_step = np.empty((len(self.base_v), len(controls)))
        """(customer, control): of a tap's step up, or a capacitor's step in."""
        for column, index in enumerate(controls):
            control, settings = network.controls[index], network.default_settings.copy()
            sign = -1 if control.default + control.step / 2 > control.high else 1
            settings[index] += sign * control.step
            after_v = np.abs(self.meters @ splu(network.admittance(settings)).solve(source_a))
            self.per_step[:, column] = sign * (after_v - before_v) / self.base_v

    def per_kva(self, voltage_v: Complexes) -> tuple[Floats, Floats]:
        """(customer, inverter): of a kW drawn, and of a kvar, at these voltages."""
        port_v, meter_v = self.ports @ voltage_v, self.meters @ voltage_v
        port_a = np.divide(1000, port_v.conj(), out=np.zeros_like(port_v), where=port_v != 0)
        along = np.exp(-1j * np.angle(meter_v)) / self.base_v
        change_pu = -along[:, None] * ((self.ohms * port_a) @ self.shares)
        return change_pu.real, change_pu.imag
