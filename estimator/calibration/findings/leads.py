"""What the search found and the held-out days did not confirm. A lead is listed, and not applied."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from estimator.calibration.findings.finding import Finding
from estimator.calibration.findings.of_connections import connection_findings
from estimator.calibration.findings.of_network import tap_findings
from estimator.calibration.likelihood.unknowns import END, Kind
from estimator.calibration.search.confirmation import CONFIRMED
from estimator.calibration.search.outcome import Outcome


def leads(outcome: Outcome) -> list[Finding]:
    searched, confirmation = outcome.searched, outcome.confirmation
    connections = [index for index in searched.rewired if index not in outcome.hypothesis.rewired]
    unconfirmed = np.array([k for k, p in confirmation.unknowns.items() if p < CONFIRMED], dtype=np.int64)
    found = [
        *connection_findings(outcome, searched, connections),
        *tap_findings(outcome, searched, unconfirmed),
        *(finding for index in unconfirmed.tolist() for finding in _gross_lead(outcome, index)),
    ]
    return [replace(finding, check="") for finding in found]


def _gross_lead(outcome: Outcome, index: int) -> Iterator[Finding]:
    unknowns, recorded = outcome.searched.unknowns, outcome.searched.recorded
    kind, target, value = unknowns.kind[index], int(unknowns.target[index]), float(unknowns.value[index])
    if not unknowns.holds_at(END)[index] or (outcome.misfit.is_unexplained and kind != Kind.GROSS_IMPEDANCE):
        return  # no single meter is blamed for a misfit that they all share
    if kind == Kind.GROSS_IMPEDANCE:
        name, bus = recorded.network.elements[target].name, recorded.topology.far_bus(target)
        label, factor, words = (
            "impedance",
            float(np.exp(value)),
            "its impedance may be {:.2f} times the recorded one",
        )
    elif kind == Kind.GROSS_GAIN:
        meter = recorded.sensors.meters[target]
        name, bus = meter.place, recorded.sensors.buses[meter.sensors[0]]
        label, factor, words = (
            "gain",
            float(np.exp(value)),
            f"its {meter.family} may read {{:.3f}} times the true value",
        )
    elif kind == Kind.MULTIPLIER:
        name, bus = recorded.network.customer_names[target], recorded.topology.customer_bus[target]
        label, factor, words = "gain", 1 / (1 + value), "its power may read {:.2f} times the true value"
    else:
        return
    since_ns = unknowns.date_ns(index) if unknowns.is_dated[index] else None
    yield Finding(
        name,
        label,
        1.0,
        factor,
        bus,
        words.format(factor),
        "",
        outcome.confirmation.unknowns[index],
        since_ns=since_ns,
    )
