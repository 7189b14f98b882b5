"""Arithmetic on one block of cells in memory, dense or CSR."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.linalg import blas

from .._parallel import ordered_map
from .._types import Array
from ..core.spectrum import blas_for
from .intact import check_intact
from .sparse_rows import (
    SparseRows,
    as_panels,
    centred_products,
    kernels_work,
    mean_and_squares,
    read_only,
)
from .triangle import FLOAT32_SQUARES, Triangle, diagonal_places, storage_for

Block: TypeAlias = Array | sparse.csr_array


# Where one way of multiplying a block gives way to another.

# Above this share of stored values, BLAS on the densified block beats the sparse kernel.
_DENSE_ENOUGH = 0.4
# Rows of a d × d matrix that make a task worth handing to a thread.
_TASK_ROWS = 500
# Enough to tell which genes have a mean far beyond their spread.
_CELLS_FOR_A_ROUGH_MEAN = 256
# Up to this share of the genes, multiplying them again costs less than centring all.
_FEW_OFFSETS = 0.05


def as_block(matrix: Any, columns: Array | None = None) -> Block:
    """Turn a user's matrix, or some of its columns, into a block that is safe to work on.

    A damaged matrix is refused. A sparse block is CSR with sorted indices and no duplicates, so
    SciPy finds nothing to tidy in place. Memory is shared where possible, but then read-only.
    """
    if not sparse.issparse(matrix):
        return take_columns(read_only(np.asarray(matrix)), columns)
    check_intact(matrix)
    if matrix.format not in ("csr", "csc"):
        check_intact(matrix := matrix.tocsr(copy=True))
    # A new object, since the user's may remember that it was sorted when it no longer is.
    parts = tuple(map(read_only, (matrix.data, matrix.indices, matrix.indptr)))
    kind = sparse.csr_array if matrix.format == "csr" else sparse.csc_array
    block = take_columns(kind(parts, shape=matrix.shape), columns).tocsr()
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    return block


def take_columns(matrix: Any, columns: Array | None) -> Any:
    """Select columns, without a copy when all are wanted as they stand."""
    if columns is None or (len(columns) == matrix.shape[1] and (np.diff(columns) > 0).all()):
        return matrix
    return matrix[:, columns]


def stack_rows(blocks: list[Block]) -> Block:
    """Join blocks of cells."""
    if len(blocks) == 1:
        return blocks[0]
    return sparse.vstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.vstack(blocks)


def stack_columns(blocks: list[Block]) -> Block:
    """Join blocks of genes."""
    if len(blocks) == 1:
        return blocks[0]
    if any(map(sparse.issparse, blocks)):
        return sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
    return np.hstack(blocks)


def densified(block: Block) -> Array:
    """Copy a block into a float64 array."""
    if isinstance(block, np.ndarray):
        return block.astype(float, order="C")
    values = block.data.astype(float)
    return sparse.csr_array((values, block.indices, block.indptr), shape=block.shape).toarray()


@dataclass(frozen=True)
class Projection:
    """x @ vectors − shifts[x's group], in float32 if the vectors are and otherwise in float64."""

    vectors: Array
    shifts: Array
    compiled: bool

    @cached_property
    def _in_panels(self) -> tuple[Array, Array]:
        panels = as_panels(self.vectors)
        starts = np.zeros((len(self.shifts), len(panels) * panels.shape[2]), panels.dtype)
        starts[:, : self.vectors.shape[1]] = -self.shifts
        return panels, starts

    def _padded(self, block: Block | SparseRows, groups: Array) -> tuple[Any, Array]:
        """Return the block as it is multiplied, and coordinates with any columns of zeros."""
        if self.compiled and sparse.issparse(block) and kernels_work():
            block = SparseRows.of(block)
        if isinstance(block, SparseRows):
            panels, starts = self._in_panels
            return block, block.times(panels, starts.take(groups, axis=0))
        dtype = np.result_type(self.vectors, np.float32)
        coordinates = (block @ self.vectors).astype(dtype, copy=False)
        coordinates -= self.shifts[groups]
        return block, coordinates

    def of(self, block: Block | SparseRows, groups: Array) -> Array:
        """Return the cells' coordinates."""
        return self._padded(block, groups)[1][:, : self.vectors.shape[1]]

    def with_image(
        self, block: Block | SparseRows, groups: Array, weights: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the coordinates, each times its group's weight, and blockᵀ times them."""
        (cells, coordinates), width = self._padded(block, groups), self.vectors.shape[1]
        if weights is not None:
            coordinates *= weights[groups, None]
        if isinstance(cells, SparseRows):
            return coordinates[:, :width], cells.transposed_times(coordinates)[:, :width]
        return coordinates, (cells.T @ coordinates).astype(coordinates.dtype, copy=False)


def times_on_threads(matrix: Array, dense: Array) -> Array:
    """Return matrix @ dense, some rows at a time."""
    parts = np.array_split(matrix, max(len(matrix) // _TASK_ROWS, 1))
    return np.vstack(list(ordered_map(lambda rows: rows @ dense, parts)))


def add_product(matrix: Array, left: Array, right: Array) -> Array:
    """Return matrix + left @ right, in the matrix's own memory where BLAS allows."""
    return blas.dgemm(1.0, right.T, left.T, 1.0, matrix.T, overwrite_c=True).T


@dataclass(frozen=True)
class Summary:
    """Some cells' total weight, mean, and Σ w (x − mean)(x − mean)ᵀ or only its diagonal."""

    total: float
    mean: Array
    squares: Array
    packed: Triangle | None
    largest_count: float
    """The largest value if all are whole and non-negative, as raw counts are; else NaN."""

    @property
    def products(self) -> Array:
        """The whole matrix as a new array, or the diagonal if that is all that was summed."""
        return self.squares if self.packed is None else self.packed.square()

    def __sizeof__(self) -> int:
        """Tell Dask what a summary costs to keep or to send."""
        return self.mean.nbytes * 2 + (self.packed.values.nbytes if self.packed else 0)

    def merged(self, other: Summary) -> Summary:
        """Combine two sets of cells without cancellation (Chan, Golub and LeVeque)."""
        total = self.total + other.total
        with np.errstate(invalid="ignore", over="ignore"):
            shift = other.mean - self.mean
            scaled = shift * np.sqrt(self.total * other.total / total)
            squares, products = self.squares + other.squares + scaled**2, None
            if self.packed and other.packed:
                products = self.packed.plus(other.packed, scaled)
            mean = self.mean + shift * (other.total / total)
        largest_count = np.maximum(self.largest_count, other.largest_count)
        return Summary(total, mean, squares, products, largest_count)


def _largest_count(block: Block) -> float:
    values = block if isinstance(block, np.ndarray) else block.data
    for part in (values[:64], values):
        if not ((part >= 0) & (part == np.floor(part))).all():
            return np.nan
    return float(values.max(initial=0))


def _centred(block: Block, weights: Array) -> tuple[Array, Array]:
    dense = densified(block)
    first = dense[0].copy()
    dense -= first  # leaves a constant gene at exactly zero
    shift = weights @ dense / weights.sum()
    dense -= shift
    return first + shift, dense


@np.errstate(invalid="ignore", over="ignore")
def summarise_products(
    block: Block, weights: Array, *, compiled: bool, dtype: DTypeLike = float
) -> Summary:
    """Summarise a block with its d × d products, kept as `dtype` if their range allows."""
    total, largest_count = float(weights.sum()), _largest_count(block)
    n_cells, n_genes = block.shape
    is_sparse = sparse.issparse(block) and block.size < _DENSE_ENOUGH * n_cells * n_genes
    if compiled and is_sparse and kernels_work():
        mean, squares = mean_and_squares(block, weights)
        if (squares >= 1e-4 * total * mean**2).all():
            kept_as = storage_for(squares, dtype)
            # Float32 can spare one digit to the centring, and float64 four.
            is_narrow = np.can_cast(block.dtype, "f4") and (squares >= 0.1 * total * mean**2).all()
            products = centred_products(
                block, weights, mean, kept_as if is_narrow else float, kept_as
            )
            products.values[diagonal_places(n_genes)] = squares  # the longest sums, made exact
            return Summary(total, mean, squares, products, largest_count)
    mean, centred = _centred(block, weights)
    if (weights != 1).any():
        centred *= np.sqrt(weights)[:, None]
    with blas_for(centred.T):
        square = centred.T @ centred
    return Summary(total, mean, square.diagonal().copy(), Triangle.of(square, dtype), largest_count)


def _float32_products(block: Array, center: Array) -> tuple[Array, Array]:
    """Return the sums and the products of block − center, copying only what the centre moves."""
    if len(genes := np.flatnonzero(center)) > _FEW_OFFSETS * len(center):
        block, genes = block - center, genes[:0]
    # The column of ones yields the sums.
    moved = np.c_[block[:, genes] - center[genes], np.ones(len(block), np.float32)]
    rows, products = moved.T @ block, block.T @ block
    rows[:, genes] = moved.T @ moved[:, :-1]
    products[genes], products[:, genes] = rows[:-1], rows[:-1].T
    return rows[-1].astype(float), products.astype(float)


@np.errstate(invalid="ignore", over="ignore")
def summarise_in_float32(block: Array) -> Summary:
    """Summarise dense float32 cells with products that are good to about seven digits."""
    n_cells, first = len(block), block[:_CELLS_FOR_A_ROUGH_MEAN].astype(float)
    # Only an offset well beyond the spread costs digits, and zeros that stay zeros add no error.
    is_offset = np.abs(first.mean(axis=0)) > 2 * first.std(axis=0)
    center = np.where(is_offset, first.mean(axis=0), 0).astype(np.float32)
    sums, products = _float32_products(block, center)
    shift = sums / n_cells
    squares, (low, high) = products.diagonal(), FLOAT32_SQUARES
    is_in_range = (squares > low) & (squares < high) & (n_cells * shift**2 < 0.9 * squares)
    if (block[:, ~is_in_range] != center[~is_in_range]).any():
        return summarise_products(block, np.ones(n_cells), compiled=False, dtype=np.float32)
    products = add_product(products, -n_cells * shift[:, None], shift[None])
    squares, packed = products.diagonal().copy(), Triangle.of(products, np.float32)
    return Summary(n_cells, center + shift, squares, packed, _largest_count(block))


def summarise_stacked(block: Block, *, compiled: bool, dtype: DTypeLike) -> Summary:
    """Summarise a block for the stack. In float32, dense cells are multiplied as they are."""
    if isinstance(block, np.ndarray) and block.dtype == dtype == np.float32:
        return summarise_in_float32(block)
    return summarise_products(block, np.ones(block.shape[0]), compiled=compiled, dtype=dtype)


@np.errstate(invalid="ignore", over="ignore")
def summarise_diagonal(block: Block) -> Summary:
    """Summarise a block with each gene's own squares only."""
    n_cells = block.shape[0]
    if isinstance(block, np.ndarray):
        mean, centred = _centred(block, np.ones(n_cells))
        squares = np.einsum("ij,ij->j", centred, centred)
        return Summary(n_cells, mean, squares, None, _largest_count(block))
    mean, squares = mean_and_squares(block, np.ones(n_cells))
    if len(offset := np.flatnonzero(~(squares >= n_cells * mean**2))):
        again = summarise_diagonal(block[:, offset].toarray())
        mean[offset], squares[offset] = again.mean, again.squares
    return Summary(n_cells, mean, squares, None, _largest_count(block))


def count_non_finite(block: Block) -> Array:
    """Count each gene's NaN and infinite values."""
    if isinstance(block, np.ndarray):
        return (~np.isfinite(block)).sum(axis=0)
    return np.bincount(block.indices[~np.isfinite(block.data)], minlength=block.shape[1])


def densely(matrix: Any) -> Any:
    """Expand a sparse matrix, and leave any other as it is."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix
