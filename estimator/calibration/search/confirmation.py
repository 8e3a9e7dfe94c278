"""Confirming each finding on the days that the search did not see.

The search's odds hold only if its model of the errors does, and real data always has one more flaw. So the
held-out days are fitted afresh, with every finding in place. For each finding they then estimate the share β
of it that should be taken back: 0 if it is right, and 1 if the record was right. The standard error of β is
the largest of three: the likelihood's, and those from the scatter of the scores between days and between
longer parts of the history (sandwich estimates). The confidence is the probability of β = 0, against β = 1
and against something else altogether.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from estimator.arrays import Bools, Floats, Ints
from estimator.calibration.likelihood.fit import Fit
from estimator.calibration.likelihood.hypothesis import Hypothesis, Wiring
from estimator.calibration.likelihood.jacobian import Jacobian, joined
from estimator.calibration.likelihood.sample import Sample
from estimator.calibration.likelihood.unknowns import GROSS, IMPEDANCES, LINE_FACTORS, Kind
from estimator.calibration.search.candidates import Evidence
from estimator.calibration.search.gross_errors import customers_of, voltage_sensors
from estimator.calibration.search.misfit import Misfit
from estimator.calibration.search.reconnections import Reconnection, Reconnections
from estimator.measurements.calendar import HOUR_NS

HELD_OUT_EVERY = 3
"""One day in so many is held out. They are spread over the history, so that a late change is confirmed
too."""

CONFIRMED = 0.7
"""A finding is applied if the held-out days give it this probability."""

LINEARISATION_STD, SOMETHING_ELSE = 0.08, 0.01
"""The least standard error of β; and the prior odds that neither the finding nor the record is right."""

UNTESTABLE, PLAIN_SHIFT = 0.5, 0.015
"""The most confidence in a finding that a general misfit could mimic; and a shift of level that it could
not."""

SAME_DATE_NS, LATERAL_CUSTOMERS = 5 * 24 * HOUR_NS, 6
"""Dates that are this near may be those of one change. More customers than this make a lateral."""

PARTS = 5
NOISE_MARGIN = 1.5
"""A meter's variance counts as unexplained beyond this multiple of the usual one."""

KIND_SIGMAS = 3.0
"""A kind of impedance is confirmed if the held-out days' changes agree with the search's so clearly.
Once one kind is, it is enough for another that they agree at all."""

WRONG_SIGMAS, OFTEN_WRONG = 3.5, 0.03
"""A control's reports are wrong if they are so many deviations off at this share of the held-out steps."""


def held_out_steps(sample: Sample) -> Bools:
    """(time,): the last block is left to the search, which can then date a change at the very end."""
    return np.asarray((sample.block.max() - sample.block) % HELD_OUT_EVERY == 1)


@dataclass(frozen=True, eq=False)
class Confirmation:
    """The probability of each of the search's findings."""

    connections: dict[int, float]
    unknowns: dict[int, float]  # the gross ones, and the factors on whole kinds
    kinds: dict[Kind, bool]  # whether the changes of each kind of impedance came out alike
    wrong_reports: dict[int, float]  # by control that the search did not trust
    best_guesses: set[
        int
    ]  # inferred services: with no record to go back to, it is enough that they fit better
    mean: Floats  # (unknown,) as the held-out days alone have it
    std: Floats

    @property
    def wrong_controls(self) -> list[int]:
        return [control for control, probability in self.wrong_reports.items() if probability >= CONFIRMED]

    def retract(self, hypothesis: Hypothesis, keep_phases: bool) -> None:
        """Take back all that is not confirmed. Where the recorded phases are worthless, ``keep_phases``."""
        unknowns = hypothesis.unknowns
        for index, probability in self.connections.items():
            if (
                probability < CONFIRMED
                and index not in self.best_guesses
                and not (keep_phases and hypothesis.connections[index].kind == "phase")
            ):
                del hypothesis.rewired[index]
        unknowns.hold_at_zero(
            np.array([k for k, p in self.unknowns.items() if p < CONFIRMED], dtype=np.int64)
        )
        unknowns.hold_at_zero(unknowns.among(*(kind for kind, agrees in self.kinds.items() if not agrees)))
        trusted = [control for control, p in self.wrong_reports.items() if p < CONFIRMED]
        unknowns.hold_at_zero(np.flatnonzero(unknowns.among(Kind.SETTING))[trusted])


