"""The low-voltage network behind the service transformers: whether the model lacks it, and its shape.

Each of the ``clusters`` is handed to ``forest_search``, and the best forest is written into the hypothesis.
"""

from dataclasses import dataclass, field

import numpy as np

from estimator.arrays import Complexes, Floats, Ints
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.likelihood.fit import Fit
from estimator.calibration.likelihood.hypothesis import Hypothesis, Wiring
from estimator.calibration.likelihood.sample import Sample
from estimator.calibration.likelihood.sensitivities import Nodes
from estimator.calibration.likelihood.unknowns import END, IMPEDANCES, Kind
from estimator.calibration.search.clusters import Cluster, Service, clusters, no_load_voltage, terminals
from estimator.calibration.search.forest_search import Best, ForestSearch, Prior, Voltages
from estimator.calibration.search.forests import Forests
from estimator.calibration.search.reconnections import LOG_ODDS
from estimator.network.edits import primary_nodes
from estimator.network.services import InferredLines
from estimator.statistics import correlation, mean_of

OWN_DROP_SIGMAS = 4.0
"""A customer shows a service of its own if its voltage falls with its load by so many deviations more than
the voltages of those beside it."""

INFERRED_LOG_ODDS, RECORDED_LOG_ODDS = 3.0, 10.0
"""Against a service's hanging on a house or a pole: where the model lacks it, and where it has it."""

WRONG_LEVEL_LOG_ODDS = 12.0
"""Against a transformer whose tap does not give the level that a meter reads. It takes a gross gain."""

TOO_FAR_LOG_ODDS = 1e6
"""Against a transformer that is not among a service's nearest. It rules that transformer out."""

MOST_POLES = 6
"""In one cluster."""


