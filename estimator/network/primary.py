"""The paper's own setting: the estimator knows the primary network alone."""

from dataclasses import replace

import networkx as nx
import numpy as np

from estimator.arrays import Ints
from estimator.errors import InputError
from estimator.network.elements import GROUND, Network
from estimator.network.topology import Topology


def primary_network(network: Network) -> Network:
    """Drop the service transformers and all below them, with their losses.

    Each customer moves to its transformer's primary terminals, so BCSE sees their sum there.
    """
    topology = Topology(network)
    services = [topology.service_transformers(customer) for customer in range(len(network.customers))]
    graph = topology.graph.copy()
    graph.remove_edges_from([edge for *edge, held in graph.edges(data="elements") if held in services])
    buses = nx.node_connected_component(graph, topology.root)
    kept = np.flatnonzero([bus in buses for bus in topology.bus_of])
    number = np.full(len(network.nodes) + 1, GROUND)
    number[kept] = np.arange(len(kept))
    elements = [index for index in range(len(network.elements)) if set(topology.buses(index)) <= buses]
    if not any(network.elements[index].kind == "line" for index in elements):
        raise InputError(
            "network: primary leaves no line, as this feeder is all low-voltage. Use network: full."
        )
    customers = [
        replace(
            customer, ports=number[_primary_ports(topology, service, buses) if service else customer.ports]
        )
        for customer, service in zip(network.customers, services, strict=True)
    ]
    return replace(
        network,
        nodes=tuple(network.nodes[node] for node in kept),
        base_v=network.base_v[kept],
        energised=network.energised[kept],
        elements=tuple(
            replace(network.elements[e], nodes=number[network.elements[e].nodes]) for e in elements
        ),
        customers=tuple(customers),
        controls=tuple(
            replace(c, element=elements.index(c.element)) for c in network.controls if c.element in elements
        ),
    )


def _primary_ports(topology: Topology, transformers: list[int], primary: set[str]) -> Ints:
    network = topology.network
    ports: list[tuple[int, int]] = []
    for element in (network.elements[index] for index in transformers):
        terminal = next(t for t, nodes in enumerate(element.nodes) if topology.bus_of[nodes.max()] in primary)
        *phases, neutral = element.nodes[terminal]
        last = (terminal + 1) * element.nodes.shape[1] - 1
        delta = len(phases) == 3 and abs(element.admittance[last, last]) < 1e-3 * abs(
            element.admittance[last - 1, last - 1]
        )
        ports += zip(phases, np.roll(phases, -1) if delta else [neutral] * len(phases), strict=True)
    return np.array(ports)
