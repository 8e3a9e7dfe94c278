"""The changes to the network, and what the data cannot tell of it, in words."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from estimator.arrays import Ints
from estimator.calibration.findings.finding import MAY_BE_COMMON, SURE, Finding
from estimator.calibration.findings.of_connections import (
    chance_elsewhere,
    connection_findings,
    connection_name,
    service_findings,
)
from estimator.calibration.likelihood.hypothesis import Hypothesis
from estimator.calibration.likelihood.priors import voltages_beyond_taps
from estimator.calibration.likelihood.unknowns import CORES, END, GROSS, IMPEDANCES, Kind, Unknowns
from estimator.calibration.search.gross_errors import TAP_STEPS, voltage_sensors
from estimator.calibration.search.outcome import Outcome
from estimator.calibration.search.reconnections import Reconnections

NOTABLE_FACTOR = 1.5
"""An impedance that is surely off by more than this is worth a visit."""

IMPEDANCE_FLOOR = 0.12
"""Flaws that we do not model may move the log of an impedance by this much, on every day alike."""

OPEN_QUESTION = 0.1
"""A connection is left open if another has this probability."""

OFF_USUAL_STEP_SIGMAS, TAP_OR_GAIN = 2.5, 0.6
"""A lone meter's tap that is so far from the usual step may as well be that meter's gain."""

SETTLED_SHARE = 0.01
"""Reports were right at first if under this share of them is wrong before the first wrong one that lasts."""


def network_findings(outcome: Outcome) -> list[Finding]:
    hypothesis = outcome.hypothesis
    return [
        *connection_findings(outcome, hypothesis, list(hypothesis.rewired)),
        *service_findings(outcome),
        *tap_findings(outcome, hypothesis, np.arange(len(hypothesis.unknowns))),
        *_impedances(outcome),
        *_line_constants(outcome),
        *_cores(outcome),
        *_telemetry(outcome),
    ]


def gross_history(outcome: Outcome, unknowns: Unknowns, own: Ints) -> tuple[float, int | None]:
    """For the gross unknowns of one target: the confidence in their sum at the end, and since when it
    holds."""
    lasting = own[unknowns.holds_at(END)[own]]
    sure = outcome.confirmation.unknowns[int(lasting[np.abs(unknowns.value[lasting]).argmax()])]
    return min(sure, SURE), max(map(unknowns.date_ns, own[unknowns.is_dated[own]]), default=None)


def tap_findings(outcome: Outcome, hypothesis: Hypothesis, among: Ints) -> Iterator[Finding]:
    unknowns, topology = hypothesis.unknowns, outcome.fit.solution.topology
    taps = among[(unknowns.among(Kind.TAP) & (unknowns.value != 0))[among]]
    totals = unknowns.total(len(topology.network.elements), Kind.TAP)
    gain_std = unknowns.std[unknowns.among(Kind.VOLTAGE_GAIN)].max(initial=0)
    for element in np.unique(unknowns.target[taps]).tolist():
        own, change = taps[unknowns.target[taps] == element], float(np.expm1(totals[element]))
        if abs(change) < GROSS[Kind.TAP].least / 2 or not unknowns.holds_at(END)[own].any():
            continue
        sure, since_ns = gross_history(outcome, unknowns, own)
        meters = len(voltage_sensors(outcome.fit, topology.customers_fed_by(element)))
        off_step = abs(change - TAP_STEPS[0] * (round(change / TAP_STEPS[0]) or np.sign(change)))
        if meters == 1 and off_step > OFF_USUAL_STEP_SIGMAS * gain_std + 1e-3:
            sure = min(sure, TAP_OR_GAIN)
        name, cause = (
            topology.network.elements[element].name,
            f"its tap is {100 * change:+.3g}% from the model's",
        )
        check = "Read the tap switch and the nameplate." + " If they are right, test its one meter." * (
            meters == 1
        )
        yield Finding(
            name, "tap", 1.0, 1 + change, topology.far_bus(element), cause, check, sure, since_ns=since_ns
        )


def _impedances(outcome: Outcome) -> Iterator[Finding]:
    """The confidence is that of the change's sign on the held-out days."""
    unknowns, topology, held_out = (
        outcome.hypothesis.unknowns,
        outcome.fit.solution.topology,
        outcome.confirmation,
    )
    count, own_kinds = len(topology.network.elements), unknowns.among(*IMPEDANCES, Kind.GROSS_IMPEDANCE)
    logs = np.log(outcome.hypothesis.impedances.factors(unknowns, END).impedance)
    sums = (
        np.bincount(unknowns.target[own_kinds], part[own_kinds], count)
        for part in (held_out.mean, held_out.std**2)
    )
    again, again_variance = sums
    sure = ndtr(np.sign(logs) * again / np.sqrt(again_variance + IMPEDANCE_FLOOR**2))
    is_blurred = outcome.misfit.is_general or outcome.fit.noise.has_spot_voltages
    is_inferred = np.array([element.inferred for element in topology.network.elements])
    sure = np.minimum(sure, np.where(is_blurred | is_inferred, MAY_BE_COMMON, SURE))
    std = np.zeros(count)
    for zone in outcome.fit.posterior.zones:
        for element in np.unique(unknowns.target[zone.free[own_kinds[zone.free]]]):
            own = own_kinds[zone.free] & (unknowns.target[zone.free] == element)
            std[element] = np.linalg.norm(zone.root[:, own].sum(axis=1))
    for element in np.flatnonzero(logs).tolist():
        branch, factor = topology.network.elements[element], float(np.exp(logs[element]))
        is_notable = abs(logs[element]) - 2 * std[element] > np.log(NOTABLE_FACTOR) and not branch.inferred
        check = (
            "Check its length and conductor, and look for a bad joint."
            if branch.kind == "line"
            else "Check its rating and nameplate impedance."
        )
        cause = (
            f"its impedance is {factor:.2f} times "
            f"{'a typical one' if branch.inferred else 'the recorded one'}"
        )
        check *= bool(is_notable and sure[element] >= MAY_BE_COMMON and not outcome.misfit.is_unexplained)
        yield Finding(
            branch.name,
            "impedance",
            1.0,
            factor,
            topology.far_bus(element),
            cause,
            check,
            sure[element],
            factor * std[element],
        )


