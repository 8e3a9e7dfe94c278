"""The most probable of the ``forests`` behind a few neighbouring transformers.

Customer i's voltage falls by the sum over j of Z[i, j] P[j], where P[j] is customer j's load and Z[i, j] is
the impedance of the path that the two share:

    Z = Σₖ z[k] a[k] a[k]ᵀ

Here z[k] is the impedance of a line or a transformer, and a[k] marks the customers that it feeds. Each
customer also follows the primary voltage of its transformer. The voltages are linear in z, so the evidence
for a forest has a closed form. The search makes one change at a time, for as long as the evidence rises by
more than the odds against that change.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from estimator.arrays import Floats, Ints
from estimator.calibration.search.forests import Forests, distinct

IMPEDANCE_SPREAD, LEAST_IMPEDANCE = 0.7, 0.1
"""A branch's standard deviation, and its least impedance, as shares of its usual impedance."""

PRIMARY_STD = 0.01
"""Of the factor by which a customer follows the primary voltage. It is small, since that factor is 1."""

POLE_LOG_ODDS = 2.0
"""Against a pole, beyond the odds against each line that hangs on it."""


@dataclass(frozen=True, eq=False)
class Voltages:
    """What the customers' voltages depend on, and what the present forest leaves unexplained of them.

    The *series* are each customer's load as a line sees it, then each one's load as a transformer sees it,
    and then the fall of each transformer's primary voltage.
    """

    series: Floats  # (time, series)
    root_weight: Floats  # (time,)
    weighted_residual: Floats  # (time, customer)
    precision: Floats  # (customer, customer) of the residuals


@dataclass(frozen=True, eq=False)
class Prior:
    impedance: Floats  # (branch,) the usual one, in per unit for a kW
    against_sharing: Floats  # (line,) the log odds against its hanging on a house or a pole
    against_transformer: Floats  # (customer, transformer) and against its being fed by each transformer


@dataclass(frozen=True, eq=False)
class Best:
    """The most probable forest. The last three fields come from the forests that are one change away."""

    parents: Ints  # (line,)
    impedance: Floats  # (branch,)
    std_pu: Floats  # (customer,) of its voltage
    parent_probability: Floats  # (customer,) that its service hangs where this forest has it
    transformer_probability: Floats  # (customer, transformer)


class ForestSearch:
    def __init__(
        self, forests: Forests, voltages: Voltages, prior: Prior, present: Ints, present_impedance: Floats
    ) -> None:
        """The residuals are those of the ``present`` forest, with its (branch,) impedances."""
        self._forests, self._prior, self._precision = forests, prior, voltages.precision
        # A *term* of the voltages has a size to fit: each branch's impedance, then each primary's factor.
        ones = np.ones(forests.transformers)
        self._mean = np.append(prior.impedance, ones)
        self._std = np.append(IMPEDANCE_SPREAD * prior.impedance, PRIMARY_STD * ones)

        series, weight = voltages.series, voltages.root_weight
        self._mean_square = series.T @ series / len(series)
        mean = weight**2 @ series / (weight @ weight + 1e-30)  # each meter's gain absorbs it
        swings = (series - mean) * weight[:, None]
        self._gram = swings.T @ swings
        explained = self._sensitivity(present[None], np.append(present_impedance, ones)[None])[0]
        self._score = self._precision @ explained @ self._gram - voltages.weighted_residual.T @ swings

    def best(self, starts: Sequence[Ints]) -> Best:
        """Climb from each of some forests. Of equally good ends, that of the earlier start is taken."""
        forests = self._forests
        ends = distinct([self._climb(start) for start in distinct(starts)])
        tried = distinct([forest for end in ends for forest in forests.neighbours(end)])
        evidence, sizes = self._weigh(tried)
        best, probability = int(evidence.argmax()), softmax(evidence)

        sensitivity = self._sensitivity(tried, sizes)
        gap = sensitivity - sensitivity[best]
        variance = probability @ (gap @ self._mean_square * gap).sum(axis=-1)
        anchors, on_pole = forests.anchors(tried), forests.is_pole(tried[:, : forests.customers])
        on_transformer = forests.fed_by(tried)[:, : forests.customers, forests.lines :]
        return Best(
            tried[best],
            sizes[best, : forests.branches],
            np.sqrt(np.maximum(variance, 0)),
            probability @ ((anchors == anchors[best]) & (on_pole == on_pole[best])),
            np.tensordot(probability, on_transformer, 1),
        )

    def _climb(self, forest: Ints) -> Ints:
        while True:
            tried = self._forests.neighbours(forest)
            evidence = self._weigh(tried)[0]
            if evidence.max() <= evidence[0] + 1e-6:
                return forest
            forest = tried[evidence.argmax()]

    def _terms(self, tried: Ints) -> tuple[Floats, Floats]:
        """The (forest, customer, term) voltages that each term lowers, and the (forest, series, term) series
        that it follows."""
        customers, lines, branches = self._forests.customers, self._forests.lines, self._forests.branches
        fed = self._forests.fed_by(tried)[:, :customers]
        follows = np.zeros((len(tried), len(self._gram), len(self._mean)))
        follows[:, :customers, :lines] = fed[..., :lines]
        follows[:, customers : 2 * customers, lines:branches] = fed[..., lines:]
        follows[:, 2 * customers :, branches:] = np.eye(self._forests.transformers)
        return np.concatenate([fed, fed[..., lines:]], axis=-1), follows

    def _sensitivity(self, tried: Ints, sizes: Floats) -> Floats:
        """(forest, customer, series): how far each voltage falls for a unit of each series."""
        lowers, follows = self._terms(tried)
        return np.asarray(lowers * sizes[:, None] @ follows.mT)

    def _weigh(self, tried: Ints) -> tuple[Floats, Floats]:
        """Each forest's log evidence, and the (forest, term) sizes that fit it best."""
        forests, prior = self._forests, self._prior
        lowers, follows = self._terms(tried)
        information = (lowers.mT @ self._precision @ lowers) * (follows.mT @ self._gram @ follows)
        information += np.diag(self._std**-2)
        score = (lowers * (self._score @ follows)).sum(axis=1) + self._mean / self._std**2
        sizes = np.linalg.solve(information, score[..., None])[..., 0]
        sizes = np.maximum(sizes, LEAST_IMPEDANCE * self._mean)
        fit = (sizes * (score - (information @ sizes[..., None])[..., 0] / 2)).sum(axis=1)

        against = (tried < forests.lines) @ prior.against_sharing
        against += POLE_LOG_ODDS * forests.poles_in_use(tried).sum(axis=1)
        against += (lowers[..., forests.lines : forests.branches] * prior.against_transformer).sum(
            axis=(1, 2)
        )
        return fit - np.linalg.slogdet(information)[1] / 2 - against, sizes
