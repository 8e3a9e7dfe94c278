"""Ridge regressions of all the loads at once: on the calendar and the smart meters, then on the flows."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from estimator.arrays import Floats, Ints
from estimator.calendar import Calendar
from estimator.methods.joint.features import Features, cross, modulation
from estimator.preprocessing import mean_of, std_of
from estimator.site import FOLDS, Site

PENALTIES = (0.7, 2.0, 6.0)
FLOW_PENALTIES = (3.0, 10.0, 30.0, 100.0)
"""The noise variance at hourly steps. Each customer blends these by their held-out errors."""

GROUPS = range(-1, FOLDS)
"""A live customer is regressed without its own fold's meters. The others form group -1, which sees all."""


class Ridge:
    """One design, ready for cross-validated fits on any of its columns."""

    def __init__(self, design: np.ndarray, blocks: Ints) -> None:
        self.rows = [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
        self.parts = [design[rows] for rows in self.rows]
        self.grams = [(wide := part.astype(float)).T @ wide for part in self.parts]
        self.gram = sum(self.grams, np.zeros_like(self.grams[0]))

    def fit(self, targets: Floats, penalties: Floats, columns: Ints | None = None) -> tuple[Floats, Floats]:
        """The (column, target) coefficients, zero outside ``columns``, and the held-out predictions."""
        used = np.arange(len(self.gram)) if columns is None else columns
        moments = [part.T @ targets[rows].astype(part.dtype) for part, rows in zip(self.parts, self.rows, strict=True)]
        moment = np.sum(moments, axis=0, dtype=float)

        def solve(gram: Floats, right: Floats) -> Floats:
            coef, gram = np.zeros((len(penalties), *right.shape)), gram[np.ix_(used, used)]
            for index, penalty in enumerate(penalties):
                ridged = gram.copy()
                ridged.flat[:: len(used) + 1] += penalty
                factor = cho_factor(ridged.T, lower=True, overwrite_a=True, check_finite=False)
                coef[index, used] = cho_solve(factor, right[used], check_finite=False)
            return coef

        held_out = np.empty((len(penalties), *targets.shape), dtype=np.float32)
        for rows, part, gram, own in zip(self.rows, self.parts, self.grams, moments, strict=True):
            held_out[:, rows] = part @ solve(self.gram - gram, moment - own).astype(part.dtype)
        error = np.array([np.abs(trial - targets).mean(axis=0) for trial in held_out]) + 1e-12
        weights = (error.min(axis=0) / error) ** 300  # halved by an error that is a quarter percent larger
        weights /= weights.sum(axis=0)
        return np.einsum("pk,pck->ck", weights, solve(self.gram, moment)), np.einsum("pk,ptk->tk", weights, held_out)


@dataclass(frozen=True)
class Regression:
    """Two targets for each customer: its standardised kW, and the same of its square root, which tames the skew."""

    group: Ints  # (customer,)
    level: Floats  # (2, customer)
    scale: Floats
    coef: Floats  # (column, 2 customer + group × flow channel)
    flow_level: Floats  # (flow channel,)
    flow_scale: Floats
    whitening: Floats  # (group, flow channel, flow channel) of the flows' surprises
    flow_coef: Floats  # (flow column, 2 customer)

    def predict(self, columns: Floats, calendar: Calendar, flow: Floats) -> Floats:
        """(row, 4, customer) kW: by each target before the flows, then by each with them."""
        customers, first = len(self.group), columns @ self.coef
        before = first[:, : 2 * customers]
        expected = first[:, 2 * customers :].reshape(len(first), len(GROUPS), len(self.flow_level))
        after, flows = before.copy(), (flow.reshape(len(first), len(self.flow_level)) - self.flow_level) / self.flow_scale
        varying, member = modulation(calendar), np.tile(self.group, 2)
        for index, group in enumerate(GROUPS):
            design = _flow_columns(flows - expected[:, index], self.whitening[index], varying)
            after += (design @ self.flow_coef) * (member == group)
        return _as_kw(np.stack([before, after], axis=1), self.level, self.scale)


def _flow_columns(surprise: Floats, whitening: Floats, varying: Floats) -> Floats:
    """A flow that was not read is no surprise."""
    return cross(np.clip(np.nan_to_num(surprise) @ whitening, -5, 5), varying)


def _as_kw(standard: Floats, level: Floats, scale: Floats) -> Floats:
    values = standard.reshape(len(standard), 2, *level.shape) * scale + level
    values[:, :, 1] *= np.abs(values[:, :, 1])
    return values.reshape(len(standard), 4, -1)


def fit_regression(
    site: Site, features: Features, calendar: Calendar, kw: Floats, flow: Floats, blocks: Ints
) -> tuple[Regression, Floats]:
    """From ``kw`` without gaps: the model, and its held-out predictions, shaped as ``predict`` gives them."""
    both = np.stack([kw, np.sign(kw) * np.sqrt(np.abs(kw))], axis=1)
    level, scale = both.mean(axis=0), both.std(axis=0) + 1e-9
    targets = ((both - level) / scale).reshape(len(kw), -1)
    flow = flow.reshape(len(kw), flow.shape[1] * 2)
    flow_level, flow_scale = mean_of(flow), std_of(flow) + 1e-9
    flows = (flow - flow_level) / flow_scale
    group = np.where(site.metering.live, site.fold, -1)
    ridge = Ridge(features.columns(calendar, kw).astype(np.float32), blocks)
    per_hour, varying, channels = 1 / site.metering.step_h, modulation(calendar), flows.shape[1]

    coef = np.zeros((len(ridge.gram), targets.shape[1] + len(GROUPS) * channels))
    flow_coef = np.zeros((channels * varying.shape[1], targets.shape[1]))
    whitening, held_out = np.zeros((len(GROUPS), channels, channels)), np.zeros((len(kw), 2, targets.shape[1]))
    filled = _fill_flows(flows, features.standard(kw))
    for index, member in enumerate(GROUPS):
        if not len(own := np.flatnonzero(np.tile(group, 2) == member)):
            continue
        outputs = np.concatenate([own, targets.shape[1] + index * channels + np.arange(channels)])
        penalties = per_hour * np.array(PENALTIES if member < 0 else PENALTIES[1:2])
        visible = features.visible_to(member, len(ridge.gram))
        coef[:, outputs], found = ridge.fit(np.hstack([targets[:, own], filled]), penalties, visible)
        held_out[:, :, own] = found[:, None, : len(own)]
        if channels:
            surprise = flows - found[:, len(own) :]
            whitening[index] = _whitening(np.nan_to_num(surprise))
            second = Ridge(_flow_columns(surprise, whitening[index], varying), blocks)
            flow_coef[:, own], shift = second.fit(targets[:, own] - found[:, : len(own)], per_hour * np.array(FLOW_PENALTIES))
            held_out[:, 1, own] += shift
    model = Regression(group, level, scale, coef, flow_level, flow_scale, whitening, flow_coef)
    return model, _as_kw(held_out, level, scale)


def _whitening(values: Floats) -> Floats:
    """Unit variance for each column, then nearly so for each direction: the weakest are mostly meter noise."""
    unit = values.std(axis=0) + 1e-9
    size, direction = np.linalg.eigh((values / unit).T @ (values / unit) / len(values))
    return np.asarray((direction / np.sqrt(size + 0.05)) / unit[:, None] / np.sqrt(len(unit)))


def _fill_flows(flows: Floats, loads: Floats) -> Floats:
    """A flow is nearly a sum of loads, so its gaps are filled by regression on them."""
    filled = flows.copy()
    for channel in np.flatnonzero(np.isnan(flows).any(axis=0)):
        known = ~np.isnan(flows[:, channel])
        seen = loads[known]
        weights = np.linalg.solve(seen.T @ seen + 10 * np.eye(loads.shape[1]), seen.T @ flows[known, channel])
        filled[~known, channel] = loads[~known] @ weights
    return filled
