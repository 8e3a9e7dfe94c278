"""Freeing, dating and giving up the gross unknowns: taps, and large errors of meters and impedances."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from estimator.arrays import Floats, Ints
from estimator.calibration.likelihood.fit import Fit
from estimator.calibration.likelihood.hypothesis import Hypothesis
from estimator.calibration.likelihood.jacobian import Jacobian, joined
from estimator.calibration.likelihood.unknowns import ALWAYS, DATE_LOG_ODDS, GROSS, Kind, Unknowns
from estimator.calibration.search.candidates import Candidate
from estimator.calibration.search.dating import best_date, change_point

TRIED, TRIED_DATED = 30, 6
"""In each zone and round, so many gross errors of each kind are weighed in full."""

DATED = (Kind.TAP, Kind.GROSS_GAIN, Kind.MULTIPLIER)
DATED_SIGMAS, MOST_DATES = 4.0, 2
"""A date is weighed in full if the sizes on its two sides differ by so many deviations."""

GIVEN_UP_AT = -1.0
"""The log odds below which a gross unknown is held at zero again."""

TAP_STEPS = (0.025, 0.02, 0.015, 0.0125, 0.01, 0.00625)
"""The steps that tap changers are built with. The data choose one of them, or none."""

OFF_STEP = -3.0
"""The log odds for a tap that is on no step."""


@dataclass(frozen=True)
class GrossError:
    unknown: int  # the one that holds throughout
    span: tuple[int, int] = ALWAYS

    def make(self, hypothesis: Hypothesis, size: float) -> None:
        unknowns, index = hypothesis.unknowns, self.unknown
        if self.span != ALWAYS:
            unknowns.add(unknowns.kind[index], [unknowns.target[index]], 0.0, self.span)
            index = len(unknowns) - 1
        unknowns.std[index], unknowns.value[index] = GROSS[Kind(unknowns.kind[index])].std, size


def customers_of(fit: Fit, unknown: int) -> Ints:
    """The customers whose own readings a gross unknown bears on."""
    unknowns, solution = fit.hypothesis.unknowns, fit.solution
    kind, target = unknowns.kind[unknown], int(unknowns.target[unknown])
    if kind == Kind.MULTIPLIER:
        return np.array([target])
    if kind == Kind.GROSS_GAIN:
        own = solution.sensors.meters[target].sensors
        return solution.sensors.channel[own[solution.sensors.at_customer[own]]] - 2 * solution.kva.shape[1]
    element = solution.network.controls[target].element if kind == Kind.SETTING else target
    return solution.topology.customers_fed_by(element)


def gross_candidates(fit: Fit, zone: int, kinds: tuple[Kind, ...]) -> tuple[list[Candidate], Jacobian]:
    """The most promising of a zone's gross unknowns, throughout the history and on either side of a date."""
    unknowns, time_ns, own = fit.hypothesis.unknowns, fit.sample.time_ns, fit.jacobians[zone]
    gross = own.unknowns[(unknowns.among(*kinds) & ~unknowns.is_dated)[own.unknowns]]
    kind, jacobian = unknowns.kind[gross], own.of(gross)
    score = jacobian.step_scores(fit.posterior.weighted_after)
    information = jacobian.step_information(fit.weights.precision)

    # The small gain or impedance that is fitted for the same target has already absorbed most of a gross
    # error. Add a variance for that unknown's prior, or the score would miss the error.
    absorbed = np.array([(GROSS[Kind(k)].std / 15) ** 2 * (k != Kind.MULTIPLIER) for k in kind])
    total = score.sum(axis=1) - fit.posterior.unsettled_score(zone, jacobian)
    promise = total**2 * (1 / (information.sum(axis=1) + 1e-30) + absorbed)
    is_held = (unknowns.first_std + unknowns.std == 0)[gross] & (unknowns.value[gross] == 0)
    for row in np.flatnonzero(kind == Kind.GROSS_IMPEDANCE):  # an inferred service has no record to be off
        is_held[row] &= fit.hypothesis.impedances.kind[unknowns.target[gross[row]]] != Kind.INFERRED_SERVICE
    lasting = _best(promise * is_held, kind, TRIED)

    sigmas, step = change_point(score, information)
    dated = unknowns.is_dated & (unknowns.std > 0)
    for index in np.flatnonzero(dated):
        same = dated & (unknowns.kind == unknowns.kind[index]) & (unknowns.target == unknowns.target[index])
        sigmas[(kind == unknowns.kind[index]) & (unknowns.target[gross] == unknowns.target[index])] *= (
            same.sum() < MOST_DATES
        )
    changing = np.repeat(_best(sigmas * (sigmas > DATED_SIGMAS) * np.isin(kind, DATED), kind, TRIED_DATED), 2)
    spans = [
        s for date in time_ns[step[changing[::2]]].tolist() for s in ((date, ALWAYS[1]), (ALWAYS[0], date))
    ]
    holding = np.array([(since <= time_ns) & (time_ns < until) for since, until in spans], dtype=float)

    changes = [*map(GrossError, gross[lasting].tolist()), *map(GrossError, gross[changing].tolist(), spans)]
    rows = joined(jacobian.take(lasting), jacobian.during(changing, holding.reshape(-1, len(time_ns))))
    # A load's errors grow with the load, so the steps that say most of a multiplier are also the noisiest.
    size = score.sum(axis=1, keepdims=True) / (information.sum(axis=1, keepdims=True) + 1e-30)
    scatter = np.maximum(
        ((score - size * information) ** 2).sum(axis=1) / (information.sum(axis=1) + 1e-30), 1
    )
    scatter = np.where(kind == Kind.MULTIPLIER, scatter, 1.0)[np.append(lasting, changing)]
    return [_candidate(fit, *pair) for pair in zip(changes, scatter, strict=True)], rows


