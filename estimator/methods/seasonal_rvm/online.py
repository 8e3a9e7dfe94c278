"""Stages III to VIII of the paper: the experts' advice, weighed by the game, in a loop with BCSE."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from estimator.arrays import Floats, Ints, Memory
from estimator.bcse import LoadPrior, State
from estimator.bcse.metered_network import MeteredNetwork
from estimator.loads.reactive_power import Reactive
from estimator.measurements.readings import Readings
from estimator.methods.base import Predictor, Pseudo
from estimator.methods.features import VoltageFeatures
from estimator.methods.seasonal_rvm import game
from estimator.methods.seasonal_rvm.experts import Experts
from estimator.statistics import MinMax
from estimator.stored import stored_as

SETTLED = 0.02
"""Stage VII ends once the pseudo-measurements move by less than this share of their sum."""

OPEN, CLOSED = 0, 1
"""The two sets of experts: those that do not read the DLE, and those that do."""


@stored_as("Options")
@dataclass(frozen=True)
class RvmSettings:
    """The options that a model was trained with; ``RvmOptions`` describes them."""

    robust: bool
    experts: str
    game: str
    weights: str
    variance: str
    cycles: int
    candidates: int | None


@stored_as("Seasonal")
@dataclass(frozen=True)
class SeasonalRvm(Predictor):
    options: RvmSettings
    inputs: VoltageFeatures
    span: MinMax  # of each customer's kW
    usual_move_kw: Floats  # (customer,) of the DLE from the open loop's value
    reactive: Reactive
    names: tuple[str, ...]  # of the experts
    loops: tuple[Experts, ...]  # the OPEN ones, then any CLOSED ones
    correlations: dict[str, Floats]  # of each kind of input with the load, by customer
    leak: bool  # the diagnostic that feeds each customer its own reading

    sequential: ClassVar[bool] = True
    reported_trace: ClassVar[tuple[str, ...]] = ("cycle_kw", "weights")

    def start(self) -> Memory:
        return stage_3_weight_initialisation(self)

    def predict(self, metered: MeteredNetwork, readings: Readings, memory: Memory) -> Pseudo:
        calendar = readings.calendar
        inputs, lost = self.inputs.of_customers(self.inputs.scaled(metered, readings), calendar)
        first = stage_4_online_inference(self, OPEN, inputs, 0.0, calendar.month, memory)
        cycles = [first]
        if len(self.loops) > CLOSED:
            cycles += stage_7_loop_cycling(self, metered, readings, inputs, lost, first, memory)
        last = cycles[-1]
        trace = {
            "cycle_kw": np.stack([cycle.kw for cycle in cycles], axis=-1),
            "advice": np.stack([first.advice, last.advice][: len(self.loops)], axis=2),
            "weights": last.weights,
        }
        # The closed loop is surer only because of the flow meters, which BCSE is about to count itself.
        weighed = last if self.leak or self.options.variance == "independent" else first
        return Pseudo(
            self.reactive.loads(last.kw, weighed.variance + lost), trace, np.sqrt(last.variance + lost)
        )

    def learn(
        self, metered: MeteredNetwork, readings: Readings, memory: Memory, used: Pseudo, own: Pseudo
    ) -> None:
        dle_kw = stage_6_online_dle(stage_5_online_bcse(metered, readings, used.loads))
        stage_8_weight_update(self, own, dle_kw[0], readings.calendar.month, memory)

    def first_weights(self, loop: int, month: Ints) -> Floats:
        prior = self.loops[loop].prior[month]
        return prior if self.options.weights == "offline" else np.full_like(prior, 1 / len(self.names))


class Inference(NamedTuple):
    kw: Floats  # (row, customer)
    variance: Floats
    advice: Floats  # (row, customer, expert) kW
    weights: Floats


def stage_3_weight_initialisation(model: SeasonalRvm) -> Memory:
    """Stage III: no regret yet, so each expert has its ``first_weights``."""
    return {"score": np.zeros((len(model.loops), *model.loops[OPEN].count.shape)), "rounds": np.zeros(1)}


def stage_4_online_inference(
    model: SeasonalRvm, loop: int, inputs: Floats, base_kw: Floats | float, month: Ints, memory: Memory
) -> Inference:
    """Stage IV: each expert's advice, added to ``base_kw``, and their combination by the game's weights."""
    experts, options = len(model.names), model.options
    advice, variance = model.loops[loop].advise(inputs, np.ones((len(inputs), experts), dtype=bool))
    advice = np.clip(
        advice + np.asarray(base_kw)[..., None], model.span.low[:, None], model.span.high[:, None]
    )
    rate = game.learning_rate(memory["rounds"] + 1, experts) if options.game == "regret" else 1.0
    weights = game.exponential_weights(model.first_weights(loop, month), rate * memory["score"][loop])
    return Inference(
        *game.combine(weights, advice, variance, options.variance == "independent"), advice, weights
    )


def stage_5_online_bcse(metered: MeteredNetwork, readings: Readings, pseudo: LoadPrior) -> State:
    """Stage V: BCSE on the paper's measurements and these pseudo-measurements."""
    return metered.balance_powers(readings, pseudo)


