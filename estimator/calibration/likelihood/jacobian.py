"""How some unknowns change every sensor's reading at every step, in a form whose inner products are cheap.

Each row of the Jacobian is a sum of a few *features*. A feature is a pattern over the sensors times a series
over the steps: a line's impedance, for one, leaves the pattern of a voltage drop times the line's current.
The inner product of two features is that of their patterns times that of their series.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimator.arrays import Complexes, Floats, Ints
from estimator.calibration.likelihood.precision import Precision
from estimator.network.zones import Patterns


@dataclass(frozen=True, eq=False)
class Jacobian:
    patterns: Patterns  # (feature, column)
    series: (
        np.ndarray
    )  # (feature, time) times the root of each step's weight; in single precision, for memory
    mixing: sparse.csr_array  # (row, feature)

    def __len__(self) -> int:
        return int(self.mixing.shape[0])

    def take(self, rows: Ints) -> "Jacobian":
        return self.combined(sparse.eye_array(len(self), format="csr")[rows])

    def combined(self, weights: sparse.csr_array) -> "Jacobian":
        """The Jacobian whose rows are these (new row, row) sums of this one's."""
        mixing = sparse.csr_array(weights @ self.mixing)
        used = np.unique(mixing.indices)
        patterns = Patterns(self.patterns.columns, self.patterns.values[used])
        return Jacobian(patterns, self.series[used], mixing[:, used])

    def during(self, rows: Ints, steps: Floats) -> "Jacobian":
        """Some rows, each multiplied by its own row of the (row, time) factors ``steps``."""
        links = self.mixing[rows].tocoo()
        patterns = Patterns(self.patterns.columns, self.patterns.values[links.col])
        mixing = sparse.csr_array(
            (links.data, (links.row, np.arange(links.nnz))), shape=(len(rows), links.nnz)
        )
        return Jacobian(patterns, self.series[links.col] * steps[links.row], mixing)

    def change(self, values: Floats) -> Floats:
        """(time, own column): the change of the readings when the rows' unknowns change by ``values``."""
        return np.asarray(self.series.T @ (self.patterns.values * (values @ self.mixing)[:, None]))

    def score(self, weighted: Floats) -> Floats:
        """(row,): the inner product of each row with (time, column) weighted residuals."""
        return self.own_score(weighted[:, self.patterns.columns])

    def own_score(self, weighted: Floats) -> Floats:
        """The same, from (time, own column) weighted residuals."""
        return np.asarray(self.mixing @ np.einsum("fc,fc->f", self.series @ weighted, self.patterns.values))

    def step_scores(self, weighted: Floats) -> Floats:
        """(row, time): each step's share of ``score``."""
        return np.asarray(
            self.mixing @ (self.series * (self.patterns.values @ weighted[:, self.patterns.columns].T))
        )

    def step_information(self, precision: Precision) -> Floats:
        """(row, time): roughly each step's information on each row, as if its features were unrelated."""
        return np.asarray(self.mixing.power(2) @ (self.series**2 * precision.squares(self.patterns)[:, None]))

    def step_information_of_one(self, precision: Precision) -> Floats:
        """(time,): the same exactly, for a Jacobian of one row."""
        values, columns = self.patterns.values, self.patterns.columns
        series = self.series * self.mixing.toarray().T
        return np.asarray(
            (values @ precision.between(columns, columns) @ values.T @ series * series).sum(axis=0)
        )

    def information(self, other: "Jacobian", precision: Precision) -> Floats:
        """(row, other's row): the sum over the steps of J Σ⁻¹ Jᵀ."""
        ours, theirs = self.patterns, other.patterns
        products = ours.values @ precision.between(ours.columns, theirs.columns) @ theirs.values.T
        series = self.series.astype(float)  # the sums need double precision
        products *= series @ (series if other is self else other.series).T
        return np.asarray((other.mixing @ (self.mixing @ products).T).T)


def joined(*parts: Jacobian) -> Jacobian:
    """The rows of several Jacobians, one after another."""
    mixing = sparse.csr_array(sparse.block_diag([part.mixing for part in parts]))
    return Jacobian(
        _stacked([part.patterns for part in parts]), np.vstack([part.series for part in parts]), mixing
    )


def _stacked(parts: list[Patterns]) -> Patterns:
    columns = np.unique(np.concatenate([part.columns for part in parts]))
    return Patterns(columns, np.vstack([widened(part, columns) for part in parts]))


def widened(patterns: Patterns, columns: Ints) -> Floats:
    """The patterns' values over more columns than their own."""
    if len(columns) == len(patterns.columns):
        return patterns.values
    values = np.zeros((len(patterns.values), len(columns)))
    values[:, np.searchsorted(columns, patterns.columns)] = patterns.values
    return values


def along_main_axis(series: Complexes) -> tuple[Complexes, Floats]:
    """Each row of a power or a current keeps near one angle. Return that direction, and the part along it."""
    axis = np.exp(0.5j * np.angle((series**2).sum(axis=-1)))
    return axis, (series * axis.conj()[:, None]).real


class JacobianBuilder:
    """Gathers features, and links each row to its own."""

    def __init__(self, root_weight: Floats) -> None:
        self._root_weight, self._features = root_weight, 0
        self._patterns: list[Patterns] = []
        self._series: list[Floats] = []
        self._links: list[list[np.ndarray]] = []

    def add(self, patterns: Patterns, series: Floats | float = 1.0) -> Ints:
        """Add a feature for each pattern, and return their numbers."""
        count = len(patterns.values)
        self._patterns.append(patterns)
        self._series.append(np.broadcast_to(series * self._root_weight, (count, len(self._root_weight))))
        self._features += count
        return np.arange(self._features - count, self._features)

    def link(self, rows: Ints | int, features: Ints, weight: Floats | float = 1.0) -> None:
        self._links.append(list(np.broadcast_arrays(weight, rows, features)))

    def build(self, rows: Ints) -> Jacobian:
        """``rows`` lists, in rising order, the numbers by which the rows were linked. Others are left out."""
        weight, row, feature = map(np.concatenate, zip(*self._links, strict=True))
        kept = np.isin(row, rows)
        links = weight[kept], (np.searchsorted(rows, row[kept]), feature[kept])
        mixing = sparse.csr_array(links, shape=(len(rows), self._features))
        return Jacobian(_stacked(self._patterns), np.vstack(self._series, dtype=np.float32), mixing)
