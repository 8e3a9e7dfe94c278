"""Which of two neighbouring transformers feeds which of two groups of customers.

Voltages show plainly who shares a transformer, and only faintly which transformer that is. Moves made one at
a time can so end with the right groups under each other's transformer. A swap of both groups is weighed by
the drop along the primary between the two, by their nameplates, and by how many records it takes to be wrong.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimator.arrays import Floats
from estimator.bcse.power_flow import across
from estimator.calibration.effects import Effects
from estimator.calibration.moves import Move, Moves
from estimator.calibration.parameters import Parameters
from estimator.calibration.solution import Solution
from estimator.network import GROUND
from estimator.network.edits import Connection, series_admittance, service_buses

WRONG_RECORD = 4.0
"""The log odds against a drop's hanging on the next transformer; the n-th nearest is n times less likely."""

SAME_PHASE_DEG = 20.0
OWN_IMPEDANCE = ("transformer", "gross impedance")


@dataclass(frozen=True)
class Swap:
    transformers: tuple[int, int]
    buses: tuple[str, str]  # their low-voltage ones
    moves: tuple[Move, ...]


def possible_swaps(moves: Moves, solution: Solution) -> list[Swap]:
    """Of each two transformers on one phase between which a customer has moved, if all theirs could."""
    network, topology = solution.network, solution.topology
    secondaries, places = service_buses(topology), topology.numbers_of(topology.customer_bus)
    customers, hanging, linked = moves.customers(solution), dict[str, list[int]](), set[tuple[str, str]]()
    for index, (connection, choice) in enumerate(zip(moves.connections, moves.choice, strict=True)):
        if connection.kind == "pairing":
            was, now = (network.bus(connection.choices[k][0]) for k in (0, choice))
            hanging.setdefault(now, []).append(index)
            if was != now and was in secondaries and now in secondaries:
                linked.add((min(was, now), max(was, now)))
    found = []
    for buses in sorted(linked):
        transformers = secondaries[buses[0]], secondaries[buses[1]]
        ports = np.array([_primary_port(solution, transformer) for transformer in transformers])
        first_v, second_v = across(ports, len(network.nodes)) @ solution.mean_v
        own = [
            Move(index, choice)
            for here, there in (buses, buses[::-1])
            for index in hanging.get(here, ())
            for choice, nodes in enumerate(moves.connections[index].choices)
            if network.bus(nodes[0]) == there
        ]
        fed = topology.beyond(buses[0], places) | topology.beyond(buses[1], places)
        all_move = (customers[[move.connection for move in own]].any(axis=0) == fed).all()
        if all_move and abs(np.angle(first_v / second_v, deg=True)) < SAME_PHASE_DEG:
            found.append(Swap(transformers, buses, tuple(own)))
    return found


def effects_of(swaps: list[Swap], solution: Solution) -> Effects:
    """On the readings, a swap is as if the two transformers changed places."""
    connections = []
    for swap in swaps:
        ports = tuple(_primary_port(solution, transformer) for transformer in swap.transformers)
        for transformer, bus, choices in zip(
            swap.transformers, swap.buses, (ports, ports[::-1]), strict=True
        ):
            connections.append(Connection("phase", transformer, None, bus, choices))
    each = Moves(connections).effects(solution, [Move(k, 1) for k in range(len(connections))])
    pairs = sparse.csr_array(np.repeat(np.eye(len(swaps)), 2, axis=1))
    return Effects(each.patterns, each.series, pairs @ each.mixing)


def log_prior(swap: Swap, moves: Moves, parameters: Parameters, determined: Floats) -> float:
    """From the records and the nameplates. ``determined`` is the share of each unknown that the data fix."""

    def against(choice: int) -> float:
        return WRONG_RECORD + float(np.log(choice)) if choice else 0.0

    odds = sum(against(moves.choice[move.connection]) - against(move.choice) for move in swap.moves)
    gap = _nameplate_gap(swap, parameters)
    logs = parameters.by_target(len(parameters.believed.network.elements), *OWN_IMPEDANCE)
    for transformer, shift in zip(swap.transformers, (gap, -gap), strict=True):
        for own in np.flatnonzero(parameters.among("transformer") & (parameters.target == transformer)):
            odds -= (2 * logs[transformer] + determined[own] * shift) * shift / (2 * parameters.std[own] ** 2)
    return odds


def make(swap: Swap, moves: Moves, parameters: Parameters) -> None:
    """Each group takes along the impedance and the tap that were found for it."""
    for move in swap.moves:
        moves.choice[move.connection] = move.choice
    gap = _nameplate_gap(swap, parameters)
    for group in (*OWN_IMPEDANCE, "tap"):
        own = [np.flatnonzero(parameters.among(group) & (parameters.target == t)) for t in swap.transformers]
        if all(map(len, own)):
            pair = np.concatenate(own)
            shift = np.array([-gap, gap]) * (group == "transformer")
            parameters.value[pair] = parameters.value[pair[::-1]] + shift
            parameters.std[pair] = parameters.std[pair[::-1]]


def _primary_port(solution: Solution, transformer: int) -> tuple[int, int]:
    network = solution.network
    terminal = max(
        network.elements[transformer].nodes, key=lambda nodes: network.base_v[nodes[nodes != GROUND]].max()
    )
    return int(terminal[0]), int(terminal[1])


def _nameplate_gap(swap: Swap, parameters: Parameters) -> float:
    """The log of the first transformer's impedance over the second's."""
    network = parameters.believed.network
    first, second = (np.abs(series_admittance(network, network.elements[t])).max() for t in swap.transformers)
    return float(np.log(second / first))
