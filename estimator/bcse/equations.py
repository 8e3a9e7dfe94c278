"""One Gauss-Newton step of the weighted least-squares problem, as a sparse symmetric system.

The free state is the customers' currents, which on a tree are the branch currents in another basis. The
gain matrix in that basis is dense, so the step keeps the node voltages as unknowns, tied to the currents
by Kirchhoff's law with multipliers. That gives the same step, makes zero injections exact, carries any
loop, and keeps the sparsity of the feeder.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estimator.arrays import Complexes, Floats, Ints
from estimator.bcse.measurements import Sensors
from estimator.linalg.multifrontal_plan import RIGHT_SIDE, Queries, Terms
from estimator.network import GROUND, Network
from estimator.network.topology import Topology

ROTATION = np.exp(0.25j * np.pi)
"""Kirchhoff's law is turned by this, so that every pivot is safe in resistive and in reactive networks."""

SOURCE_STD_PU = (0.02, 0.002)
"""How far the source's voltage may stray from the model: in positive sequence, and in the other two."""

STIFF_A = 3e7
"""A line whose admittance times its voltage exceeds this (a switch) needs a probe for its variance."""

PROBE_VARIANCE_A2 = 1e10
"""A probe is a current sensor too vague to matter, which spares the variance a fatal cancellation."""

EARTHING = 1e-4
"""The share of the rated load that an ungrounded part is made to leak, while the variances are found."""

ONE = 0
"""The row of the value table that holds 1."""


class Rows(NamedTuple):
    """Where each value lies in the table that the terms draw on. Those from ``inputs`` on are given."""

    earthing: int  # 1 while the variances are found, else 0
    voltage: Ints  # (node + 1, 2) real and imaginary volts; the last is the earth
    power: Ints  # (customer, 2)
    port: Ints  # (port, 3, 2): the current, and its derivatives by kW and by the conjugate voltage
    voltage_sensor: Ints  # (voltage sensor, 5): gradient, weighted gradient, residual
    inputs: int
    control: Ints  # (term,) s**power - default**power
    mean: Ints  # (customer, 2)
    precision: Ints  # (customer, 3): kW², kW·kvar, kvar²
    reading: Ints  # (sensor,)
    variance_or_weight: Ints  # (sensor,) a flow meter's variance, or a voltage sensor's weight
    loading: Ints  # (customer, 2, rank) precision @ factors
    gram: Ints  # (rank, rank) I + factorsᵀ @ precision @ factors
    size: int


class _Counter:
    def __init__(self, start: int = 0) -> None:
        self.used = start

    def take(self, *shape: int) -> Ints:
        block = self.used + np.arange(int(np.prod(shape))).reshape(shape)
        self.used += block.size
        return block