def stage_6_online_dle(state: State) -> Floats:
    """Stage VI: each customer's estimated kW, (row, customer). With a live meter, that is its reading."""
    return state.power[..., 0]


def stage_7_loop_cycling(
    model: SeasonalRvm,
    metered: MeteredNetwork,
    readings: Readings,
    inputs: Floats,
    lost_variance: Floats,
    first: Inference,
    memory: Memory,
) -> list[Inference]:
    """Stage VII: Stages V, VI and IV in turn, from the open loop's ``first`` answer. A settled row stays."""
    # Without its flow meters the feedback is a mere echo, and the loop is no surer than the open one.
    flows = metered.flows(readings)
    blind = np.isnan(flows).mean(axis=1, keepdims=True) if flows.size else 0.0
    moving, feedback, now, cycles = np.ones((len(readings), 1), dtype=bool), first.kw, first, []
    for cycle in range(1, model.options.cycles + 1):
        if moving.any():
            pseudo = model.reactive.loads(now.kw, first.variance + lost_variance)
            dle_kw = stage_6_online_dle(stage_5_online_bcse(metered, readings, pseudo))
            # A model that is fed its own output drifts. So only BCSE's corrections go round the loop,
            # each with less weight than the last.
            feedback = feedback + (dle_kw - now.kw) / cycle
            if model.leak and readings.leaked_kw is not None:
                feedback = np.where(np.isnan(readings.leaked_kw), feedback, readings.leaked_kw)
            signals = feedback_inputs(feedback, first.kw, model.span, model.usual_move_kw)
            wider = np.concatenate([inputs, signals], axis=-1)
            new = stage_4_online_inference(model, CLOSED, wider, feedback, readings.calendar.month, memory)
            variance = new.variance + blind * np.maximum(first.variance - new.variance, 0)
            moved = np.abs(new.kw - now.kw).sum(axis=1, keepdims=True)
            now = Inference(
                np.where(moving, new.kw, now.kw),
                np.where(moving, variance, now.variance),
                np.where(moving[..., None], new.advice, now.advice),
                new.weights,
            )
            moving &= moved > SETTLED * np.abs(now.kw).sum(axis=1, keepdims=True)
        cycles.append(now)
    return cycles


def stage_8_weight_update(
    model: SeasonalRvm, own: Pseudo, dle_kw: Floats, month: Ints, memory: Memory
) -> None:
    """Stage VIII: add this step's regret, against the DLE, to each expert's score."""
    memory["rounds"] += 1
    for loop in range(len(model.loops)):
        estimate = own.trace["cycle_kw"][0, :, 0 if loop == OPEN else -1]
        regret = game.instant_regret(estimate, own.trace["advice"][0, :, loop], dle_kw, model.span.width)
        if model.options.game == "regret":
            memory["score"][loop] += regret
        elif model.options.game == "fixed-share":
            prior = model.first_weights(loop, month)[0]
            memory["score"][loop] = game.fixed_share(prior, memory["score"][loop], regret)


def feedback_inputs(feedback: Floats, open_kw: Floats, span: MinMax, usual_move_kw: Floats) -> Floats:
    """(row, customer, 2): the DLE, and how far BCSE moved it from the open loop's value."""
    return np.stack([span.scale(feedback), np.clip((feedback - open_kw) / usual_move_kw, -4, 4) / 2], axis=-1)
