"""Leading eigenpairs of a symmetric matrix, or of an operator that can only be applied."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator

from .._parallel import threaded_blas
from .._types import Array

Symmetric: TypeAlias = Array | LinearOperator

# Vectors carried beyond the k wanted: they speed convergence and reveal the eigengap.
N_GUARD_VECTORS = 20
_MAX_RESTARTS = 100


class Eigenpairs(NamedTuple):
    """Eigenvalues, descending, and their vectors as columns."""

    values: Array
    vectors: Array


class RitzPairs(NamedTuple):
    """Approximate eigenpairs, with the matrix's image of each vector."""

    values: Array
    vectors: Array
    images: Array

    @property
    def residuals(self) -> Array:
        """Σ v − θ v for each pair."""
        return self.images - self.vectors * self.values


def _blas_for(matrix: Array) -> AbstractContextManager[None]:
    return threaded_blas() if len(matrix) >= 1500 else nullcontext()


def eigenpairs(matrix: Array) -> Eigenpairs:
    """Decompose a symmetric matrix in full."""
    values, vectors = np.linalg.eigh(matrix)
    return Eigenpairs(values[::-1], np.ascontiguousarray(vectors[:, ::-1]))


def eigenvalues(matrix: Array) -> Array:
    """Compute all eigenvalues, descending."""
    with _blas_for(matrix):
        return np.linalg.eigvalsh(matrix)[::-1]


def orthonormal_complement(basis: Array, block: Array) -> Array:
    """Return orthonormal columns for what `block` adds to an orthonormal `basis`."""
    lengths = np.linalg.norm(block, axis=0)
    block = block[:, lengths > 0] / lengths[lengths > 0]
    # The second sweep removes the rounding error that the first one magnified.
    for floor in (1e-18, 0.25):
        block = block - basis @ (basis.T @ block)
        squares, rotation = np.linalg.eigh(block.T @ block)
        kept = squares > max(floor, 1e-13 * squares.max(initial=0))
        block = block @ (rotation[:, kept] / np.sqrt(squares[kept]))
    return block


def krylov_refine(
    matrix: Symmetric, start: Array, depth: int, *, images: Array | None = None
) -> RitzPairs:
    """Improve orthonormal vectors by Rayleigh–Ritz on `depth` further Krylov blocks."""
    basis, newest = start, matrix @ start if images is None else images
    images = newest
    for _ in range(depth):
        block = orthonormal_complement(basis, newest)
        if block.shape[1] == 0:
            break
        newest = matrix @ block
        basis, images = np.hstack([basis, block]), np.hstack([images, newest])
    values, rotation = eigenpairs(basis.T @ images)
    rotation = rotation[:, : start.shape[1]]
    return RitzPairs(values[: start.shape[1]], basis @ rotation, images @ rotation)


def random_basis(size: int, n_vectors: int, *, seed: int) -> Array:
    """Draw orthonormal columns, reproducibly."""
    block = np.random.default_rng(seed).standard_normal((size, n_vectors))
    return orthonormal_complement(np.empty((size, 0)), block)


def iterate_eigenpairs(matrix: Symmetric, k: int, n_vectors: int, tol: float) -> RitzPairs:
    """Run restarted block Krylov until the top-k sum grows by less than `tol`, relatively."""
    pairs = krylov_refine(matrix, random_basis(matrix.shape[0], n_vectors, seed=0), 4)
    for _ in range(_MAX_RESTARTS):
        before = pairs.values[:k].sum()
        pairs = krylov_refine(matrix, pairs.vectors, 4, images=pairs.images)
        if pairs.values[:k].sum() - before <= tol * abs(before):
            break
    return pairs


def leading_eigenpairs(matrix: Symmetric, k: int, *, tol: float = 1e-7) -> Eigenpairs:
    """Compute the top k eigenpairs and their guards: exactly, or to `tol` for an operator."""
    size = matrix.shape[0]
    count = min(k + N_GUARD_VECTORS, size)
    if isinstance(matrix, LinearOperator):
        return Eigenpairs(*iterate_eigenpairs(matrix, k, count, tol)[:2])
    with _blas_for(matrix):
        if 4 * count < size:
            values, vectors = scipy.linalg.eigh(
                matrix, subset_by_index=(size - count, size - 1), check_finite=False
            )
            # LAPACK's subset driver can come back short when eigenvalues are tied.
            if len(values) == count:
                return Eigenpairs(values[::-1], np.ascontiguousarray(vectors[:, ::-1]))
        values, vectors = eigenpairs(matrix)
    return Eigenpairs(values[:count], vectors[:, :count])


def top_eigenvalue_sum(matrix: Symmetric, k: int) -> float:
    """Sum the k largest eigenvalues."""
    size = matrix.shape[0]
    if k == 1 and size > 500:
        return float(iterate_eigenpairs(matrix, 1, 4, 1e-12).values[0])
    if isinstance(matrix, LinearOperator):
        return float(leading_eigenpairs(matrix, k).values[:k].sum())
    return float(eigenvalues(matrix)[:k].sum())


def deflated(matrix: Symmetric, basis: Array) -> LinearOperator:
    """Restrict a matrix to the orthogonal complement of an orthonormal basis."""

    def apply(block: Array) -> Array:
        image = matrix @ (block - basis @ (basis.T @ block))
        return image - basis @ (basis.T @ image)

    return LinearOperator(matrix.shape, matvec=apply, matmat=apply, dtype=float)
