"""The changes of phase and mapping, and where each inferred service hangs, in words."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logsumexp

from estimator.calibration.findings.finding import MAY_BE_COMMON, SURE, Finding
from estimator.calibration.likelihood.hypothesis import Hypothesis
from estimator.calibration.likelihood.sensitivities import Nodes
from estimator.calibration.search.outcome import Outcome
from estimator.network.edits import Connection
from estimator.network.topology import Topology


def chance_elsewhere(outcome: Outcome, connection: int) -> float:
    """The probability that a connection belongs on another phase or transformer than it was given."""
    nodes, search = outcome.hypothesis.wiring(connection).nodes, outcome.search
    odds = [own for wiring, own in search.rivals.get(connection, {}).items() if wiring.nodes != nodes]
    chance = float(expit(logsumexp([*odds, search.swap_rivals.get(connection, -np.inf)])))
    if among_trees := search.secondaries.transformer_probability.get(connection):
        topology = outcome.fit.solution.topology
        return max(chance, 1 - among_trees.get(topology.secondary_above(topology.bus_of[nodes[0]]), 1.0))
    return chance


def connection_name(topology: Topology, connection: Connection) -> str:
    """Users know a service that we inferred by its customer."""
    network = topology.network
    if connection.element is None:
        return network.customers[connection.customer or 0].name
    if (element := network.elements[connection.element]).inferred and element.kind == "line":
        return network.customers[topology.customers_beyond(connection.below or "")[0]].whole_name
    return element.name


def _transformer(topology: Topology, nodes: Nodes) -> str:
    bus = topology.secondary_above(topology.bus_of[nodes[0]])
    return topology.network.elements[topology.graph.edges[topology.parent[bus], bus]["elements"][0]].name


def connection_findings(
    outcome: Outcome, hypothesis: Hypothesis, connections: list[int]
) -> Iterator[Finding]:
    if connections:
        topology = hypothesis.topology()  # this builds the whole network
        for index in connections:
            yield from _of_connection(outcome, hypothesis, topology, index)


def _of_connection(
    outcome: Outcome, hypothesis: Hypothesis, topology: Topology, index: int
) -> Iterator[Finding]:
    """``topology`` is that of the ``hypothesis``."""
    connection, wiring = hypothesis.connections[index], hypothesis.wiring(index)
    recorded = hypothesis.recorded.topology
    network, name, old = recorded.network, connection_name(recorded, connection), connection.choices[0]
    sure = min(1 - chance_elsewhere(outcome, index), SURE)
    if outcome.search.trusts_phases or connection.kind != "phase":
        sure = min(sure, outcome.confirmation.connections[index])
    elif index in outcome.confirmation.connections:  # the best guess stands, since the record is worthless
        sure = min(sure, max(outcome.confirmation.connections[index], 1 / len(connection.choices)))
    since_ns = wiring.since_ns if wiring.earlier else None
    if wiring.nodes == old:  # it was elsewhere at first, and the record is right now
        return
    if connection.kind == "phase":
        was, now = network.phase(old[0]), network.phase(wiring.nodes[0])
        cause = f"it is on phase {now}, not {was}"
        check = f"Check the phase of {name} at bus {network.bus(old[0])}."
        for element, bus in _moved_with(recorded, connection).items():
            yield Finding(element, "phase", was, now, bus, cause, check, sure, since_ns=since_ns)
        return
    bus, before = connection.below or network.bus(old[0]), _transformer(recorded, old)
    if (after := _transformer(topology, wiring.nodes)) != before:
        cause, check = f"it hangs on {after}", f"Trace the service drop to {after}."
        yield Finding(name, "pairing", before, after, bus, cause, check, sure, since_ns=since_ns)
    if hypothesis.is_shared(index):
        anchor, cause = _hangs_on(topology, topology.bus_of[wiring.nodes[0]])
        sure = min(sure, outcome.search.secondaries.parent_probability.get(index, SURE))
        check = (
            ""
            if hypothesis.is_inferred_service(index)
            else f"Trace the service drop to the house of {anchor}."
        )
        yield Finding(name, "secondary", before, anchor, bus, cause, check, sure)


def _hangs_on(topology: Topology, bus: str) -> tuple[str, str]:
    """For a service on a house or a pole: the nearest customer or transformer upstream, and that in words."""
    above = bus
    while not (topology.is_transformer_secondary(above) or len(_customers_at(topology, above))):
        above = topology.parent[above]
    if topology.is_transformer_secondary(above):
        anchor = _transformer(topology, tuple(topology.nodes_at[above]))
    else:
        anchor = topology.network.customers[_customers_at(topology, above)[0]].name
    if above == bus:
        return anchor, f"its service hangs on that of {anchor}"
    return anchor, f"its service shares the pole {bus}, which is fed from {anchor}"


def _customers_at(topology: Topology, bus: str) -> list[int]:
    return [k for k in topology.customers_beyond(bus).tolist() if topology.customer_bus[k] == bus]


def service_findings(outcome: Outcome) -> Iterator[Finding]:
    """The inferred services that hang straight on their transformer."""
    hypothesis, topology = outcome.hypothesis, outcome.fit.solution.topology
    for index, connection in enumerate(hypothesis.connections):
        if hypothesis.is_inferred_service(index) and not hypothesis.is_shared(index):
            name = connection_name(hypothesis.recorded.topology, connection)
            fed_by = _transformer(topology, hypothesis.wiring(index).nodes)
            cause, recorded = f"its service hangs on {fed_by}", _transformer(topology, connection.choices[0])
            sure = min(outcome.search.secondaries.parent_probability.get(index, SURE), MAY_BE_COMMON)
            yield Finding(name, "secondary", recorded, fed_by, connection.below or "", cause, "", sure)


def _moved_with(topology: Topology, connection: Connection) -> dict[str, str]:
    """Each service transformer that moves, and each customer that moves without one; with its bus."""
    network, below, moved = topology.network, connection.below, {}
    for customer in topology.customers_beyond(below).tolist() if below else [connection.customer or 0]:
        service = topology.service_transformers(customer)
        if (
            below
            and service
            and topology.beyond(below, topology.numbers_of(topology.buses(service[0]))).any()
        ):
            moved[network.elements[service[0]].name] = topology.far_bus(service[0])
        else:
            moved[network.customer_names[customer]] = topology.customer_bus[customer]
    return moved or {connection_name(topology, connection): below or ""}
