"""The baseline ``ann``: one multilayer perceptron from every signal that an RVM could read to every load."""

from dataclasses import dataclass

import numpy as np
from sklearn.neural_network import MLPRegressor

from estimator.arrays import Floats, Memory
from estimator.bcse.metered_network import FOLDS, MeteredNetwork
from estimator.loads.reactive_power import Reactive
from estimator.measurements.calendar import SLOTS, Calendar, harmonics
from estimator.measurements.readings import Readings
from estimator.methods.base import MethodDefinition, Predictor, Pseudo, TrainingData
from estimator.methods.features import signals
from estimator.statistics import MinMax, group_means, mean_of, remove_outliers, std_of
from estimator.stored import stored_as

CANDIDATES = (((64,), 0.003), ((64,), 0.03), ((128, 128), 0.003), ((128, 128), 0.03))
"""Hidden layers and weight decay. Held-out weeks choose among them, and say when to stop."""

CV_FOLDS = 5
EPOCH_ROWS = 6400
MAX_EPOCHS = 60
PATIENCE = 6


@stored_as("Perceptron")
@dataclass(frozen=True)
class Perceptron(Predictor):
    centre: Floats  # (signal,)
    unit: Floats
    weights: tuple[Floats, ...]
    biases: tuple[Floats, ...]
    level: Floats  # (customer,) kW
    scale: Floats
    variance: Floats  # (2, slot, customer) kW²: with the signals, and without any
    span: MinMax
    reactive: Reactive

    def predict(self, metered: MeteredNetwork, readings: Readings, memory: Memory) -> Pseudo:
        standard = (signals(metered, readings) - self.centre) / self.unit
        layer = _features(standard, readings.calendar)
        for weights, biases in zip(self.weights[:-1], self.biases[:-1], strict=True):
            layer = np.maximum(layer @ weights + biases, 0)
        kw = self.level + self.scale * (layer @ self.weights[-1] + self.biases[-1])
        with_signals, without = self.variance[:, readings.calendar.slot]
        missing = np.isnan(standard).mean(axis=1, keepdims=True)
        variance = with_signals + missing**2 * np.maximum(without - with_signals, 0)
        return Pseudo(self.reactive.loads(self.span.clip(kw), variance))


def train(training: TrainingData) -> Perceptron:
    metered, history, kw = training.metered, training.history, training.kw
    calendar, raw = history.calendar, remove_outliers(signals(metered, history))
    centre, unit = mean_of(raw), std_of(raw) + 1e-12
    # Most rows lack one fold of the smart meters, as they will when that fold's own loads are predicted.
    hidden = np.random.default_rng(training.seed).integers(-FOLDS, FOLDS, len(kw))
    features = _features(
        (signals(metered, metered.hide(metered.as_live(history), hidden)) - centre) / unit, calendar
    )
    usual = group_means(kw, calendar.slot, SLOTS)[calendar.slot]
    level, scale = mean_of(kw), std_of(kw)
    target = (np.where(np.isnan(kw), usual, kw) - level) / (scale + 1e-12)
    held = calendar.blocks(CV_FOLDS) == 1
    data = (features.astype(np.float32), target.astype(np.float32))
    tasks = [(*data, held, scale, layers, decay, training.seed) for layers, decay in CANDIDATES]
    trials = list(training.workers.map("tuning the ANN", _tune, tasks, len(tasks)))
    best = min(range(len(trials)), key=lambda index: trials[index][0])
    _, epochs, predicted = trials[best]

    errors = level + scale * predicted - kw[held]
    errors[metered.metering.live & (metered.fold != hidden[held, None])] = np.nan  # it saw their own voltage
    without = group_means((kw - usual) ** 2, calendar.slot, SLOTS, weight=10)
    with_signals = group_means(errors**2, calendar.slot[held], SLOTS, weight=10)
    variance = np.stack([np.where(with_signals > 0, with_signals, without), without])
    layers, decay = CANDIDATES[best]
    network = _network(layers, decay, training.seed)
    for epoch in range(epochs):
        _epoch(network, *data, epoch)
    weights, biases = (
        tuple(array.astype(float) for array in part) for part in (network.coefs_, network.intercepts_)
    )
    return Perceptron(centre, unit, weights, biases, level, scale, variance, MinMax.of(kw), training.reactive)


def _features(standard: Floats, calendar: Calendar) -> Floats:
    """The signals, with zero for a gap, and the calendar."""
    clock = [harmonics(calendar.hour / 24, 4), calendar.weekend[:, None], np.eye(4)[calendar.season]]
    return np.hstack([np.clip(np.nan_to_num(standard), -6, 6) / 2, *clock])


def _network(layers: tuple[int, ...], decay: float, seed: int) -> MLPRegressor:
    return MLPRegressor(hidden_layer_sizes=layers, alpha=decay, learning_rate_init=0.003, random_state=seed)


def _epoch(network: MLPRegressor, features: np.ndarray, target: np.ndarray, epoch: int) -> None:
    rows = np.random.default_rng(epoch).integers(len(target), size=min(EPOCH_ROWS, 4 * len(target)))
    network.partial_fit(features[rows], target[rows, 0] if target.shape[1] == 1 else target[rows])


def _tune(
    features: np.ndarray, target: np.ndarray, held: np.ndarray, scale: Floats,
    layers: tuple[int, ...], decay: float, seed: int,
) -> tuple[float, int, Floats]:  # fmt: skip
    """The least held-out error in kW, the epochs that it took, and the held-out predictions."""
    network, best = _network(layers, decay, seed), (np.inf, 0, np.empty(0))
    fitting = features[~held], target[~held]
    for epoch in range(MAX_EPOCHS):
        _epoch(network, *fitting, epoch)
        predicted = network.predict(features[held]).reshape(held.sum(), -1)
        error = float((np.abs(predicted - target[held]) * scale).sum())
        if error < best[0]:
            best = (error, epoch + 1, predicted)
        elif epoch + 1 - best[1] >= PATIENCE:
            break
    return best


METHOD = MethodDefinition("ann", lambda _: train, default=True, in_processes=True)
