"""The Fantope {0 ⪯ M ⪯ I, tr M = k}: the entropic step, and a smoothed top-k projection."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .._types import Array
from .spectrum import Eigenpairs, each_between, eigenpairs


def weighted_projector(vectors: Array, occupations: Array) -> Array:
    """Form U diag(f) Uᵀ from the columns that count."""
    occupied = occupations > 1e-18
    factor = vectors[:, occupied] * np.sqrt(occupations[occupied])
    return factor @ factor.T


def capped_log_occupations(exponents: Array, k: int) -> Array:
    """Return min(λ + ν, 0) with Σ min(exp(λ + ν), 1) = k, for descending λ (Proposition 1)."""
    tails = np.logaddexp.accumulate(exponents[::-1])[::-1][:k]
    # With j eigenvalues capped at 1, the rest must sum to k − j; the least j that fits is right.
    shifts = np.log(k - np.arange(k)) - tails
    fits = exponents[:k] + shifts <= 0
    fits[-1] = True
    return np.minimum(exponents + shifts[fits.argmax()], 0)


@dataclass(frozen=True)
class FantopePoint:
    """A member of the Fantope, held by its logarithm so that none is ever taken."""

    log_occupations: Array
    vectors: Array

    @classmethod
    def from_exponent(cls, exponents: Array, vectors: Array, k: int) -> FantopePoint:
        """Project the matrix exponential with these eigenpairs onto the Fantope."""
        return cls(capped_log_occupations(exponents, k), vectors)

    @cached_property
    def matrix(self) -> Array:
        """M."""
        return weighted_projector(self.vectors, np.exp(self.log_occupations))

    @cached_property
    def log(self) -> Array:
        """The logarithm of M."""
        return (self.vectors * self.log_occupations) @ self.vectors.T

    def entropic_step(self, direction: Array, k: int) -> FantopePoint:
        """Maximise ⟨direction, M′⟩ − D(M′, M) over the Fantope (Proposition 1)."""
        return FantopePoint.from_exponent(*eigenpairs(self.log + direction), k)

    def divergence_from(self, origin: FantopePoint) -> float:
        """Compute D(M, origin) = tr M (log M − log origin)."""
        own = np.exp(self.log_occupations) @ self.log_occupations
        return float(own - np.vdot(self.matrix, origin.log))


@dataclass(frozen=True)
class SoftTopK:
    """The top-k eigenvalue sum, smoothed by occupations f = sigmoid((λ − ν) / μ), Σ f = k."""

    spectrum: Eigenpairs
    k: int
    smoothing: float

    @cached_property
    def _logits(self) -> Array:
        values = self.spectrum.values
        logits = (values - values[self.k - 1]) / self.smoothing
        low, high = logits[self.k] - 40, 40 + np.log(len(values))
        return logits - brentq(lambda nu: expit(logits - nu).sum() - self.k, low, high, maxiter=500)

    @cached_property
    def occupations(self) -> Array:
        """The eigenvalues f of the smoothed projection."""
        return expit(self._logits)

    @property
    def value(self) -> float:
        """The smoothed sum: Σ f λ plus μ times the binary entropy of f."""
        distance = np.abs(self._logits)
        entropy = np.log1p(np.exp(-distance)) + distance * expit(-distance)
        return float(self.occupations @ self.spectrum.values + self.smoothing * entropy.sum())

    @cached_property
    def matrix(self) -> Array:
        """The smoothed projection, which is the gradient of `value`."""
        return weighted_projector(self.spectrum.vectors, self.occupations)

    def hessian(self, directions: Array) -> Array:
        """Differentiate `value` twice along each pair of a stack of symmetric matrices."""
        values, vectors = self.spectrum
        occupations = self.occupations
        slopes = occupations * (1 - occupations) / self.smoothing
        n_rows = int((occupations > 1e-9).sum())
        rows = np.arange(n_rows)

        spacing = values[:n_rows, None] - values
        tied = np.abs(spacing) < 1e-4 * self.smoothing
        quotients = (occupations[:n_rows, None] - occupations) / np.where(tied, np.inf, spacing)
        response = np.where(tied, slopes[:n_rows, None], np.abs(quotients))
        response[:, n_rows:] *= 2  # stands for the mirrored entries, in the rows left out

        coupling = each_between(vectors[:, :n_rows], directions, vectors)
        if (total := slopes[:n_rows].sum()) > 0:
            # ν moves to keep Σ f = k, which cancels the mean shift of the eigenvalues.
            shift = coupling[:, rows, rows] @ (slopes[:n_rows] / total)
            coupling[:, rows, rows] -= shift[:, None]
        coupling *= np.sqrt(response)
        flat = coupling.reshape(len(coupling), -1)
        return flat @ flat.T
