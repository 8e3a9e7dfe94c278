"""The baseline ``mle``: a Gaussian for each customer, hour and type of day, by maximum likelihood."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from estimator.arrays import Floats, Ints, Memory
from estimator.bcse.metered_network import MeteredNetwork
from estimator.loads.reactive_power import Reactive
from estimator.measurements.calendar import SLOTS, Calendar
from estimator.measurements.readings import Readings
from estimator.methods.base import MethodDefinition, Predictor, Pseudo, TrainingData
from estimator.statistics import group_means
from estimator.stored import stored_as

PERIODS = (np.zeros(12, dtype=np.int64), (np.arange(12) + 1) % 12 // 3, np.arange(12))
"""Ways to group the months: the whole year, seasons, or each alone. Cross-validation picks one."""

CV_FOLDS = 4


@stored_as("Gaussians")
@dataclass(frozen=True)
class Gaussians(Predictor):
    period: Ints  # of each month
    mean: Floats  # (period and slot, customer)
    variance: Floats
    reactive: Reactive

    uses_smart_meters: ClassVar[bool] = False

    def predict(self, metered: MeteredNetwork, readings: Readings, memory: Memory) -> Pseudo:
        cell = _cells(self.period, readings.calendar)
        return Pseudo(self.reactive.loads(self.mean[cell], self.variance[cell]))


def train(training: TrainingData) -> Gaussians:
    calendar, kw = training.history.calendar, training.kw
    blocks = calendar.blocks(CV_FOLDS)

    def held_out_error(period: Ints) -> float:
        cell = _cells(period, calendar)
        folds = (blocks == block for block in range(CV_FOLDS))
        return sum(
            np.nansum(np.abs(kw[held] - _means(kw[~held], cell[~held], 0.1)[cell[held]])) for held in folds
        )

    period = min(PERIODS, key=held_out_error)
    cell = _cells(period, calendar)
    mean = _means(kw, cell, 0.1)
    return Gaussians(period, mean, _means((kw - mean[cell]) ** 2, cell, 2.0), training.reactive)


def _cells(period: Ints, calendar: Calendar) -> Ints:
    return SLOTS * period[calendar.month] + calendar.slot


def _means(values: Floats, cell: Ints, weight: float) -> Floats:
    """A cell without samples takes that hour's mean over the year."""
    hourly = group_means(values, cell % 24, 24, weight=weight)
    return group_means(values, cell, 12 * SLOTS, prior=np.tile(hourly, (24, 1)), weight=weight)


METHOD = MethodDefinition("mle", lambda _: train, default=True)
