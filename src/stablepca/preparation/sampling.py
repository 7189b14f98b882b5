"""Reading a few cells with all their genes, to see what kind of values a matrix holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._types import Array
from ..moments.blocks import Block, as_block, stack_columns, stack_rows
from ..moments.intact import check_intact
from ..moments.sources import Source, is_lazy, open_source
from ..moments.sources.disk import StoredMatrix
from .units import tidied

T = TypeVar("T")


@dataclass(frozen=True)
class _Settings:
    n_runs: int = 10
    """Spread over the matrix, so that they reach many batches."""
    run_cells: int = 10
    """Neighbouring cells are cheap to read from a file."""


_SETTINGS = _Settings()


def is_cheap_to_sample(matrix: Any) -> bool:
    """Tell whether a few cells can be read without computing chunks or reading a whole file."""
    is_stored_by_gene = getattr(matrix, "format", None) == "csc" and not sparse.issparse(matrix)
    return not (is_stored_by_gene or is_lazy(matrix))


def few_cells(matrix: Any) -> sparse.csr_array:
    """Read the same hundred cells of any matrix; of a Dask array, from its first chunk."""
    if not (sparse.issparse(matrix) and matrix.dtype.kind in "biuf"):
        open_source(matrix, np.arange(1))  # refuses what cannot be read
    if is_lazy(matrix):
        return tidied(_from_first_chunk(matrix))
    if isinstance(matrix, np.ndarray) or sparse.issparse(matrix):
        return tidied(_take(matrix))
    stored = StoredMatrix(matrix)
    if is_cheap_to_sample(matrix):
        runs = (stored.read(run[0], run[-1] + 1) for run in _runs(matrix.shape[0]))
        return tidied(stack_rows(list(map(as_block, runs))))
    return tidied(stack_columns([_take(stored.read(*run)) for run in stored.runs()]))


def _runs(n_cells: int) -> list[Array]:
    if n_cells <= _SETTINGS.n_runs * _SETTINGS.run_cells:
        return [np.arange(n_cells)]
    starts = np.linspace(0, n_cells - _SETTINGS.run_cells, _SETTINGS.n_runs).astype(int)
    return [start + np.arange(_SETTINGS.run_cells) for start in starts]


def _take(matrix: Any) -> Block:
    check_intact(matrix)
    return as_block(matrix[np.concatenate(_runs(matrix.shape[0]))])


def _from_first_chunk(matrix: Any) -> Block:
    import dask

    chunks = matrix.to_delayed()[np.flatnonzero(matrix.chunks[0])[0]]
    return stack_columns(list(dask.compute(*map(dask.delayed(_take), chunks))))


def _with_cells(
    summarise: Callable[[Block, Array], T], n_cells: int, block: Block, labels: Array
) -> tuple[T, sparse.csr_array]:
    return summarise(block, labels), tidied(block[:n_cells])


def _merged_with_cells(
    merge: Callable[[T, T], T], first: tuple[T, Any], second: tuple[T, Any]
) -> tuple[T, sparse.csr_array]:
    return merge(first[0], second[0]), max(first[1], second[1], key=lambda cells: cells.shape[0])


class WatchedSource(Source):
    """Puts a few cells of its first pass into `seen`, where `few_cells` would cost another."""

    def __init__(self, source: Source, seen: list[sparse.csr_array]) -> None:
        self._source, self._seen = source, seen
        self.shape, self.is_sparse = source.shape, source.is_sparse

    def reduce(
        self,
        keys: Array,
        labels: Array,
        summarise: Callable[[Block, Array], T],
        merge: Callable[[T, T], T],
    ) -> dict[int, T]:
        """Reduce the cells of each key, in one pass."""
        if self._seen:
            return self._source.reduce(keys, labels, summarise, merge)
        per_key = -(-_SETTINGS.n_runs * _SETTINGS.run_cells // (int(keys.max()) + 1))
        totals = self._source.reduce(
            keys,
            labels,
            partial(_with_cells, summarise, per_key),
            partial(_merged_with_cells, merge),
        )
        self._seen.append(sparse.csr_array(stack_rows([cells for _, cells in totals.values()])))
        return {key: summary for key, (summary, _) in totals.items()}

    def map(
        self, function: Callable[[Block, Array], Array], labels: Array, width: int, dtype: DTypeLike
    ) -> Any:
        """Turn each cell into `width` numbers."""
        return self._source.map(function, labels, width, dtype)
