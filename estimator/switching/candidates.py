"""The few configurations that are plausible after the present one, and their prior odds."""

from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import TypeVar

import networkx as nx
import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.network.switched import NORMAL, Configuration, can_switch
from estimator.switching.configured import Configured

CHANGE = -9.2
"""The log odds of a given device's operating at a step: about once a year."""

NO_DEVICE, SECOND_SWITCH, PARALLEL, RETURN, AGAINST_A_REPORT = -2.0, -1.0, -2.0, -3.0, -3.0
"""Terms of the log prior. ``NO_DEVICE`` is added for a line that has no switch or fuse, ``SECOND_SWITCH`` for
each further line that operates in the same step, and ``PARALLEL`` for a tie that closes while no line opens.
``RETURN`` takes the place of ``CHANGE`` for a move towards the normal state. ``AGAINST_A_REPORT`` is added
for each reported switch state that the change contradicts."""

MOST_TRANSFERS = 120

Section = TypeVar("Section")


def log_prior(now: Configured, other: Configuration, reported: Floats) -> float:
    """The log prior odds of a change to ``other``. ``reported`` is each element's last reported state, or
    NaN."""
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
    """The configurations in which one line, two lines or all lines have returned to their normal state."""
    lines = sorted(now.configuration)
    yield from (now.configuration - set(back) for count in (1, 2) for back in combinations(lines, count))
    yield NORMAL


def outages(
    now: Configured, alive: Bools, just_silent: Bools, idle_lines: list[int]
) -> list[tuple[Configuration, Ints]]:
    """The possible outages, each with the customers that it would cut off.

    A section can be out if none of its meters reports, and it holds a meter that has just fallen silent or a
    flow meter that reads zero.
    """
    topology, seen = now.topology, dict[range, int]()
    starts = [topology.customer_bus[k] for k in np.flatnonzero(just_silent & ~now.dead_customers)]
    starts += [max(topology.buses(line), key=topology.preorder.__getitem__) for line in idle_lines]
    # In this order, the customers of any section are one range.
    supplied = np.flatnonzero(~now.dead_customers)
    supplied = supplied[np.argsort(topology.customer_places[supplied], kind="stable")]
    places, reporting = topology.customer_places[supplied], np.sort(topology.customer_places[alive])
    tried: set[str] = set()
    for bus in starts:
        while bus in topology.parent and bus not in tried:
            tried.add(bus)
            below = topology.span_of(bus)
            if np.ptp(np.searchsorted(reporting, below)):
                break
            lines, bus = topology.graph.edges[topology.parent[bus], bus]["elements"], topology.parent[bus]
            if len(lines) == 1 and _can_open(now, lines[0]):
                _keep_best(now, seen, range(*np.searchsorted(places, below)), lines[0])
    return [
        (now.configuration ^ {line}, supplied[section.start : section.stop]) for section, line in seen.items()
    ]


def transfers(now: Configured) -> list[Configuration]:
    """The possible transfers: a tie closes, and one line of the resulting loop may open. Lines with a
    switching device come first."""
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
    graph, ends, seen = now.topology.graph, now.normal.topology.buses(tie), dict[int, int]()
    others = nx.restricted_view(graph, [], [tuple(ends)])
    path = nx.shortest_path(others, *ends) if nx.has_path(others, *ends) else []
    loaded, passed = set(now.topology.customer_bus), 0  # it counts the buses at which load leaves the loop
    for a, b in pairwise(path):
        passed += a in loaded or graph.degree[a] > 2
        if len(lines := graph.edges[a, b]["elements"]) == 1 and _can_open(now, lines[0]):
            _keep_best(now, seen, passed, lines[0])
    return list(seen.values())


def _can_open(now: Configured, line: int) -> bool:
    return can_switch(now.normal.topology, line) and line not in now.opened


def _keep_best(now: Configured, seen: dict[Section, int], section: Section, line: int) -> None:
    """Keep one line for each section, since no reading tells apart lines that feed the same customers. A line
    with a switching device is preferred, and otherwise the last one offered."""
    elements = now.network.elements
    if section not in seen or elements[line].device or not elements[seen[section]].device:
        seen[section] = line
