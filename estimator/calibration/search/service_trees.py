"""Which service hangs on which house or transformer, among a few neighbouring transformers.

Customer i's voltage falls by the sum over j of Z[i, j] P[j], where P[j] is customer j's load and Z[i, j] is
the impedance of the path that the two share. If each service hangs on a transformer or on a house,

    Z = Σₖ z[k] a[k] a[k]ᵀ

where z[k] is the impedance of a service or a transformer, and a[k] marks the customers that it feeds. Each
customer also follows the primary voltage of its transformer. The voltages are linear in z, so the evidence
for a set of trees has a closed form. The search makes one change at a time, for as long as the evidence rises
by more than the odds against that change.

A *forest* has a tree for each transformer, and is written as each service's parent. With n services, the
parents below n are their houses, and those from n on are the transformers. A *branch* is a service or a
transformer, numbered in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import softmax

from estimator.arrays import Floats, Ints

IMPEDANCE_SPREAD, LEAST_IMPEDANCE = 0.7, 0.1
"""A branch's standard deviation, and its least impedance, as shares of its usual impedance."""

PRIMARY_STD = 0.01
"""Of the factor by which a customer follows the primary voltage. It is small, since that factor is 1."""


@dataclass(frozen=True, eq=False)
class Voltages:
    """What the customers' voltages depend on, and what the present forest leaves unexplained of them.

    The *series* are each customer's load as a service sees it, then each one's load as a transformer sees it,
    and then the fall of each transformer's primary voltage.
    """

    series: Floats  # (time, series)
    root_weight: Floats  # (time,)
    weighted_residual: Floats  # (time, customer)
    precision: Floats  # (customer, customer) of the residuals


@dataclass(frozen=True, eq=False)
class Prior:
    impedance: Floats  # (branch,) the usual one, in per unit for a kW
    against_house: Floats  # (service,) the log odds against its hanging on a neighbour's house
    against_transformer: Floats  # (service, transformer) and against its being fed by each transformer


@dataclass(frozen=True, eq=False)
class Best:
    """The most probable forest. The last three fields come from the forests that are one change away."""

    parents: Ints
    impedance: Floats  # (branch,)
    std_pu: Floats  # (customer,) of its voltage
    parent_probability: Floats  # (service,) that it hangs where this forest has it
    transformer_probability: Floats  # (service, transformer)


