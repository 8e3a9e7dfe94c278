"""The relevance vector machine of the paper's section II-B, as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from estimator.arrays import Floats
from estimator.sparse_bayes import (
    Moments,
    initial,
    maximise_evidence,
    posterior,
)

DEGREES_OF_FREEDOM = 4.0
"""Of the Student-t likelihood."""


def design_matrix(inputs: Floats, centres: Floats, gamma: float) -> Floats:
    """Step 2: a row φ(x) = [1, K(x, x₁), ..., K(x, xₘ)] for each input, with K = exp(-γ ‖x - x'‖²)."""
    origin = centres[0] if len(centres) else 0.0  # so that a large offset costs no digits
    x, c = (inputs - origin) * np.sqrt(gamma), (centres - origin) * np.sqrt(gamma)
    left = np.column_stack([x, np.einsum("ij,ij->i", x, x), np.ones(len(x))])
    right = np.zeros((len(c) + 1, left.shape[1]))  # row 0 stays zero: the bias is exp(0)
    right[1:] = np.column_stack([2 * c, -np.ones(len(c)), -np.einsum("ij,ij->i", c, c)])
    exponent = left @ right.T
    return np.exp(np.clip(exponent, -100.0, 0.0, out=exponent), out=exponent)  # subnormals are slow


def student_weights(residual: Floats, scale2: float) -> Floats:
    """Each row's expected precision under Student-t noise of squared scale ``scale2``, relative to it."""
    return (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM + residual**2 / scale2)


class RVM(RegressorMixin, BaseEstimator):
    """Sparse Bayesian kernel regression, with a predictive variance."""

    def __init__(
        self,
        gamma: float = 1.0,
        n_candidates: int | None = 256,
        robust: bool = False,
        alpha_max: float = 1e4,
        max_iter: int = 300,
        tol: float = 0.05,
        random_state: int | None = 0,
    ) -> None:
        self.gamma = gamma
        self.n_candidates = n_candidates
        self.robust = robust
        self.alpha_max = alpha_max
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn from inputs ``X`` (row, input) and targets ``y`` (row,)."""
        inputs, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        self.gamma_ = float(self.gamma)
        self._offset, spread = _location_and_spread(target.astype(float))
        self._unit = spread or 1.0
        target = (target - self._offset) / self._unit
        centres = self._candidates(inputs)
        design = design_matrix(inputs, centres, self.gamma_)
        limits = (self.alpha_max, self.max_iter, self.tol)
        moments = Moments.of(design, target)
        found, self.n_iter_ = maximise_evidence(moments, initial(design.shape[1]), *limits)
        moments = moments.take(found.columns)
        for _ in range(5 if self.robust else 0):
            residual = target - design[:, found.columns] @ posterior(moments, found.alpha, found.noise)[0]
            weights = student_weights(residual, found.noise)
            found, _ = maximise_evidence(
                Moments.of(design[:, found.columns], target, weights), found, *limits
            )
            moments = Moments.of(design[:, found.columns], target, weights)
        mean, root = posterior(moments, found.alpha, found.noise)
        self._found = found
        self.relevance_vectors_ = centres[found.columns[1:] - 1]
        self.coef_ = mean * spread
        self.coef_[0] += self._offset
        self.covariance_ = root.T @ root * spread**2
        self.noise_variance_ = found.noise * spread**2 * (2 if self.robust else 1)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The predictive mean μᵀφ and, if asked, the standard deviation √(σ² + φᵀΣφ)."""
        check_is_fitted(self)
        inputs = validate_data(self, X, dtype=np.float64, reset=False)
        design = design_matrix(inputs, self.relevance_vectors_, self.gamma_)
        if not return_std:
            return design @ self.coef_
        from_weights = np.einsum("ij,ij->i", design @ self.covariance_, design)
        return design @ self.coef_, np.sqrt(self.noise_variance_ + np.maximum(from_weights, 0.0))

    def held_out_predict(self, X: ArrayLike, y: ArrayLike, folds: ArrayLike) -> Floats:
        """Predict each training row with weights solved on the other folds' rows."""
        check_is_fitted(self)
        inputs, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True, reset=False)
        labels = np.asarray(folds)
        design = design_matrix(inputs, self.relevance_vectors_, self.gamma_)
        weights = np.ones(len(target))
        if self.robust:
            weights = student_weights((target - design @ self.coef_) / self._unit, self._found.noise)
        target = (target - self._offset) / self._unit
        prediction = np.empty(len(target))
        for label in np.unique(labels):
            held = labels == label
            rest = Moments.of(design[~held], target[~held], weights[~held])
            prediction[held] = design[held] @ posterior(rest, self._found.alpha, self._found.noise)[0]
        return self._offset + self._unit * prediction

    def _candidates(self, inputs: Floats) -> Floats:
        if self.n_candidates is None or len(inputs) <= self.n_candidates:
            return inputs
        return inputs[check_random_state(self.random_state).permutation(len(inputs))[: self.n_candidates]]


def _location_and_spread(target: Floats) -> tuple[float, float]:
    """The mean and the standard deviation; exactly the value and zero for a constant."""
    width = float(np.ptp(target))
    if width == 0:
        return float(target[0]), 0.0
    return float(target.mean()), width * float(np.std((target - target[0]) / width))
