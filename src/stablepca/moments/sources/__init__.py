"""Where the cells come from: memory, a file or Dask, behind the interface in `base`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from .base import Source
from .disk import is_on_disk, open_on_disk
from .local import MemorySource

__all__ = ["MemorySource", "Source", "is_lazy", "open_source"]


def is_lazy(matrix: Any) -> bool:
    """Tell whether a matrix is a Dask array, without importing Dask."""
    return hasattr(matrix, "__dask_graph__")


def open_source(matrix: Any, columns: Array) -> Source:
    """Wrap a cells × genes matrix, of which only `columns` will be read, in that order."""
    if not hasattr(matrix, "dtype"):
        matrix = np.asarray(matrix)
    if len(matrix.shape) != 2 or np.dtype(matrix.dtype).kind not in "biuf":
        raise TypeError(
            f"The matrix must be two-dimensional and hold real numbers, but it has the shape "
            f"{matrix.shape} and the dtype {matrix.dtype}. Convert it with `.astype('float32')`."
        )
    if isinstance(matrix, np.ndarray) or sparse.issparse(matrix):
        return MemorySource(matrix, columns)
    if is_lazy(matrix):
        from .dask import DaskSource

        return DaskSource(matrix, columns)
    if is_on_disk(matrix):
        return open_on_disk(matrix, columns)
    raise TypeError(
        f"A {type(matrix).__module__}.{type(matrix).__name__} cannot be read. "
        "Convert it to a NumPy, SciPy sparse or Dask array."
    )