def _line_constants(outcome: Outcome) -> Iterator[Finding]:
    unknowns, root = outcome.hypothesis.unknowns, outcome.fit.solution.topology.root
    for index in np.flatnonzero(
        unknowns.among(Kind.REACTANCE, Kind.NEUTRAL) & (unknowns.value != 0)
    ).tolist():
        is_neutral, value = unknowns.kind[index] == Kind.NEUTRAL, unknowns.value[index]
        lines = (
            f"three-phase {'primary' if unknowns.target[index] == Kind.PRIMARY_LINE else 'low-voltage'} lines"
        )
        factor, quantity = (1 + value, "neutral") if is_neutral else (np.exp(value), "reactance")
        what = "neutral's impedance" if is_neutral else "reactance"
        cause = f"against their resistance, their {what} is {factor:.2f} times the recorded one"
        sure = min(outcome.confirmation.unknowns.get(index, SURE), MAY_BE_COMMON)
        yield Finding(lines, "impedance", 1.0, float(factor), root, cause, "", sure, quantity=quantity)


def _cores(outcome: Outcome) -> Iterator[Finding]:
    """Any other constant load that no meter shows looks the same, so these are never sure."""
    unknowns, root = outcome.hypothesis.unknowns, outcome.fit.solution.topology.root
    for index in np.flatnonzero(unknowns.among(*CORES) & (unknowns.value != 0)).tolist():
        quantity = "no-load loss" if unknowns.kind[index] == Kind.NO_LOAD_LOSS else "magnetising current"
        factor, std = float(1 + unknowns.value[index]), float(outcome.confirmation.std[index])
        cause = f"their {quantity} is {factor:.2f} times a typical one"
        sure = min(float(ndtr(abs(factor - 1) / (std + 1e-30))), MAY_BE_COMMON)
        yield Finding(
            "inferred transformers", "impedance", 1.0, factor, root, cause, "", sure, quantity=quantity
        )


