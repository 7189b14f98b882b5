"""Sources that this process reads itself, a slab at a time, and works through on threads."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..._messages import progress
from ..._parallel import n_threads, ordered_map
from ..._types import Array
from ..blocks import Block, as_block, take_columns
from ..sparse_rows import SparseRows, kernels_work
from .base import Source, take_rows

T = TypeVar("T")

# A matrix of up to this many cells × genes may be copied as a dense one.
SMALL_VALUES = 2**25


# How cells in memory are laid out for many products.

# Above this share of stored values, BLAS on a dense copy beats SciPy's sparse product.
_DENSE_FOR_SCIPY = 0.13
# Enough tasks to share among a few cores, and so many that handing them out would cost more than
# leaving the cache does. Fixed numbers keep results the same on any machine.
_N_TASKS = (4, 64)
# Fewer cells do not repay a task, and the coordinates of more do not stay in cache.
_TASK_ROWS = (512, 4096)


class LocalSource(Source):
    """Reduces in a fixed order, so that results do not depend on the number of threads."""

    @abstractmethod
    def slabs(self, wanted: Array) -> Iterator[tuple[int, Block]]:
        """Yield runs of cells with their first row. Runs without a wanted cell may be left out."""

    def _take(self, slab: Block, rows: Array) -> Block:
        return take_rows(slab, rows)

    def for_many_products(self) -> Self:
        """Return the same cells, in blocks that suit a `Projection`."""
        few, many = (-(-self.shape[0] // n_tasks) for n_tasks in _N_TASKS)
        other = copy(self)
        other.block_rows = min(max(int(np.clip(few, *_TASK_ROWS)), many), self.block_rows)
        return other

    def _each_block(
        self, keys: Array, labels: Array, function: Callable[[Block, Array], T]
    ) -> Iterator[tuple[int, Array, T]]:
        def run(slab: Block, first: int, task: tuple[int, Array]) -> tuple[int, Array, T]:
            key, rows = task
            return key, first + rows, function(self._take(slab, rows), labels[first + rows])

        wanted = keys >= 0
        with progress("Reading", int(wanted.sum()), "cells", show=n_threads() > 1) as bar:
            for first, slab in self.slabs(wanted):
                tasks = self.blocks(keys[first : first + slab.shape[0]])
                for done in ordered_map(partial(run, slab, first), tasks):
                    bar.update(len(done[1]))
                    yield done
                del slab  # before the next one is read

    def reduce(
        self,
        keys: Array,
        labels: Array,
        summarise: Callable[[Block, Array], T],
        merge: Callable[[T, T], T],
    ) -> dict[int, T]:
        """Reduce the cells of each key, in one pass."""
        totals: dict[int, T] = {}
        for key, _, summary in self._each_block(keys, labels, summarise):
            totals[key] = merge(totals[key], summary) if key in totals else summary
        return totals

    def map(
        self, function: Callable[[Block, Array], Array], labels: Array, width: int, dtype: DTypeLike
    ) -> Array:
        """Turn each cell into `width` numbers."""
        if self._copy is not None:
            return self._copy.map(function, labels, width, dtype)
        out = np.empty((self.shape[0], width), dtype)
        for _, rows, values in self._each_block(np.zeros(len(out), np.int8), labels, function):
            out[rows] = values
        return out


class MemorySource(LocalSource):
    """A NumPy or SciPy matrix. It is never changed, and a dense one is never copied whole."""

    is_at_hand = True

    def __init__(self, matrix: Any, columns: Array) -> None:
        self.shape, self.is_sparse = (matrix.shape[0], len(columns)), sparse.issparse(matrix)
        self._matrix = as_block(matrix, columns if self.is_sparse else None)
        self._columns = np.arange(len(columns)) if self.is_sparse else columns

    @property
    def n_stored(self) -> float:
        """How many values the matrix stores."""
        return self._matrix.nnz if self.is_sparse else super().n_stored  # type: ignore[union-attr]

    def for_many_products(self) -> Self:
        """Return the same cells, in the form in which they are multiplied fastest."""
        other, size = super().for_many_products(), self.shape[0] * self.shape[1]
        if self.is_sparse and self.repays_compiling and kernels_work():
            other._matrix = SparseRows.of(self._matrix)
        elif size <= SMALL_VALUES and self.n_stored > _DENSE_FOR_SCIPY * size:
            dtype = np.float32 if np.can_cast(self._matrix.dtype, np.float32) else np.float64
            cells = take_columns(self._matrix, self._columns).astype(dtype, copy=False)
            other._matrix = cells.toarray() if self.is_sparse else np.ascontiguousarray(cells)
            other._columns, other.is_sparse = np.arange(self.shape[1]), False
        return other

    def slabs(self, wanted: Array) -> Iterator[tuple[int, Block]]:
        """Yield the whole matrix."""
        yield 0, self._matrix

    def _take(self, slab: Block, rows: Array) -> Block:
        if not self.is_sparse and len(self._columns) < slab.shape[1]:
            return slab[np.ix_(rows, self._columns)]
        return take_columns(take_rows(slab, rows), self._columns)
