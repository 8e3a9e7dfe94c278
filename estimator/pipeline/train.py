"""From a history of readings to a trained model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from estimator.arrays import Floats
from estimator.bad_data.thresholds import Guard, train_guard
from estimator.bcse.metered_network import Metering, Site
from estimator.errors import InputError
from estimator.loads.imputed_history import complete_history
from estimator.loads.reactive_power import Reactive
from estimator.measurements.calendar import HOUR_NS, instants
from estimator.measurements.readings import Readings
from estimator.methods.base import Predictor, Shared, Training
from estimator.network import Network
from estimator.parallel import Work
from estimator.statistics import quantile_of, remove_outliers

MIN_STEPS = 24

Trainer = Callable[[Training], Predictor]


@dataclass(frozen=True)
class Trained:
    """All that an estimator needs to run."""

    network: Network
    metering: Metering
    usual_settings: Floats  # (control,) until one is reported
    guessed: Floats  # (customer,) kW² to add where the history was made up
    guard: Guard
    predictor: Predictor


class Trainee:
    """One history, prepared once for every method that learns from it."""

    def __init__(self, site: Site, history: Readings, seed: int) -> None:
        if len(history) < MIN_STEPS:
            raise InputError(
                f"The history has {len(history)} steps, and training needs at least {MIN_STEPS}."
            )
        sent = ~np.isnan(history.settings).all(axis=0)
        self.usual_settings = np.where(
            sent, quantile_of(history.settings, 0.5), site.network.default_settings
        )
        history = align_angles(
            site, replace(history, settings=carry_forward(history.settings, self.usual_settings))
        )
        history, guessed = complete_history(site, history)
        kw = remove_outliers(history.kw)
        if site.metering.others == "late":
            history = replace(history, earlier_kw=earlier(history, kw, late_lag_ns(site.metering)))
        reactive = Reactive.of(site, history, kw, guessed > 0)
        self.training = Training(site, history, kw, reactive, guessed, seed, Work(), Shared())
        self.guard = train_guard(self.training)

    def train(self, trainer: Trainer, work: Work) -> Trained:
        site, guessed = self.training.site, self.training.guessed
        return Trained(
            site.network,
            site.metering,
            self.usual_settings,
            guessed,
            self.guard,
            trainer(replace(self.training, work=work)),
        )


def carry_forward(settings: Floats, before: Floats) -> Floats:
    """A setting that is not reported stays as it last was."""
    return np.array(pd.DataFrame(np.vstack([before, settings])).ffill().to_numpy()[1:], dtype=float)


def align_angles(site: Site, readings: Readings) -> Readings:
    """Turn a real PMU's angles, whose zero is arbitrary, into the model's frame."""
    model = np.angle(site.topology.typical_v[site.network.source_nodes])
    offset = np.degrees(np.angle(np.nansum(np.exp(1j * (np.radians(readings.pmu[..., 1]) - model)), axis=1)))
    turn = np.where(np.abs(offset) > 5, offset, 0.0)
    return replace(readings, pmu=readings.pmu - turn[:, None, None] * np.array([0, 1]))


def late_lag_ns(metering: Metering) -> int:
    """The fewest whole days after which a late reading is sure to have arrived."""
    return int(max(np.ceil(metering.delay_h / 24), 1)) * 24 * HOUR_NS


def earlier(history: Readings, values: Floats, lag_ns: int) -> Floats:
    """(time, ...): the values that lag before each step; NaN where the history has no such step."""
    time_ns = instants(history.time)
    row = np.searchsorted(time_ns, time_ns - lag_ns)
    return np.where((time_ns[row] == time_ns - lag_ns)[:, None], values[row], np.nan)
