"""The few configurations that are plausible after the present one, and their prior odds."""

from collections.abc import Iterator
from itertools import combinations, pairwise

import networkx as nx
import numpy as np

from estimator.arrays import Bools, Floats
from estimator.network.switched import NORMAL, Configuration, can_switch
from estimator.switching.configured import Configured

CHANGE = -9.2
"""The log odds of a given device's operating at a step: about once a year."""

NO_DEVICE, SECOND_SWITCH, PARALLEL, RETURN, AGAINST_A_REPORT = -2.0, -1.0, -2.0, -3.0, -3.0
"""Added for a line with no switch or fuse, for the opening that ends a parallel, and for a parallel that
lasts; the log odds of going back towards the normal state; and what is added for each report that this
contradicts."""

MOST_TRANSFERS = 120


def log_prior(now: Configured, other: Configuration, reported: Floats) -> float:
    """Of going to another configuration. ``reported`` is each element's last reported state, or NaN."""
    elements, new = now.normal.network.elements, other - now.configuration
    ends_a_parallel = (
        now.is_meshed and len(new) == 1 and other > now.configuration and elements[min(new)].closed
    )
    prior = RETURN if not new or ends_a_parallel else CHANGE + (len(new) - 1) * SECOND_SWITCH
    prior += NO_DEVICE * sum(not elements[line].device for line in new)
    prior += PARALLEL * (bool(new) and not any(elements[line].closed for line in new))
    for line in (other ^ now.configuration) & set(np.flatnonzero(~np.isnan(reported)).tolist()):
        agrees = (elements[line].closed != (line in other)) == bool(reported[line])
        prior += -AGAINST_A_REPORT if agrees else AGAINST_A_REPORT
    return prior


def returns(now: Configured) -> Iterator[Configuration]:
    """One line, two or all go back."""
    lines = sorted(now.configuration)
    yield from (now.configuration - set(back) for count in (1, 2) for back in combinations(lines, count))
    yield NORMAL


def outages(
    now: Configured, alive: Bools, just_silent: Bools, idle_lines: list[int]
) -> Iterator[tuple[Configuration, Bools]]:
    """Each section with no meter alive, that holds one just gone silent or a flow meter at zero; and its
    customers."""
    topology, seen = now.topology, dict[bytes, int]()
    places = topology.numbers_of(topology.customer_bus)
    starts = [topology.customer_bus[k] for k in np.flatnonzero(just_silent & ~now.dead_customers)]
    starts += [max(topology.buses(line), key=topology.preorder.__getitem__) for line in idle_lines]
    tried: set[str] = set()
    for bus in starts:
        while (
            bus in topology.parent
            and bus not in tried
            and not (alive & (section := topology.beyond(bus, places))).any()
        ):
            tried.add(bus)
            lines, bus = topology.graph.edges[topology.parent[bus], bus]["elements"], topology.parent[bus]
            if len(lines) == 1 and _can_open(now, lines[0]):
                _keep_best(now, seen, (section & ~now.dead_customers).tobytes(), lines[0])
    yield from (
        (now.configuration ^ {line}, np.frombuffer(section, dtype=bool)) for section, line in seen.items()
    )


def transfers(now: Configured) -> list[Configuration]:
    """A tie closes, and one line of the loop that it makes may open. Devices come first."""
    elements, found = now.normal.network.elements, []
    for tie, element in enumerate(elements):
        if element.closed == (tie in now.configuration) and can_switch(now.normal.topology, tie):
            found += [(0, {tie}), *((not elements[line].device, {tie, line}) for line in _loop_of(now, tie))]
    return [
        now.configuration ^ lines for _, lines in sorted(found, key=lambda pair: pair[0])[:MOST_TRANSFERS]
    ]


def ends_of_parallels(now: Configured) -> list[Configuration]:
    ties = (line for line in sorted(now.configuration - now.opened) if now.is_meshed)
    return [now.configuration | {line} for tie in ties for line in _loop_of(now, tie)][:MOST_TRANSFERS]


def _loop_of(now: Configured, tie: int) -> list[int]:
    """The lines that could open in the loop that a tie closes."""
    graph, ends, seen = now.topology.graph, now.normal.topology.buses(tie), dict[bytes, int]()
    others = nx.restricted_view(graph, [], [tuple(ends)])
    path = nx.shortest_path(others, *ends) if nx.has_path(others, *ends) else []
    loaded, passed = set(now.topology.customer_bus), 0  # it counts the buses at which load leaves the loop
    for a, b in pairwise(path):
        passed += a in loaded or graph.degree[a] > 2
        if len(lines := graph.edges[a, b]["elements"]) == 1 and _can_open(now, lines[0]):
            _keep_best(now, seen, str(passed).encode(), lines[0])
    return list(seen.values())


def _can_open(now: Configured, line: int) -> bool:
    return can_switch(now.normal.topology, line) and line not in now.opened


def _keep_best(now: Configured, seen: dict[bytes, int], section: bytes, line: int) -> None:
    """No reading tells apart the lines that feed the same customers. A device stands for them, or the
    last."""
    elements = now.network.elements
    if section not in seen or elements[line].device or not elements[seen[section]].device:
        seen[section] = line