def _telemetry(outcome: Outcome) -> Iterator[Finding]:
    fit, network = outcome.fit, outcome.fit.solution.network
    for index in outcome.confirmation.wrong_controls:
        control, steps = network.controls[index], ~fit.sample.unreported[:, index]
        reported, inferred = fit.sample.readings.settings[steps, index], fit.settings[steps, index]
        wrong = np.abs(inferred - reported) > control.step / 2
        # The date is where a clean stretch ends: the sum below rises while almost no report is wrong.
        first = int(np.argmax(np.append(0, np.cumsum(0.2 * wrong.mean() - wrong))[:-1]))
        is_dated = first > len(wrong) / 10 and wrong[:first].mean() < SETTLED_SHARE
        first *= bool(is_dated)
        cause = f"its reported {control.quantity} "
        cause += f"is frozen at {reported[-1]:.6g}, and " * bool(np.ptp(reported[first:]) == 0)
        cause += (
            f"disagrees with the readings at {wrong[first:].mean():.0%} of the steps, so it is inferred "
            "instead"
        )
        yield Finding(
            network.elements[control.element].name,
            "telemetry",
            float(reported[-1]),
            float(inferred[-1]),
            fit.solution.topology.far_bus(control.element),
            cause,
            f"Check the position sensor of its {'tap changer' if control.quantity == 'tap' else 'switch'}, "
            "and its SCADA point.",
            min(outcome.confirmation.wrong_reports[index], SURE),
            quantity=control.quantity,
            since_ns=int(fit.sample.time_ns[steps][first]) if is_dated else None,
        )


def unseen_taps(outcome: Outcome) -> list[int]:
    """The transformers with no voltage meter beyond them, if the network was fitted."""
    beyond = (
        voltages_beyond_taps(outcome.fit.sample, outcome.fit.solution) if outcome.search.fit_network else {}
    )
    return [element for element, meters in beyond.items() if not meters]


def open_questions(outcome: Outcome) -> Iterator[str]:
    """What the data cannot tell."""
    fit, hypothesis, reconnections = outcome.fit, outcome.hypothesis, Reconnections(outcome.fit)
    if not outcome.search.trusts_phases:
        yield (
            "The recorded phases disagree with the readings too often to be trusted, so each was found "
            "afresh."
        )
    unseen = [
        connection.kind
        for index, connection in enumerate(hypothesis.connections)
        if index not in hypothesis.rewired and len(connection.choices) > 1
        if (fed := reconnections.customers(connection)).size and not voltage_sensors(fit, fed).size
    ]
    counts = {
        "phases": unseen.count("phase"),
        "pairings": unseen.count("pairing"),
        "taps": len(unseen_taps(outcome)),
    }
    if listed := ", ".join(f"{count} {name}" for name, count in counts.items() if count):
        yield f"No voltage meter lies beyond them, so these stay as in the model, unconfirmed: {listed}."
    close = [
        connection_name(hypothesis.recorded.topology, connection)
        for index, connection in enumerate(hypothesis.connections)
        if (outcome.search.rivals.get(index) or index in outcome.search.swap_rivals)
        and chance_elsewhere(outcome, index) > OPEN_QUESTION
    ]
    if close:
        yield (
            "Another connection fits nearly as well for "
            f"{', '.join(close[:8])}{', and more' * (len(close) > 8)}."
        )
    unknowns = hypothesis.unknowns
    if vague := (unknowns.among(*IMPEDANCES) & (fit.posterior.variance > 0.5 * unknowns.std**2)).sum():
        yield (
            f"{vague} impedances cannot be told from those in series with them, or drop too little voltage. "
            "They stay near the model's values, and their uncertainty is in the intervals."
        )
