"""Low-voltage lines of typical impedance, for a model that ends at the service transformers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimator.arrays import Complexes, Floats, Ints
from estimator.network.elements import GROUND, Element, Network
from estimator.network.topology import Topology

TYPICAL_OHM = 0.017 + 0.003j
"""Of each conductor of a typical service: about 30 m of 50 mm² aluminium. Calibration then fits each one."""

MOST_DROP_PU = 0.02
"""A large customer gets a larger conductor, which drops no more than this at the customer's peak load."""


class InferredLines:
    """Adds lines to a network, each to a bus of its own. They come last, so the rest keeps its numbers."""

    def __init__(self, network: Network) -> None:
        self._recorded, self._names, self._lines = network, list(network.nodes), list[Element]()
        self._like = list(range(len(network.nodes)))  # for each node, the recorded one that it is like
        self._taken = {*network.nodes_by_bus, *(name.partition(".")[2] for name in network.element_index)}

    def add(self, name: str, near: Sequence[int], admittance: Complexes) -> list[int]:
        """Hang a line on the ``near`` nodes, and return its far ones. The line and its bus share the name."""
        name = name.replace(".", "_")
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        far = list(range(len(self._names), len(self._names) + len(near)))
        like = [self._like[node] for node in near]
        self._names += [f"{name}.{self._recorded.phase(node)}" for node in like]
        self._like += like
        self._lines.append(Element(f"line.{name}", np.array([near, far]), admittance, inferred=True))
        return far

    def network(self) -> Network:
        return replace(
            self._recorded,
            nodes=tuple(self._names),
            base_v=self._recorded.base_v[self._like],
            energised=self._recorded.energised[self._like],
            elements=(*self._recorded.elements, *self._lines),
        )


def with_services(topology: Topology, customers: Ints, peak_kw: Floats) -> Network:
    """The network with each of some customers on a bus of its own, behind an ``inferred`` line.

    ``peak_kw`` is by customer.
    """
    network = topology.network
    lines, everyone = InferredLines(network), list(network.customers)
    parts: dict[str, list[int]] = {}  # a customer whose meter reports each phase has one service for them all
    for index in customers.tolist():
        parts.setdefault(everyone[index].whole_name, []).append(index)
    for whole_name, own in parts.items():
        ends = dict.fromkeys(node for k in own for node in everyone[k].ports.ravel().tolist())
        near = [node for node in ends if node != GROUND]
        peak_a = 1000 * peak_kw[own].sum() / network.base_v[near].sum()
        scale = min(1.0, MOST_DROP_PU * network.base_v[near].max() / (abs(TYPICAL_OHM) * peak_a + 1e-9))
        admittance = np.kron([[1, -1], [-1, 1]], np.eye(len(near))) / (TYPICAL_OHM * scale)
        far = dict(zip(near, lines.add(f"{whole_name}_service", near, admittance), strict=True))
        for index in own:
            ports = [[far.get(node, GROUND) for node in port] for port in everyone[index].ports.tolist()]
            everyone[index] = replace(everyone[index], ports=np.array(ports))
    return replace(lines.network(), customers=tuple(everyone))