class Forests:
    def __init__(self, voltages: Voltages, prior: Prior, present: Ints, present_impedance: Floats) -> None:
        """The residuals are those of the ``present`` forest, with its (branch,) impedances."""
        self._prior, self._precision = prior, voltages.precision
        self._services, self._transformers = prior.against_transformer.shape
        # A *term* of the voltages has a size to fit: each branch's impedance, then each primary's factor.
        ones = np.ones(self._transformers)
        self._mean = np.append(prior.impedance, ones)
        self._std = np.append(IMPEDANCE_SPREAD * prior.impedance, PRIMARY_STD * ones)

        series, weight = voltages.series, voltages.root_weight
        self._mean_square = series.T @ series / len(series)
        # Each meter's gain absorbs the mean.
        swings = (series - np.average(series, axis=0, weights=weight**2)) * weight[:, None]
        self._gram = swings.T @ swings
        explained = self._sensitivity(present[None], np.append(present_impedance, ones)[None])[0]
        self._score = self._precision @ explained @ self._gram - voltages.weighted_residual.T @ swings

    def best(self, starts: Sequence[Ints]) -> Best:
        """Climb from each of some forests. Of equally good ends, that of the earlier start is taken."""
        ends = [self._climb(start) for start in _distinct(starts)]
        forests = _distinct([forest for end in ends for forest in _neighbours(end, self._transformers)])
        evidence, sizes = self._weigh(forests)
        best, probability = int(evidence.argmax()), softmax(evidence)
        sensitivity = self._sensitivity(forests, sizes)
        gap = sensitivity - sensitivity[best]
        return Best(
            forests[best],
            sizes[best, : len(self._prior.impedance)],
            np.sqrt(np.maximum(probability @ (gap @ self._mean_square * gap).sum(axis=-1), 0)),
            probability @ (forests == forests[best]),
            np.tensordot(probability, fed_by(forests, self._transformers)[..., self._services :], 1),
        )

    def _climb(self, forest: Ints) -> Ints:
        while True:
            forests = _neighbours(forest, self._transformers)
            evidence = self._weigh(forests)[0]
            if evidence.max() <= evidence[0] + 1e-6:
                return forest
            forest = forests[evidence.argmax()]

    def _terms(self, forests: Ints) -> tuple[Floats, Floats]:
        """The (forest, customer, term) voltages that each term lowers, and the (forest, series, term) series
        that it follows."""
        services, branches = self._services, len(self._prior.impedance)
        fed = fed_by(forests, self._transformers)
        follows = np.zeros((len(forests), len(self._gram), len(self._mean)))
        follows[:, :services, :services] = fed[..., :services]
        follows[:, services : 2 * services, services:branches] = fed[..., services:]
        follows[:, 2 * services :, branches:] = np.eye(self._transformers)
        return np.concatenate([fed, fed[..., services:]], axis=-1), follows

    def _sensitivity(self, forests: Ints, sizes: Floats) -> Floats:
        """(forest, customer, series): how far each voltage falls for a unit of each series."""
        lowers, follows = self._terms(forests)
        return np.asarray(lowers * sizes[:, None] @ follows.mT)

    def _weigh(self, forests: Ints) -> tuple[Floats, Floats]:
        """Each forest's log evidence, and the (forest, term) sizes that fit it best."""
        services, branches = self._services, len(self._prior.impedance)
        lowers, follows = self._terms(forests)
        information = (lowers.mT @ self._precision @ lowers) * (follows.mT @ self._gram @ follows)
        information += np.diag(self._std**-2)
        score = (lowers * (self._score @ follows)).sum(axis=1) + self._mean / self._std**2
        sizes = np.linalg.solve(information, score[..., None])[..., 0]
        sizes = np.maximum(sizes, LEAST_IMPEDANCE * self._mean)
        fit = (sizes * (score - (information @ sizes[..., None])[..., 0] / 2)).sum(axis=1)
        against = (forests < services) @ self._prior.against_house
        against += (lowers[..., services:branches] * self._prior.against_transformer).sum(axis=(1, 2))
        return fit - np.linalg.slogdet(information)[1] / 2 - against, sizes


def fed_by(forests: Ints, transformers: int) -> Floats:
    """(forest, customer, branch): 1 where the branch feeds the customer."""
    count, services = forests.shape
    branches = np.arange(services + transformers)
    parents = np.hstack([forests, np.tile(branches[services:], (count, 1))])  # a transformer is its own
    fed, above = np.zeros((count, services, len(branches))), np.tile(branches[:services], (count, 1))
    while True:
        np.put_along_axis(fed, above[..., None], 1.0, axis=2)
        if (above >= services).all():
            return fed
        above = np.take_along_axis(parents, above, axis=1)


def _neighbours(forest: Ints, transformers: int) -> Ints:
    """The forest itself; then each with one service hung elsewhere, each with two houses exchanged, and each
    with two transformers exchanged."""
    services, fed = len(forest), fed_by(forest[None], transformers)[0]
    branches = np.arange(services + transformers)
    # A service cannot hang on a house that it feeds.
    service, parent = np.nonzero(np.hstack([fed[:, :services].T == 0, np.ones((services, transformers))]))
    rehung = np.tile(forest, (len(service), 1))
    rehung[np.arange(len(service)), service] = parent
    exchanged = []
    for first, second in (*combinations(branches[:services], 2), *combinations(branches[services:], 2)):
        label = branches.copy()
        label[[first, second]] = second, first
        exchanged.append(label[forest[label[:services]]])
    return _distinct([forest, *rehung, *exchanged])


def _distinct(forests: Sequence[Ints]) -> Ints:
    """Each forest once, in the same order."""
    return np.array(list({forest.tobytes(): forest for forest in forests}.values()))
