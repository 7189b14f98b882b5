"""Arithmetic on one block of cells in memory, dense or CSR, always in float64."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from .._types import Array

Block: TypeAlias = Array | sparse.csr_array

# Above this share of stored values, BLAS on the densified block beats the sparse kernel.
_DENSE_ENOUGH = 0.4


def as_block(matrix: Array | sparse.sparray | sparse.spmatrix) -> Block:
    """View a matrix as a plain array or CSR array, sharing its memory where possible."""
    return sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)


def stack_rows(blocks: list[Block]) -> Block:
    """Join blocks of cells."""
    if len(blocks) == 1:
        return blocks[0]
    return sparse.vstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.vstack(blocks)


def stack_columns(blocks: list[Block]) -> Block:
    """Join blocks of genes."""
    if len(blocks) == 1:
        return blocks[0]
    return sparse.hstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.hstack(blocks)


def densified(block: Block) -> Array:
    """Copy a block into a float64 array."""
    if isinstance(block, np.ndarray):
        return block.astype(float, order="C")
    values = block.data.astype(float)
    return sparse.csr_array((values, block.indices, block.indptr), shape=block.shape).toarray()


def _kernel_arguments(block: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Narrow the dtypes, losslessly, to the few that the kernels are compiled for."""
    dtype = np.float32 if np.can_cast(block.dtype, np.float32) else np.float64
    # Unsigned indices spare the kernels a test for negative ones.
    indices = np.ascontiguousarray(block.indices, np.int32).view(np.uint32)
    return np.ascontiguousarray(block.data, dtype), indices, block.indptr.astype(np.int64)


def times(block: Block, dense: Array, *, compiled: bool) -> Array:
    """Return block @ dense."""
    if isinstance(block, np.ndarray) or not compiled:
        return block @ dense
    from . import kernels

    out = np.zeros((block.shape[0], dense.shape[1]))
    kernels.times_dense(*_kernel_arguments(block), np.ascontiguousarray(dense), out)
    return out


def transposed_times(block: Block, dense: Array, *, compiled: bool) -> Array:
    """Return blockᵀ @ dense."""
    if isinstance(block, np.ndarray) or not compiled:
        return block.T @ dense
    from . import kernels

    out = np.zeros((block.shape[1], dense.shape[1]))
    kernels.transposed_times_dense(*_kernel_arguments(block), np.ascontiguousarray(dense), out)
    return out


@dataclass(frozen=True)
class Summary:
    """Some cells' total weight, mean, and scatter Σ w (x − mean)(x − mean)ᵀ or its diagonal."""

    total: float
    mean: Array
    scatter: Array
    largest_count: float
    """The largest value if all are whole and non-negative, as raw counts are; else NaN."""

    def merged(self, other: Summary) -> Summary:
        """Combine two sets of cells without cancellation (Chan, Golub and LeVeque)."""
        total = self.total + other.total
        with np.errstate(invalid="ignore", over="ignore"):
            shift = other.mean - self.mean
            scaled = shift * np.sqrt(self.total * other.total / total)
            scatter = np.outer(scaled, scaled) if self.scatter.ndim == 2 else scaled**2
            scatter += self.scatter
            scatter += other.scatter
            mean = self.mean + shift * (other.total / total)
        return Summary(total, mean, scatter, np.maximum(self.largest_count, other.largest_count))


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
def summarise_scatter(block: Block, weights: Array, *, compiled: bool) -> Summary:
    """Summarise a block with its full d × d scatter."""
    total, largest_count = float(weights.sum()), _largest_count(block)
    n_cells, n_genes = block.shape
    if compiled and sparse.issparse(block) and block.size < _DENSE_ENOUGH * n_cells * n_genes:
        from . import kernels

        mean, scatter = kernels.mean_and_scatter(*_kernel_arguments(block), weights, n_genes)
        # Centring afterwards cancels the digits of a gene whose offset dwarfs its spread.
        if (scatter.diagonal() >= 1e-4 * total * mean**2).all():
            return Summary(total, mean, scatter, largest_count)
    mean, centred = _centred(block, weights)
    if (weights != 1).any():
        centred *= np.sqrt(weights)[:, None]
    return Summary(total, mean, centred.T @ centred, largest_count)


@np.errstate(invalid="ignore", over="ignore")
def summarise_diagonal(block: Block) -> Summary:
    """Summarise a block with each gene's own scatter only."""
    n_cells, n_genes = block.shape
    if isinstance(block, np.ndarray):
        mean, centred = _centred(block, np.ones(n_cells))
        scatter = np.einsum("ij,ij->j", centred, centred)
        return Summary(n_cells, mean, scatter, _largest_count(block))
    canonical = block.astype(float)
    canonical.sum_duplicates()
    genes = canonical.indices.astype(np.intp)
    n_zeros = n_cells - np.bincount(genes, minlength=n_genes)
    mean = np.bincount(genes, canonical.data, n_genes) / n_cells
    deviations = canonical.data - mean[genes]
    # The corrected two-pass formula: `error` is what rounding left in the mean.
    error = (np.bincount(genes, deviations, n_genes) - n_zeros * mean) / n_cells
    scatter = np.bincount(genes, deviations**2, n_genes) + n_zeros * mean**2 - n_cells * error**2
    return Summary(n_cells, mean + error, np.maximum(scatter, 0), _largest_count(block))


def count_non_finite(block: Block) -> Array:
    """Count each gene's NaN and infinite values."""
    if isinstance(block, np.ndarray):
        return (~np.isfinite(block)).sum(axis=0)
    return np.bincount(block.indices[~np.isfinite(block.data)], minlength=block.shape[1])
