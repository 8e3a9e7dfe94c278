"""The feeder as a graph of buses: its tree, its loops, and who is near whom."""

import copy
import heapq
from collections.abc import Iterable
from functools import cached_property

import networkx as nx
import numpy as np

from estimator.arrays import Bools, Complexes, Floats, Ints
from estimator.network.elements import GROUND, Network
from estimator.network.power_flow import PowerFlow

PRIMARY_V = 600.0
"""Line-to-neutral volts above which a node is on the primary network (1 kV between lines)."""


class Topology:
    """What follows from a network's connections. It also holds the network's one ``PowerFlow``."""

    def __init__(self, network: Network) -> None:
        self.network, self.power_flow = network, PowerFlow(network)
        self.bus_of = [network.bus(node) for node in range(len(network.nodes))]
        self.root = self.bus_of[network.source_nodes[0]]
        self.graph = nx.Graph()
        self.graph.add_nodes_from(self.bus_of)
        for index in range(len(network.elements)):
            first, *others = self.buses(index) or [self.root]
            for other in others if network.elements[index].closed else []:
                self.graph.add_edge(first, other)
                self.graph.edges[first, other].setdefault("elements", []).append(index)

    def with_admittances_of(self, network: Network) -> "Topology":
        """The topology of a network that differs from this one in its impedances and taps alone."""
        found = copy.copy(self)
        found.network, found.power_flow = network, PowerFlow(network)
        return found

    def buses(self, element: int) -> list[str]:
        """The buses that an element joins, in the order of its terminals."""
        nodes = self.network.elements[element].nodes.ravel()
        return list(dict.fromkeys(self.bus_of[node] for node in nodes if node != GROUND))

    @cached_property
    def tree(self) -> nx.DiGraph:
        """The radial topology, directed away from the source; a loop is cut at its far side."""
        return nx.bfs_tree(self.graph, self.root)

    @cached_property
    def parent(self) -> dict[str, str]:
        return {child: bus for bus, child in self.tree.edges}

    @cached_property
    def loops(self) -> list[str]:
        """For each loop, the element that closes it."""
        return [
            self.network.elements[elements[0]].name
            for a, b, elements in self.graph.edges(data="elements")
            if self.parent.get(a) != b and self.parent.get(b) != a
        ]

    @cached_property
    def galvanic_part(self) -> Ints:
        """(node,): a number that is shared by the nodes which no transformer separates."""
        elements = self.network.elements
        wired = nx.subgraph_view(
            self.graph,
            filter_edge=lambda a, b: any(
                elements[e].kind != "transformer" for e in self.graph.edges[a, b]["elements"]
            ),
        )
        number = {bus: index for index, buses in enumerate(nx.connected_components(wired)) for bus in buses}
        return np.array([number[bus] for bus in self.bus_of])

    @cached_property
    def customer_bus(self) -> list[str]:
        return [self.bus_of[customer.ports.max()] for customer in self.network.customers]

    def downstream(self, element: int) -> Bools:
        """Which customers an element of the tree feeds."""
        buses = self.buses(element)
        fed = np.zeros(len(self.customer_places), dtype=bool)
        for bus in buses:
            if self.parent.get(bus) in buses:
                fed |= self.beyond(bus, self.customer_places)
        return fed

    def beyond(self, bus: str, buses: Ints) -> Bools:
        """Which of some buses, given by their ``preorder``, are this one or are fed through it."""
        return (self.preorder[bus] <= buses) & (buses < self.preorder[bus] + self._subtree_sizes[bus])

    def span_of(self, bus: str) -> tuple[int, int]:
        """The range of ``preorder`` that holds a bus and all that it feeds."""
        return self.preorder[bus], self.preorder[bus] + self._subtree_sizes[bus]

    def far_bus(self, element: int) -> str:
        """The bus of an element that is furthest from the source."""
        return max(self.buses(element), key=lambda bus: self.preorder.get(bus, -1))

    def customers_beyond(self, bus: str) -> Ints:
        """The customers at a bus, or fed through it."""
        places, order = self._customers_in_preorder
        return order[slice(*np.searchsorted(places, self.span_of(bus)))]

    def customers_fed_by(self, element: int) -> Ints:
        """The customers beyond an element. For a unit of a wye bank, only those metered on its conductors."""
        bus = self.far_bus(element)
        customers = self.customers_beyond(bus)
        if not self.is_wye_bank(bus):
            return customers
        fed = self._nodes_of(element, bus)
        for above, below in nx.bfs_edges(self.tree, bus):
            for branch in self.graph.edges[above, below]["elements"]:
                for conductor in self.network.elements[branch].nodes.T.tolist():
                    if fed.intersection(conductor):
                        fed.update(set(conductor).intersection(self.nodes_at[below]))
        return customers[np.isin(self.meter_ports[customers], list(fed)).any(axis=1)]

    def is_wye_bank(self, bus: str) -> bool:
        """Whether several service transformers feed a bus, each of them on nodes of its own."""
        if not self.is_transformer_secondary(bus):
            return False
        units = self.graph.edges[self.parent[bus], bus]["elements"]
        nodes = [node for unit in units for node in self._nodes_of(unit, bus)]
        return len(units) > 1 and len(nodes) == len(set(nodes))

    def _nodes_of(self, element: int, bus: str) -> set[int]:
        """The energised nodes that an element has at a bus."""
        return set(self.nodes_at[bus]).intersection(self.network.elements[element].nodes.ravel().tolist())

    @cached_property
    def _customers_in_preorder(self) -> tuple[Ints, Ints]:
        places = self.numbers_of(self.customer_bus)
        return np.sort(places), np.argsort(places, kind="stable")

    def is_transformer_secondary(self, bus: str) -> bool:
        """Whether a bus is the low-voltage terminal of a service transformer."""
        if bus not in self.parent or not self.nodes_at[bus]:
            return False
        low_v, high_v = (
            self.network.base_v[self.nodes_at[b]].max(initial=0) for b in (bus, self.parent[bus])
        )
        return bool(low_v <= PRIMARY_V < high_v)

    def secondary_above(self, bus: str) -> str:
        """The low-voltage terminal of the service transformer that feeds a bus. There must be one."""
        while not self.is_transformer_secondary(bus):
            bus = self.parent[bus]
        return bus

    @cached_property
    def preorder(self) -> dict[str, int]:
        """A numbering of the buses in which each subtree is one range."""
        return {bus: index for index, bus in enumerate(nx.dfs_preorder_nodes(self.tree, self.root))}

    @cached_property
    def _subtree_sizes(self) -> dict[str, int]:
        sizes = dict.fromkeys(self.tree, 1)
        for bus in reversed(list(self.parent)):
            sizes[self.parent[bus]] += sizes[bus]
        return sizes

    def numbers_of(self, buses: Iterable[str]) -> Ints:
        """The ``preorder`` number of each bus; -1 for a bus outside the tree."""
        return np.array([self.preorder.get(bus, -1) for bus in buses], dtype=np.int64)

    @cached_property
    def customers_below(self) -> dict[str, int]:
        count = dict.fromkeys(self.bus_of, 0)
        for bus in self.customer_bus:
            count[bus] += 1
        for bus in reversed(list(self.parent)):
            count[self.parent[bus]] += count[bus]
        return count

    @cached_property
    def nodes_at(self) -> dict[str, list[int]]:
        """Each bus's energised nodes."""
        nodes: dict[str, list[int]] = {bus: [] for bus in self.bus_of}
        for node in np.flatnonzero(self.network.energised):
            nodes[self.bus_of[node]].append(int(node))
        return nodes

    def service_transformers(self, customer: int) -> list[int]:
        """The transformers that bring a customer's supply down from the primary; none if it is on it."""
        bus, base_v = self.customer_bus[customer], self.network.base_v
        while bus in self.parent and base_v[self.nodes_at[bus]].max(initial=0) <= PRIMARY_V:
            bus, below = self.parent[bus], bus
            if base_v[self.nodes_at[bus]].max(initial=0) > PRIMARY_V:
                return list(self.graph.edges[bus, below]["elements"])
        return []

    def phase_choices(self, customer: int) -> list[int]:
        """The nodes that a single-phase customer could be fed from, its present one first. They are at the
        nearest bus upstream that has several phases. The list is empty for any other customer."""
        network, service = self.network, self.service_transformers(customer)
        ends = network.elements[service[0]].nodes[0] if len(service) == 1 else np.empty(0, dtype=int)
        fed = [node for node in ends if node != GROUND and network.energised[node]]
        if len(fed) != 1:
            fed = [
                n for n in network.customers[customer].ports.ravel() if n != GROUND and network.energised[n]
            ]
        if len(fed) != 1:
            return []
        bus, phase = self.bus_of[fed[0]], network.phase(fed[0])
        while len(self.nodes_at[bus]) < 2 and bus in self.parent:
            bus = self.parent[bus]
        nodes = [
            n
            for n in self.nodes_at[bus]
            if network.phase(n) <= 3 and np.isclose(network.base_v[n], network.base_v[fed[0]])
        ]
        nodes.sort(key=lambda node: network.phase(node) != phase)
        return nodes if len(nodes) > 1 and network.phase(nodes[0]) == phase else []

    @cached_property
    def customer_places(self) -> Ints:
        """(customer,): the ``preorder`` of its bus. Customers with near numbers are mostly neighbours."""
        return self.numbers_of(self.customer_bus)

    def hops(self, customers: Ints, others: Ints) -> Ints:
        """(customer, other): how many elements of the tree lie between the two.

        Among the buses after one bus in preorder, up to another, the shallowest is a child of the bus at
        which their paths from the source part.
        """
        a, b = (np.maximum(self.customer_places[group], 0) for group in (customers, others))
        first, last, least = np.minimum.outer(a, b), np.maximum.outer(a, b), self._least_depths
        level = np.log2(np.maximum(last - first, 1)).astype(np.int64)
        start = np.minimum(first + 1, last)
        parting = np.minimum(least[level, start], least[level, last + 1 - 2**level]) - 1
        return np.where(first == last, 0, least[0, first] + least[0, last] - 2 * parting)

    @cached_property
    def _least_depths(self) -> Ints:
        """(k, bus in preorder): the least depth among the 2**k buses from this one on."""
        depth = nx.single_source_shortest_path_length(self.tree, self.root)
        rows, bus = [np.array([depth[bus] for bus in self.preorder])], np.arange(len(depth))
        while 2 ** len(rows) <= len(bus):
            rows.append(np.minimum(rows[-1], rows[-1].take(bus + 2 ** (len(rows) - 1), mode="clip")))
        return np.array(rows)

    @cached_property
    def primary_branches(self) -> Bools:
        """Which of ``network.branches`` are primary; where no line is, all are."""
        network = self.network
        nodes = [network.elements[line].nodes[0, position] for line, position in network.branches]
        primary = network.base_v[np.array(nodes, dtype=int)] > PRIMARY_V
        return primary if primary.any() else ~primary

    @cached_property
    def meter_ports(self) -> Ints:
        """(customer, 2): a smart meter reads the voltage across its customer's first port."""
        return np.array([customer.ports[0] for customer in self.network.customers])

    @cached_property
    def meter_base_v(self) -> Floats:
        return self.base_across_v(self.meter_ports)

    def base_across_v(self, ports: Ints) -> Floats:
        """The nominal voltage across each (port, 2) pair of nodes: 1, √3 or 2 times that of its bus."""
        ends = np.append(self.power_flow.no_load_v * self.network.energised, 0)[ports]
        apart = np.round(np.angle(ends[:, 0] * ends[:, 1].conj()) / (np.pi / 6)) * np.pi / 6
        factor = np.where((ends != 0).all(axis=1), np.abs(1 - np.exp(1j * apart)), 1.0)
        return self.network.base_v[ports.max(axis=1)] * np.where(factor > 0, factor, 1.0)

    def meter_voltage_pu(self, voltage_v: Complexes) -> Floats:
        """What exact smart meters would read, from (time, node) voltages."""
        ends = np.where(self.meter_ports == GROUND, 0, voltage_v[:, self.meter_ports])
        return np.abs(ends[..., 0] - ends[..., 1]) / self.meter_base_v

    @cached_property
    def elimination_order(self) -> list[str]:
        """The buses in minimum-degree order, with the source last. On a tree the leaves come first, and in a
        mesh there is little fill."""
        near = {bus: set(others) for bus, others in self.graph.adjacency()}
        number = {bus: index for index, bus in enumerate(near)}
        heap = [(len(others), number[bus], bus) for bus, others in near.items()]
        heapq.heapify(heap)
        order = []
        while heap:
            degree, _, bus = heapq.heappop(heap)
            if bus == self.root or bus not in near or degree != len(near[bus]):
                continue
            order.append(bus)
            others = near.pop(bus)
            for other in others:
                near[other] = (near[other] | others) - {bus, other}
                heapq.heappush(heap, (len(near[other]), number[other], other))
        return [*order, self.root]

    @cached_property
    def elimination_turn(self) -> dict[str, int]:
        return {bus: turn for turn, bus in enumerate(self.elimination_order)}
