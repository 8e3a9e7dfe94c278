"""The covariance of one step's residuals: the sensors' noise, and what is unknown of the loads and the
source.

The size of each part is learnt from the residuals, by the fixed point of its marginal likelihood.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import Bools, Complexes, Floats, Ints
from estimator.calibration.solution import Solution
from estimator.statistics import MAD_TO_STD, group_means, mean_of, quantile_of

OUTLIER = 8.0
"""A residual is dropped if it is so many robust deviations from what the other sensors lead one to expect."""

ODD_STEP = 3.0
"""A step whose χ² passes so many times the median weighs less, in proportion."""

UNSENT_STEPS = 4.0
"""The deviation of a tap that is not reported, in steps."""

FEW_GAPS = 0.02
UNUSED = 1e12
"""The factor on the variance of a sensor without readings."""

LIMITS = (1e-3, 100.0)
"""Of each part's variance, in multiples of its first guess."""


class Part(IntEnum):
    LEVEL = 0  # the source's magnitude
    ANGLE = 1
    UNBALANCE = 2
    KW = 3
    READ_KVAR = 4
    UNREAD_KVAR = 5
    SETTING = 6


@dataclass(frozen=True, eq=False)
class Weights:
    """The residuals, ready for least squares."""

    whitening: Floats  # (sensor, sensor) W, with WᵀW the information that one step gives
    step: Floats  # (time,) 1, or less for an odd step
    weighted: Floats  # (time, sensor) the precision times the residuals, times the step's weight
    source: Complexes  # (time, sequence) each step's best guess of the source's deviation

    def after(self, change: Floats) -> Floats:
        """``weighted``, once the model's (time, sensor) values have changed."""
        return np.asarray(self.weighted - (change @ self.whitening.T @ self.whitening) * self.step[:, None])


class Noise:
    def __init__(self, stated_std: Floats) -> None:
        """``stated_std`` is each sensor's random error, by its accuracy."""
        self.stated_variance = stated_std**2
        self.sensor_scale = np.ones(len(stated_std))  # of that variance; never below 1
        self.scale = np.ones(len(Part))

    def weigh(self, solution: Solution, residual: Floats, rounds: int = 2) -> Weights:
        """Learn the variances from the residuals about their means, then weigh them."""
        patterns, part = _unknowns_of_a_step(solution)
        centre = quantile_of(residual, 0.5)
        centred = _without_outliers(residual - centre, solution.sensors.is_voltage)
        unused = np.isnan(centred).all(axis=0)
        centred[:, unused], self.sensor_scale[unused] = 0.0, UNUSED
        missing = np.isnan(centred)
        for _ in range(rounds):
            precision, root = self._precision(patterns, self.scale[part], self.sensor_scale, missing)
            weighted = _weighted(centred, precision, missing)
            misfit = np.nansum(weighted * centred, axis=1) / np.maximum((~missing & ~unused).sum(axis=1), 1)
            step = (
                np.minimum(1, ODD_STEP * np.median(misfit[solution.solved]) / (misfit + 1e-30))
                * solution.solved
            )
            weighted *= np.sqrt(step)[:, None]
            pulls = weighted @ patterns.T
            seen = ((patterns @ root.T) ** 2).sum(axis=1)
            found, expected = (np.bincount(part, x, len(Part)) for x in ((pulls**2).mean(axis=0), seen))
            self.scale = np.clip(self.scale * (found + 1e-3) / (expected + 1e-3), *LIMITS)
            own = (root**2).sum(axis=0)
            self.sensor_scale = np.where(
                unused, UNUSED, np.maximum(self.sensor_scale * (weighted**2).mean(axis=0) / own, 1)
            )

        # Errors that last for hours say less of a steady unknown than independent ones would.
        day = solution.sample.day
        lasting = np.array([_persistence(pulls[:, part == own], day) for own in Part])
        sensor_scale = self.sensor_scale * _persistence(weighted / np.sqrt(own), day)
        source = (pulls * self.scale[part])[:, part <= Part.UNBALANCE] / np.sqrt(step + 1e-30)[:, None]
        precision, whitening = self._precision(patterns, (self.scale * lasting)[part], sensor_scale, missing)
        weighted = _weighted(centred + centre, precision, missing) * step[:, None]
        return Weights(whitening, step, weighted, np.ascontiguousarray(source).view(complex))

    def _precision(
        self, patterns: Floats, variance: Floats, sensor_scale: Floats, missing: Bools
    ) -> tuple[Floats, Floats]:
        """That of a whole step; and a root of the mean step's, in which a sensor with gaps counts for
        less."""
        scaled = patterns * np.sqrt(variance)[:, None]
        covariance = scaled.T @ scaled + np.diag(self.stated_variance * sensor_scale)
        root, absent = inverse_root(covariance), missing.mean(axis=0)
        precision = root.T @ root
        if absent.max(initial=0) > FEW_GAPS:
            root = inverse_root(covariance + np.diag(absent / (1 - absent) / np.diag(precision)))
        return precision, root


