"""Each customer's kvar, from its kW."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.bcse import LoadPrior
from estimator.bcse.metered_network import MeteredNetwork
from estimator.measurements.readings import Readings
from estimator.statistics import mean_of, remove_outliers
from estimator.stored import stored_as

MIN_READINGS = 12

UNREAD_SCATTER = 0.15
"""Of kvar per kW, where no meter reads kvar: a power factor of 0.93 may be anywhere from 0.88 to 0.97."""

SAMPLE = 500


@stored_as("Reactive")
@dataclass(frozen=True)
class Reactive:
    """kvar as a line in kW, for each customer, with a scatter that grows with the load."""

    slope: Floats
    offset: Floats
    typical_kw: Floats
    scatter: Floats  # kvar, at the typical kW

    @classmethod
    def of(cls, metered: MeteredNetwork, history: Readings, kw: Floats, imputed: Bools) -> "Reactive":
        """``kw`` is the history's, less its outliers. Some customers' history is ``imputed``."""
        kvar, unread = remove_outliers(history.power[..., 1]), lacks_kvar(history)
        if unread.any():
            kvar = np.where(unread, kw * _kvar_per_kw(metered, history, kw, unread), kvar)
        both = ~np.isnan(kw + kvar)
        kw, kvar = np.where(both, kw, np.nan), np.where(both, kvar, np.nan)
        centred = kw - mean_of(kw)
        slope = mean_of(centred * kvar) / (mean_of(centred**2) + 1e-12 * mean_of(kw**2) + 1e-30)
        offset = mean_of(kvar) - slope * mean_of(kw)
        typical = np.sqrt(mean_of(kw**2)) + 1e-9
        scatter = np.sqrt(mean_of((kvar - offset - slope * kw) ** 2))
        return cls(slope, offset, typical, np.where(unread | imputed, UNREAD_SCATTER * typical, scatter))

    def own_std(self, kw: Floats, variance: Floats) -> Floats:
        """The error in kvar that would remain if kW were known."""
        return np.asarray(self.scatter * np.sqrt(0.1 + 0.9 * (kw**2 + variance) / self.typical_kw**2))

    def loads(self, kw: Floats, variance: Floats) -> LoadPrior:
        """The paper's pseudo-measurements: kW and kvar, each with its own weight."""
        kvar_std = np.hypot(self.slope * np.sqrt(variance), self.own_std(kw, variance))
        return LoadPrior(
            np.stack([kw, self.offset + self.slope * kw], -1), np.stack([np.sqrt(variance), kvar_std], -1)
        )

    def correlated(self, kw: Floats, variance: Floats, factors: Floats) -> LoadPrior:
        """The same with their correlation, and (row, customer, rank) factors of kW that customers share."""
        loads = self.loads(kw, variance)
        correlation = self.slope * loads.std[..., 0] / (loads.std[..., 1] + 1e-30)
        shared = np.stack([factors, self.slope[:, None] * factors], axis=2)
        return LoadPrior(loads.mean, loads.std, np.clip(correlation, -0.999, 0.999), shared)

    def follow(self, pseudo: LoadPrior, readings: Readings) -> LoadPrior:
        """Where a meter gave kW alone, its kvar follows that reading."""
        alone = ~np.isnan(readings.kw) & np.isnan(readings.power[..., 1])
        if not alone.any():
            return pseudo
        given, alone = self.loads(readings.kw, np.zeros(alone.shape)), alone[..., None]
        return replace(
            pseudo,
            mean=np.where(alone, given.mean, pseudo.mean),
            std=np.where(alone, given.std, pseudo.std),
            factors=None if pseudo.factors is None else pseudo.factors * ~alone[..., None],
        )


def lacks_kvar(history: Readings) -> Bools:
    """(customer,): its meter reads kW alone, as many do."""
    kw, both = (~np.isnan(history.kw)).sum(axis=0), (~np.isnan(history.power).any(axis=-1)).sum(axis=0)
    return np.asarray(both < np.minimum(MIN_READINGS, kw))


def _kvar_per_kw(metered: MeteredNetwork, history: Readings, kw: Floats, unread: Bools) -> Floats:
    """(customer,): the model's own ratio, shifted so that the loads add up to the flow meters' kvar."""
    rated = metered.rated_kvar_per_kw
    rows = slice(None, None, len(kw) // SAMPLE | 1)
    whole, size = np.where(np.isnan(kw), mean_of(kw), kw)[rows], mean_of(np.abs(kw))
    # Variances in proportion to the loads move all their ratios alike.
    std = np.sqrt(size * size.mean()) * np.where(unread, 1.0, 0.1)
    guess = LoadPrior(np.stack([whole, whole * rated], axis=-1), np.tile(std[:, None], (len(whole), 1, 2)))
    kvar = metered.dle(history.take(rows), guess)[..., 1]
    shift = mean_of((kvar - whole * rated) * whole) / (mean_of(whole**2) + 1e-30)
    return rated + np.clip(shift, -0.5, 0.5)
