"""Sparse Bayesian regression: steps 3 to 6 of the paper's RVM algorithm, after Tipping (2001).

The rows enter only through their inner products, so an iteration costs the same for any number of them.
Targets are standardised, and column 0 of every design matrix is the bias.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import Floats, Ints

BIAS_ALPHA = 1e-6
"""The bias keeps a flat prior and is never pruned, so adding a constant to the targets changes only it."""

MIN_NOISE = 1e-8
"""The least noise variance, as a share of the targets': below it the residual is lost to rounding."""

JITTER = 1e-13
"""The least prior precision, as a share of the data's. It keeps duplicated columns factorisable."""


@dataclass(frozen=True)
class Moments:
    """All that the iteration needs of the data."""

    gram: Floats  # ΦᵀΦ
    projection: Floats  # ΦᵀP
    energy: float  # PᵀP
    rows: int

    @classmethod
    def of(cls, design: Floats, target: Floats, row_weights: Floats | None = None) -> "Moments":
        if row_weights is not None:
            root = np.sqrt(row_weights)
            design, target = design * root[:, None], target * root
        return cls(design.T @ design, target @ design, float(target @ target), len(target))

    def take(self, columns: Ints) -> "Moments":
        gram = self.gram.take(columns, axis=0).take(columns, axis=1)
        return Moments(gram, self.projection[columns], self.energy, self.rows)

    def without(self, part: "Moments") -> "Moments":
        gram, projection = self.gram - part.gram, self.projection - part.projection
        return Moments(gram, projection, self.energy - part.energy, self.rows - part.rows)


@dataclass(frozen=True)
class Hyperparameters:
    """The columns of the design matrix that survive, the prior precision α of each, and the noise σ²."""

    columns: Ints
    alpha: Floats
    noise: float


def posterior(moments: Moments, alpha: Floats, noise: float) -> tuple[Floats, Floats]:
    """Step 3: the weights' mean μ = σ⁻² Σ ΦᵀP, and a root R of Σ = (σ⁻² ΦᵀΦ + A)⁻¹ = RᵀR."""
    precision = moments.gram / noise
    diagonal = precision.reshape(-1)[:: len(alpha) + 1]
    diagonal += np.maximum(alpha, JITTER * len(alpha) * diagonal)
    factor, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The precision of the weights is not positive definite.")
    root, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return root @ moments.projection @ root / noise, root


def reestimate(moments: Moments, alpha: Floats, noise: float) -> tuple[Floats, float]:
    """Step 4: α = (1 - α Σᵢᵢ) / μ², and σ² = ‖P - Φμ‖² / (N - Σ(1 - α Σᵢᵢ))."""
    mean, root = posterior(moments, alpha, noise)
    determined = np.maximum(1 - alpha * np.einsum("ij,ij->j", root, root), 1e-12)
    new_alpha = determined / np.maximum(mean * mean, 1e-100)
    new_alpha[0] = BIAS_ALPHA
    residual = moments.energy - mean @ (2 * moments.projection - moments.gram @ mean)
    return new_alpha, max(residual / max(moments.rows - determined.sum(), 1e-3), MIN_NOISE)


def initial(size: int) -> Hyperparameters:
    """Step 1: every column, under a prior wide enough for the data to decide."""
    alpha = np.full(size, 1.0)
    alpha[0] = BIAS_ALPHA
    return Hyperparameters(np.arange(size), alpha, 0.1)


def maximise_evidence(
    moments: Moments, start: Hyperparameters, alpha_max: float, max_iter: int, tol: float
) -> tuple[Hyperparameters, int]:
    """Steps 3 to 6, on the moments of ``start.columns``. Also returns the number of iterations."""
    columns, alpha, noise = start.columns, start.alpha, start.noise
    for iteration in range(1, max_iter + 1):  # noqa: B007
        new_alpha, new_noise = reestimate(moments, alpha, noise)
        change = max(np.abs(np.log(new_alpha / alpha)).max(), abs(np.log(new_noise / noise)))
        alpha, noise = new_alpha, new_noise
        if alpha.max() >= alpha_max:  # step 5
            keep = np.flatnonzero(alpha < alpha_max)
            moments, columns, alpha = moments.take(keep), columns[keep], alpha[keep]
        elif change < tol:  # step 6
            break
    return Hyperparameters(columns, alpha, noise), iteration
