"""The Gauss-Newton step of the free unknowns, and their posterior.

The information F has a dense block for each zone. Between two zones, each entry is the product of two
patterns' inner product, which passes through the ports, and their series' inner product. Series in different
zones have little in common but their mean and the feeder's daily cycle. Keeping only those two shapes between
zones gives a matrix that ``ZonedInverse`` factors. That matrix stands for the posterior's covariance, and it
preconditions a few conjugate gradient steps with the exact F.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from estimator.arrays import Bools, Floats, Ints
from estimator.calibration.likelihood.derivatives import ZoneJacobian
from estimator.calibration.likelihood.jacobian import Jacobian
from estimator.calibration.likelihood.noise import Weights
from estimator.calibration.likelihood.unknowns import SHARED, Unknowns
from estimator.linalg.zoned import ZonedInverse, inverse_root
from estimator.parallel import Workers

MOST_ITERATIONS, LEAST_GAIN, LEAST_SHARE = 12, 1.0, 1e-3
"""The conjugate gradients end when χ² can fall by less than this for each zone, or this share of the
first."""

TIE = 10.0
"""In the factored matrix, each zone has a copy of every shared unknown. The copies are tied together by this
multiple of the most information that any zone has on one."""


@dataclass(frozen=True, eq=False)
class ZonePosterior:
    """A zone's free unknowns, given those of the other zones."""

    free: Ints
    jacobian: Jacobian
    root: Floats  # R, with RᵀR their covariance


