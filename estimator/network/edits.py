"""Changes to a network that keep its numbering of nodes and elements: impedances, taps and connections."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import islice

import networkx as nx
import numpy as np

from estimator.arrays import Complexes, Floats, Ints
from estimator.network.elements import GROUND, Element, Network
from estimator.network.topology import PRIMARY_V, Topology

SHUNT = 3e-3
"""In per unit, a transformer's magnetising admittance is under this share of its leakage admittance."""

NEIGHBOURS = 6
"""A customer may really be connected to any of this many nearest other transformers."""


@dataclass(frozen=True, eq=False)
class Factors:
    """(element,): factors on each element's recorded values."""

    impedance: Floats
    reactance: Floats  # of a three-phase line, beyond that
    neutral: Floats
    turns: Floats  # of a transformer's first winding
    no_load_loss: Floats
    magnetising: Floats


def series_admittance(network: Network, element: Element) -> Complexes:
    """The part of a primitive admittance that stands for the series impedance."""
    size = element.nodes.shape[1]
    if element.kind == "line":
        return np.asarray(np.kron([[1, -1], [-1, 1]], -element.admittance[:size, size:]))
    base_v = np.repeat(np.append(network.base_v, 0.0)[element.nodes].max(axis=1), size) + 1e-9
    left, singular, right = np.linalg.svd(element.admittance * np.outer(base_v, base_v))
    return np.asarray((left * singular * (singular > SHUNT * singular[0])) @ right / np.outer(base_v, base_v))


def rescaled(
    network: Network,
    impedances: Mapping[int, float],
    taps: Mapping[int, float],
    series: Mapping[int, Complexes] | None = None,
) -> Network:
    """With some elements' impedances, and some transformers' first windings' turns, times a factor.

    ``series`` has those elements' ``series_admittance``, for a caller that rescales many times.
    """
    elements = list(network.elements)
    for index, factor in impedances.items():
        element = elements[index]
        change = (1 / factor - 1) * (series[index] if series else series_admittance(network, element))
        elements[index] = replace(element, admittance=element.admittance + change)
    for index, factor in taps.items():
        turns = np.ones(elements[index].nodes.shape)
        turns[0] = factor
        elements[index] = replace(
            elements[index], admittance=elements[index].admittance / np.outer(turns, turns)
        )
    return replace(network, elements=tuple(elements))


@dataclass(frozen=True, eq=False)
class Connection:
    """Where a lateral, a transformer, a service drop or a single customer is connected, and where else it
    could be."""

    kind: str  # "phase", or "pairing" for a meter-to-transformer mapping
    element: int | None  # the branch that hangs there; or else
    customer: int | None
    below: str | None  # the first bus beyond that branch
    choices: tuple[tuple[int, ...], ...]  # the nodes that it could hang on, the model's own first
    same_phase: tuple[int, ...] = ()  # the nodes beyond it that take the phase's number

    def customers(self, topology: Topology) -> Ints:
        """Those that it feeds."""
        return topology.customers_beyond(self.below) if self.below else np.array([self.customer])


def reconnected(network: Network, places: Iterable[tuple[Connection, tuple[int, ...]]]) -> Network:
    """The network after some reconnections. Each is a connection of this network, and its new nodes."""
    elements, customers, names = list(network.elements), list(network.customers), list(network.nodes)
    for connection, nodes in places:
        new = dict(zip(connection.choices[0], nodes, strict=True))
        if connection.element is not None:
            element = elements[connection.element]
            elements[connection.element] = replace(element, nodes=_renumbered(element.nodes, new))
        elif connection.customer is not None:
            customer = customers[connection.customer]
            customers[connection.customer] = replace(customer, ports=_renumbered(customer.ports, new))
        for node in connection.same_phase:
            names[node] = f"{network.bus(node)}.{network.phase(nodes[0])}"
    return replace(network, nodes=tuple(names), elements=tuple(elements), customers=tuple(customers))


def _renumbered(nodes: Ints, new: dict[int, int]) -> Ints:
    return np.array([new.get(node, node) for node in nodes.ravel().tolist()]).reshape(nodes.shape)


def phase_connections(topology: Topology) -> list[Connection]:
    """Each single-phase branch or customer at a bus that has other phases."""
    network, found = topology.network, []
    for bus, element, customer, below, nodes in _hanging(topology):
        others = [
            n for n in topology.nodes_at[bus] if len(nodes) == 1 and _is_other_phase(topology, nodes[0], n)
        ]
        if not others:
            continue
        beyond = _subtree(topology, below) if below else []
        wired = [b for b in beyond if _is_wired(topology, topology.nodes_at[b], nodes[0])]
        if all(len(topology.nodes_at[b]) == 1 for b in wired) and not set(beyond) & _loop_buses(topology):
            same = tuple(
                n for b in wired for n in topology.nodes_at[b] if network.phase(n) == network.phase(nodes[0])
            )
            found.append(
                Connection("phase", element, customer, below, (nodes, *((n,) for n in others)), same)
            )
    return found


