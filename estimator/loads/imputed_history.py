"""An imputed history for the customers that have none, so that every method can learn them.

The level comes from the bills, or else from the rating. The shape comes from the metered customers that
are most alike, and is then bent to fit the flow meters and the voltages.
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.bcse import LoadPrior
from estimator.bcse.metered_network import MeteredNetwork
from estimator.loads.bills import billed_kw
from estimator.loads.shapes_from_voltage import learn_shapes
from estimator.measurements.calendar import months
from estimator.measurements.readings import Readings
from estimator.statistics import group_means, mean_of

MIN_READINGS = 24
"""A customer with fewer readings than this has no history of its own."""

USUAL_LOAD, USUAL_SCATTER = 0.5, 0.6
"""With no meter to learn from: a load's mean as a share of its rating, and its scatter as a share of that."""

BANDWIDTHS = (0.5, 1.0, 2.0)
BATCH = 2048


def complete_history(metered: MeteredNetwork, history: Readings) -> tuple[Readings, Floats]:
    """The history with those customers filled in, and the (customer,) variance of what was imputed."""
    known = has_history(history)
    if known.all():
        return history, np.zeros(len(known))
    period, (level, shape, variance, billed) = months(history.time), first_guess(metered, history)
    ratio = metered.rated_kvar_per_kw
    along = np.column_stack([np.ones_like(ratio), ratio])
    made = (level * shape)[..., None] * along
    std = np.sqrt(variance)[:, None] * np.column_stack([np.ones_like(ratio), np.abs(ratio) + 0.05])
    power = np.where(known[:, None], history.power, _fit_flows(metered, history, known, made, std))
    whole = np.where(np.isnan(power), power[..., :1] * along, power)  # some meters read kW alone
    power += learn_shapes(metered, replace(history, power=whole), known, ratio)[..., None] * along
    if billed.any():  # the flows bend the shape, but the bill is exact
        mean = group_means(power[..., 0], period, period.max() + 1, weight=1e-9)[period]
        power[..., 0] += (billed & ~known) * (level - mean)
    power[..., 0] = np.where(~known & (level >= 0), np.maximum(power[..., 0], 0), power[..., 0])
    return replace(history, power=power), variance * ~known


def has_history(history: Readings) -> Bools:
    return np.asarray((~np.isnan(history.kw)).sum(axis=0) >= min(MIN_READINGS, len(history) // 2))


def first_guess(metered: MeteredNetwork, history: Readings) -> tuple[Floats, Floats, Floats, Bools]:
    """From the peers alone: (time, customer) levels and shapes, their product's variance, and who is
    billed."""
    known, period = has_history(history), months(history.time)
    level, billed = _levels(metered, history, known, period)
    shape, scatter = _shapes(metered, history, known, level, period)
    size = mean_of(np.abs(level)) + 1e-3 * metered.rated_kva
    return level, shape, (scatter * size) ** 2 + ~billed * (USUAL_SCATTER * size) ** 2, billed


def _levels(metered: MeteredNetwork, history: Readings, known: Bools, period: Ints) -> tuple[Floats, Bools]:
    """(time, customer): each customer's mean power in each month; and who was billed."""
    level = billed_kw(history)
    billed = ~np.isnan(level[0])
    level[:, known] = group_means(history.kw[:, known], period, period.max() + 1)[period]
    rated = np.array([customer.kw for customer in metered.network.customers])
    peers = (known | billed) & (rated > 0)
    share = level[:, peers].sum(axis=1, keepdims=True) / rated[peers].sum() if peers.any() else USUAL_LOAD
    return np.where(known | billed, level, rated * share), billed


def _shapes(
    metered: MeteredNetwork, history: Readings, known: Bools, level: Floats, period: Ints
) -> tuple[Floats, Floats]:
    """(time, customer) multiples of the level, and each customer's scatter about them, relative to its size.

    Peers weigh more the nearer they are in size, in connection, in place, and in their course over the year.
    The metered customers, each left out in turn, choose how sharply.
    """
    size = mean_of(np.abs(level)) + 1e-9
    kind = np.unique([customer.kind for customer in metered.network.customers], return_inverse=True)[1]
    peers = np.flatnonzero(known & (size > 0.01 * metered.rated_kva))
    if len(peers) < 3:
        return np.ones(level.shape), np.full(len(size), USUAL_SCATTER)
    floor = 0.2 * size[peers]
    own = 1 + (history.kw - level)[:, peers] / np.where(
        np.abs(level[:, peers]) > floor, level[:, peers], np.nan
    )
    own = np.where(np.isnan(own), mean_of(own - 1, axis=1)[:, None] + 1, np.clip(own, -2, 6))
    course = np.log(np.abs(group_means(level, period, period.max() + 1, weight=1e-9)) / size + 0.1).T
    three_phase = np.array([len(customer.ports) == 3 for customer in metered.network.customers])
    traits = np.column_stack([np.log(size) / 1.5, 1.5 * three_phase, 4 * course / np.sqrt(course.shape[1])])
    hops = metered.topology.hops[:, peers]
    distance = ((traits[:, None] - traits[peers]) ** 2).sum(axis=-1) + 2 * hops / hops.mean()
    distance += 100 * (kind[:, None] != kind[peers])
    distance[peers, np.arange(len(peers))] = np.inf
    rows = slice(None, None, len(own) // 2000 + 1 | 1)

    def weights(bandwidth: float) -> Floats:
        near = np.exp(-(distance - distance.min(axis=1, keepdims=True)) / bandwidth) * np.sqrt(size[peers])
        return np.asarray(near / near.sum(axis=1, keepdims=True)).T

    def errors(bandwidth: float) -> Floats:
        return (own[rows] @ weights(bandwidth)[:, peers] - own[rows]) * level[rows][:, peers]

    bandwidth = min(BANDWIDTHS, key=lambda choice: np.abs(errors(choice)).sum())
    shape = np.where(np.isin(kind, kind[peers]), own @ weights(bandwidth), 1.0)
    return shape, _scatter(size, size[peers], (errors(bandwidth) ** 2).mean(axis=0))


def _scatter(size: Floats, peer_size: Floats, peer_variance: Floats) -> Floats:
    """A large load is a sum of many, so it scatters less for its size: a power law, fitted to the peers."""
    x, y = np.log(peer_size) - np.log(peer_size).mean(), np.log(peer_variance + 1e-4 * peer_size**2)
    power = np.clip((x @ y + 1.5) / (x @ x + 1), 1, 2)  # 1.5 where the peers are all of one size
    relative = peer_variance / peer_size**power
    typical = np.minimum(relative, np.quantile(relative, 0.9)).mean()
    return np.asarray(np.sqrt(typical * np.maximum(size, peer_size.min()) ** (power - 2)))


def _fit_flows(metered: MeteredNetwork, history: Readings, known: Bools, made: Floats, std: Floats) -> Floats:
    seen = history.without(~known, ~metered.metering.voltage)
    batches = [slice(start, start + BATCH) for start in range(0, len(made), BATCH)]
    return np.concatenate(
        [
            metered.dle(seen.take(rows), LoadPrior(made[rows], np.broadcast_to(std, made[rows].shape)))
            for rows in batches
        ]
    )
