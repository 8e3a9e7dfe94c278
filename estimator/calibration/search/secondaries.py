"""The low-voltage network behind the service transformers: whether the model lacks it, and its shape.

Where the services are inferred, no record says how much of a drop is the transformer's and how much that of a
shared service. A wrong mapping and a wrong tree then hide each other. So neighbouring transformers whose
customers may be mixed up form a *cluster*, and ``service_trees`` searches their mappings and trees together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from networkx.utils import UnionFind

from estimator.arrays import Complexes, Floats, Ints
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.likelihood.fit import Fit
from estimator.calibration.likelihood.hypothesis import Hypothesis, Wiring
from estimator.calibration.likelihood.sample import Sample
from estimator.calibration.likelihood.sensitivities import Nodes
from estimator.calibration.likelihood.unknowns import END, IMPEDANCES, Kind
from estimator.calibration.search.reconnections import LOG_ODDS
from estimator.calibration.search.service_trees import Best, Forests, Prior, Voltages
from estimator.network.edits import primary_nodes
from estimator.statistics import correlation, mean_of

OWN_DROP_SIGMAS = 4.0
"""A customer shows a service of its own if its voltage falls with its load by so many deviations more than
the voltages of those beside it."""

INFERRED_LOG_ODDS, RECORDED_LOG_ODDS = 3.0, 10.0
"""Against a service's hanging on a neighbour's house: where the model lacks it, and where it has it."""

TOO_FAR_LOG_ODDS = 1e6
"""Against a transformer that is not among a service's nearest. It rules that transformer out."""

MOST_SERVICES, MOST_IN_CLUSTER = 24, 20
"""A transformer with more services than this is left as it is; and a cluster grows to no more than this."""

MIXED_UP_SIGMAS = 3.0
"""A customer may be on another transformer if its residual follows that one's load by so many deviations."""

SAME_VOLTAGE = 0.01
"""Two transformers are on the same phase and tap if their no-load voltages differ by less than this share."""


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


@dataclass(frozen=True)
class _Service:
    connection: int
    element: int
    customer: int
    legs: tuple[int, ...]  # for each of its conductors, which of the transformer's terminals feeds it
    house: Nodes  # its far end, by leg
    choices: tuple[str, ...]  # the low-voltage buses that could feed it: the recorded one, then the nearest
    fed_from: str  # the one that does so in the present hypothesis


def infer_secondaries(fit: Fit, proposal: Hypothesis) -> OtherTrees:
    """Give each cluster's services the most probable trees, and the impedances that go with them."""
    others, impedances = OtherTrees(np.zeros(len(fit.sample.size_kw))), _Factors(fit.hypothesis, proposal)
    for buses, services in _clusters(fit):
        cluster = _Cluster(fit, buses, services)
        best = cluster.search(impedances)
        if (best.parents != cluster.present).any():
            cluster.rewire(proposal, best)
            impedances.ask_for(cluster.elements, best.impedance / cluster.impedance)
        for k, service in enumerate(services):
            others.std_pu[service.customer] = best.std_pu[k]
            others.parent_probability[service.connection] = float(best.parent_probability[k])
            others.transformer_probability[service.connection] = dict(
                zip(buses, best.transformer_probability[k].tolist(), strict=True)
            )
    return others


class _Factors:
    """(element,): each impedance over the usual one of its kind, and what the proposal multiplies it by."""

    def __init__(self, present: Hypothesis, proposal: Hypothesis) -> None:
        count, unknowns = len(present.recorded.network.elements), proposal.unknowns
        self.over_usual = np.exp(present.unknowns.total(count, *IMPEDANCES, Kind.GROSS_IMPEDANCE))
        before, after = (h.impedances.factors(h.unknowns, END).impedance for h in (present, proposal))
        # The proposal holds the Gauss-Newton step, which is linear: a step d stands for the factor 1 + d.
        self.stepped = 1 + np.log(after / before)
        free = np.flatnonzero(unknowns.among(*IMPEDANCES) & (unknowns.std > 0))
        self._unknowns, self._unknown_of = (
            unknowns,
            dict(zip(unknowns.target[free].tolist(), free, strict=True)),
        )

    def ask_for(self, elements: list[int], factors: Floats) -> None:
        """Make the proposal multiply these impedances by these factors instead."""
        for element, factor in zip(elements, factors, strict=True):
            if element in self._unknown_of:
                self._unknowns.value[self._unknown_of[element]] += factor - self.stepped[element]


