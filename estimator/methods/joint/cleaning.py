"""Taking gross errors out of the history, while its honest peaks stay: the intervals need those."""

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.calendar import Calendar
from estimator.methods.base import Training
from estimator.preprocessing import mean_of, quantile_of, remove_outliers
from estimator.profile import Profile

GROSS = 2.5
"""A reading is odd if its ratio to the profile is this many robust deviations from 1."""

UNCONFIRMED = 0.3
"""An odd reading is wrong if the flow meter above it misses this share of its excess."""


def clean_history(training: Training, robust: bool) -> Floats:
    """(time, customer) kW without the odd readings that the flows deny; with ``robust``, without any."""
    site, history = training.site, training.history
    kw = remove_outliers(history.kw, limit=10.0)
    odd, usual = _odd(training.kw, kw, history.calendar)
    odd &= training.guessed == 0
    if robust:
        return np.where(odd, np.nan, kw)
    excess = np.nan_to_num(history.kw - usual)
    whole, flows = usual + excess, site.flow_totals(history.flow[..., 0])
    unexplained = np.full(kw.shape, np.nan)
    for meter in np.argsort(-site.below_flow_meters.sum(axis=1), kind="stable"):  # the nearest comes last
        below = site.below_flow_meters[meter] > 0
        unexplained[:, below] = _unexplained(whole[:, below].sum(axis=1), flows[:, meter])[:, None]
    return np.where(odd & (unexplained * np.sign(excess) > UNCONFIRMED * np.abs(excess)), np.nan, kw)


def _odd(filtered: Floats, kw: Floats, calendar: Calendar) -> tuple[Bools, Floats]:
    """Which readings are odd, and the kW that each customer's profile expects."""
    unit = 0.1 * mean_of(np.abs(filtered)) + 1e-9
    kept, every = np.arcsinh(filtered / unit), np.arcsinh(kw / unit)
    for _ in range(2):
        expected = Profile.of(kept, calendar, np.zeros(kw.shape[1])).expected(kept, calendar)
        gap = np.abs(every - expected)
        odd = gap > GROSS * 1.48 * quantile_of(gap, 0.5) + 1e-3
        kept = np.where(odd, np.nan, every)
    return odd, np.sinh(expected) * unit


def _unexplained(loads_kw: Floats, flow_kw: Floats) -> Floats:
    """The loads' sum less what the flow and its losses account for; NaN where the flow was not read."""
    read = ~np.isnan(flow_kw)
    design = np.vander(flow_kw / (np.abs(flow_kw[read]).mean() + 1e-9 if read.any() else 1.0), 3)
    return np.asarray(loads_kw - design @ np.linalg.lstsq(design[read], loads_kw[read], rcond=None)[0])