def _unknowns_of_a_step(solution: Solution) -> tuple[Floats, Ints]:
    """(unknown, sensor): what one deviation of each does to the readings; and its ``Part``."""
    sample, source = solution.sample, solution.by_source
    steps = np.array([UNSENT_STEPS if c.quantity == "tap" else 0.5 for c in solution.network.controls])
    blocks: list[tuple[Floats, Ints | int]] = [
        (source, np.minimum(np.arange(len(source)), Part.UNBALANCE)),
        (solution.by_load.real * np.sqrt(sample.kw_variance)[:, None], Part.KW),
        (
            solution.by_load.imag * np.sqrt(sample.kvar_variance)[:, None],
            np.where(sample.unread_kvar, Part.UNREAD_KVAR, Part.READ_KVAR),
        ),
        (solution.by_setting * (steps * np.sqrt(sample.unsent))[:, None], Part.SETTING),
    ]
    return np.vstack([rows for rows, _ in blocks]), np.concatenate(
        [np.broadcast_to(part, len(rows)) for rows, part in blocks]
    )


def _without_outliers(centred: Floats, is_voltage: Bools) -> Floats:
    """The voltages rise and fall together, so each is judged by its gap from their median."""
    own = centred.copy()
    if is_voltage.sum() > 2:
        own[:, is_voltage] -= quantile_of(centred[:, is_voltage].T, 0.5)[:, None]
    scale = np.maximum(MAD_TO_STD * quantile_of(np.abs(own), 0.5), quantile_of(np.abs(own), 0.8) / 2)
    return np.where(np.abs(own) > OUTLIER * scale + 1e-4, np.nan, centred)


def _weighted(residual: Floats, precision: Floats, missing: Bools) -> Floats:
    """Precision times residual, with each step's missing sensors marginalised out."""
    weighted = np.where(missing, 0.0, residual) @ precision
    for step in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1)):
        gaps = np.flatnonzero(missing[step])
        rows = precision[gaps]
        weighted[step] -= np.linalg.solve(rows[:, gaps], weighted[step, gaps]) @ rows
    return weighted


def _persistence(values: Floats, day: Ints) -> float:
    """How many times more the (time, column) values' daily means vary than if each step were independent."""
    values, count = values - mean_of(values), np.bincount(day)
    daily = group_means(values, day, len(count), weight=1e-9) ** 2 * count[:, None]
    return max(float(daily[count > 0].sum(axis=1).mean() / ((values**2).sum(axis=1).mean() + 1e-30)), 1.0)


def inverse_root(covariance: Floats) -> Floats:
    """W, with WᵀW the inverse. The matrix is scaled first, since it mixes kW with per unit."""
    size = np.sqrt(np.diag(covariance))
    scaled = covariance / np.outer(size, size)
    scaled[np.diag_indices_from(scaled)] += 1e-11
    factor, _ = lapack.dpotrf(scaled, lower=True, overwrite_a=True)
    return np.asarray(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] / size)
