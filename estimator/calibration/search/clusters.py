"""The services whose place may change, and the neighbouring transformers that are searched together.

Where the services are inferred, no record says how much of a drop is the transformer's and how much that of a
shared service. A wrong mapping and a wrong tree then hide each other. So transformers whose customers may be
mixed up form one *cluster*. Most transformers are a cluster alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from networkx.utils import UnionFind

from estimator.calibration.likelihood.fit import Fit
from estimator.calibration.likelihood.sensitivities import Nodes
from estimator.calibration.likelihood.unknowns import END
from estimator.statistics import mean_of

MOST_SERVICES, MOST_IN_CLUSTER = 24, 20
"""A transformer with more services than this is left as it is; and a cluster grows to no more than this."""

MIXED_UP_SIGMAS = 3.0
"""A customer may be on another transformer if its residual follows that one's load by so many deviations."""

SAME_VOLTAGE = 0.01
"""A meter fits a transformer's phase and tap if their no-load voltages differ by less than this share."""


@dataclass(frozen=True)
class Service:
    connection: int
    element: int
    customer: int
    legs: tuple[int, ...]  # for each of its conductors, which of the transformer's terminals feeds it
    house: Nodes  # its far end, by leg
    choices: tuple[str, ...]  # the low-voltage buses that could feed it: the recorded one, then the nearest
    fed_from: str  # the one that does so in the present hypothesis
    no_load_v: complex  # that transformer's, times what the meter reads more than the model has

    def fits(self, no_load_v: complex) -> bool:
        """Whether its meter has the phase and the level of a transformer with this no-load voltage."""
        return abs(no_load_v / self.no_load_v - 1) < SAME_VOLTAGE


@dataclass(frozen=True)
class Cluster:
    buses: list[str]  # the low-voltage bus of each transformer
    services: list[Service]


def clusters(fit: Fit) -> Iterator[Cluster]:
    """Those whose services could hang in more than one way. The strongest hints are followed first."""
    services: dict[str, list[Service]] = {}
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
            yield Cluster(buses, own)


def _services(fit: Fit) -> Iterator[Service]:
    """The services to one customer that the record hangs straight on a transformer."""
    recorded, topology = fit.hypothesis.recorded.topology, fit.solution.topology
    network = recorded.network
    # By sensor. A level that the model lacks may be in a meter's gain already, or still in its residuals.
    excess = np.exp(fit.hypothesis.log_gain(np.array([END]))[0]) * (1 + mean_of(fit.residual))
    for index, connection in enumerate(fit.hypothesis.connections):
        if connection.kind != "pairing" or connection.element is None or not connection.below:
            continue
        hanging, ends = connection.choices[0], network.elements[connection.element].nodes
        customers, bus = recorded.customers_beyond(connection.below), recorded.bus_of[hanging[0]]
        near, far = ends if hanging[0] in ends[0] else ends[::-1]
        is_whole = sorted(near.tolist()) == sorted(hanging) == sorted(recorded.nodes_at[bus])
        if is_whole and len(customers) == 1 and recorded.is_transformer_secondary(bus):
            by_leg, fed_from = sorted(hanging, key=network.phase), topology.secondary_above(connection.below)
            yield Service(
                index,
                connection.element,
                int(customers[0]),
                legs=tuple(map(by_leg.index, hanging)),
                house=tuple(int(far[near == node][0]) for node in by_leg),
                choices=tuple(recorded.bus_of[nodes[0]] for nodes in connection.choices),
                fed_from=fed_from,
                no_load_v=no_load_voltage(fit, fed_from) * excess[fit.solution.voltage_sensor[customers[0]]],
            )


def _mix_ups(fit: Fit, services: dict[str, list[Service]]) -> Iterator[tuple[float, str, str]]:
    """Pairs of transformers whose customers may be mixed up, each after the strength of the hint.

    Either the search has moved a customer from one to the other, or a customer's residual follows the
    other's load. A customer is never taken for one of a transformer whose phase or level its meter lacks.
    """
    hypothesis, topology, weight = fit.hypothesis, fit.solution.topology, fit.weights.root_weight
    no_load_v, swing_kw = {}, {}
    for bus, own in services.items():
        are_inferred = all(topology.network.elements[service.element].inferred for service in own)
        is_dated = any(hypothesis.wiring(service.connection).earlier for service in own)
        if are_inferred and not is_dated and len(own) == topology.customers_below[bus]:
            no_load_v[bus] = no_load_voltage(fit, bus)
            load_kw = fit.solution.kva[:, topology.customers_beyond(bus)].real.sum(axis=1)
            swing_kw[bus] = (load_kw - np.average(load_kw, weights=weight**2)) * weight
    weighted_std = np.sqrt(fit.weights.precision.diagonal)
    for bus in no_load_v:
        for service in services[bus]:
            sensor = fit.solution.voltage_sensor[service.customer]
            residual = fit.posterior.weighted_after[:, sensor] / weighted_std[sensor]
            sigmas = {
                other: -residual @ swing_kw[other] / (np.linalg.norm(swing_kw[other]) + 1e-30)
                for other in service.choices
                if other != bus and other in no_load_v and service.fits(no_load_v[other])
            }
            if service.choices[0] in sigmas:
                yield np.inf, bus, service.choices[0]
            if max(sigmas.values(), default=0) > MIXED_UP_SIGMAS:
                yield max((float(strength), bus, other) for other, strength in sigmas.items())


def terminals(fit: Fit, bus: str) -> Nodes:
    """A transformer's low-voltage nodes, by leg."""
    return tuple(sorted(fit.solution.topology.nodes_at[bus], key=fit.solution.network.phase))


def no_load_voltage(fit: Fit, bus: str) -> complex:
    """In volts, at the first of a transformer's ``terminals``."""
    return complex(fit.solution.topology.power_flow.no_load_v[terminals(fit, bus)[0]])
