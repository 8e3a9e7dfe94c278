"""The shapes that the low-voltage lines behind a few transformers can have, and the small changes to one.

Each customer has a service line. It hangs on a transformer, on a neighbour's house, or on a pole. A pole is
any junction without a customer, and has a line of its own that hangs in the same way.

The *branches* are numbered: first the customers' services, then the poles' lines, then the transformers. A
*forest* has a tree for each transformer, and is written as the branch that each line hangs on. A pole that
nothing hangs on is *spare*, and is written as hanging on the first transformer.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from estimator.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Forests:
    customers: int
    poles: int
    transformers: int

    @property
    def lines(self) -> int:
        return self.customers + self.poles

    @property
    def branches(self) -> int:
        return self.lines + self.transformers

    def without_poles(self, parents: Ints) -> Ints:
        """The forest in which the services hang on these branches, and every pole is spare."""
        return np.append(parents, np.full(self.poles, self.lines))

    def is_pole(self, branches: Ints) -> Bools:
        return np.asarray((self.customers <= branches) & (branches < self.lines))

    def poles_in_use(self, forests: Ints) -> Bools:
        """(..., pole)."""
        return np.asarray((forests[..., None] == np.arange(self.customers, self.lines)).any(axis=-2))

    def fed_by(self, forests: Ints) -> Floats:
        """(forest, line, branch): 1 where the branch is that line, or lies between it and the primary."""
        parents = self._with_transformers(forests)
        fed = np.zeros((len(forests), self.lines, self.branches))
        above = np.tile(np.arange(self.lines), (len(forests), 1))
        while True:
            np.put_along_axis(fed, above[..., None], 1.0, axis=2)
            if (above >= self.lines).all():
                return fed
            above = np.take_along_axis(parents, above, axis=1)

    def anchors(self, forests: Ints) -> Ints:
        """(forest, customer): the house or the transformer that each service hangs on, through any poles."""
        parents, above = self._with_transformers(forests), forests[:, : self.customers]
        while (on_pole := self.is_pole(above)).any():
            above = np.where(on_pole, np.take_along_axis(parents, above, axis=1), above)
        return above

    def neighbours(self, forest: Ints) -> Ints:
        """The forest itself, and then each one that a small change makes of it."""
        in_use = self.poles_in_use(forest)
        lines = np.flatnonzero(np.append(np.ones(self.customers, dtype=bool), in_use))
        feeds = self.fed_by(forest[None])[0].T > 0  # (branch, line)
        found = [forest[None], self._rehung(forest, lines, feeds), self._exchanged(forest)]
        if not in_use.all():
            found.append(self._joined_at(self.customers + int(in_use.argmin()), forest, lines, feeds))
        return distinct(list(self._without_idle_poles(np.vstack(found))))

    def _rehung(self, forest: Ints, lines: Ints, feeds: Bools) -> Ints:
        """Each line on each other branch, but for those that it feeds."""
        onto = np.append(lines, np.arange(self.lines, self.branches))
        is_loop = np.pad(feeds[np.ix_(lines, lines)], ((0, 0), (0, self.transformers)))
        line, parent = np.nonzero(~is_loop)
        found = np.tile(forest, (len(line), 1))
        found[np.arange(len(line)), lines[line]] = onto[parent]
        return found

    def _exchanged(self, forest: Ints) -> Ints:
        """Each two houses, and each two transformers, in each other's place."""
        pairs = [*combinations(range(self.customers), 2), *combinations(range(self.lines, self.branches), 2)]
        found = np.empty((len(pairs), self.lines), dtype=forest.dtype)
        for row, (first, second) in enumerate(pairs):
            label = np.arange(self.branches)
            label[[first, second]] = second, first
            found[row] = label[forest[label[: self.lines]]]
        return found

    def _joined_at(self, pole: int, forest: Ints, lines: Ints, feeds: Bools) -> Ints:
        """Each two lines on a spare pole, which hangs where the first of them did."""
        first, second = (lines[own] for own in np.nonzero(~feeds[np.ix_(lines, lines)].T))
        found, rows = np.tile(forest, (len(first), 1)), np.arange(len(first))
        found[rows, pole] = forest[first]
        found[rows, first] = found[rows, second] = pole
        return found

    def _without_idle_poles(self, forests: Ints) -> Ints:
        """A pole with a single line on it is only a bend in that line, and becomes spare."""
        found = forests.copy()
        for pole in range(self.customers, self.lines):
            is_on_it = found == pole
            is_idle = is_on_it.sum(axis=1) < 2
            found = np.where(is_on_it & is_idle[:, None], found[:, [pole]], found)
            found[is_idle, pole] = self.lines
        return found

    def _with_transformers(self, forests: Ints) -> Ints:
        """(forest, branch): each one's parent, with a transformer as its own."""
        return np.hstack([forests, np.tile(np.arange(self.lines, self.branches), (len(forests), 1))])


def distinct(forests: Sequence[Ints]) -> Ints:
    """Each forest once, in the same order."""
    return np.array(list({forest.tobytes(): forest for forest in forests}.values()))
