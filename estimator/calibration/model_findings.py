"""The changes to the network that a search made, and what it could not tell, in words."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logsumexp, ndtr

from estimator.calibration.findings import SURE, Finding
from estimator.calibration.parameters import IMPEDANCES
from estimator.calibration.search import Search
from estimator.network.edits import Connection, service_buses
from estimator.network.topology import Topology

NOTABLE_FACTOR = 1.5
"""An impedance that is surely off by more than this is worth a visit."""

OPEN_QUESTION = 0.1
"""A connection is left open if another has this probability."""


def model_findings(search: Search) -> list[Finding]:
    return [*_moves(search), *_taps(search), *_impedances(search)]


def _chance_elsewhere(search: Search) -> dict[int, float]:
    odds = {connection: [log_odds] for connection, log_odds in search.swap_odds.items()}
    for move, log_odds in search.log_odds.items():
        if move.choice != search.moves.choice[move.connection]:
            odds.setdefault(move.connection, []).append(log_odds)
    return {connection: float(expit(logsumexp(own))) for connection, own in odds.items()}


def _name(topology: Topology, connection: Connection) -> str:
    network = topology.network
    if connection.element is not None:
        return network.elements[connection.element].name
    return network.customer_names[connection.customer or 0]


def _moves(search: Search) -> Iterator[Finding]:
    believed, elsewhere = search.believed.topology, _chance_elsewhere(search)
    network, secondaries = believed.network, service_buses(believed)
    for index in np.flatnonzero(search.moves.choice).tolist():
        connection = search.moves.connections[index]
        old, new = connection.choices[0][0], connection.choices[search.moves.choice[index]][0]
        name, sure = _name(believed, connection), min(1 - elsewhere.get(index, 0.0), SURE)
        if connection.kind == "pairing":
            was, now = (network.elements[_feeding(believed, secondaries, node)].name for node in (old, new))
            bus = connection.below or network.bus(old)
            yield Finding(
                name,
                "pairing",
                was,
                now,
                bus,
                f"it hangs on {now}",
                f"Trace the service drop to {now}.",
                sure,
            )
            continue
        phases = network.phase(old), network.phase(new)
        check = f"Check the phase of {name} at bus {network.bus(old)}."
        for element, bus in _moved_with(believed, connection).items():
            yield Finding(
                element, "phase", *phases, bus, f"it is on phase {phases[1]}, not {phases[0]}", check, sure
            )


def _feeding(topology: Topology, secondaries: dict[str, int], node: int) -> int:
    bus = topology.bus_of[node]
    while bus not in secondaries:
        bus = topology.parent[bus]
    return secondaries[bus]


def _moved_with(topology: Topology, connection: Connection) -> dict[str, str]:
    """Each service transformer that moves, and each customer that moves without one; with its bus."""
    network, below, moved = topology.network, connection.below, {}
    places = topology.numbers_of(topology.customer_bus)
    for customer in (
        np.flatnonzero(topology.beyond(below, places)).tolist() if below else [connection.customer or 0]
    ):
        service = topology.service_transformers(customer)
        ends = topology.buses(service[0]) if service else []
        if below and topology.beyond(below, topology.numbers_of(ends)).any():
            moved[network.elements[service[0]].name] = max(ends, key=topology.preorder.__getitem__)
        else:
            moved[network.customer_names[customer]] = topology.customer_bus[customer]
    return moved or {_name(topology, connection): below or ""}


def _taps(search: Search) -> Iterator[Finding]:
    parameters, topology = search.parameters, search.believed.topology
    for index in np.flatnonzero(parameters.among("tap") & (parameters.value != 0)):
        element, factor = int(parameters.target[index]), float(np.exp(parameters.value[index]))
        yield Finding(
            topology.network.elements[element].name,
            "tap",
            1.0,
            factor,
            topology.buses(element)[1],
            f"its tap is {100 * (factor - 1):+.3g}% from the model's",
            "Read the tap switch and the nameplate.",
            min(float(expit(search.evidence[index])), SURE),
        )


def _impedances(search: Search) -> Iterator[Finding]:
    parameters, topology, groups = (
        search.parameters,
        search.believed.topology,
        (*IMPEDANCES, "gross impedance"),
    )
    logs = parameters.by_target(len(topology.network.elements), *groups)
    free, own = search.posterior.free, parameters.among(*groups)[search.posterior.free]
    for element in np.flatnonzero(logs).tolist():
        std = float(
            np.linalg.norm(search.posterior.root[:, own & (parameters.target[free] == element)].sum(axis=1))
        )
        name, factor = topology.network.elements[element].name, float(np.exp(logs[element]))
        check = (
            "Check its length and conductor, and look for a bad joint."
            if name.startswith("line")
            else "Check its rating and nameplate impedance."
        )
        notable = abs(logs[element]) - 2 * std > np.log(NOTABLE_FACTOR)
        yield Finding(
            name,
            "impedance",
            1.0,
            factor,
            topology.buses(element)[-1],
            f"its impedance is {factor:.2f} times the model's",
            check * bool(notable),
            min(float(ndtr(abs(logs[element]) / (std + 1e-30))), SURE),
            factor * std,
        )


def open_questions(search: Search) -> list[str]:
    """What the data cannot tell."""
    moves, solution, parameters = search.moves, search.solution, search.parameters
    seen = moves.voltage_sensors(solution, customers := moves.customers(solution)).any(axis=1)
    kinds = np.array([connection.kind for connection in moves.connections], dtype=str)
    unseen = ~seen & customers.any(axis=1) & (moves.choice == 0)
    counts = {
        "phases": int((unseen & (kinds == "phase")).sum()),
        "pairings": int((unseen & (kinds == "pairing")).sum()),
        "taps": len(parameters.unseen_taps),
    }
    words = []
    if any(counts.values()):
        listed = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
        words.append(
            f"No voltage meter lies beyond them, so these stay as in the model, unconfirmed: {listed}."
        )
    close = [
        _name(search.believed.topology, moves.connections[k])
        for k, p in _chance_elsewhere(search).items()
        if p > OPEN_QUESTION
    ]
    if close:
        words.append(
            "Another connection fits nearly as well for "
            f"{', '.join(close[:8])}{', and more' * (len(close) > 8)}."
        )
    free, posterior = search.posterior.free, search.posterior
    vague = parameters.among(*IMPEDANCES)[free] & (posterior.variance > 0.5 * parameters.std[free] ** 2)
    if vague.any():
        words.append(
            f"{vague.sum()} impedances cannot be told from those in series with them, or drop too little "
            "voltage. "
            "They stay near the model's values, and their doubt is in the intervals."
        )
    return words
