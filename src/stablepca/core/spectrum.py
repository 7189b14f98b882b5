"""Leading eigenpairs of a symmetric matrix, or of an operator that can only be applied."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from .._parallel import ordered_map, threaded_blas
from .._types import Array

# Vectors carried beyond the k wanted: they speed convergence and reveal the eigengap.
N_GUARD_VECTORS = 14
# Up to this size, decomposing a matrix in full costs no more than iterating.
FEW_FEATURES = 400


# The limits of the eigensolvers.

# Products between restarts. Deeper runs gain less than their growing basis costs.
_RESTART_DEPTH = 4
# This only ends a run that has stalled.
_MAX_RESTARTS = 100
# Below this size, waking the threads of BLAS costs more than they save.
_THREADED_SIZE = 1200
# So many small matrices repay a thread, and their products stay in cache.
_MATRICES_PER_TASK = 16


class Symmetric(Protocol):
    """A symmetric array, or anything that multiplies a block of columns as one would."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The size, twice."""

    def __matmul__(self, vectors: Array, /) -> Array: ...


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

    def first(self, count: int) -> RitzPairs:
        """Keep the leading pairs."""
        return RitzPairs(self.values[:count], self.vectors[:, :count], self.images[:, :count])


def blas_for(matrix: Array) -> AbstractContextManager[None]:
    """Give BLAS its threads if the matrix has enough rows to repay them."""
    return threaded_blas() if len(matrix) >= _THREADED_SIZE else nullcontext()


def each_between(left: Array, matrices: Array, right: Array) -> Array:
    """Return leftᵀ S right for each matrix S of a stack, a few at a time on each thread."""
    out, step = np.empty((len(matrices), left.shape[1], right.shape[1])), _MATRICES_PER_TASK

    def fill(start: int) -> None:
        np.matmul(left.T @ matrices[start : start + step], right, out=out[start : start + step])

    list(ordered_map(fill, range(0, len(matrices), step)))
    return out


def eigenpairs(matrix: Array) -> Eigenpairs:
    """Decompose a symmetric matrix in full."""
    values, vectors = np.linalg.eigh(matrix)
    return Eigenpairs(values[::-1], np.ascontiguousarray(vectors[:, ::-1]))


def eigenvalues(matrix: Array) -> Array:
    """Compute all eigenvalues, descending."""
    with blas_for(matrix):
        return np.linalg.eigvalsh(matrix)[::-1]


def orthonormal_complement(basis: Array, block: Array) -> Array:
    """Return orthonormal columns for what `block` adds to an orthonormal `basis`."""
    lengths = np.sqrt(np.einsum("ij,ij->j", block, block))
    block = block / np.where(lengths > 0, lengths, 1)
    block -= basis @ (basis.T @ block)
    block = _whitened(block, 1e-12 if block.dtype == np.float32 else 1e-18)
    # The second sweep removes the rounding error that the first one magnified.
    block -= basis @ (basis.T @ block)
    identity = np.eye(block.shape[1], dtype=block.dtype)
    excess = block.T @ block - identity
    if np.vdot(excess, excess) < np.finfo(block.dtype).eps:
        return block @ (identity - excess / 2)  # a Newton–Schulz step, which squares the error
    return _whitened(block, 0.25)


def _whitened(block: Array, floor: float) -> Array:
    """Make columns orthonormal, dropping the directions whose squared length is below `floor`."""
    precise = block.astype(float, copy=False)
    squares, rotation = np.linalg.eigh(precise.T @ precise)
    kept = squares > max(floor, 1e-13 * squares.max(initial=0))
    return block @ (rotation[:, kept] / np.sqrt(squares[kept])).astype(block.dtype)


def in_float64(basis: Array) -> Array:
    """Make columns that are orthonormal in float32 so in float64, hardly moving any."""
    if basis.dtype == np.float64:
        return basis
    basis = basis.astype(float)
    for _ in range(2):  # each Newton–Schulz step squares the error
        basis = basis @ (1.5 * np.eye(basis.shape[1]) - 0.5 * basis.T @ basis)
    return basis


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
    values, rotation = eigenpairs((basis.T @ images).astype(float))
    rotation = rotation[:, : start.shape[1]].astype(start.dtype)
    return RitzPairs(values[: start.shape[1]], basis @ rotation, images @ rotation)


def random_basis(size: int, n_vectors: int, *, seed: int) -> Array:
    """Draw orthonormal columns, reproducibly."""
    block = np.random.default_rng(seed).standard_normal((size, n_vectors))
    return orthonormal_complement(np.empty((size, 0)), block)


def iterate_eigenpairs(matrix: Symmetric, start: Array, k: int, tol: float) -> RitzPairs:
    """Run restarted block Krylov until the top-k sum grows by less than `tol`, relatively."""
    pairs = krylov_refine(matrix, start, _RESTART_DEPTH)
    for _ in range(_MAX_RESTARTS):
        before = pairs.values[:k].sum()
        pairs = krylov_refine(matrix, pairs.vectors, _RESTART_DEPTH, images=pairs.images)
        if pairs.values[:k].sum() - before <= tol * abs(before):
            break
    return pairs


def leading_eigenpairs(matrix: Symmetric, k: int, *, tol: float = 1e-7) -> Eigenpairs:
    """Compute the top k eigenpairs and their guards: exactly, or to `tol` for an operator."""
    size = matrix.shape[0]
    count = min(k + N_GUARD_VECTORS, size)
    if not isinstance(matrix, np.ndarray):
        start = random_basis(size, count, seed=0)
        return Eigenpairs(*iterate_eigenpairs(matrix, start, k, tol)[:2])
    with blas_for(matrix):
        if 4 * count < size:
            values, vectors = scipy.linalg.eigh(
                matrix, subset_by_index=(size - count, size - 1), check_finite=False
            )
            # LAPACK's subset driver can come back short when eigenvalues are tied.
            if len(values) == count:
                return Eigenpairs(values[::-1], np.ascontiguousarray(vectors[:, ::-1]))
        values, vectors = eigenpairs(matrix)
    return Eigenpairs(values[:count], vectors[:, :count])


@dataclass(frozen=True)
class Deflated:
    """A matrix restricted to the orthogonal complement of an orthonormal basis."""

    matrix: Symmetric
    basis: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The matrix's shape."""
        return self.matrix.shape

    def __matmul__(self, vectors: Array) -> Array:
        image = self.matrix @ (vectors - self.basis @ (self.basis.T @ vectors))
        return image - self.basis @ (self.basis.T @ image)
