"""Which of two neighbouring transformers feeds which of two groups of customers.

Voltages show plainly who shares a transformer, and only faintly which transformer that is. Reconnections that
are made one at a time can so end with the right groups under each other's transformer. A swap of both groups
is weighed by the drop along the primary between the two, by their nameplates, and by how many records it
takes to be wrong.
"""

from dataclasses import dataclass

import numpy as np

from estimator.calibration.likelihood.fit import Fit
from estimator.calibration.likelihood.hypothesis import Hypothesis, Wiring
from estimator.calibration.likelihood.unknowns import Kind
from estimator.calibration.search.candidates import Evidence
from estimator.calibration.search.reconnections import SAME_PHASE_DEG, Hop, Reconnection, Reconnections
from estimator.network import GROUND, Network
from estimator.network.edits import Connection, primary_nodes, series_admittance, service_buses

WRONG_RECORD = 4.0
"""The log odds against a drop's hanging on the next transformer; the n-th nearest is n times less likely."""


@dataclass(frozen=True)
class Swap:
    transformers: tuple[int, int]
    buses: tuple[str, str]  # their low-voltage ones
    changes: tuple[Reconnection, ...]  # of the services that hang straight on a transformer
    services: dict[
        int, tuple[str, str]
    ]  # by connection, with those on houses: its bus now and after the swap


def swap_groups(fit: Fit, proposal: Hypothesis) -> dict[int, float]:
    """Make the swaps that are likelier than not. Return, by connection, the log odds of the way not taken."""
    reconnections = Reconnections(fit)
    swaps, rivals, swapped = _possible_swaps(fit, reconnections), dict[int, float](), set[int]()
    odds = [_log_likelihood(fit, reconnections, swap) + _log_prior(fit, swap) for swap in swaps]
    for index in np.argsort(np.negative(odds), kind="stable"):
        if swapped.isdisjoint((swap := swaps[index]).transformers):
            rivals = dict.fromkeys(swap.services, -abs(odds[index])) | rivals
            if odds[index] > 0:
                _make(swap, proposal)
                swapped.update(swap.transformers)
    return rivals


def _possible_swaps(fit: Fit, reconnections: Reconnections) -> list[Swap]:
    """Of each two transformers on one phase between which a customer has moved, if all their customers
    could."""
    hypothesis, network, topology = fit.hypothesis, fit.solution.network, fit.solution.topology
    secondaries, fed, linked = service_buses(topology), dict[str, list[int]](), set[tuple[str, str]]()
    for index, connection in enumerate(hypothesis.connections):
        if connection.kind == "pairing" and not hypothesis.wiring(index).earlier:
            was, now = (
                network.bus(nodes[0]) for nodes in (connection.choices[0], hypothesis.wiring(index).nodes)
            )
            while now not in secondaries and now in topology.parent:  # it hangs on a neighbour's house
                now = topology.parent[now]
            fed.setdefault(now, []).append(index)
            if was != now and was in secondaries and now in secondaries:
                linked.add((min(was, now), max(was, now)))
    found = []
    for buses in sorted(linked):
        transformers = secondaries[buses[0]], secondaries[buses[1]]
        ports = [(*primary_nodes(network, transformer), GROUND)[:2] for transformer in transformers]
        first_v, second_v = (fit.slopes.voltage_v[a] - fit.slopes.voltage_v[b] for a, b in ports)
        services = {index: ends for ends in (buses, buses[::-1]) for index in fed.get(ends[0], ())}
        changes = [
            Reconnection(index, Wiring(nodes))
            for index, (here, there) in services.items()
            if network.bus(hypothesis.wiring(index).nodes[0]) == here
            for nodes in hypothesis.connections[index].choices
            if network.bus(nodes[0]) == there
        ]
        moving = sum(len(reconnections.customers(hypothesis.connections[c.connection])) for c in changes)
        all_move = moving == sum(len(topology.customers_beyond(bus)) for bus in buses)
        if all_move and abs(np.angle(first_v / second_v, deg=True)) < SAME_PHASE_DEG:
            found.append(Swap(transformers, buses, tuple(changes), services))
    return found


def _log_likelihood(fit: Fit, reconnections: Reconnections, swap: Swap) -> float:
    """On the readings, a swap is as if the two transformers changed places."""
    places = [primary_nodes(fit.solution.network, transformer) for transformer in swap.transformers]
    hops = [
        Hop(0, Connection("phase", transformer, None, bus, (start, end)), start, end)
        for transformer, bus, start, end in zip(
            swap.transformers, swap.buses, places, places[::-1], strict=True
        )
    ]
    zone = int(fit.slopes.zone_of_element[swap.transformers[0]])
    evidence = Evidence.of(fit, zone, reconnections.of_hops(zone, hops, 1))
    return float(evidence.score[0] - evidence.information[0, 0] / 2)


def _log_prior(fit: Fit, swap: Swap) -> float:
    """From the records and the nameplates."""
    hypothesis, unknowns, topology = fit.hypothesis, fit.hypothesis.unknowns, fit.solution.topology

    def against(connection: Connection, bus: str) -> float:
        """The log odds against its being fed from a bus. Its choices are in the order of their distance."""
        buses = [topology.bus_of[nodes[0]] for nodes in connection.choices]
        rank = buses.index(bus) if bus in buses else len(buses)
        return WRONG_RECORD + float(np.log(rank)) if rank else 0.0

    odds = 0.0
    for index, (here, there) in swap.services.items():
        odds += against(hypothesis.connections[index], here) - against(hypothesis.connections[index], there)
    gap = _nameplate_gap(swap, hypothesis.recorded.network)
    logs = unknowns.total(len(hypothesis.recorded.network.elements), Kind.TRANSFORMER, Kind.GROSS_IMPEDANCE)
    for transformer, shift in zip(swap.transformers, (gap, -gap), strict=True):
        for own in np.flatnonzero(unknowns.among(Kind.TRANSFORMER) & (unknowns.target == transformer)):
            determined = (
                1 - fit.posterior.variance[own] / unknowns.std[own] ** 2
            )  # the share that the data fix
            odds -= (2 * logs[transformer] + determined * shift) * shift / (2 * unknowns.std[own] ** 2)
    return odds


def _make(swap: Swap, hypothesis: Hypothesis) -> None:
    """Each group takes along the impedance and the taps that were found for it."""
    for change in swap.changes:
        change.make(hypothesis, 1.0)
    unknowns, gap = hypothesis.unknowns, _nameplate_gap(swap, hypothesis.recorded.network)
    for kind in (Kind.TRANSFORMER, Kind.GROSS_IMPEDANCE, Kind.TAP):
        first, second = (unknowns.among(kind) & (unknowns.target == k) for k in swap.transformers)
        if first.any() and second.any():
            unknowns.target[second], unknowns.target[first] = swap.transformers
            unknowns.value += (1.0 * first - second) * gap * (kind == Kind.TRANSFORMER)


def _nameplate_gap(swap: Swap, network: Network) -> float:
    """The log of the first transformer's impedance over the second's."""
    first, second = (np.abs(series_admittance(network, network.elements[k])).max() for k in swap.transformers)
    return float(np.log(second / first))
