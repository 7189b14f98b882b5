"""Refusing a damaged sparse matrix. Compiled loops, SciPy's too, trust its indices blindly."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array


class DamagedMatrixError(ValueError):
    """The arrays of a sparse matrix contradict each other, or its shape."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"The sparse matrix is damaged: {self.cause}. Make it again from its source, or copy "
            "its file again."
        )


def check_intact(matrix: Any) -> None:
    """Refuse a damaged SciPy matrix, without changing it. Anything else passes.

    Call it before a user's matrix is indexed, converted or multiplied.
    """
    if not sparse.issparse(matrix) or matrix.ndim != 2:
        return
    if matrix.format == "coo":
        for indices, size in zip((matrix.row, matrix.col), matrix.shape, strict=True):
            if indices.shape != matrix.data.shape:
                raise DamagedMatrixError("it has not as many indices as values")
            check_indices(indices, size)
    elif matrix.format in ("csr", "csc", "bsr"):
        shape = np.array(matrix.shape) // getattr(matrix, "blocksize", 1)
        n_runs, size = shape[::-1] if matrix.format == "csc" else shape
        check_offsets(matrix.indptr, n_runs, len(matrix.data), len(matrix.indices))
        check_indices(matrix.indices[: matrix.indptr[-1]], size)


def check_offsets(indptr: Array, n_runs: int, n_values: int, n_indices: int) -> None:
    """Check where each row of a CSR matrix, or each column of a CSC one, is said to start."""
    if indptr.shape != (n_runs + 1,) or indptr.dtype.kind not in "iu":
        raise DamagedMatrixError(f"its `indptr` is not {n_runs + 1:,} whole numbers")
    if indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        raise DamagedMatrixError("its `indptr` does not rise from 0")
    if n_values != n_indices or indptr[-1] > n_values:
        raise DamagedMatrixError(
            f"it has {n_values:,} values and {n_indices:,} indices, where its `indptr` counts "
            f"{indptr[-1]:,}"
        )


def check_indices(indices: Array, size: int) -> None:
    """Check that indices lie within an axis of this size."""
    if indices.dtype.kind not in "iu":
        raise DamagedMatrixError("its indices are not whole numbers")
    if indices.size and ((low := indices.min()) < 0 or (high := indices.max()) >= size):
        raise DamagedMatrixError(
            f"it has the index {low if low < 0 else high:,}, outside 0 to {size - 1:,}"
        )
