"""The true events: each spell in which a line is not as the model has it, and whom that affects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimator.arrays import Bools, Floats
from feeders.switching import Supply, Switched
from testbed.scenario.resolve import Experiment

COLUMNS = ["device", "change", "start", "end", "customers", "energy_kwh", "effect", "reported"]
EFFECTS = ("none", "parallel", "transfer", "outage")
"""A spell has the last of these that it has at any step. It has none while both its line's ends are dead."""


def true_events(experiment: Experiment, wanted_kw: Floats) -> pd.DataFrame:
    """Those of the history too. ``wanted_kw`` is what the customers would draw if they all had supply.

    The energy is what the loads went without in an outage, and what they drew in a transfer.
    """
    plan, time, network, rows = experiment.switching, experiment.time, experiment.feeder.network, []
    supply, loads = Supply(network), np.array([customer.kind == "load" for customer in network.customers])
    switched = plan.switched() if plan else []
    for column, line in enumerate(plan.lines if plan else ()):
        assert plan
        away = np.pad(plan.closed[:, column] != plan.normal[column], 1)
        for start, stop in np.flatnonzero(np.diff(away)).reshape(-1, 2):
            effect, affected = _spell(supply, line, switched[start:stop])
            affected &= loads
            rows.append(
                (
                    line,
                    "opened" if plan.normal[column] else "closed",
                    time[start],
                    time[stop] if stop < len(time) else pd.NaT,
                    int(affected.any(axis=0).sum()),
                    float(wanted_kw[start:stop][affected].sum() * experiment.step_h),
                    effect,
                    bool(plan.reports[start, column] == plan.closed[start, column]),
                )
            )
    table = pd.DataFrame(rows, columns=COLUMNS)
    for name in ("start", "end"):
        table[name] = pd.array([row[COLUMNS.index(name)] for row in rows], dtype=time.dtype)
    return table.sort_values("start", kind="stable", ignore_index=True)


def _spell(supply: Supply, line: str, steps: Sequence[Switched]) -> tuple[str, Bools]:
    """The effect, and the (step, customer) that feel it."""
    found = {switched: _effect(supply, line, switched) for switched in set(steps)}
    effect = max((effect for effect, _ in found.values()), key=EFFECTS.index)
    return effect, np.array([found[switched][1] & (found[switched][0] == effect) for switched in steps])


def _effect(supply: Supply, line: str, switched: Switched) -> tuple[str, Bools]:
    """What a line's move does, against the same configuration with that line as the model has it.

    Customers behind several open lines count for the one that borders on the live part.
    """
    network, now = supply.network, supply.dead(switched)
    moved = {name: network.elements[network.element_index[name]] for name in switched}
    unseen = {name for name, element in moved.items() if now.nodes[element.nodes.max(axis=1)].all()}
    if line in unseen:
        return "none", np.zeros_like(now.customers)
    undone = supply.dead(switched - unseen - {line})
    matters = (undone.nodes != now.nodes).any()
    if not moved[line].closed:
        return "transfer" if matters else "parallel", undone.customers & ~now.customers
    if matters:
        return "outage", now.customers & ~undone.customers
    return "transfer", supply.dead(frozenset({line})).customers & ~now.customers
