"""Plain statistics of series with gaps: the paper's filter and scaling, and means by group."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from estimator.arrays import Floats, Ints
from estimator.stored import stored_as

MAD_TO_STD = 1.48
"""A Gaussian's standard deviation, in median absolute deviations."""

Z_90 = float(ndtri(0.95))
"""Half a 90% interval, in standard deviations."""


def mean_of(values: Floats, axis: int = 0) -> Floats:
    """The mean of what is not NaN; zero where nothing is."""
    known = ~np.isnan(values)
    return np.asarray(np.where(known, values, 0.0).sum(axis) / np.maximum(known.sum(axis), 1))


def std_of(values: Floats) -> Floats:
    return np.sqrt(mean_of((values - mean_of(values)) ** 2))


def quantile_of(values: Floats, share: float) -> Floats:
    """Each column's lower quantile of what is not NaN; zero where nothing is."""
    count = (~np.isnan(values)).sum(axis=0)
    rank = (share * np.maximum(count - 1, 0)).astype(int)
    return np.asarray(np.nan_to_num(np.take_along_axis(np.sort(values, axis=0), rank[None], axis=0)[0]))


def remove_outliers(values: Floats, limit: float = 5.0) -> Floats:
    """Section II-A: NaN in place of the samples more than ``limit`` deviations from their column's mean."""
    return np.where(np.abs(values - mean_of(values)) > limit * std_of(values) + 1e-12, np.nan, values)


def group_sums(values: Floats, group: Ints, groups: int) -> tuple[Floats, Floats]:
    """(group, column): the sums and the counts of what is not NaN."""
    member = sparse.csr_array(
        (np.ones(len(group)), (group, np.arange(len(group)))), shape=(groups, len(group))
    )
    known = ~np.isnan(values)
    return member @ np.where(known, values, 0.0), member @ known.astype(float)


def group_means(
    values: Floats, group: Ints, groups: int, prior: Floats | None = None, weight: float = 1.0
) -> Floats:
    """(group, column): means, drawn as if by ``weight`` samples towards a prior or the column's mean."""
    total, count = group_sums(values, group, groups)
    return (total + weight * (mean_of(values) if prior is None else prior)) / (count + weight)


@stored_as("MinMax")
@dataclass(frozen=True)
class MinMax:
    """Scaling to [0, 1] by each column's range in training."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, values: Floats) -> "MinMax":
        return cls(np.nan_to_num(np.fmin.reduce(values)), np.nan_to_num(np.fmax.reduce(values)))

    @property
    def width(self) -> Floats:
        return np.where(self.high > self.low, self.high - self.low, 1.0)

    def scale(self, values: Floats) -> Floats:
        """A value far outside the range is held at its edge: no model has learnt anything beyond."""
        return np.clip((values - self.low) / self.width, -0.25, 1.25)

    def clip(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)


def correlation(a: Floats, b: Floats) -> Floats:
    """Pearson's coefficient of each column of one with the same column of the other; 0 for a constant."""
    both = ~np.isnan(a + b)
    a, b = np.where(both, a, np.nan), np.where(both, b, np.nan)
    return np.asarray(mean_of((a - mean_of(a)) * (b - mean_of(b))) / (std_of(a) * std_of(b) + 1e-300))