def _services(fit: Fit) -> Iterator[_Service]:
    """The services to one customer that the record hangs straight on a transformer."""
    recorded, topology = fit.hypothesis.recorded.topology, fit.solution.topology
    network = recorded.network
    for index, connection in enumerate(fit.hypothesis.connections):
        if connection.kind != "pairing" or connection.element is None or not connection.below:
            continue
        hanging, ends = connection.choices[0], network.elements[connection.element].nodes
        customers, bus = recorded.customers_beyond(connection.below), recorded.bus_of[hanging[0]]
        near, far = ends if hanging[0] in ends[0] else ends[::-1]
        is_whole = sorted(near.tolist()) == sorted(hanging) == sorted(recorded.nodes_at[bus])
        if is_whole and len(customers) == 1 and recorded.is_transformer_secondary(bus):
            by_leg = sorted(hanging, key=network.phase)
            yield _Service(
                index,
                connection.element,
                int(customers[0]),
                legs=tuple(map(by_leg.index, hanging)),
                house=tuple(int(far[near == node][0]) for node in by_leg),
                choices=tuple(recorded.bus_of[nodes[0]] for nodes in connection.choices),
                fed_from=topology.secondary_above(connection.below),
            )


def _clusters(fit: Fit) -> Iterator[tuple[list[str], list[_Service]]]:
    """The low-voltage buses of each cluster, and its services. Most transformers are a cluster alone."""
    services: dict[str, list[_Service]] = {}
    for service in _services(fit):
        services.setdefault(service.choices[0], [])  # a transformer may have lost all its customers
        services.setdefault(service.fed_from, []).append(service)
    joined, size = UnionFind(services), {bus: len(own) for bus, own in services.items()}
    for _, first, second in sorted(_mix_ups(fit, services), reverse=True):
        together = size[joined[first]] + size[joined[second]]
        if joined[first] != joined[second] and together <= MOST_IN_CLUSTER:
            joined.union(first, second)
            size[joined[first]] = together
    for buses in sorted(map(sorted, joined.to_sets())):
        own = [service for bus in buses for service in services[bus]]
        if own and len(own) <= MOST_SERVICES and (len(own) > 1 or len(buses) > 1):
            yield buses, own


def _mix_ups(fit: Fit, services: dict[str, list[_Service]]) -> Iterator[tuple[float, str, str]]:
    """Pairs of transformers whose customers may be mixed up, each after the strength of the hint.

    Either the search has moved a customer from one to the other, or a customer's residual follows the
    other's load. Transformers on other phases or taps are told apart without knowing the trees.
    """
    hypothesis, topology, weight = fit.hypothesis, fit.solution.topology, fit.weights.root_weight
    no_load_v, swing_kw = {}, {}
    for bus, own in services.items():
        are_inferred = all(topology.network.elements[service.element].inferred for service in own)
        is_dated = any(hypothesis.wiring(service.connection).earlier for service in own)
        if are_inferred and not is_dated and len(own) == topology.customers_below[bus]:
            no_load_v[bus] = topology.power_flow.no_load_v[_terminals(fit, bus)[0]]
            load_kw = fit.solution.kva[:, topology.customers_beyond(bus)].real.sum(axis=1)
            swing_kw[bus] = (load_kw - np.average(load_kw, weights=weight**2)) * weight
    for bus in no_load_v:
        for service in services[bus]:
            sensor = fit.solution.voltage_sensor[service.customer]
            residual = fit.posterior.weighted_after[:, sensor] / np.sqrt(
                fit.weights.precision.diagonal[sensor]
            )
            sigmas = {
                other: -residual @ swing_kw[other] / (np.linalg.norm(swing_kw[other]) + 1e-30)
                for other in service.choices
                if other != bus and other in no_load_v
                if abs(no_load_v[other] / no_load_v[bus] - 1) < SAME_VOLTAGE
            }
            if service.choices[0] in sigmas:
                yield np.inf, bus, service.choices[0]
            if max(sigmas.values(), default=0) > MIXED_UP_SIGMAS:
                yield max((float(strength), bus, other) for other, strength in sigmas.items())


