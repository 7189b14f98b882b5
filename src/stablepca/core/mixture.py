"""One mixture Σ(ω) of the second moments, which need not exist as an array."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import blas, lapack

from .._types import Array
from .spectrum import RitzPairs, blas_for


class Mixture(ABC):
    """A symmetric matrix that can be applied, and if `can_be_formed`, formed."""

    shape: tuple[int, int]
    can_be_formed: bool = True

    @abstractmethod
    def __matmul__(self, vectors: Array) -> Array:
        """Apply the matrix, in the precision of the vectors."""

    @abstractmethod
    def formed(self) -> Array:
        """Return the matrix in float64, as a new array."""

    def expect_proof(self) -> None:  # noqa: B027
        """Do now what `stays_below` would do, if that makes products cheaper until then."""

    def stays_below(self, ceiling: float, pairs: RitzPairs) -> bool:
        """Prove that the variance is below `ceiling` in every direction outside some vectors U.

        It is, if ceiling · I − Σ + U Λ Uᵀ is positive definite for any Λ, since the last term is
        zero in those directions.
        """
        return is_dominated(self.formed(), ceiling, outweighing(pairs))


class ExplicitMixture(Mixture):
    """A mixture that is an array."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self.shape = matrix, (len(matrix), len(matrix))

    def __matmul__(self, vectors: Array) -> Array:
        return self._matrix @ vectors

    def formed(self) -> Array:
        """Return a copy of the matrix."""
        return self._matrix.copy()


def outweighing(pairs: RitzPairs) -> Array:
    """Return U √Λ, with Λ so far above the Ritz values that only the other directions decide."""
    return pairs.vectors * np.sqrt(10 * np.abs(pairs.values))


def _with_square(work: Array, keep: float, factor: Array, sign: float) -> Array:
    """Return the lower half of keep · work + sign · F Fᵀ, copying neither."""
    by_rows = factor.flags.c_contiguous
    factor = factor.T if by_rows else factor
    return blas.dsyrk(sign, factor, keep, work, trans=by_rows, lower=True, overwrite_c=True)


def is_dominated(
    matrix: Array, diagonal: Array | float, plus: Array, minus: Array | None = None
) -> bool:
    """Test whether diag(diagonal) + P Pᵀ − N Nᵀ − matrix is positive definite, overwriting it.

    A Cholesky factorisation exists only if so, and takes a sixth of the time of the eigenvalues.
    """
    work = np.asfortranarray(matrix.T)
    with blas_for(matrix):
        work = _with_square(work, -1.0, plus, 1.0)
        if minus is not None:
            work = _with_square(work, 1.0, minus, -1.0)
        work[np.diag_indices(len(work))] += diagonal
        factor, failed_at = lapack.dpotrf(work, lower=True, clean=False, overwrite_a=True)
    return failed_at == 0 and bool(np.isfinite(factor.diagonal()).all())