def held_out_fit(search: Fit, sample: Sample) -> Fit:
    """The fit of the held-out steps, in which the gross unknowns stay as the search found them."""
    hypothesis = search.hypothesis.copy()
    hypothesis.unknowns.std[hypothesis.unknowns.among(*GROSS.keys() - {Kind.SETTING})] = 0.0
    return search.on(sample.without(~search.sample.is_read), hypothesis)


def confirm(fit: Fit, is_unexplained: bool) -> Confirmation:
    """``fit`` is the ``held_out_fit``. ``is_unexplained`` says that the search ended with a general
    misfit."""
    hypothesis, unknowns, posterior = fit.hypothesis, fit.hypothesis.unknowns, fit.posterior
    reconnections, misfit = Reconnections(fit), Misfit.of(fit)
    of_connections, of_unknowns = dict[int, float](), dict[int, float]()
    best_guesses = set[int]()
    is_gross = unknowns.among(*GROSS.keys() - {Kind.SETTING}) & (unknowns.value != 0)
    for zone, own in enumerate(fit.jacobians):
        gross = own.unknowns[is_gross[own.unknowns]]
        undone = own.of(gross).combined(sparse.diags_array(-unknowns.value[gross], shape=(len(gross),) * 2))
        explained = _share_explained(fit, misfit, gross, undone)
        moved = [index for index in hypothesis.rewired if reconnections.zone_of[index] == zone]
        if moved:
            back = [Reconnection(index, Wiring(hypothesis.connections[index].choices[0])) for index in moved]
            undone = joined(undone, reconnections.jacobian(zone, back))
        if len(undone):
            share, std = _share_to_take_back(fit, zone, undone)
            share[: len(gross)] = np.maximum(
                share[: len(gross)], 0
            )  # a larger error confirms it all the more
            probability = _probability(share, std, len(np.unique(fit.sample.block)))
            probability[: len(gross)] = np.minimum(
                probability[: len(gross)], np.where(explained > 0.5, 1, explained)
            )
            if is_unexplained or misfit.is_unexplained:
                probability = np.minimum(
                    probability, np.where(_could_be_common(hypothesis, gross, moved), UNTESTABLE, 1)
                )
            is_echo = np.append(_could_echo_a_phase_change(hypothesis, gross), np.zeros(len(moved), bool))
            probability = np.minimum(probability, np.where(is_echo, UNTESTABLE, 1))
            of_unknowns |= zip(gross.tolist(), probability.tolist(), strict=False)
            best_guesses |= {
                k
                for k, own in zip(moved, share[len(gross) :], strict=True)
                if own < 0.5 and hypothesis.is_shared(k) and hypothesis.is_inferred_service(k)
            }
            of_connections |= zip(moved, probability[len(gross) :].tolist(), strict=True)

    mean, std = unknowns.value + posterior.change, np.sqrt(posterior.variance)
    for index in np.flatnonzero(
        unknowns.among(*LINE_FACTORS) & posterior.is_free & (unknowns.target != Kind.INFERRED_SERVICE)
    ):
        std[index] = np.sqrt(posterior.covariance_times(1.0 * (np.arange(len(unknowns)) == index))[index])
        of_unknowns[int(index)] = float(
            stats.norm.cdf(mean[index] * np.sign(unknowns.value[index]) / std[index])
        )
    sigmas = {}
    for kind in set(IMPEDANCES) - {Kind.INFERRED_SERVICE}:
        if (members := unknowns.among(kind) & posterior.is_free).any():
            found = unknowns.value[members] / (std[members] * unknowns.std[members])
            sigmas[kind] = found @ (mean / (std + 1e-30))[members] / (np.linalg.norm(found) + 1e-30)
    needed = 0.0 if max(sigmas.values(), default=0) > KIND_SIGMAS else KIND_SIGMAS
    kinds = {kind: bool(own > needed) for kind, own in sigmas.items()}
    return Confirmation(of_connections, of_unknowns, kinds, _wrong_reports(fit), best_guesses, mean, std)


def _could_be_common(hypothesis: Hypothesis, gross: Ints, moved: list[int]) -> Bools:
    """For some gross unknowns, then some connections: whether a flaw of the whole feeder could pass for it.

    That is so for whatever follows one customer's load, and for a small shift of a level. It is not so for
    another phase or transformer, whose effect has a known size.
    """
    unknowns = hypothesis.unknowns
    is_plain_shift = unknowns.among(Kind.TAP, Kind.GROSS_GAIN)[gross] & (
        np.abs(unknowns.value[gross]) > PLAIN_SHIFT
    )
    shared = [hypothesis.is_shared(k) for k in moved]
    return np.append(~is_plain_shift, np.array(shared, dtype=bool))


