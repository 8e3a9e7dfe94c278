"""The paper's method, stages I to VIII: seasonal RVMs, weighed by the game, in an open or a closed loop."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.bcse.metered_network import FOLDS, Site
from estimator.errors import InputError
from estimator.loads.reactive_power import Reactive
from estimator.measurements.calendar import SEASONS
from estimator.measurements.readings import Readings
from estimator.methods.base import Memory, Predictor, Pseudo, Training
from estimator.methods.clean_history import clean_history
from estimator.methods.features import Inputs, correlation
from estimator.methods.seasonal_rvm import game
from estimator.methods.seasonal_rvm.experts import MIN_ROWS, Experts, train_experts
from estimator.rvm import RVM
from estimator.statistics import MinMax, remove_outliers

SETTLED = 0.02
"""Stage VII ends once the pseudo-measurements move by less than this share of their sum."""

GROSS = 2.0
"""A robust Stage I leaves out a reading that is so many deviations from its pseudo-measurement."""

BATCH = 512


@dataclass(frozen=True)
class Options:
    robust: bool = False
    experts: Literal["seasonal", "single", "winter", "spring", "summer", "autumn"] = "seasonal"
    game: Literal["regret", "fixed-share", "off"] = "fixed-share"
    weights: Literal["offline", "uniform"] = "offline"
    variance: Literal["correlated", "independent"] = "correlated"
    cycles: int = 3
    candidates: int | None = 256


@dataclass(frozen=True)
class Seasonal(Predictor):
    options: Options
    inputs: Inputs
    span: MinMax  # of each customer's kW
    usual_move_kw: Floats  # (customer,) of the DLE from the open loop's value
    reactive: Reactive
    names: tuple[str, ...]  # of the experts
    loops: tuple[Experts, ...]  # those of the open loop, then those that also read the DLE
    correlations: dict[str, Floats]  # of each kind of input with the load, by customer
    leak: bool  # the diagnostic that feeds each customer its own reading

    sequential: ClassVar[bool] = True

    def start(self) -> Memory:
        """Stage III: no regret yet."""
        return {"score": np.zeros((len(self.loops), *self.loops[0].count.shape)), "rounds": np.zeros(1)}

    def predict(self, site: Site, readings: Readings, memory: Memory) -> Pseudo:
        """Stages IV to VII."""
        calendar = readings.calendar
        inputs, lost = self.inputs.of_customers(self.inputs.scaled(site, readings), calendar)
        kw, variance, advice, weights = self._consult(0, inputs, 0.0, calendar.month, memory)
        open_kw, open_variance = kw, variance
        cycles, all_advice = [kw], [advice]
        if len(self.loops) > 1:
            # Without its flow meters the feedback is a mere echo, and the loop is no surer than the open one.
            blind = np.isnan(readings.flow).mean(axis=(1, 2))[:, None] if readings.flow.size else 0.0
            moving, feedback = np.ones((len(kw), 1), dtype=bool), kw
            for cycle in range(1, self.options.cycles + 1):
                if moving.any():
                    # A model that is fed its own output drifts. So only BCSE's corrections go round the
                    # loop, each with less weight than the last.
                    dle = site.dle(readings, self.reactive.loads(kw, open_variance + lost))[..., 0]
                    feedback = feedback + (dle - kw) / cycle
                    if self.leak and readings.leaked_kw is not None:
                        feedback = np.where(np.isnan(readings.leaked_kw), feedback, readings.leaked_kw)
                    wider = np.concatenate(
                        [inputs, _feedback_inputs(feedback, open_kw, self.span, self.usual_move_kw)], axis=-1
                    )
                    new, new_variance, new_advice, weights = self._consult(
                        1, wider, feedback, calendar.month, memory
                    )
                    new_variance += blind * np.maximum(open_variance - new_variance, 0)
                    moved = np.abs(new - kw).sum(axis=1, keepdims=True)
                    kw, variance = np.where(moving, new, kw), np.where(moving, new_variance, variance)
                    advice = np.where(moving[..., None], new_advice, advice)
                    moving &= moved > SETTLED * np.abs(kw).sum(axis=1, keepdims=True)
                cycles.append(kw)
            all_advice.append(advice)
        trace = {"cycle_kw": np.stack(cycles, -1), "advice": np.stack(all_advice, 2), "weights": weights}
        # The closed loop is surer only because of the flow meters, which BCSE is about to count itself.
        weighed = variance if self.leak or self.options.variance == "independent" else open_variance
        return Pseudo(self.reactive.loads(kw, weighed + lost), trace | {"kw_std": np.sqrt(variance + lost)})

    def learn(self, site: Site, readings: Readings, memory: Memory, used: Pseudo, own: Pseudo) -> None:
        """Stage VIII. The DLE of a customer with a live reading is that reading."""
        memory["rounds"] += 1
        dle = site.dle(readings, used.loads)
        for loop in range(len(self.loops)):
            estimate, advice = own.trace["cycle_kw"][0, :, -loop], own.trace["advice"][0, :, loop]
            regret = game.instant_regret(estimate, advice, dle[0, :, 0], self.span.width)
            if self.options.game == "regret":
                memory["score"][loop] += regret
            elif self.options.game == "fixed-share":
                prior = self._prior(loop, readings.calendar.month)[0]
                memory["score"][loop] = game.fixed_share(prior, memory["score"][loop], regret)

    def _prior(self, loop: int, month: Ints) -> Floats:
        prior = self.loops[loop].prior[month]
        return prior if self.options.weights == "offline" else np.full_like(prior, 1 / len(self.names))

    def _consult(
        self, loop: int, inputs: Floats, base_kw: Floats | float, month: Ints, memory: Memory
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Stage IV: the combined mean and variance, each expert's advice, and their weights."""
        advice, variance = self.loops[loop].advise(
            inputs, np.ones((len(inputs), len(self.names)), dtype=bool)
        )
        advice = np.clip(
            advice + np.asarray(base_kw)[..., None], self.span.low[:, None], self.span.high[:, None]
        )
        rate = (
            game.learning_rate(memory["rounds"] + 1, len(self.names))
            if self.options.game == "regret"
            else 1.0
        )
        weights = game.exponential_weights(self._prior(loop, month), rate * memory["score"][loop])
        return (
            *game.combine(weights, advice, variance, self.options.variance == "independent"),
            advice,
            weights,
        )


