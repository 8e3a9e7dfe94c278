"""What the transformers carry and lose, from the voltages at their terminals."""

from functools import cached_property

import numpy as np
from scipy import sparse

from estimator.arrays import Bools, Complexes, Floats
from estimator.network.elements import GROUND, Network

KINDS = ("transformer", "autotrans")


class Transformers:
    """A network's transformers, regulators included. Their currents are those into the first winding."""

    def __init__(self, network: Network) -> None:
        self.network = network
        live = np.append(network.energised, False)
        self.conductors = [
            (index, position)
            for index, element in enumerate(network.elements)
            if element.kind in KINDS
            for position in network.conductors(index)
            if live[element.nodes[0, position]]
        ]
        self.elements, self.owner = np.unique(
            np.array([index for index, _ in self.conductors], dtype=int), return_inverse=True
        )
        self.names = [network.elements[index].name for index in self.elements]
        self.nodes = np.array([network.elements[e].nodes[0, p] for e, p in self.conductors], dtype=int)
        ratings = np.array([network.elements[index].rating_a for index in self.elements], dtype=float)
        self.rating_a = np.where(ratings > 0, ratings, np.nan)
        self.tapped = np.isin(self.elements, [control.element for control in network.controls])

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """From node voltages to the conductors' currents, at the default taps."""
        return self.network.current_matrix(self.conductors)

    @cached_property
    def rating_kva(self) -> Floats:
        """(transformer,): the normal rating, at the nominal voltage."""
        volts = np.bincount(self.owner, self.network.base_v[self.nodes], len(self.names))
        return np.asarray(
            self.rating_a * volts / 1000 * np.where(self._between_two_phases, np.sqrt(3) / 2, 1)
        )

    @cached_property
    def resistance_ohm(self) -> Floats:
        """(conductor,): its share of the windings' resistance, seen from the first winding."""
        own = np.array([self.network.elements[e].admittance[p, p] for e, p in self.conductors], dtype=complex)
        return np.asarray((1 / own).real / np.where(self._between_two_phases, 2, 1)[self.owner])

    @cached_property
    def _between_two_phases(self) -> Bools:
        return np.bincount(self.owner, minlength=len(self.names)) == 2

    def flows(self, voltage_v: Complexes, settings: Floats) -> tuple[Complexes, Floats]:
        """The (time, conductor) currents in amperes, and the (time,) loss of them all in kW."""
        current_a = (self.matrix @ voltage_v.T).T
        loss_w = (voltage_v.conj() * (self._nodal @ voltage_v.T).T).real.sum(axis=1)
        weights, grounded = self.network.control_weights(settings), np.pad(voltage_v, ((0, 0), (0, 1)))
        terms = ((control.element, term) for control in self.network.controls for term in control.terms)
        for weight, (element, term) in zip(weights.T, terms, strict=True):
            if self.network.elements[element].kind in KINDS:
                ends_v = grounded[:, self.network.elements[element].nodes.ravel()]
                change_a = weight[:, None] * (ends_v @ term.T)
                loss_w += (ends_v.conj() * change_a).real.sum(axis=1)
                for column in np.flatnonzero(self.elements[self.owner] == element):
                    current_a[:, column] += change_a[:, self.conductors[column][1]]
        return current_a, loss_w / 1000

    @cached_property
    def _nodal(self) -> sparse.csc_array:
        elements = [self.network.elements[index] for index in self.elements]
        if not elements:
            return sparse.csc_array((len(self.network.nodes),) * 2, dtype=complex)
        return self.network.assemble([(element.nodes, element.admittance) for element in elements])

    def highest(self, values: Floats) -> Floats:
        """(time, transformer): the highest of each one's (time, conductor) values."""
        if not self.names:
            return values
        return np.asarray(
            np.maximum.reduceat(values, np.flatnonzero(np.diff(self.owner, prepend=-1)), axis=1)
        )

    def completed_std_a(self, std_a: Floats, line_std_a: Floats, power_std: Floats) -> Floats:
        """(time, conductor) deviations, with a bound from Kirchhoff's law in place of each NaN.

        A regulator's impedance is so small, and changes so with its tap, that its voltages do not tell how
        uncertain its current is. But that is at most the sum of the deviations of all else at its far end,
        or at its near end; and with one line there, it is that line's.
        """
        network, std_a = self.network, std_a.copy()
        unknown = np.isnan(std_a).all(axis=0)
        for own in np.unique(self.owner[unknown]):
            mine, ends = self.owner == own, network.elements[self.elements[own]].nodes
            bounds = []
            for side in (ends[0], ends[1:].ravel()):
                nodes = {node for node in side.tolist() if node != GROUND and network.energised[node]}
                if nodes and not nodes & {*network.source_nodes.tolist(), *self._far_nodes(own)}:
                    lines = self._line_ends[:, sorted(nodes)] @ network.base_v[sorted(nodes)]
                    others = np.isin(self.nodes, list(nodes)) & ~mine
                    loads = [k for k, c in enumerate(network.customers) if nodes & set(c.ports.flat)]
                    bounds.append(
                        line_std_a @ lines
                        + std_a[:, others] @ network.base_v[self.nodes[others]]
                        + 1000 * np.linalg.norm(power_std[:, loads], axis=-1).sum(axis=1)
                    )
            if bounds:
                std_a[:, mine] = (np.fmin.reduce(bounds) / network.base_v[self.nodes[mine]].sum())[:, None]
        return std_a

    def _far_nodes(self, but: int) -> set[int]:
        """The nodes of the other transformers' later windings, whose currents are not at hand."""
        own = self.network.elements[self.elements[but]].nodes
        later = [self.network.elements[e].nodes[1:].ravel() for e in np.delete(self.elements, but)]
        return {node for nodes in later for node in nodes.tolist()} - set(own[1:].ravel().tolist())

    @cached_property
    def _line_ends(self) -> sparse.csc_array:
        """(branch, node + 1): 1 where a line's conductor ends at a node."""
        network = self.network
        ends = np.array([network.elements[e].nodes[:, p] for e, p in network.branches], dtype=int)
        size, rows = len(network.nodes) + 1, np.repeat(np.arange(len(ends)), 2)
        return sparse.csc_array((np.ones(len(rows)), (rows, ends.ravel() % size)), shape=(len(ends), size))