def _could_echo_a_phase_change(hypothesis: Hypothesis, gross: Ints) -> Bools:
    """(gross unknown,): the multipliers that change at about the date on which a lateral changed its phase.

    The Jacobian has that lateral's meters on their last phase throughout. What it misses before the date is
    the same on every day, so the held-out days cannot tell it from a multiplier.
    """
    unknowns = hypothesis.unknowns
    dates_ns = [
        wiring.since_ns
        for index, wiring in hypothesis.rewired.items()
        if wiring.earlier and hypothesis.connections[index].kind == "phase" and _is_lateral(hypothesis, index)
    ]
    is_near = [any(abs(unknowns.date_ns(k) - date) < SAME_DATE_NS for date in dates_ns) for k in gross]
    return np.asarray(np.array(is_near, bool) & (unknowns.among(Kind.MULTIPLIER) & unknowns.is_dated)[gross])


def _is_lateral(hypothesis: Hypothesis, index: int) -> bool:
    return len(hypothesis.connections[index].customers(hypothesis.recorded.topology)) > LATERAL_CUSTOMERS


def _share_to_take_back(fit: Fit, zone: int, undone: Jacobian) -> tuple[Floats, Floats]:
    """(row,): β, and its standard error."""
    evidence, weighted = Evidence.of(fit, zone, undone), fit.posterior.weighted_after
    information = np.maximum(np.diag(evidence.information), 1e-12)
    scores = undone.step_scores(weighted) - evidence.absorbed.T @ fit.posterior.zones[
        zone
    ].jacobian.step_scores(weighted)
    days, variance = np.flatnonzero(np.diff(fit.sample.block, prepend=-1)), information
    for starts in (days, days[:: -(-len(days) // PARTS)]):
        if len(starts) > 1:
            sums = np.add.reduceat(scores - scores.mean(axis=1, keepdims=True), starts, axis=1)
            variance = np.maximum(variance, (sums**2).sum(axis=1) * len(starts) / (len(starts) - 1))
    return evidence.score / information, np.sqrt(variance) / information


def _probability(share: Floats, std: Floats, days: int) -> Floats:
    error = stats.t(max(days - 1, 3), scale=np.hypot(std, LINEARISATION_STD))
    right, wrong = error.pdf(share), error.pdf(share - 1)
    other = SOMETHING_ELSE * stats.norm.pdf(share, 0.5, np.hypot(std, 1.0))
    return np.asarray(right / (right + wrong + other + 1e-300))


def _share_explained(fit: Fit, misfit: Misfit, gross: Ints, undone: Jacobian) -> Floats:
    """(gross unknown,): the share that it explains of the misfit at its place.

    A flaw that we do not model can look like a gross error on every day alike, but it then leaves most of
    itself in the residuals of the same meters. A real error leaves nothing.
    """
    unknowns, sensors = fit.hypothesis.unknowns, fit.solution.sensors
    unexplained = np.nan_to_num(np.maximum(1 - NOISE_MARGIN * misfit.usual_excess / misfit.excess, 0))
    explained, left = undone.step_information(fit.weights.precision).mean(axis=1), np.zeros(len(gross))
    for row, index in enumerate(gross):
        if unknowns.kind[index] == Kind.GROSS_GAIN:
            left[row] = unexplained[sensors.meters[unknowns.target[index]].sensors].sum()
        else:
            own = voltage_sensors(fit, customers_of(fit, index))
            left[row] = unexplained[own if len(own) else sensors.on_branch].sum()
    return np.asarray(explained / (explained + left + 1e-30))


def _wrong_reports(fit: Fit) -> dict[int, float]:
    unknowns, reported = fit.hypothesis.unknowns, ~fit.sample.unreported
    distrusted = ((unknowns.std > 0) & (unknowns.first_std == 0))[unknowns.among(Kind.SETTING)]
    step = np.array([control.step for control in fit.solution.network.controls])
    off = np.abs(fit.settings - fit.sample.readings.settings) > step * np.maximum(
        0.5, WRONG_SIGMAS * fit.setting_std
    )
    wrong, days = (
        (off & reported).sum(axis=0) / np.maximum(reported.sum(axis=0), 1),
        len(np.unique(fit.sample.block)),
    )
    # The errors of one day go together, so each day counts as one trial.
    probability = stats.beta.sf(OFTEN_WRONG, 1 + days * wrong, 1 + days * (1 - wrong)) * (wrong > OFTEN_WRONG)
    return {control: float(probability[control]) for control in np.flatnonzero(distrusted).tolist()}
