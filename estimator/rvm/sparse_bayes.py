"""Sparse Bayesian regression: steps 3 to 6 of the paper's RVM algorithm, after Tipping (2001).

The rows enter only through their inner products, so an iteration costs the same for any number of them.
Targets are standardised, and column 0 of every design matrix is the bias.
"""

from dataclasses import dataclass
from math import log

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import Floats, Ints

BIAS_ALPHA = 1e-6
"""The bias keeps a flat prior and is never pruned, so adding a constant to the targets changes only it."""

MIN_NOISE = 1e-8
"""The least noise variance, as a share of the targets': below it the residual is lost to rounding."""

JITTER = 1e-14
"""The least prior precision, as a share of the data's and per column. Duplicated columns need it."""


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

    def total_of(self, parts: list["Moments"]) -> "Moments":
        """The moments of several sets of rows of this design together, or of none."""
        return Moments(
            sum((part.gram for part in parts), np.zeros_like(self.gram)),
            sum((part.projection for part in parts), np.zeros_like(self.projection)),
            sum(part.energy for part in parts),
            sum(part.rows for part in parts),
        )

    def take(self, columns: Ints) -> "Moments":
        gram = self.gram.take(columns, axis=0).take(columns, axis=1)
        return Moments(gram, self.projection[columns], self.energy, self.rows)


def posterior(moments: Moments, alpha: Floats, noise: float) -> tuple[Floats, Floats]:
    """Step 3: the weights' mean μ = σ⁻² Σ ΦᵀP, and a root R of Σ = (σ⁻² ΦᵀΦ + A)⁻¹ = RᵀR."""
    precision = np.divide(moments.gram, noise, order="C")
    diagonal = precision.ravel()[:: len(alpha) + 1]
    diagonal += np.maximum(alpha, JITTER * len(alpha) * diagonal)
    factor, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The precision of the weights is not positive definite.")
    root, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return root @ moments.projection @ root / noise, root


def determination(alpha: Floats, root: Floats) -> Floats:
    """1 - αᵢ Σᵢᵢ: near 1 for a weight that the data fixes, and near 0 for one left to its prior."""
    return np.maximum(1 - alpha * np.vecdot(root.T, root.T), 1e-12)


def noise_variance(squared_residual: float, rows: int, determined: Floats) -> float:
    """Step 4: σ² = ‖P - Φμ‖² / (N - Σ(1 - αᵢ Σᵢᵢ))."""
    return max(squared_residual / max(rows - determined.sum(), 1e-3), MIN_NOISE)


def reestimate(moments: Moments, alpha: Floats, noise: float) -> tuple[Floats, float]:
    """Step 4: αᵢ = (1 - αᵢ Σᵢᵢ) / μᵢ², and the new σ²."""
    mean, root = posterior(moments, alpha, noise)
    determined = determination(alpha, root)
    new_alpha = determined / (mean * mean + 1e-100)
    new_alpha[0] = BIAS_ALPHA
    squared_residual = moments.energy - mean @ (2 * moments.projection - moments.gram @ mean)
    return new_alpha, noise_variance(float(squared_residual), moments.rows, determined)


def maximise_evidence(
    moments: Moments, alpha: Floats, noise: float, alpha_max: float, max_iter: int, tol: float
) -> tuple[Ints, Floats, float, int]:
    """Steps 3 to 6. Returns the columns that survive, their α, σ², and the number of iterations."""
    columns = np.arange(len(alpha))
    iterations, converged = 0, False
    while not converged and iterations < max_iter:
        iterations += 1
        old_alpha, old_noise = alpha, noise
        alpha, noise = reestimate(moments, alpha, noise)
        if alpha.max() * noise >= alpha_max:  # step 5
            keep = np.append(0, 1 + np.flatnonzero(alpha[1:] * noise < alpha_max))
            moments, columns, alpha = moments.take(keep), columns[keep], alpha[keep]
        else:  # step 6
            converged = max(np.abs(np.log(alpha / old_alpha)).max(), abs(log(noise / old_noise))) < tol
    return columns, alpha, noise, iterations