class Posterior:
    def __init__(
        self,
        unknowns: Unknowns,
        jacobians: Sequence[ZoneJacobian],
        weights: Weights,
        total_kw: Floats,
        workers: Workers,
    ) -> None:
        """``total_kw`` is the feeder's load at each step."""
        self._weights, self._size = weights, len(unknowns)
        weighted_shapes = np.stack([weights.root_weight, weights.root_weight * total_kw], axis=1)
        self.shapes: Floats = np.linalg.qr(weighted_shapes)[0].T  # (shape, time), orthonormal
        self._workers = workers
        self._prior = np.divide(1, unknowns.std**2, out=np.zeros(len(unknowns)), where=unknowns.std > 0)
        score = -self._prior * unknowns.value
        for own in jacobians:
            score[own.unknowns] += own.jacobian.score(weights.weighted)
        low, high = unknowns.bounds()
        at_bound = ((unknowns.value <= low) & (score < 0)) | ((unknowns.value >= high) & (score > 0))
        self.is_free: Bools = (unknowns.std > 0) & ~at_bound
        self._tied = np.flatnonzero(self.is_free & unknowns.among(*SHARED) & (len(jacobians) > 1))

        blocks = workers.quietly(self._block, [(own,) for own in jacobians])
        positions = [np.searchsorted(free, self._tied) for free, _, _ in blocks]
        most = np.max(
            [np.diag(block)[at] for (_, _, block), at in zip(blocks, positions, strict=True)], axis=0
        )
        # The prior of the copies is that of their mean, and the tie about that mean.
        self._between_copies = self._prior[self._tied] / len(blocks) ** 2 - TIE * most / len(blocks)
        for (_, _, block), at in zip(blocks, positions, strict=True):
            block[at, at] += self._between_copies + TIE * most - self._prior[self._tied]
        roots = workers.quietly(inverse_root, [(block,) for _, _, block in blocks])
        self.zones = [ZonePosterior(*own[:2], root) for own, root in zip(blocks, roots, strict=True)]
        # The step from the present values to the posterior's mean, and the weighted residuals and the
        # score that it leaves. That score would be zero after an exact step.
        self.change, self.weighted_after, self.score_after = self._solve(score * self.is_free)

    def _block(self, zone: ZoneJacobian) -> tuple[Ints, Jacobian, Floats]:
        free = zone.unknowns[self.is_free[zone.unknowns]]
        jacobian = zone.of(free)
        return (
            free,
            jacobian,
            jacobian.information(jacobian, self._weights.precision) + np.diag(self._prior[free]),
        )

    @cached_property
    def _inverse(self) -> ZonedInverse:
        precision, shapes, count = self._weights.precision, self.shapes, len(self.zones)
        bases, reached, label = [], [], []
        for zone in self.zones:
            patterns, mixing = zone.jacobian.patterns, zone.jacobian.mixing
            to_interface, rows = precision.to_interface(patterns.columns)
            outward = patterns.values @ to_interface
            seen = np.flatnonzero(outward.any(axis=0) & (count > 1))
            by_shape = [
                mixing @ (outward[:, seen] * (zone.jacobian.series @ shape)[:, None]) for shape in shapes
            ]
            bases.append(np.hstack([*by_shape, zone.free[:, None] == self._tied]))
            first_copy = len(precision.coupling)
            reached.append(
                np.concatenate([*[rows[seen]] * len(shapes), first_copy + np.arange(len(self._tied))])
            )
            label.append(np.repeat(np.arange(len(shapes) + 1), [*[len(seen)] * len(shapes), len(self._tied)]))
        index, shape = np.concatenate(reached), np.concatenate(label)
        coupling = block_diag(precision.coupling, np.diag(self._between_copies))[np.ix_(index, index)]
        coupling *= shape[:, None] == shape
        return ZonedInverse([zone.root for zone in self.zones], bases, coupling)

    def covariance_times(self, vector: Floats) -> Floats:
        """The factored covariance times a vector with an entry for every unknown."""
        vector = vector.copy()
        vector[self._tied] /= len(self.zones)
        return self._joined(self._inverse.solve([vector[zone.free] for zone in self.zones]))

    def draw(self, rng: np.random.Generator) -> Floats:
        """(unknown,): a draw from the posterior, less its mean."""
        return self._joined(self._inverse.draw(rng))

    def _joined(self, parts: Sequence[Floats]) -> Floats:
        found = self._summed(parts)
        found[self._tied] /= len(self.zones)
        return found

    def _summed(self, parts: Sequence[Floats]) -> Floats:
        free = np.concatenate([zone.free for zone in self.zones])
        return np.bincount(free, np.concatenate(parts), self._size).astype(float)

    @cached_property
    def variance(self) -> Floats:
        """(unknown,): each one's variance, given the unknowns of the other zones; 0 if it is not free."""
        return self._joined([np.einsum("ij,ij->j", zone.root, zone.root) for zone in self.zones])

    def unsettled_score(self, zone: int, jacobian: Jacobian) -> Floats:
        """(row,): the part of a score with ``weighted_after`` that is there only because the step is inexact.

        An exact step of the zone's own free unknowns would take it away.
        """
        own, precision = self.zones[zone], self._weights.precision
        change = own.jacobian.change(own.root.T @ (own.root @ self.score_after[own.free]))
        return jacobian.own_score(
            change @ precision.between(own.jacobian.patterns.columns, jacobian.patterns.columns)
        )

    def _weighted_change(self, change: Floats) -> Floats:
        """(time, column): by how much the weighted residuals fall when the unknowns change so."""
        total = np.zeros(self._weights.weighted.shape)
        parts = self._workers.quietly(
            Jacobian.change, [(zone.jacobian, change[zone.free]) for zone in self.zones]
        )
        for zone, part in zip(self.zones, parts, strict=True):
            total[:, zone.jacobian.patterns.columns] += part
        return self._weights.precision.times(total)

    def _solve(self, score: Floats) -> tuple[Floats, Floats, Floats]:
        preconditioned, left = self.covariance_times(score), self._weights.weighted
        if len(self.zones) == 1:  # the factors are then exact
            return preconditioned, left - self._weighted_change(preconditioned), np.zeros(self._size)
        change, direction, size = np.zeros(self._size), preconditioned, score @ preconditioned
        enough = max(LEAST_GAIN * len(self.zones), LEAST_SHARE * float(size))
        for _ in range(MOST_ITERATIONS):
            weighted = self._weighted_change(direction)
            scores = self._workers.quietly(Jacobian.score, [(zone.jacobian, weighted) for zone in self.zones])
            product = self._summed(scores) + self._prior * direction
            length = size / (direction @ product + 1e-300)
            change, score, left = (
                change + length * direction,
                score - length * product,
                left - length * weighted,
            )
            preconditioned = self.covariance_times(score)
            size, before = score @ preconditioned, size
            if size < enough:
                break
            direction = preconditioned + size / before * direction
        return change, left, score
