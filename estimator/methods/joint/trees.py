"""Boosted trees, shared by all customers, that correct the regressions for skew and curvature."""

from dataclasses import dataclass

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from estimator.arrays import Bools, Floats, Ints
from estimator.linalg.simd import compiled
from estimator.stored import stored_as

ROUNDS = 60


@stored_as("Trees")
@dataclass(frozen=True)
class Trees:
    """The nodes of all the trees. A leaf is its own child, and its value stands as its threshold."""

    roots: Ints
    feature: Ints
    threshold: Floats
    children: Ints  # (node, 2)
    offset: float

    def predict(self, inputs: Floats) -> Floats:
        flat = np.ascontiguousarray(inputs.reshape(-1, inputs.shape[-1]), dtype=float)
        found = _descend(self.roots, self.feature, self.threshold, self.children, flat)
        return np.asarray(self.offset + found.reshape(inputs.shape[:-1]))

    @classmethod
    def of(cls, model: HistGradientBoostingRegressor, rounds: int) -> "Trees":
        """A fitted model's first trees as plain arrays. scikit-learn has no public way to read them."""
        trees = [predictors[0].nodes for predictors in model._predictors]
        roots = np.cumsum([0, *map(len, trees)])[:-1]
        nodes, root_of = np.concatenate(trees), np.repeat(roots, list(map(len, trees)))
        leaf = nodes["is_leaf"].astype(bool)
        children = np.column_stack([nodes["left"], nodes["right"]]).astype(np.int64) + root_of[:, None]
        return cls(
            roots=roots[:rounds],
            feature=np.where(leaf, 0, nodes["feature_idx"]).astype(np.int64),
            threshold=np.where(leaf, nodes["value"], nodes["num_threshold"]),
            children=np.where(leaf[:, None], np.arange(len(nodes))[:, None], children),
            offset=float(np.ravel(model._baseline_prediction)[0]) if rounds else 0.0,
        )


@compiled
def _descend(roots: Ints, feature: Ints, threshold: Floats, children: Ints, inputs: Floats) -> Floats:
    total = np.zeros(len(inputs))
    for first in range(0, len(inputs), 64):  # many rows go down a tree together, so that their waits overlap
        rows = inputs[first : first + 64]
        nodes = np.empty(len(rows), dtype=np.uint64)
        for root in roots:
            nodes[:] = root
            moved = True
            while moved:
                moved = False
                for row in range(len(rows)):
                    node = nodes[row]
                    nodes[row] = children[
                        node, np.uint64(rows[row, np.uint64(feature[node])] > threshold[node])
                    ]
                    moved |= nodes[row] != node
            for row in range(len(rows)):
                total[first + row] += threshold[nodes[row]]
    return total


def fit_trees(inputs: Floats, target: Floats, held: Bools, seed: int) -> Trees:
    """Least absolute error, with as many rounds as help on the ``held`` rows, which may be none."""
    model = HistGradientBoostingRegressor(
        loss="absolute_error",
        max_iter=ROUNDS,
        learning_rate=0.12,
        max_depth=6,
        min_samples_leaf=300,
        early_stopping=False,
        random_state=seed,
    ).fit(inputs[~held], target[~held])
    stages = [0.0, *model.staged_predict(inputs[held])] if held.any() else [0.0]
    return Trees.of(model, int(np.argmin([np.abs(target[held] - stage).sum() for stage in stages])))
