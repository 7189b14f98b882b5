"""Upper bounds on the optimum. Any mixture ω gives one: the top-k sum of Σ(ω), less c · ω."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .spectrum import (
    RitzPairs,
    Symmetric,
    deflated,
    eigenvalues,
    krylov_refine,
    leading_eigenpairs,
    orthonormal_complement,
    random_basis,
)

_N_PROBES, _PROBE_DEPTH = 4, 16
_MAX_REFINEMENTS = 30


@dataclass(frozen=True)
class Bound:
    """What the spectrum of Σ(ω) says about the optimum."""

    weights: Array
    eigenvalues: Array
    top_sum: float
    value: float
    is_certain: bool

    @classmethod
    def from_spectrum(
        cls, weights: Array, values: Array, k: int, offsets: Array, *, is_certain: bool = True
    ) -> Bound:
        """Apply Ky Fan's principle. Ritz values alone give an estimate, which may be too low."""
        top_sum = float(values[:k].sum())
        return cls(weights, values, top_sum, top_sum - float(offsets @ weights), is_certain)

    def gap(self, achieved: float) -> float:
        """Measure how far a value is below the bound, as a share of the top-k variance."""
        return max(self.value - achieved, 0.0) / max(self.top_sum, np.finfo(float).tiny)


def residual_allowance(pairs: RitzPairs, k: int, ceiling: float) -> float:
    """Bound how far the top-k eigenvalue sum can lie above that of the Ritz values.

    In a basis that starts with the Ritz vectors, the matrix is [[Θ, Rᵀ], [R, C]]. If C has no
    eigenvalue above `ceiling`, putting ceiling · I in its place can only raise each eigenvalue,
    and leaves a matrix whose spectrum follows from the triangular factor of the residuals R.
    """
    coupling = np.linalg.qr(pairs.residuals, mode="r")
    bordered = np.block(
        [[np.diag(pairs.values), coupling.T], [coupling, ceiling * np.eye(len(coupling))]]
    )
    padded = np.r_[eigenvalues(bordered), np.full(k, ceiling)]
    return max(float(np.sort(padded)[-k:].sum() - pairs.values[:k].sum()), 0.0)


def probe_complement(matrix: Symmetric, basis: Array, seed: int) -> tuple[float, Array]:
    """Look for variance outside a basis, by a Krylov run from fresh random vectors.

    Returns the largest Ritz value there plus its residual, and the vectors found.
    """
    start = random_basis(len(basis), min(_N_PROBES, len(basis)), seed=seed)
    found = krylov_refine(deflated(matrix, basis), start, _PROBE_DEPTH)
    return float(found.values[0] + np.linalg.norm(found.residuals[:, 0])), found.vectors


def certify(
    mixture: Symmetric, pairs: RitzPairs, weights: Array, k: int, offsets: Array, room: float
) -> tuple[Bound, Array]:
    """Turn Ritz pairs of Σ(ω) into a bound, which should lie within `room` of their estimate.

    Also returns the best vectors known, for the search to go on with if it does not.
    """
    limit = pairs.values[:k].sum() + room
    if isinstance(mixture, np.ndarray):
        bound = Bound.from_spectrum(weights, eigenvalues(mixture), k, offsets)
        missed = bound.top_sum > limit
        return bound, leading_eigenpairs(mixture, k).vectors if missed else pairs.vectors

    def spare(pairs: RitzPairs) -> float:
        return max(limit - pairs.values[:k].sum(), 0.2 * room)

    ceiling = pairs.values[-1]
    for attempt in range(1, _MAX_REFINEMENTS + 1):
        is_last = attempt == _MAX_REFINEMENTS
        if is_last or residual_allowance(pairs, k, ceiling) <= spare(pairs):
            ceiling, probes = probe_complement(mixture, pairs.vectors, seed=attempt)
            allowance = residual_allowance(pairs, k, ceiling)
            if is_last or allowance <= spare(pairs):
                break
            widened = np.hstack([pairs.vectors, orthonormal_complement(pairs.vectors, probes)])
            pairs = krylov_refine(mixture, widened, 4)
        else:
            pairs = krylov_refine(mixture, pairs.vectors, 4, images=pairs.images)
        ceiling = pairs.values[-1]
    bound = Bound.from_spectrum(weights, pairs.values, k, offsets)
    return replace(bound, value=bound.value + allowance), pairs.vectors