def pairing_connections(topology: Topology) -> list[Connection]:
    """Each service drop, or customer without one, that a single-phase transformer feeds."""
    network, secondaries = topology.network, service_buses(topology)
    fed_by = {bus: top for top in secondaries for bus in _subtree(topology, top)}
    nearest: dict[str, list[str]] = {}
    found = []
    for bus, element, customer, below, nodes in _hanging(topology):
        is_drop = (
            below is not None and not topology.tree.out_degree(below) and topology.customers_below[below]
        )
        if bus not in fed_by or not (is_drop or (customer is not None and bus in secondaries)):
            continue
        if (top := fed_by[bus]) not in nearest:
            reached = (b for layer in nx.bfs_layers(topology.graph, top) for b in sorted(layer))
            alike = (b for b in reached if b in secondaries and b != top and _alike(topology, b, top))
            nearest[top] = list(islice(alike, NEIGHBOURS))
        if len(own := topology.nodes_at[bus]) == len(topology.nodes_at[top]) and nearest[top]:
            legs = [sorted(own, key=network.phase).index(node) for node in nodes]
            others = (sorted(topology.nodes_at[other], key=network.phase) for other in nearest[top])
            choices = (nodes, *(tuple(there[leg] for leg in legs) for there in others))
            found.append(Connection("pairing", element, customer, below, choices))
    return found


def drop_connections(topology: Topology) -> list[Connection]:
    """Each service drop that takes every phase of a transformer's low-voltage bus, with no other choice."""
    return [
        Connection("pairing", element, None, below, (nodes,))
        for bus, element, _, below, nodes in _hanging(topology)
        if below and topology.customers_below[below] and not topology.tree.out_degree(below)
        if topology.is_transformer_secondary(bus) and len(nodes) == len(topology.nodes_at[bus])
    ]


def service_buses(topology: Topology) -> dict[str, int]:
    """The low-voltage bus of each single-phase service transformer, with that transformer."""
    network, found = topology.network, {}
    for bus, above in topology.parent.items():
        elements, nodes = topology.graph.edges[above, bus]["elements"], topology.nodes_at[bus]
        low_v, high_v = (network.base_v[own].max(initial=0) for own in (nodes, topology.nodes_at[above]))
        if len(elements) == 1 and 0 < len(nodes) < 3 and low_v <= PRIMARY_V < high_v:
            found[bus] = elements[0]
    return found


def primary_nodes(network: Network, transformer: int) -> tuple[int, ...]:
    """The nodes of a transformer's winding of the highest voltage."""
    windings = [own[own != GROUND] for own in network.elements[transformer].nodes]
    return tuple(max(windings, key=lambda nodes: network.base_v[nodes].max()).tolist())


def _hanging(topology: Topology) -> Iterable[tuple[str, int | None, int | None, str | None, tuple[int, ...]]]:
    """For each branch or customer that is fed from a bus: that bus, the branch, the customer, the bus beyond
    the branch, and the energised nodes that it joins."""
    network = topology.network

    def joined(nodes: np.ndarray, bus: str) -> tuple[int, ...]:
        return tuple(n for n in dict.fromkeys(nodes.ravel().tolist()) if n in topology.nodes_at[bus])

    for below, bus in topology.parent.items():
        if len(elements := topology.graph.edges[bus, below]["elements"]) == 1:
            yield bus, elements[0], None, below, joined(network.elements[elements[0]].nodes, bus)
    for index, (customer, bus) in enumerate(zip(network.customers, topology.customer_bus, strict=True)):
        yield bus, None, index, None, joined(customer.ports, bus)


def _subtree(topology: Topology, bus: str) -> list[str]:
    return list(nx.dfs_preorder_nodes(topology.tree, bus))


def _loop_buses(topology: Topology) -> set[str]:
    return {bus for name in topology.loops for bus in topology.buses(topology.network.element_index[name])}


def _is_wired(topology: Topology, nodes: list[int], other: int) -> bool:
    """Whether the nodes are at the same voltage level as ``other``, as they are across a line or a
    regulator."""
    base_v = topology.network.base_v
    return bool(nodes) and bool(np.isclose(base_v[nodes[0]], base_v[other], rtol=0.01))


def _is_other_phase(topology: Topology, node: int, other: int) -> bool:
    """Whether two nodes are 120° apart. The two legs of a split-phase secondary are 180° apart, and on one
    phase."""
    apart = np.abs(
        np.angle(topology.power_flow.no_load_v[other] / topology.power_flow.no_load_v[node], deg=True)
    )
    return bool(np.abs(apart - 120) < 20)


def _alike(topology: Topology, bus: str, other: str) -> bool:
    nodes, others = topology.nodes_at[bus], topology.nodes_at[other]
    return len(nodes) == len(others) and _is_wired(topology, nodes, others[0])
