"""Ridge regressions of all the loads at once: on the calendar, the smart meters and the flows."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, solve_triangular

from estimator.arrays import Floats, Ints
from estimator.bcse.metered_network import FOLDS, MeteredNetwork
from estimator.measurements.calendar import Calendar
from estimator.methods.joint.features import Features, FlowFeatures
from estimator.parallel import Workers
from estimator.statistics import mean_of, std_of
from estimator.stored import stored_as

PENALTIES = (0.7, 2.0, 6.0)
"""The noise variance at hourly steps. Each customer blends these by their held-out errors."""

MAX_CONDITION = 3e5
"""Below this condition number, single precision is enough for the sums and the held-out fits, and twice as
fast."""

GROUPS = range(-1, FOLDS)
"""A live customer is regressed without its own fold's meters. The others form group -1, which sees all."""


class Ridge:
    """One design, ready for cross-validated fits on any of its columns."""

    def __init__(self, design: np.ndarray, blocks: Ints, least_penalty: float = 0.0) -> None:
        self.rows = [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
        self.parts = [design[rows] for rows in self.rows]
        trace = np.einsum("ij,ij->", design, design, dtype=float)
        precision = design.dtype if trace < MAX_CONDITION * least_penalty else np.dtype(float)
        self.grams = [(own := part.astype(precision, copy=False)).T @ own for part in self.parts]
        self.gram = sum(self.grams, np.zeros_like(self.grams[0]))

    def fit(
        self, targets: Floats, penalties: Floats, columns: Ints, narrow: tuple[int, int] = (0, 0)
    ) -> tuple[Floats, Floats]:
        """The (column, target) coefficients, zero outside ``columns``, and the held-out predictions.

        ``narrow`` says that so many of the first targets get only so many of the first columns, and the
        middle penalty. They need no factor of their own, as theirs is the corner of the others'.
        """
        (count, width), middle = narrow, len(penalties) // 2
        moments = [
            part.T @ targets[rows].astype(part.dtype)
            for part, rows in zip(self.parts, self.rows, strict=True)
        ]
        moment = np.sum(moments, axis=0, dtype=float)

        def solve(gram: np.ndarray, right: Floats) -> np.ndarray:
            """It spoils ``gram``."""
            coef = np.zeros((len(penalties), *right.shape), gram.dtype)
            if len(columns) < len(gram):
                gram = gram.take(columns, axis=0).take(columns, axis=1)
            for index, penalty in enumerate(penalties):
                ridged, first = gram.copy() if index + 1 < len(penalties) else gram, count * (index != middle)
                ridged.flat[:: len(columns) + 1] += penalty
                factor = cho_factor(ridged.T, lower=True, overwrite_a=True, check_finite=False)[0]
                half = _substitute(factor, right[columns, first:].astype(gram.dtype))
                half[width:, : count - first] = 0
                coef[index, columns, first:] = _substitute(factor, half, trans="T")
            return coef

        held_out = np.empty((len(penalties), *targets.shape), dtype=np.float32)
        for rows, part, gram, own in zip(self.rows, self.parts, self.grams, moments, strict=True):
            held_out[:, rows] = part @ solve(self.gram - gram, moment - own).astype(part.dtype, copy=False)
        error = np.array([np.abs(trial - targets).mean(axis=0) for trial in held_out]) + 1e-12
        error[np.arange(len(penalties)) != middle, :count] = np.inf
        weights = (error.min(axis=0) / error) ** 300  # halved by an error that is a quarter percent larger
        weights /= weights.sum(axis=0)
        coef = np.einsum("pk,pck->ck", weights, solve(self.gram.astype(float), moment))
        return coef, np.einsum("pk,ptk->tk", weights, held_out)


_substitute = partial(solve_triangular, lower=True, overwrite_b=True, check_finite=False)


@stored_as("Regression")
@dataclass(frozen=True)
class Regression:
    """Three regressions for each customer: of its kW without the flows, of its kW with them, and of the
    square root of its kW with them, which tames the skew. All are standardised."""

    group: Ints  # (customer,)
    level: Floats  # (2, customer) of kW and of its root
    scale: Floats
    flow_level: Floats  # (flow channel,)
    flow_scale: Floats
    flows: FlowFeatures
    before: Floats  # (column, customer + group × flow channel): it also predicts the flows, for their gaps
    after: Floats  # (column + flow column, 2 customer)

    def predict(self, columns: Floats, calendar: Calendar, flow: Floats) -> Floats:
        """(row, 3, customer) kW."""
        rows, customers, channels = len(columns), len(self.group), len(self.flow_level)
        columns = columns.astype(np.float32)
        before, after = columns @ self.before, (columns @ self.after[: columns.shape[1]]).astype(float)
        expected = before[:, customers:].reshape(rows, len(GROUPS), channels)
        flows = (flow.reshape(rows, 1, channels) - self.flow_level) / self.flow_scale
        flows = np.where(np.isnan(flows), expected, flows)
        same = not np.isnan(flow).any()  # then every group sees the same flows
        for index, group in enumerate(GROUPS[:1] if same else GROUPS):
            shift = (
                self.flows.columns(calendar, flows[:, index]).astype(np.float32)
                @ self.after[columns.shape[1] :]
            )
            after += shift if same else shift * (np.tile(self.group, 2) == group)
        return _as_kw(np.hstack([before[:, :customers], after]), self.level, self.scale)


def _as_kw(standard: Floats, level: Floats, scale: Floats) -> Floats:
    values = standard.reshape(len(standard), 3, -1) * scale[[0, 0, 1]] + level[[0, 0, 1]]
    values[:, 2] *= np.abs(values[:, 2])
    return np.asarray(values)


def fit_regression(
    metered: MeteredNetwork,
    features: Features,
    calendar: Calendar,
    kw: Floats,
    flow: Floats,
    blocks: Ints,
    workers: Workers,
) -> tuple[Regression, Floats]:
    """From ``kw`` without gaps: the model, and its held-out predictions, shaped as ``predict`` gives them."""
    (steps, customers), channels = kw.shape, flow.shape[1]
    both = np.stack([kw, np.sign(kw) * np.sqrt(np.abs(kw))], axis=1)
    level, scale = both.mean(axis=0), both.std(axis=0) + 1e-9
    targets = ((both - level) / scale).reshape(steps, -1)
    flow_level, flow_scale = mean_of(flow), std_of(flow) + 1e-9
    flows = _fill_flows((flow - flow_level) / flow_scale, features.standard(kw))
    flow_features = FlowFeatures.of(flows)
    parts = features.columns(calendar, kw), flow_features.columns(calendar, flows)
    penalties = np.array(PENALTIES) / metered.metering.step_h
    ridge, width = Ridge(np.hstack(parts, dtype=np.float32), blocks, penalties.min()), parts[0].shape[1]
    del parts

    group = np.where(metered.metering.live, metered.fold, -1)
    before = np.zeros((len(ridge.gram), customers + len(GROUPS) * channels), dtype=np.float32)
    after, held_out = (
        np.zeros((len(ridge.gram), 2 * customers), dtype=np.float32),
        np.zeros((steps, 3 * customers)),
    )

    def fit_group(index: int, member: int) -> None:
        if not len(own := np.flatnonzero(group == member)):
            return
        visible, pair = features.visible_to(member, width), np.concatenate([own, customers + own])
        outputs = np.concatenate([own, customers + index * channels + np.arange(channels)])
        coef, found = ridge.fit(
            np.hstack([targets[:, own], flows, targets[:, pair]]),
            penalties if member < 0 else penalties[1:2],
            np.concatenate([visible, np.arange(width, len(ridge.gram))]),
            narrow=(len(outputs), len(visible)),
        )
        before[:, outputs], after[:, pair] = np.hsplit(coef, [len(outputs)])
        held_out[:, own], held_out[:, customers + pair] = found[:, : len(own)], found[:, len(outputs) :]

    list(workers.map("training the regressions", fit_group, enumerate(GROUPS), len(GROUPS), threads=True))
    model = Regression(group, level, scale, flow_level, flow_scale, flow_features, before[:width], after)
    return model, _as_kw(held_out, level, scale)


def _fill_flows(flows: Floats, loads: Floats) -> Floats:
    """A flow is nearly a sum of loads, so its gaps are filled by regression on them."""
    filled = flows.copy()
    for channel in np.flatnonzero(np.isnan(flows).any(axis=0)):
        known = ~np.isnan(flows[:, channel])
        seen = loads[known]
        weights = np.linalg.solve(seen.T @ seen + 10 * np.eye(loads.shape[1]), seen.T @ flows[known, channel])
        filled[~known, channel] = loads[~known] @ weights
    return filled
