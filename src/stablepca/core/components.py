"""The final form of the components: complete, ordered and signed."""

from __future__ import annotations

import numpy as np

from .._types import Array
from .problem import SecondMoments
from .spectrum import Deflated, eigenpairs, leading_eigenpairs, orthonormal_complement
from .subspace import Subspace

# A variance below this share of the largest is rounding error.
NULL_VARIANCE = 1e-12


def ordered_by_variance(span: Subspace, weights: Array) -> tuple[Subspace, int]:
    """Rotate k components to diagonalise Σ(ω). Also counts those with any variance."""
    variance, rotation = eigenpairs(np.tensordot(weights, span.matrices, 1))
    return span.compressed(rotation), int((variance > NULL_VARIANCE * variance[0]).sum())


def completed_by_pooled_variance(
    moments: SecondMoments, prior: Array, determined: Array, k: int
) -> Subspace:
    """Fill the components that Σ(ω) leaves open with those of most pooled variance."""
    size, n_open = len(determined), k - determined.shape[1]
    pooled = moments.mixture(prior)
    if pooled.can_be_formed:
        leading = leading_eigenpairs(Deflated(pooled.formed(), determined) @ np.eye(size), n_open)
    else:
        leading = leading_eigenpairs(Deflated(pooled, determined), n_open)
    basis = determined
    # Where the data run out of variance too, any orthonormal columns will do.
    has_variance = leading.values[:n_open] > NULL_VARIANCE * (prior @ moments.traces)
    for block in (leading.vectors[:, :n_open][:, has_variance], np.eye(size, k)):
        basis = np.hstack([basis, _in_order(basis, block)])[:, :k]
    return Subspace.spanned_by(moments, basis)


def _in_order(basis: Array, block: Array) -> Array:
    """Orthonormalise column by column, which keeps the columns' order."""
    known = basis
    for column in block.T:
        known = np.hstack([known, orthonormal_complement(known, column[:, None])])
    return known[:, basis.shape[1] :]


def with_positive_peaks(components: Array) -> Array:
    """Sign each component so that its largest loading is positive."""
    peaks = components[np.abs(components).argmax(axis=0), np.arange(components.shape[1])]
    return components * np.sign(peaks)