def train(training: Training, options: Options, closed: bool, leak: bool = False) -> Seasonal:
    if options.robust:  # the scaling and the choice of neighbours have no likelihood to protect them
        training = replace(training, kw=remove_outliers(clean_history(training)))
    site, history, kw = training.site, training.history, training.kw
    calendar, span, inputs = history.calendar, MinMax.of(kw), Inputs.of(training)
    names, regions = _regions(calendar.season, options.experts)
    template = RVM(
        n_candidates=options.candidates, robust=options.robust, random_state=training.seed, max_rounds=3
    )
    scaled = inputs.scaled(site, history)

    def open_inputs(customer: int) -> Floats:
        return inputs.of_customer(scaled, calendar, customer)

    key = ("open loop", options.robust, options.experts, options.candidates)
    loops = [
        training.shared.get(
            key, lambda: train_experts("training RVMs", training, open_inputs, regions, template)
        )
    ]
    nearby = np.abs([correlation(scaled[:, column], kw) for column in inputs.chosen.T[:4]]).max(axis=0)
    correlations = {"neighbour's voltage": nearby}
    usual_move_kw = span.width
    if closed:
        open_kw, feedback = _offline_feedback(training, inputs, loops[0], regions, span, options.robust)
        if leak:
            feedback = np.where(np.isnan(history.kw), feedback, history.kw)
        correlations["feedback (DLE)"] = correlation(feedback, kw)
        usual_move_kw = np.std(feedback - open_kw, axis=0) + 1e-6 * span.width
        signals = _feedback_inputs(feedback, open_kw, span, usual_move_kw)

        def closed_inputs(customer: int) -> Floats:
            return np.hstack([open_inputs(customer), signals[:, customer]])

        # These RVMs learn what the DLE gets wrong, so pruning every kernel leaves the DLE, not a constant.
        errors = replace(training, kw=kw - feedback)
        loops.append(train_experts("training RVMs on the feedback", errors, closed_inputs, regions, template))
    return Seasonal(
        options, inputs, span, usual_move_kw, training.reactive, names, tuple(loops), correlations, leak
    )


def _feedback_inputs(feedback: Floats, open_kw: Floats, span: MinMax, usual_move_kw: Floats) -> Floats:
    """(row, customer, 2): the DLE, and how far BCSE moved it from the open loop's value."""
    return np.stack([span.scale(feedback), np.clip((feedback - open_kw) / usual_move_kw, -4, 4) / 2], axis=-1)


def _regions(season: Ints, choice: str) -> tuple[tuple[str, ...], Bools]:
    """The experts' names, and the (expert, time) steps that each learns from."""
    regions = {name: season == index for index, name in enumerate(SEASONS)}
    regions = {name: rows for name, rows in regions.items() if rows.sum() >= MIN_ROWS}
    if choice in SEASONS:
        if choice not in regions:
            raise InputError(
                f"experts: {choice} needs {MIN_ROWS} training steps in that season. Lengthen the history."
            )
        regions = {choice: regions[choice]}
    elif choice == "single" or not regions:
        regions = {"all year": np.ones(len(season), dtype=bool)}
    return tuple(regions), np.array(list(regions.values()))


def _offline_feedback(
    training: Training, inputs: Inputs, experts: Experts, regions: Bools, span: MinMax, robust: bool
) -> Floats:
    """Stage I: the open-loop value and the DLE over the history, (2, time, customer).

    They come from the season's own expert and the meters that will be live, less a customer's own.
    """
    site, live = training.site, training.site.metering.live
    own = regions.argmax(axis=0)[:, None] == np.arange(len(regions))
    passes = {-1: ~live} | {fold: live & (site.fold == fold) for fold in range(FOLDS)}

    def solve(rows: slice) -> Floats:
        seen = site.as_live(training.history.take(rows))
        found = np.zeros((2, *seen.kw.shape))
        for fold, customers in passes.items():
            if customers.any():
                readings = site.hide(seen, fold)
                values, lost = inputs.of_customers(inputs.scaled(site, readings), readings.calendar)
                mean, variance = experts.advise(values, own[rows])
                pseudo = training.reactive.loads(span.clip(mean.sum(-1)), variance.sum(-1) + lost)
                bad = np.isnan(training.kw[rows])
                if robust:  # one wrong reading would spoil the feedback of every customer
                    bad |= np.abs(readings.kw - pseudo.mean[..., 0]) > GROSS * pseudo.std[..., 0]
                dle = site.dle(readings.without(bad, np.zeros_like(bad)), pseudo)
                found[..., customers] = np.stack([pseudo.mean, dle])[..., customers, 0]
        return found

    _ = site.balance  # built once, before the threads share it
    batches = [(slice(start, start + BATCH),) for start in range(0, len(own), BATCH)]
    return np.hstack(list(training.work.map("offline BCSE", solve, batches, len(batches), threads=True)))