def customers_without_services(metered: MeteredNetwork, sample: Sample) -> Ints:
    """The loads that the model has at a transformer's terminals, if their voltages say that they are not.

    Customers on the same terminals would read the same voltage, whatever their loads. A transformer that was
    itself inferred needs no such evidence.
    """
    network, topology, groups = metered.network, metered.topology, dict[tuple[int, ...], list[int]]()
    for index, (customer, bus) in enumerate(zip(network.customers, topology.customer_bus, strict=True)):
        if customer.kind == "load" and topology.is_transformer_secondary(bus):
            groups.setdefault(tuple(customer.ports[0].tolist()), []).append(index)
    voltage_pu, shown = sample.readings.voltage_pu, list[bool]()
    for members in groups.values():
        read = [k for k in members if sample.level_std[k] == 0 and not np.isnan(voltage_pu[:, k]).all()]
        is_one_phase_of_three = len(topology.nodes_at[topology.customer_bus[members[0]]]) > 2 and any(
            len(network.customers[k].ports) == 1 for k in read
        )  # a wrong phase would then look the same
        if len(read) > 1 and not is_one_phase_of_three:
            voltages, loads = (
                v - mean_of(v, axis=1)[:, None] for v in (voltage_pu[:, read], sample.kw[:, read])
            )
            shown += (-correlation(voltages, loads) * np.sqrt(len(loads)) > OWN_DROP_SIGMAS).tolist()
    lacks_services = bool(shown) and np.mean(shown) > 0.5
    found = [
        k
        for members in groups.values()
        for k in members
        if lacks_services or any(network.elements[e].inferred for e in topology.service_transformers(k))
    ]
    return np.array(sorted(found), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class OtherTrees:
    """What the data leave open about the secondaries. The dictionaries are by connection."""

    std_pu: Floats  # (customer,) from other trees that fit nearly as well
    parent_probability: dict[int, float] = field(default_factory=dict)  # that it hangs where it is put
    transformer_probability: dict[int, dict[str, float]] = field(default_factory=dict)  # by low-voltage bus


def infer_secondaries(fit: Fit, stepped: Hypothesis, proposal: Hypothesis, with_poles: bool) -> OtherTrees:
    """Give each cluster's services the most probable trees, and the impedances that go with them.

    They are written into ``proposal``. ``stepped`` is the fit's hypothesis after its linear step.
    ``with_poles``, inferred services may also share poles. Those become part of the recorded network, so the
    trees cannot be searched again afterwards.
    """
    others, edits = OtherTrees(np.zeros(len(fit.sample.size_kw))), _Edits(fit.hypothesis, stepped, proposal)
    for cluster in clusters(fit):
        branches = _Branches(fit, cluster, with_poles)
        best = branches.search(edits)
        if (best.parents != branches.present).any():
            branches.rewire(best, edits)
        for k, service in enumerate(cluster.services):
            others.std_pu[service.customer] = best.std_pu[k]
            others.parent_probability[service.connection] = float(best.parent_probability[k])
            others.transformer_probability[service.connection] = dict(
                zip(cluster.buses, best.transformer_probability[k].tolist(), strict=True)
            )
    edits.finish()
    return others


class _Edits:
    """The changes that the forests make to a proposal."""

    def __init__(self, present: Hypothesis, stepped: Hypothesis, proposal: Hypothesis) -> None:
        def logs(hypothesis: Hypothesis) -> Floats:
            return np.log(hypothesis.impedances.factors(hypothesis.unknowns, END).impedance)

        self.proposal, self._recorded, unknowns = proposal, present.recorded.network, proposal.unknowns
        count = len(self._recorded.elements)
        # By element: its present impedance over the usual one of its kind; and the factor on it after the
        # Gauss-Newton step. That step is linear, so a step d stands for the factor 1 + d.
        self.over_usual = np.exp(present.unknowns.total(count, *IMPEDANCES, Kind.GROSS_IMPEDANCE))
        self.stepped = 1 + logs(stepped) - logs(present)
        self._proposed_logs = logs(proposal) - logs(present)
        free = np.flatnonzero(unknowns.among(*IMPEDANCES) & (unknowns.std > 0))
        self._unknown_of = dict(zip(unknowns.target[free].tolist(), free, strict=True))
        self._poles, self._pole_factors = InferredLines(self._recorded), list[float]()

    def multiply(self, element: int, factor: float) -> None:
        """Propose this factor on an element's present impedance."""
        if element in self._unknown_of:
            change = np.log(factor) - self._proposed_logs[element]
            self.proposal.unknowns.value[self._unknown_of[element]] += change

    def add_pole(self, customer: int, near: Nodes, like: int, factor: float) -> Nodes:
        """Name a pole after a customer, and return its nodes. Its line's impedance is ``factor`` times the
        usual one of the service ``like``."""
        self._pole_factors.append(factor)
        name = f"{self._recorded.customers[customer].whole_name}_pole"
        return tuple(self._poles.add(name, near, self._recorded.elements[like].admittance))

    def finish(self) -> None:
        unknowns = self.proposal.unknowns
        if self._pole_factors:
            poles = self.proposal.add_inferred_lines(self._poles.network())
            unknowns.value[poles] = np.log(self._pole_factors)
        impedances = unknowns.among(*IMPEDANCES)
        unknowns.value[impedances] = np.clip(unknowns.value, *unknowns.bounds())[impedances]


class _Branches:
    """A cluster's services, spare poles and transformers, in the terms of ``forests``."""

    def __init__(self, fit: Fit, cluster: Cluster, with_poles: bool) -> None:
        self._fit, self._buses, self._services = fit, cluster.buses, cluster.services
        topology, services = fit.solution.topology, cluster.services
        self._is_inferred = [topology.network.elements[service.element].inferred for service in services]
        poles = min((len(services) - 1) // 2, MOST_POLES) if with_poles and all(self._is_inferred) else 0
        self._forests = Forests(len(services), poles, len(cluster.buses))

        # A pole's line is taken to be like the first service. A bank of transformers has several units.
        lines = services + [services[0]] * poles
        banks = [topology.graph.edges[topology.parent[bus], bus]["elements"] for bus in cluster.buses]
        self._elements = [service.element for service in lines] + [units[0] for units in banks]
        self._ends = [service.house for service in lines] + [terminals(fit, bus) for bus in cluster.buses]
        drops = [_drop_per_kva(fit, [service.element], service.house, service) for service in lines]
        for units, end in zip(banks, self._ends[len(lines) :], strict=True):
            drops.append(_drop_per_kva(fit, units, end, services[0]))
        self._drops: Complexes = np.array(drops)
        self._impedance = np.maximum(self._drops.real, 1e-12)  # per unit for a kW

        hanging = [fit.hypothesis.wiring(service.connection).nodes[0] for service in services]
        parents = [next(k for k, end in enumerate(self._ends) if node in end) for node in hanging]
        self.present = self._forests.without_poles(np.array(parents))

    def search(self, edits: _Edits) -> Best:
        """From the present trees and, among several transformers, also from the record."""
        forests, prior, starts = self._forests, self._prior(edits), [self.present]
        if forests.transformers > 1:
            starts.append(forests.without_poles(forests.lines + prior.against_transformer.argmin(axis=1)))
        impedance = self._impedance * edits.stepped[self._elements]
        return ForestSearch(forests, self._voltages(), prior, self.present, impedance).best(starts)

    def rewire(self, best: Best, edits: _Edits) -> None:
        forests, factors, ends = self._forests, best.impedance / self._impedance, list(self._ends)
        fed = forests.fed_by(best.parents[None])[0]
        poles = forests.customers + np.flatnonzero(forests.poles_in_use(best.parents))
        for pole in sorted(poles, key=lambda pole: fed[pole].sum()):  # from the transformer outwards
            customer, like = self._services[fed[:, pole].argmax()].customer, self._elements[pole]
            factor = factors[pole] * edits.over_usual[like]
            ends[pole] = edits.add_pole(customer, ends[best.parents[pole]], like, factor)
        for service, parent in zip(self._services, best.parents, strict=False):
            now = self._fit.hypothesis.wiring(service.connection)
            nodes = tuple(ends[parent][leg] for leg in service.legs)
            wiring = Wiring.dated(now.earlier, now.since_ns, nodes) if now.earlier else Wiring(nodes)
            edits.proposal.rewire(service.connection, wiring)
        for branch in np.flatnonzero(~forests.is_pole(np.arange(forests.branches))):
            edits.multiply(self._elements[branch], factors[branch])

    def _prior(self, edits: _Edits) -> Prior:
        def against(service: Service, bus: str) -> float:
            """The n-th nearest transformer is n times less likely than the nearest."""
            choices = (*service.choices, service.fed_from)
            if bus not in choices:
                return TOO_FAR_LOG_ODDS
            rank = choices.index(bus)
            wrong_record = LOG_ODDS["pairing"] + float(np.log(rank)) if rank else 0.0
            return wrong_record + WRONG_LEVEL_LOG_ODDS * (not service.fits(no_load_voltage(self._fit, bus)))

        is_inferred = self._is_inferred + [True] * self._forests.poles
        return Prior(
            self._impedance / edits.over_usual[self._elements],
            np.where(is_inferred, INFERRED_LOG_ODDS, RECORDED_LOG_ODDS),
            np.array([[against(service, bus) for bus in self._buses] for service in self._services]),
        )

    def _voltages(self) -> Voltages:
        fit, lines = self._fit, self._forests.lines
        customers = [service.customer for service in self._services]
        kva, sensors = fit.solution.kva[:, customers], fit.solution.voltage_sensor[customers]
        loads = [
            kva.real + kva.imag * self._drops[branches].imag.sum() / self._impedance[branches].sum()
            for branches in (slice(self._forests.customers), slice(lines, None))
        ]
        primaries = [primary_nodes(fit.solution.network, element) for element in self._elements[lines:]]
        primary_v = np.abs(fit.solution.series_of(fit.slopes.across(primaries))).T.astype(float)
        fall = 1 - primary_v / primary_v.mean(axis=0)
        fall -= fall.mean(axis=1, keepdims=True)  # what they all share is the same in every forest

        zones = fit.slopes.response.zones
        columns = np.unique(
            np.concatenate([zones[k].outputs for k in set(fit.slopes.zone_of_sensor[sensors])])
        )
        at = np.searchsorted(columns, sensors)
        return Voltages(
            np.hstack([*loads, fall]),
            fit.weights.root_weight * fit.without_outliers(sensors),
            fit.posterior.weighted_after[:, sensors],
            fit.weights.precision.between(columns, columns)[np.ix_(at, at)],
        )


def _drop_per_kva(fit: Fit, units: list[int], end: Nodes, service: Service) -> complex:
    """The share by which a branch lowers the voltage for a kW; and as the imaginary part, for a kvar.

    The load is connected like the customer of ``service``, at the branch's far ``end``.
    """
    network, admittance = fit.solution.network, np.zeros((len(end), len(end)), dtype=complex)
    for unit in (network.elements[k] for k in units):
        at_end = 1.0 * (unit.nodes.reshape(-1, 1) == end)  # (conductor, leg)
        admittance += at_end.T @ unit.admittance @ at_end
    ports = network.customers[service.customer].ports
    through = 1.0 * (ports[:, :1] == service.house) - (ports[:, 1:] == service.house)  # (port, leg)
    port_v = through @ fit.slopes.voltage_v[list(end)]
    amperes = (1000 / len(ports) / port_v).conj() @ through
    return complex(through[0] @ np.linalg.pinv(admittance, rcond=1e-6) @ amperes / port_v[0])
