"""Upper bounds on the optimum. Any mixture ω gives one: the top-k sum of Σ(ω), less c · ω."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .mixture import Mixture
from .spectrum import (
    FEW_FEATURES,
    Deflated,
    RitzPairs,
    Symmetric,
    eigenvalues,
    in_float64,
    krylov_refine,
    leading_eigenpairs,
    orthonormal_complement,
    random_basis,
)

# A proven bound is within this share of `tol` of the exact one, so users can recompute it.
PROOF_SLACK = 0.005


# How far the leading vectors are refined for a bound. A depth counts products with Σ(ω).

# Beyond this many, a full decomposition is the cheaper way to a proof.
_PROOF_REFINEMENTS = 5
# One refinement this deep is usually enough.
_PROOF_DEPTH = 3
# A mixture that cannot be formed has no such way out, so it gets many more.
_MAX_REFINEMENTS = 30
# Deeper runs gain less than their growing basis costs.
_REFINEMENT_DEPTH = 4
# Random vectors that look for a missed direction: one could be unlucky, but hardly all.
_N_PROBES = 4
# They start from nothing, so they need a long run to find the largest eigenvalue.
_PROBE_DEPTH = 16


@dataclass(frozen=True)
class Bound:
    """What the spectrum of Σ(ω) says about the optimum."""

    weights: Array
    eigenvalues: Array
    top_sum: float
    value: float
    is_certain: bool = True

    @classmethod
    def from_spectrum(
        cls, weights: Array, values: Array, k: int, offsets: Array, allowance: float = 0.0
    ) -> Bound:
        """Apply Ky Fan's principle. Ritz values may be too low, and so need an `allowance`."""
        top_sum = float(values[:k].sum())
        return cls(weights, values, top_sum, top_sum - float(offsets @ weights) + allowance)

    def gap(self, achieved: float) -> float:
        """Measure how far a value is below the bound, as a share of the top-k variance."""
        return max(self.value - achieved, 0.0) / max(self.top_sum, np.finfo(float).tiny)


def residual_allowance(pairs: RitzPairs, k: int, ceiling: float) -> float:
    """Bound how far the top-k eigenvalue sum can lie above that of the Ritz values.

    In a basis that starts with the Ritz vectors, the matrix is [[Θ, Rᵀ], [R, C]]. If C has no
    eigenvalue above `ceiling`, putting ceiling · I in its place can only raise each eigenvalue,
    and leaves a matrix whose spectrum follows from RᵀR alone.
    """
    residuals = pairs.residuals
    squares, rotation = np.linalg.eigh(residuals.T @ residuals)
    coupling = (rotation * np.sqrt(np.abs(squares))).T
    bordered = np.block(
        [[np.diag(pairs.values), coupling.T], [coupling, ceiling * np.eye(len(coupling))]]
    )
    padded = np.r_[eigenvalues(bordered), np.full(k, ceiling)]
    return max(float(np.sort(padded)[-k:].sum() - pairs.values[:k].sum()), 0.0)


def probe_complement(matrix: Symmetric, basis: Array, seed: int) -> tuple[float, Array]:
    """Look for variance outside a basis, by a Krylov run from fresh random vectors.

    Returns the largest Ritz value there plus its residual, and the vectors found.
    """
    start = random_basis(len(basis), min(_N_PROBES, len(basis)), seed=seed).astype(basis.dtype)
    found = krylov_refine(Deflated(matrix, basis), start, _PROBE_DEPTH)
    return float(found.values[0] + np.linalg.norm(found.residuals[:, 0])), found.vectors


def _exactly(mixture: Mixture, pairs: RitzPairs) -> RitzPairs:
    """Recompute in float64 any Ritz pairs that were found in float32."""
    vectors = in_float64(pairs.vectors)
    return pairs if vectors is pairs.vectors else krylov_refine(mixture, vectors, 0)


def _refined(mixture: Mixture, pairs: RitzPairs, depth: int) -> RitzPairs:
    return krylov_refine(mixture, pairs.vectors, depth, images=pairs.images)


def _trusted(pairs: RitzPairs, k: int) -> tuple[RitzPairs, float]:
    """Drop the last guards, which converge slowest, and guess a ceiling for all but those kept."""
    n_guards = len(pairs.values) - k
    kept = pairs.first(k + 2 * n_guards // 3)
    return kept, (pairs.values[k - 1] + 2 * kept.values[-1]) / 3


def prove(
    mixture: Mixture, pairs: RitzPairs, weights: Array, k: int, offsets: Array, slack: float
) -> tuple[Bound, Array]:
    """Prove a bound that lies within `slack` of the one that the exact spectrum gives.

    Also returns the best vectors known, for the search to go on with if the bound is too high.
    """
    estimate = pairs.values[:k].sum()
    if mixture.shape[0] > FEW_FEATURES and len(pairs.values) > k + 1:
        mixture.expect_proof()
        for _ in range(_PROOF_REFINEMENTS):
            kept, ceiling = _trusted(pairs, k)
            if residual_allowance(kept, k, ceiling) <= slack:
                pairs = _exactly(mixture, pairs)
                kept, ceiling = _trusted(pairs, k)
                if (allowance := residual_allowance(kept, k, ceiling)) <= slack:
                    if not mixture.stays_below(ceiling, kept):
                        break
                    bound = Bound.from_spectrum(weights, pairs.values, k, offsets, allowance)
                    return bound, pairs.vectors
            pairs = _refined(mixture, pairs, _PROOF_DEPTH)
    matrix = mixture.formed()
    bound = Bound.from_spectrum(weights, eigenvalues(matrix), k, offsets)
    was_missed = bound.top_sum > max(estimate, pairs.values[:k].sum()) + 20 * slack
    return bound, leading_eigenpairs(matrix, k).vectors if was_missed else pairs.vectors


def probe(
    mixture: Mixture, pairs: RitzPairs, weights: Array, k: int, offsets: Array, room: float
) -> tuple[Bound, Array]:
    """Bound a mixture that cannot be formed, if possible within `room` of the Ritz estimate.

    Also returns the best vectors known, for the search to go on with if the bound is too high.
    """
    limit = pairs.values[:k].sum() + room

    def fits(pairs: RitzPairs, ceiling: float) -> bool:
        spare = max(limit - pairs.values[:k].sum(), 0.2 * room)
        return residual_allowance(pairs, k, ceiling) <= spare

    for attempt in range(1, _MAX_REFINEMENTS + 1):
        is_last = attempt == _MAX_REFINEMENTS
        if is_last or fits(pairs, pairs.values[-1]):
            ceiling, probes = probe_complement(mixture, pairs.vectors, seed=attempt)
            if is_last or fits(pairs, ceiling):
                break
            widened = np.hstack([pairs.vectors, orthonormal_complement(pairs.vectors, probes)])
            pairs = krylov_refine(mixture, widened, _REFINEMENT_DEPTH)
        else:
            pairs = _refined(mixture, pairs, _REFINEMENT_DEPTH)
    pairs = _exactly(mixture, pairs)
    allowance = residual_allowance(pairs, k, ceiling)
    return Bound.from_spectrum(weights, pairs.values, k, offsets, allowance), pairs.vectors