def _terminals(fit: Fit, bus: str) -> Nodes:
    """A transformer's low-voltage nodes, by leg."""
    return tuple(sorted(fit.solution.topology.nodes_at[bus], key=fit.solution.network.phase))


class _Cluster:
    """Some transformers and their services, in the terms of ``service_trees``."""

    def __init__(self, fit: Fit, buses: list[str], services: list[_Service]) -> None:
        self._fit, self._buses, self._services = fit, buses, services
        topology = fit.solution.topology
        # By branch: its far nodes, its elements (a bank has several), and a customer that it could feed.
        self._ends = [service.house for service in services] + [_terminals(fit, bus) for bus in buses]
        units = [[service.element] for service in services]
        units += [topology.graph.edges[topology.parent[bus], bus]["elements"] for bus in buses]
        served = services + [services[0]] * len(buses)

        self.elements = [own[0] for own in units]
        self._drops: Complexes = np.array(
            [_drop_per_kva(fit, *branch) for branch in zip(units, self._ends, served, strict=True)]
        )
        self.impedance = np.maximum(self._drops.real, 1e-12)  # per unit for a kW
        branch_of = {node: branch for branch, nodes in enumerate(self._ends) for node in nodes}
        self.present = np.array([branch_of[fit.hypothesis.wiring(s.connection).nodes[0]] for s in services])

    def search(self, factors: _Factors) -> Best:
        """From the present trees and, among several transformers, also from the record."""
        prior = self._prior(factors)
        forests = Forests(
            self._voltages(), prior, self.present, self.impedance * factors.stepped[self.elements]
        )
        as_recorded = len(self._services) + prior.against_transformer.argmin(axis=1)
        return forests.best([self.present, as_recorded] if len(self._buses) > 1 else [self.present])

    def rewire(self, proposal: Hypothesis, best: Best) -> None:
        for service, parent in zip(self._services, best.parents, strict=True):
            now = self._fit.hypothesis.wiring(service.connection)
            nodes = tuple(self._ends[parent][leg] for leg in service.legs)
            wiring = Wiring.dated(now.earlier, now.since_ns, nodes) if now.earlier else Wiring(nodes)
            proposal.rewire(service.connection, wiring)

    def _prior(self, factors: _Factors) -> Prior:
        def against(service: _Service, bus: str) -> float:
            """The n-th nearest transformer is n times less likely than the nearest."""
            if bus not in (*service.choices, service.fed_from):
                return TOO_FAR_LOG_ODDS
            rank = (*service.choices, service.fed_from).index(bus)
            return LOG_ODDS["pairing"] + float(np.log(rank)) if rank else 0.0

        elements = self._fit.solution.network.elements
        is_inferred = [elements[service.element].inferred for service in self._services]
        return Prior(
            self.impedance / factors.over_usual[self.elements],
            np.where(is_inferred, INFERRED_LOG_ODDS, RECORDED_LOG_ODDS),
            np.array([[against(service, bus) for bus in self._buses] for service in self._services]),
        )

    def _voltages(self) -> Voltages:
        fit, count = self._fit, len(self._services)
        customers = [service.customer for service in self._services]
        kva, sensors = fit.solution.kva[:, customers], fit.solution.voltage_sensor[customers]
        loads = [
            kva.real + kva.imag * self._drops[branches].imag.sum() / self.impedance[branches].sum()
            for branches in (slice(count), slice(count, None))
        ]
        primaries = [primary_nodes(fit.solution.network, element) for element in self.elements[count:]]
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
            fit.weights.root_weight,
            fit.posterior.weighted_after[:, sensors],
            fit.weights.precision.between(columns, columns)[np.ix_(at, at)],
        )


def _drop_per_kva(fit: Fit, units: list[int], end: Nodes, service: _Service) -> complex:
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
