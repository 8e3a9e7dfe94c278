"""Hanging a lateral, a transformer or a customer somewhere else: what each such move would do to the
readings."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimator.arrays import Bools, Complexes, Floats, Ints
from estimator.bcse.metered_network import MeteredNetwork
from estimator.bcse.power_flow import across
from estimator.calibration.effects import Effects, EffectsBuilder, along_main_axis
from estimator.calibration.solution import Solution
from estimator.measurements.sensors import branch_of
from estimator.network import GROUND, Network
from estimator.network.edits import Connection, pairing_connections, phase_connections, reconnected

LOG_ODDS = {"phase": 8.0, "pairing": 10.0}
"""Against the model's being wrong in one given way, with a margin for what the likelihood leaves out."""

TRIED = 300
"""So many of the most promising moves are weighed in full at each round."""


@dataclass(frozen=True)
class Move:
    connection: int
    choice: int


def open_connections(believed: MeteredNetwork) -> list[Connection]:
    """Every connection that could be wrong. A sensor on a branch or a bus states its own phase."""
    topology, sensors = believed.topology, believed.sensors
    fixed = topology.numbers_of(
        bus for bus, free in zip(sensors.buses, sensors.at_customer, strict=True) if not free
    )
    metered = {believed.network.element_index[branch_of(meter.place)] for meter in believed.flow_meters}
    return [
        c
        for c in (*phase_connections(topology), *pairing_connections(topology))
        if c.element not in metered and not (c.below and topology.beyond(c.below, fixed).any())
    ]


class Moves:
    """Some connections, and the choice that each has now."""

    def __init__(self, connections: list[Connection]) -> None:
        self.connections, self.choice = connections, np.zeros(len(connections), dtype=np.int64)

    def applied_to(self, network: Network) -> Network:
        return reconnected(
            network, ((self.connections[k], int(self.choice[k])) for k in np.flatnonzero(self.choice))
        )

    def log_prior(self, move: Move) -> float:
        """Of the move, against staying."""
        odds = LOG_ODDS[self.connections[move.connection].kind]
        return odds * (int(self.choice[move.connection] != 0) - int(move.choice != 0))

    def customers(self, solution: Solution) -> Bools:
        """(connection, customer): whom each one feeds."""
        topology = solution.topology
        places = topology.numbers_of(topology.customer_bus)
        rows = [
            topology.beyond(c.below, places) if c.below else np.arange(len(places)) == c.customer
            for c in self.connections
        ]
        return np.array(rows, dtype=bool).reshape(len(rows), len(places))

    def touched(self, solution: Solution, moves: list[Move]) -> Bools:
        """(move, customer): whom it moves; and for a pairing, all on the transformers that it leaves and
        joins."""
        topology, found = solution.topology, self.customers(solution)[[move.connection for move in moves]]
        places = topology.numbers_of(topology.customer_bus)
        for row, move in zip(found, moves, strict=True):
            if (connection := self.connections[move.connection]).kind == "pairing":
                for choice in (self.choice[move.connection], move.choice):
                    row |= topology.beyond(topology.bus_of[connection.choices[choice][0]], places)
        return found

    def voltage_sensors(self, solution: Solution, customers: Bools) -> Bools:
        """(connection, sensor): the smart meters with readings that would move with it."""
        sensors, found = solution.sensors, np.zeros((len(customers), len(solution.sensors)), dtype=bool)
        owner = sensors.channel[sensors.at_customer] - 2 * customers.shape[1]
        found[:, sensors.at_customer] = customers[:, owner]
        return found & ~np.isnan(solution.sample.values).all(axis=0)

    def promising(self, solution: Solution, weighted: Floats) -> list[Move]:
        """Those whose change in voltage is most like the residuals; all that undo a move; and the largest of
        those that only flow meters can see. Flows show a phase, but no pairing."""
        customers = self.customers(solution)
        moving = self.voltage_sensors(solution, customers)
        moves = [
            Move(k, j)
            for k, c in enumerate(self.connections)
            for j in range(len(c.choices))
            if j != self.choice[k] and (c.kind == "phase" or moving[k].any())
        ]
        if not moves:
            return []
        owner = np.array([move.connection for move in moves])
        old, new, ports = self._ports(moves)
        size = np.log(np.abs(across(ports, len(solution.mean_v)) @ solution.voltage_v.T) + 1e-9)
        size -= size.mean(axis=1, keepdims=True)
        pull = sparse.csr_array(moving.astype(float)) @ (weighted - weighted.mean(axis=0)).T
        with_pull, among = pull @ size.T, size @ size.T
        spread = (among[new, new] + among[old, old] - 2 * among[new, old]) * (pull**2).sum(axis=1)[owner]
        likeness = (with_pull[owner, new] - with_pull[owner, old]) / np.sqrt(np.maximum(spread, 1e-30))
        is_phase = np.array([c.kind == "phase" for c in self.connections])
        unseen_kw = (customers @ solution.sample.size_kw * (is_phase & ~moving.any(axis=1)))[owner]
        chosen = {*np.argsort(-likeness, kind="stable")[:TRIED], *np.flatnonzero(self.choice[owner])}
        chosen |= {k for k in np.argsort(-unseen_kw, kind="stable")[: TRIED // 2] if unseen_kw[k]}
        return [moves[k] for k in sorted(chosen)]

    def _ports(self, moves: list[Move]) -> tuple[Ints, Ints, Ints]:
        """For each move, the port that it leaves and the one that it joins, as rows of the third result."""
        ends = [
            (*self.connections[move.connection].choices[choice], GROUND)[:2]
            for move in moves
            for choice in (self.choice[move.connection], move.choice)
        ]
        ports, index = np.unique(ends, axis=0, return_inverse=True)
        old, new = index.reshape(-1, 2).T
        return old, new, ports

    def effects(self, solution: Solution, moves: list[Move]) -> Effects:
        """Its meters follow the new port's voltage, and its load moves from the old port to the new."""
        builder, network = EffectsBuilder(len(moves)), solution.network
        customers = self.customers(solution)[[move.connection for move in moves]]
        moving = self.voltage_sensors(solution, customers) * solution.exact.mean(axis=0)
        old, new, ports = self._ports(moves)
        matrix = across(ports, len(network.nodes))
        size, port_v = np.abs(matrix @ solution.voltage_v.T), matrix @ solution.mean_v
        builder.link(np.arange(len(moves)), builder.add(moving, size[new] / size[old] - 1))

        drawn = -1000 / port_v.conj()  # the amperes injected for a kW
        by_load: Complexes = (matrix @ solution.by_injection[:-1]) * drawn[:, None]
        impedance = matrix @ splu(network.admittance(solution.settings)).solve(
            matrix.T.toarray().astype(complex)
        )
        own = (impedance[new, new] * drawn[new] - impedance[new, old] * drawn[old]) / port_v[new]
        patterns = np.where(moving != 0, own[:, None] * moving, by_load[new] - by_load[old])
        kva = sparse.csr_array(customers.astype(float)) @ solution.kva.T
        builder.link(np.arange(len(moves)), builder.add(*along_main_axis(patterns, kva.conj())))
        return builder.effects()