class Equations:
    """The unknowns, the terms of the system, and the sums over its inverse that give the variances."""

    def __init__(self, topology: Topology, sensors: Sensors, rank: int) -> None:
        network = self.network = topology.network
        self.topology, self.sensors = topology, sensors
        nodes, customers = len(network.nodes), len(network.customers)
        self.ports = np.concatenate([customer.ports for customer in network.customers])
        self.port_owner = np.repeat(np.arange(customers), [len(c.ports) for c in network.customers])
        pmu = np.column_stack([network.source_nodes, np.full(sensors.phases, GROUND)])
        read = np.array(sensors.voltages, dtype=int)
        self.voltage_sensors = np.concatenate([topology.meter_ports[read], pmu, pmu])
        self.voltage_sensor_base_v = np.concatenate(
            [topology.meter_base_v[read], *[network.base_v[pmu[:, 0]]] * 2]
        )
        self.flow_matrix = network.current_matrix(list(sensors.flows))
        self.flow_nodes = np.array([network.elements[e].nodes[0, at] for e, at in sensors.flows], dtype=int)
        self.branch_matrix = network.current_matrix(network.branches)
        self.stiff = np.flatnonzero(abs(self.branch_matrix) @ network.base_v > STIFF_A)

        unknown = _Counter()
        self.voltage, self.balance = unknown.take(nodes, 2), unknown.take(nodes, 2)
        self.power = unknown.take(customers, 2)
        self.flow, self.probe = unknown.take(len(sensors.flows), 2), unknown.take(len(self.stiff), 2)
        self.source, self.factor = unknown.take(sensors.phases, 2), unknown.take(rank)
        self.unknowns = unknown.used

        row = _Counter(ONE + 1)
        self.rows = Rows(
            earthing=int(row.take(1)[0]),
            voltage=row.take(nodes + 1, 2),
            power=row.take(customers, 2),
            port=row.take(len(self.ports), 3, 2),
            voltage_sensor=row.take(len(self.voltage_sensors), 5),
            inputs=row.used,
            control=row.take(sum(len(control.powers) for control in network.controls)),
            mean=row.take(customers, 2),
            precision=row.take(customers, 3),
            reading=row.take(len(sensors)),
            variance_or_weight=row.take(len(sensors)),
            loading=row.take(customers, 2, rank),
            gram=row.take(rank, rank),
            size=row.used,
        )
        self._parts: list[list[np.ndarray]] = []

    def groups(self) -> list[list[int]]:
        """The pivots: each customer, then bus by bus, a line's sensors with the first of its ends to go."""
        network, topology = self.network, self.topology
        by_bus: dict[str, list[int]] = {bus: [] for bus in topology.elimination_order}
        turn = {bus: index for index, bus in enumerate(by_bus)}
        for node, bus in enumerate(topology.bus_of):
            by_bus[bus] += np.column_stack([self.voltage[node], self.balance[node]]).ravel().tolist()
        measured = [*self.sensors.flows, *(network.branches[branch] for branch in self.stiff)]
        for (element, _), pair in zip(measured, [*self.flow, *self.probe], strict=True):
            by_bus[min(topology.buses(element), key=turn.__getitem__)] += pair.tolist()
        by_bus[topology.root] += [*self.source.ravel(), *self.factor]
        return [*self.power.tolist(), *by_bus.values()]

    def terms(self) -> Terms:
        self._parts = []
        self._kirchhoff()
        self._earthing()
        self._source()
        self._customer_currents()
        self._customer_measurements()
        self._voltage_sensors()
        self._flow_meters()
        row, column, weight, left, right = (np.concatenate(part) for part in zip(*self._parts, strict=True))
        return Terms(row, column, weight.astype(float), left, right)

    def _add(
        self,
        row: ArrayLike,
        column: ArrayLike,
        weight: ArrayLike,
        left: ArrayLike = ONE,
        right: ArrayLike = ONE,
    ) -> None:
        arrays = [array.ravel() for array in np.broadcast_arrays(row, column, weight, left, right)]
        self._parts.append([array[arrays[2] != 0] for array in arrays])

    def _add_complex(
        self, rows: Ints, column: ArrayLike, weight: ArrayLike, left: ArrayLike = ONE, right: ArrayLike = ONE
    ) -> None:
        """Add a complex weight's real part to ``rows[..., 0]`` and its imaginary part to ``rows[..., 1]``."""
        value = np.asarray(weight, dtype=complex)
        self._add(rows[..., 0], column, value.real, left, right)
        self._add(rows[..., 1], column, value.imag, left, right)

    def _kirchhoff(self) -> None:
        """Y V, with Y at each step's taps and capacitor states."""
        for matrix, scale in zip(self.network.admittance_terms, [ONE, *self.rows.control], strict=True):
            entries = matrix.tocoo()
            for part, unit in enumerate((1, 1j)):
                balance, weight = self.balance[entries.row], ROTATION * unit * entries.data
                self._add_complex(balance, self.voltage[entries.col, part], weight, scale)
                self._add_complex(balance, RIGHT_SIDE, -weight, scale, self.rows.voltage[entries.col, part])

    def _earthing(self) -> None:
        """For the variances alone, magnify the leaks that hold an ungrounded part to earth.

        They are a millionth of its admittances, so its common voltage would amplify rounding errors.
        Scaling them all alike leaves that voltage where it is.
        """
        network, part = self.network, self.topology.galvanic_part
        entries = network.admittance().tocoo()
        leak = np.zeros(len(part), dtype=complex)
        np.add.at(leak, entries.row, entries.data * (part[entries.row] == part[entries.col]))
        leak_va = np.bincount(part, np.abs(leak) * network.base_v**2)[part]
        wanted_va = EARTHING * 1000 * sum(abs(customer.kw) for customer in network.customers)
        extra = leak * np.maximum(wanted_va / (leak_va + 1e-30) - 1, 0)
        for i, unit in enumerate((1, 1j)):
            self._add_complex(self.balance, self.voltage[:, i], ROTATION * unit * extra, self.rows.earthing)

    def _source(self) -> None:
        """The model's source, and its deviation in each symmetrical component, of unit variance."""
        network = self.network
        self._add_complex(self.balance, RIGHT_SIDE, ROTATION * network.source_current(network.emf_v))
        self._add(self.source, self.source, 1.0)
        for sequence, current in enumerate(ROTATION * source_modes(network)):
            self._add_complex(self.balance, self.source[sequence, 0], -current)
            self._add_complex(self.balance, self.source[sequence, 1], -1j * current)

    def _customer_currents(self) -> None:
        """I = conj(S / U) at each port, out of one node and into the other."""
        for port, node, sign in _ends(self.ports):
            balance, power = self.balance[node], self.power[self.port_owner[port]]
            for part, unit in enumerate((1, 1j)):
                current, by_power, _ = self.rows.port[port, :, part].T
                self._add_complex(balance, RIGHT_SIDE, -sign * unit, current)
                self._add_complex(balance, power[:, 0], sign * unit, by_power)
                self._add_complex(balance, power[:, 1], -1j * sign * unit, by_power)
        for port, node, other, sign in _end_pairs(self.ports):
            for part, unit in enumerate((1, 1j)):
                by_voltage = self.rows.port[port, 2, part]
                self._add_complex(self.balance[node], self.voltage[other, 0], sign * unit, by_voltage)
                self._add_complex(self.balance[node], self.voltage[other, 1], -1j * sign * unit, by_voltage)

    def _customer_measurements(self) -> None:
        """(x - mean - factors f)ᵀ precision (x - mean - factors f) + fᵀf."""
        rows = self.rows
        for i in range(2):
            for j in range(2):
                if j <= i:
                    self._add(self.power[:, i], self.power[:, j], 1.0, rows.precision[:, i + j])
                self._add(self.power[:, i], RIGHT_SIDE, 1.0, rows.precision[:, i + j], rows.mean[:, j])
                self._add(self.power[:, i], RIGHT_SIDE, -1.0, rows.precision[:, i + j], rows.power[:, j])
        self._add(self.factor, self.power[..., None], -1.0, rows.loading)
        self._add(self.factor, RIGHT_SIDE, 1.0, rows.loading, rows.power[..., None])
        self._add(self.factor, RIGHT_SIDE, -1.0, rows.loading, rows.mean[..., None])
        self._add(self.factor[:, None], self.factor, np.tri(len(self.factor)), rows.gram)

    def _voltage_sensors(self) -> None:
        """Hᵀ R⁻¹ H and Hᵀ R⁻¹ (z - h), for magnitudes and the PMU's angles."""
        voltage_sensor = self.rows.voltage_sensor
        for i in range(2):
            for sensor, node, sign in _ends(self.voltage_sensors):
                self._add(
                    self.voltage[node, i],
                    RIGHT_SIDE,
                    sign,
                    voltage_sensor[sensor, 2 + i],
                    voltage_sensor[sensor, 4],
                )
            for j in range(2):
                for sensor, node, other, sign in _end_pairs(self.voltage_sensors):
                    row, column = self.voltage[node, i], self.voltage[other, j]
                    self._add(
                        row,
                        column,
                        sign * (row >= column),
                        voltage_sensor[sensor, 2 + i],
                        voltage_sensor[sensor, j],
                    )

    def _flow_meters(self) -> None:
        """S = V conj(I), as a constraint softened by its variance: a weight would swamp a switch's row."""
        rows, sensors = self.rows, self.sensors
        for part, channels in enumerate((sensors.flow_kw, sensors.flow_kvar)):
            self._add(self.flow[:, part], self.flow[:, part], -1.0, rows.variance_or_weight[channels])
            self._add(self.flow[:, part], RIGHT_SIDE, 1.0, rows.reading[channels])
        entries = self.flow_matrix.tocoo()
        flow, here, there = self.flow[entries.row], self.flow_nodes[entries.row], entries.col
        probes = self.branch_matrix[self.stiff].tocoo()
        self._add(self.probe, self.probe, -PROBE_VARIANCE_A2)
        for i, first in enumerate((1, 1j)):
            self._add_complex(self.probe[probes.row], self.voltage[probes.col, i], first * probes.data)
            for j, second in enumerate((1, 1j)):
                weight = first * np.conj(entries.data * second) / 1000
                self._add_complex(flow, self.voltage[here, i], weight, rows.voltage[there, j])
                self._add_complex(flow, self.voltage[there, j], weight, rows.voltage[here, i])
                self._add_complex(flow, RIGHT_SIDE, -weight, rows.voltage[here, i], rows.voltage[there, j])

    def queries(self) -> tuple[Queries, dict[str, slice]]:
        """The 2×2 covariances that we report, three numbers each, and where each kind lies among them."""
        parts: list[list[np.ndarray]] = []
        counter, places = _Counter(), {}

        def ask(kind: str, count: int) -> Ints:
            places[kind] = slice(counter.used // 3, counter.used // 3 + count)
            return counter.take(count, 3)

        def of_pairs(targets: Ints, pairs: Ints) -> None:
            for entry, (i, j) in enumerate(((0, 0), (0, 1), (1, 1))):
                parts.append([pairs[:, i], pairs[:, j], np.ones(len(pairs)), targets[:, entry]])

        def of_sums(targets: Ints, owner: Ints, node: Ints, weight: Complexes) -> None:
            """Of the complex sums Σ weight V[node] that share an owner."""
            a, b = _pairs_within(owner)
            for entry, (i, j) in enumerate(((0, 0), (0, 1), (1, 1))):
                for u in range(2):
                    for v in range(2):
                        product = _real_form(weight[a], i, u) * _real_form(weight[b], j, v)
                        pair = [self.voltage[node[a], u], self.voltage[node[b], v]]
                        parts.append([*pair, product, targets[owner[a], entry]])

        for kind, pairs in (("voltage", self.voltage), ("power", self.power), ("flow", self.flow)):
            of_pairs(ask(kind, len(pairs)), pairs)
        of_pairs(ask("probe", len(self.probe)), self.probe)
        sensor, end = np.nonzero(self.voltage_sensors != GROUND)
        of_sums(
            ask("gauge", len(self.voltage_sensors)),
            sensor,
            self.voltage_sensors[sensor, end],
            1.0 - 2 * end + 0j,
        )
        entries = self.branch_matrix.tocoo()
        of_sums(ask("current", entries.shape[0]), entries.row, entries.col, entries.data)
        row, column, weight, target = (np.concatenate(part) for part in zip(*parts, strict=True))
        key = (target * self.unknowns + np.minimum(row, column)) * self.unknowns + np.maximum(row, column)
        _, first, back = np.unique(key, return_index=True, return_inverse=True)
        return Queries(
            row[first], column[first], np.bincount(back, weight).astype(float), target[first]
        ), places


def source_modes(network: Network) -> Complexes:
    """(sequence, node): the current injected when a symmetrical component strays by one deviation."""
    phase = np.arange(len(network.emf_v))
    turns = np.exp(2j * np.pi * np.outer(phase, phase) / len(phase))
    return np.array(
        [network.source_current(network.emf_v * turns[k] * SOURCE_STD_PU[1 if k else 0]) for k in phase]
    )


def _ends(ports: Ints) -> list[tuple[Ints, Ints, int]]:
    """(which ports, their node, its sign) for each end, leaving out the earth."""
    return [
        (np.flatnonzero(nodes != GROUND), nodes[nodes != GROUND], 1 - 2 * end)
        for end, nodes in enumerate(ports.T)
    ]


def _end_pairs(ports: Ints) -> list[tuple[Ints, Ints, Ints, int]]:
    """(which ports, one node, another, the product of their signs) for each two ends."""
    pairs = []
    for a in range(2):
        for b in range(2):
            which = np.flatnonzero((ports[:, a] != GROUND) & (ports[:, b] != GROUND))
            pairs.append((which, ports[which, a], ports[which, b], 1 if a == b else -1))
    return pairs


def _pairs_within(owner: Ints) -> tuple[Ints, Ints]:
    """Every two positions of a sorted array that hold the same value."""
    low, high = np.searchsorted(owner, owner), np.searchsorted(owner, owner, side="right")
    a = np.repeat(np.arange(len(owner)), high - low)
    return a, low[a] + np.arange(len(a)) - np.searchsorted(a, a)


def _real_form(weight: Complexes, row: int, column: int) -> Floats:
    """An entry of the 2×2 real matrix that multiplies by ``weight``."""
    return weight.real if row == column else weight.imag * (row - column)
