"""How unknowns change every sensor's reading at every step, held in a form whose inner products are cheap.

An effect is a sum of a few *features*, each a pattern over the sensors times a series over the steps. The
inner product of two features is that of their patterns times that of their series.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimator.arrays import Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class Effects:
    patterns: Floats  # (feature, sensor)
    series: Floats  # (feature, time)
    mixing: sparse.csr_array  # (unknown, feature)

    def __len__(self) -> int:
        return int(self.mixing.shape[0])

    def take(self, unknowns: Ints) -> "Effects":
        mixing = self.mixing[unknowns]
        used = np.unique(mixing.indices)
        return Effects(self.patterns[used], self.series[used], mixing[:, used])

    def of(self, values: Floats) -> Floats:
        """(time, sensor): the change in the readings when the unknowns change by ``values``."""
        return np.asarray((self.series.T * (values @ self.mixing)) @ self.patterns)

    def gradient(self, weighted: Floats) -> Floats:
        """(unknown,): the inner product of each effect with (time, sensor) values."""
        return np.asarray(self.mixing @ np.einsum("ft,ft->f", self.patterns @ weighted.T, self.series))

    def whitened(self, whitening: Floats, step_weight: Floats) -> "Effects":
        return Effects(self.patterns @ whitening.T, self.series * np.sqrt(step_weight), self.mixing)

    def inner(self, other: "Effects") -> Floats:
        """(unknown, other's unknown)."""
        products = self.patterns @ other.patterns.T
        products *= self.series @ other.series.T
        return np.asarray((other.mixing @ (self.mixing @ products).T).T)

    def rough_squares(self, sensor_weight: Floats, step_weight: Floats) -> Floats:
        """(unknown,): each one's inner product with itself, as if features and sensors were unrelated."""
        squares = (self.patterns**2 @ sensor_weight) * (self.series**2 @ step_weight)
        return np.asarray(self.mixing.power(2) @ squares)


def joined(first: Effects, second: Effects) -> Effects:
    mixing = sparse.csr_array(sparse.block_diag([first.mixing, second.mixing]))
    return Effects(
        np.vstack([first.patterns, second.patterns]), np.vstack([first.series, second.series]), mixing
    )


def along_main_axis(patterns: Complexes, series: Complexes) -> tuple[Floats, Floats]:
    """Real features for Re(pattern × series). A power or a current keeps near one angle, so one each will
    do."""
    axis = np.exp(0.5j * np.angle((series**2).sum(axis=-1, keepdims=True)))
    return (patterns * axis).real, (series / axis).real


class EffectsBuilder:
    """Gathers features, and links each unknown to its own."""

    def __init__(self, unknowns: int) -> None:
        self.unknowns, self.count = unknowns, 0
        self.patterns: list[Floats] = []
        self.series: list[Floats] = []
        self.links: list[list[np.ndarray]] = []

    def add(self, patterns: Floats, series: Floats) -> Ints:
        self.patterns.append(patterns)
        self.series.append(np.broadcast_to(series, (len(patterns), series.shape[1])))
        self.count += len(patterns)
        return np.arange(self.count - len(patterns), self.count)

    def link(self, unknowns: Ints, features: Ints, weight: Floats | float = 1.0) -> None:
        self.links.append(list(np.broadcast_arrays(weight, unknowns, features)))

    def effects(self) -> Effects:
        weight, unknown, feature = map(np.concatenate, zip(*self.links, strict=True))
        mixing = sparse.csr_array((weight, (unknown, feature)), shape=(self.unknowns, self.count))
        return Effects(np.vstack(self.patterns), np.vstack(self.series), mixing)
