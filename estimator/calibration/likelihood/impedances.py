"""The lines and transformers whose impedances can be seen in the voltages, and how a factor changes each."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Complexes, Floats
from estimator.calibration.likelihood.solution import Solution
from estimator.calibration.likelihood.unknowns import CORES, END, IMPEDANCES, LINE_FACTORS, Kind, Unknowns
from estimator.network import GROUND, Element, Network
from estimator.network.edits import Factors, rescaled, series_admittance
from estimator.network.topology import PRIMARY_V

LEAST_DROP_PU = 1e-4
"""A line that usually drops less voltage than this cannot be seen, and does not matter."""

DROP_STEPS = 50

ROUND_FACTORS, LONGEST_STEP = (0.3, 4.0), 0.7
"""One step multiplies an impedance by no less and no more than this; and moves a factor on a kind this
far."""


@dataclass(frozen=True, eq=False)
class LineConstants:
    """A three-phase line's series impedance, as R + jX + z u uᵀ. The last term is the neutral's.

    Where the neutral is a fourth conductor, u picks that conductor. Where it has been folded into the
    phases, u is all ones and z is the mean mutual impedance, a third of Z0 - Z1.
    """

    phases_ohm: Complexes  # R + jX
    neutral_ohm: complex  # z
    through_neutral: Floats  # u

    @classmethod
    def of(cls, line: Element) -> "LineConstants | None":
        size = line.nodes.shape[1]
        if line.kind != "line" or size not in (3, 4):
            return None
        if np.linalg.matrix_rank(admittance := -line.admittance[:size, size:], rtol=1e-8) < size:
            return None  # a conductor is open
        impedance = np.linalg.inv(admittance)
        if size == 4:
            neutral_ohm, through = (impedance[3, 3] - impedance[3, :3].mean()).real, np.eye(4)[3]
        else:
            neutral_ohm, through = (impedance.sum() - np.trace(impedance)) / 6, np.ones(3)
        return cls(impedance - neutral_ohm * np.outer(through, through), complex(neutral_ohm), through)

    def impedance(self, reactance: float, neutral: float) -> Complexes:
        """With these factors on the reactance and on the neutral."""
        returning = neutral * self.neutral_ohm * np.outer(self.through_neutral, self.through_neutral)
        return np.asarray(self.phases_ohm.real + 1j * reactance * self.phases_ohm.imag + returning)


class Impedances:
    def __init__(self, network: Network, seen: Iterable[int]) -> None:
        """Only the ``seen`` elements are fitted."""
        self.recorded, self.kind = network, np.zeros(len(network.elements), dtype=np.int64)  # 0 if not seen
        self.constants: dict[int, LineConstants] = {}  # of the three-phase lines
        # Of the other elements, the series admittance is left @ right.
        self.modes: dict[int, tuple[Complexes, Complexes]] = {}
        self.cores: dict[int, Complexes] = {}  # the shunt admittance of each inferred transformer
        self._series: dict[int, Complexes] = {}
        for index in seen:
            element = network.elements[index]
            self.kind[index] = _kind(network, element)
            self._series[index] = series_admittance(network, element)
            if element.inferred and element.kind == "transformer":
                self.cores[index] = element.admittance - self._series[index]
            if constants := LineConstants.of(element):
                self.constants[index] = constants
            else:
                left, singular, right = np.linalg.svd(self._series[index])
                kept = singular > 1e-6 * singular[0]
                self.modes[index] = left[:, kept], singular[kept, None] * right[kept]

    def factors(self, unknowns: Unknowns, at_ns: int) -> Factors:
        own = unknowns.total(len(self.kind), *IMPEDANCES, Kind.GROSS_IMPEDANCE, at_ns=at_ns)
        shared, reactance, neutral = (
            unknowns.total(len(Kind) + 1, kind)[self.kind]
            for kind in (Kind.ALL_IMPEDANCES, Kind.REACTANCE, Kind.NEUTRAL)
        )
        turns = unknowns.total(len(self.kind), Kind.TAP, at_ns=at_ns)
        has_core = np.isin(np.arange(len(self.kind)), list(self.cores))
        loss, magnetising = (1 + has_core * unknowns.total(1, kind) for kind in CORES)
        return Factors(np.exp(own + shared), np.exp(reactance), 1 + neutral, np.exp(turns), loss, magnetising)

    def straightened(self, unknowns: Unknowns, step: Floats, determined: Floats) -> Floats:
        """A Gauss-Newton step, changed so that each impedance moves as far as the linear model asked.

        The unknowns are logs, but the voltages are linear in the impedances themselves. So a step d in the
        sum of an element's logs should multiply its impedance by 1 + d, and its own unknown makes up the
        difference. The prior is linear in the log, so that holds only for the share ``determined`` by data.
        """
        asked = np.log(self.factors(replace(unknowns, value=np.clip(step, -50, 50)), END).impedance)
        step = np.where(unknowns.among(*LINE_FACTORS), np.clip(step, -LONGEST_STEP, LONGEST_STEP), step)
        given = np.log(self.factors(replace(unknowns, value=np.clip(step, -50, 50)), END).impedance)
        curve = np.log(np.clip(1 + asked, *ROUND_FACTORS)) - asked
        for kinds in ((Kind.GROSS_IMPEDANCE,), IMPEDANCES):
            own = np.flatnonzero(unknowns.among(*kinds) & (unknowns.std > 0))
            elements = unknowns.target[own]
            step[own] += (asked - given)[elements] + determined[own] * curve[elements]
            given[elements], curve[elements] = asked[elements], 0.0
        return step

    def network(self, factors: Factors) -> Network:
        """The recorded network, with these factors."""
        elements, impedances = list(self.recorded.elements), factors.impedance.copy()
        for index, constants in self.constants.items():
            if factors.reactance[index] != 1 or factors.neutral[index] != 1:
                ohm = impedances[index] * constants.impedance(
                    factors.reactance[index], factors.neutral[index]
                )
                series = np.linalg.inv(ohm)
                change = np.block([[series, -series], [-series, series]]) - self._series[index]
                elements[index] = replace(elements[index], admittance=elements[index].admittance + change)
                impedances[index] = 1.0
        for index, core in self.cores.items():
            change = (factors.no_load_loss[index] - 1) * core.real
            change = change + 1j * (factors.magnetising[index] - 1) * core.imag
            elements[index] = replace(elements[index], admittance=elements[index].admittance + change)
        changed = (
            {k: float(own[k]) for k in np.flatnonzero(own != 1).tolist()}
            for own in (impedances, factors.turns)
        )
        return rescaled(
            replace(self.recorded, elements=tuple(elements)), next(changed), next(changed), self._series
        )


def feeding_branches(solution: Solution) -> list[list[int]]:
    """The lines and transformers of each branch of the tree that feeds a customer and has no control."""
    network, topology = solution.network, solution.topology
    controlled, found = {control.element for control in network.controls}, []
    for bus, above in topology.parent.items():
        elements = topology.graph.edges[above, bus]["elements"]
        is_live = topology.nodes_at[bus] and topology.nodes_at[above]
        if is_live and topology.customers_below[bus] and controlled.isdisjoint(elements):
            found.append([k for k in elements if network.elements[k].kind in ("line", "transformer")])
    return found


def seen_in(first: Solution) -> list[int]:
    """The lines and transformers that drop enough voltage to be fitted."""
    network, found = first.network, []
    steps = np.flatnonzero(first.solved)
    voltage_pu = first.node_v[:, steps[:: len(steps) // DROP_STEPS + 1]] / network.base_v[:, None]
    for index in (index for branch in feeding_branches(first) for index in branch):
        element = network.elements[index]
        if element.kind == "line" and not element.inferred:
            near, far = element.nodes[:, (element.nodes != GROUND).all(axis=0)]
            if (
                np.sqrt((np.abs(voltage_pu[near] - voltage_pu[far]) ** 2).mean(axis=1)).max(initial=0)
                < LEAST_DROP_PU
            ):
                continue
        found.append(index)
    return found


def _kind(network: Network, element: Element) -> Kind:
    if element.kind == "transformer":
        return Kind.TRANSFORMER
    if element.inferred:
        return Kind.INFERRED_SERVICE
    return Kind.PRIMARY_LINE if network.base_v[element.nodes.max()] > PRIMARY_V else Kind.SERVICE_LINE