def _best(promise: Floats, kind: Ints, count: int) -> Ints:
    order = np.argsort(-promise, kind="stable")[: np.count_nonzero(promise)]
    return np.sort(np.concatenate([order[kind[order] == own][:count] for own in GROSS]))


def _candidate(fit: Fit, change: GrossError, scatter: float) -> Candidate:
    kind = Kind(fit.hypothesis.unknowns.kind[change.unknown])
    prior, customers = GROSS[kind], customers_of(fit, change.unknown)
    has_voltage = kind != Kind.MULTIPLIER or bool(voltage_sensors(fit, customers).size)
    log_prior = -prior.log_odds - DATE_LOG_ODDS * (change.span != ALWAYS)
    return Candidate(
        change, log_prior, customers, change.unknown, has_voltage, prior.std, prior.least, scatter
    )


def voltage_sensors(fit: Fit, customers: Ints) -> Ints:
    """The sensors of those of some customers whose voltage is read."""
    sensors = fit.solution.voltage_sensor[customers]
    return sensors[(sensors >= 0) & fit.sample.is_read[sensors]]


def gross_log_odds(unknowns: Unknowns, which: Ints, mean: Floats, variance: Floats) -> Floats:
    """The log odds for some free gross unknowns, from their posteriors (the Savage-Dickey ratio)."""
    against, least = (
        np.array([(g.log_odds, g.least) for g in map(GROSS.get, unknowns.kind[which]) if g]).reshape(-1, 2).T
    )
    odds = mean**2 / variance / 2 + np.log(np.sqrt(variance) / unknowns.std[which])
    odds -= against + DATE_LOG_ODDS * unknowns.is_dated[which]
    return np.where(np.abs(mean) < 0.8 * least, -np.inf, odds)


def give_up(fit: Fit, zone: int, proposal: Hypothesis) -> bool:
    """Hold at zero again each gross unknown that has lost its evidence, and let the others take its place."""
    unknowns, own = proposal.unknowns, fit.posterior.zones[zone]
    positions = np.flatnonzero(unknowns.among(*GROSS.keys() - {Kind.SETTING})[own.free])
    covariance, before = own.root[:, positions].T @ own.root, len(positions)  # (gross, free)
    while len(positions):
        gross, variance = (
            own.free[positions],
            np.maximum(covariance[np.arange(len(positions)), positions], 1e-30),
        )
        odds = gross_log_odds(unknowns, gross, unknowns.value[gross], variance)
        if odds[worst := int(odds.argmin())] > GIVEN_UP_AT:
            break
        slope = covariance[worst] / variance[worst]
        unknowns.value[own.free] -= slope * unknowns.value[gross[worst]] * (unknowns.std[own.free] > 0)
        unknowns.hold_at_zero(gross[worst])
        covariance = np.delete(covariance - np.outer(covariance[:, positions[worst]], slope), worst, axis=0)
        positions = np.delete(positions, worst)
    return len(positions) < before


def redate_gross(fit: Fit, zone: int, proposal: Hypothesis) -> None:
    """Move each date to the step that fits best, at the unknown's present size."""
    unknowns, own, time_ns = fit.hypothesis.unknowns, fit.jacobians[zone], fit.sample.time_ns
    for index in own.unknowns[(unknowns.is_dated & (unknowns.value != 0))[own.unknowns]]:
        same = (unknowns.kind == unknowns.kind[index]) & (unknowns.target == unknowns.target[index])
        lasting, size, holds = (
            own.of(np.flatnonzero(same)[:1]),
            unknowns.value[index],
            unknowns.holds(index, time_ns),
        )
        score = size * lasting.step_scores(fit.weighted_with_outliers)[0]
        information = size**2 * lasting.step_information_of_one(fit.weights.precision)
        if holds[0] != holds[-1]:
            dates = proposal.unknowns.until_ns if holds[0] else proposal.unknowns.since_ns
            dates[index] = time_ns[best_date(score, information, holds)]


def snap_taps(fit: Fit, proposal: Hypothesis) -> None:
    """Hold each tap at the nearest position, where the taps that were found fit a common step."""
    unknowns = proposal.unknowns
    taps = np.flatnonzero(unknowns.among(Kind.TAP) & (unknowns.std > 0) & (unknowns.until_ns == ALWAYS[1]))
    taps = taps[np.bincount(unknowns.target[taps])[unknowns.target[taps]] == 1]
    std, moved = np.sqrt(fit.posterior.variance[taps]) + 2e-4, np.expm1(unknowns.value[taps])

    def fits(step: float) -> Floats:
        """The log likelihood of each tap's being on a position, over its being anywhere."""
        sigmas = (moved - np.round(moved / step) * step) / std
        return np.asarray(np.log(step / std / np.sqrt(2 * np.pi)) - sigmas**2 / 2)

    step = max(
        TAP_STEPS, key=lambda step: logsumexp([fits(step), np.full(len(taps), OFF_STEP)], axis=0).sum()
    )
    on_step = (fits(step) > OFF_STEP) & (np.round(moved / step) != 0)
    unknowns.value[taps[on_step]] = np.log1p(np.round(moved / step) * step)[on_step]
    unknowns.std[taps[on_step]] = 0.0
