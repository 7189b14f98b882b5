"""Take the count matrix from an AnnData, and refuse what is not counts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._anndata.reading import read_matrix
from .._report import warn

if TYPE_CHECKING:
    from anndata import AnnData

COUNTS = "counts"
_CELLS_INSPECTED = 50


def read_counts(adata: AnnData, layer: str | None) -> Any:
    """Return a checked copy of the counts as floats, dense or CSR."""
    source = "X" if layer is None else f"layers[{layer!r}]"
    matrix = _select(adata, layer, source)
    counts = float_copy(matrix)
    values = counts.data if sparse.issparse(counts) else counts
    if n_bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"`{source}` holds {n_bad:,} NaN or infinite values. Replace them, or drop their "
            "cells or genes."
        )

    has_other_counts = layer != COUNTS and COUNTS in adata.layers
    remedy = (
        f'Pass `layer="{COUNTS}"` to start from that layer.'
        if has_other_counts
        else "Put raw counts in `X` or name their `layer`; preprocessed data needs no recipe."
    )
    if n_bad := np.count_nonzero(values < 0):
        raise ValueError(f"`{source}` holds {n_bad:,} negative values, so not counts. {remedy}")

    # Whole numbers overrule scanpy's mark, which stays behind when counts are put back in X.
    fractional = bool(np.any(values != np.rint(values)))
    if fractional and ((layer is None and "log1p" in adata.uns) or _looks_logged(counts)):
        raise ValueError(f"`{source}` is already log-transformed. {remedy}")
    if has_other_counts and not _same_values(matrix, adata.layers[COUNTS]):
        raise ValueError(
            f"`layers[{COUNTS!r}]` differs from `{source}` and would be overwritten. {remedy} "
            f"To start from `{source}`, rename or delete the layer."
        )
    if fractional:
        warn(
            f"`{source}` holds values that are not whole numbers. They are treated as counts; "
            "if they are already normalised, name the `layer` of raw counts instead."
        )
    return counts


def _select(adata: AnnData, layer: str | None, source: str) -> Any:
    if adata.isbacked:
        raise ValueError("The recipe cannot change backed data. Call `adata.to_memory()` first.")
    if 0 in adata.shape:
        raise ValueError(f"`adata` is empty: {adata.n_obs:,} cells and {adata.n_vars:,} genes.")
    matrix = read_matrix(adata, layer)
    if not _in_memory(matrix):
        raise ValueError(
            f"`{source}` is not a NumPy or SciPy matrix in memory. Call `adata.to_memory()` first."
        )
    return matrix


def _in_memory(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) or sparse.issparse(matrix)


def float_copy(matrix: Any) -> Any:
    """Copy a matrix as floats, dense or CSR without repeated entries."""
    dtype = np.float64 if matrix.dtype == np.float64 else np.float32
    if not sparse.issparse(matrix):
        return np.array(matrix, dtype=dtype)
    # Copy first: SciPy's casts tidy their input in place.
    counts = sparse.csr_matrix(matrix.copy()).astype(dtype, copy=False)
    counts.sum_duplicates()  # the logarithm of a sum is not the sum of the logarithms
    return counts


def _same_values(first: Any, second: Any) -> bool:
    if not _in_memory(second):
        return False
    return not (sparse.csr_matrix(first) != sparse.csr_matrix(second)).nnz


def _looks_logged(matrix: Any) -> bool:
    """Tell log-normalised values from fractional counts when nothing marks them.

    A cell's two smallest values nearly always stem from counts of 1 and 2. Whatever its size
    factor, they are in the ratio 2 after `expm1` only if `log1p` was applied.
    """
    sample = matrix[:: max(1, matrix.shape[0] // _CELLS_INSPECTED)]
    votes = []
    for cell in sample.toarray() if sparse.issparse(sample) else sample:
        levels = np.unique(cell[cell > 0])[:2].astype(np.float64)
        if len(levels) == 2:
            one, two = levels
            with np.errstate(over="ignore", invalid="ignore"):
                miss = abs(np.expm1(two) / np.expm1(one) - 2)
            votes.append(miss < min(0.01, abs(two / one - 2)))
    return 2 * sum(votes) > len(votes)
