"""Refusing a damaged sparse matrix. Compiled loops, SciPy's too, trust its indices blindly."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array


class DamagedMatrixError(ValueError):
    """The arrays of a sparse matrix contradict each other, or its shape."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause, self.file = cause, ""

    def __str__(self) -> str:
        return (
            f"{self.file and f'Cannot read {self.file}: '}The sparse matrix is damaged: "
            f"{self.cause}. Make it again from its source, or copy its file again."
        )


class UnreadableError(OSError):
    """A file cannot be read. The message names it."""


@contextmanager
def blamed_on(file: object) -> Iterator[None]:
    """Name a file in any error that reading it raises."""
    try:
        yield
    except (MemoryError, UnreadableError):
        raise
    except DamagedMatrixError as error:
        error.file = str(file)
        raise
    except Exception as error:  # each library has its own
        cause = f"{error} is missing." if isinstance(error, KeyError) else error
        raise UnreadableError(f"Cannot read {file}: {cause}") from error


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
