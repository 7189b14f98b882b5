"""The two things asked of every source of cells: to reduce them, and to map them."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..._cells.neighbors import members_of
from ..._types import Array
from ..blocks import Block, stack_rows
from ..sparse_rows import row_range

T = TypeVar("T")

# Cells held in memory at once by a source that streams. Cells in any order then still give each
# batch blocks that are large enough to repay their d × d overhead.
SLAB_BYTES = 2**29


# How a matrix is cut into tasks, and when it counts as large.

# Enough cells to repay a block's d × d matrix, and few enough to share among the cores.
_BLOCK_ROWS = 16384
# A dense block is copied to float64, which at this size takes 130 MB.
_DENSE_BLOCK_VALUES = 2**24
# One product with fewer stored values than this does not repay compiling the kernels.
_COMPILED_VALUES = 4e7
# The share of a sparse matrix that is taken to be stored, where counting means reading it.
_ASSUMED_DENSITY = 0.1


class Source(ABC):
    """A cells × genes matrix that is read in blocks of cells."""

    shape: tuple[int, int]
    is_sparse: bool
    is_at_hand: bool = False
    """Whether a pass costs little more than its arithmetic."""
    is_on_cluster: bool = False
    _copy: Source | None = None

    @property
    def n_stored(self) -> float:
        """About how many values the matrix stores."""
        return self.shape[0] * self.shape[1] * (_ASSUMED_DENSITY if self.is_sparse else 1)

    @cached_property
    def repays_compiling(self) -> bool:
        """Whether to use the compiled kernels. A fit, which has more work for them, sets it."""
        return self.is_sparse and self.n_stored >= _COMPILED_VALUES

    @cached_property
    def block_rows(self) -> int:
        """The most cells in one task."""
        most = _BLOCK_ROWS if self.is_sparse else _DENSE_BLOCK_VALUES // self.shape[1]
        return min(max(most, 1), _BLOCK_ROWS)

    def for_many_products(self) -> Source:
        """Return the same cells, in the form in which they are multiplied fastest."""
        return self

    def in_small_reads(self) -> Source:
        """Return the same cells, for work that does not add a summary per batch to each slab."""
        return self

    def copied(self, make_copy: Callable[[Source], Source]) -> Source:
        """Return a faster copy of the cells, and keep it for the last pass."""
        self._copy = make_copy(self)
        return self._copy

    @property
    def slab_rows(self) -> int:
        """About how many cells fill a slab, guessing that a sparse matrix is a quarter full."""
        return max(1, SLAB_BYTES // (self.shape[1] * (2 if self.is_sparse else 4)))

    @abstractmethod
    def reduce(
        self,
        keys: Array,
        labels: Array,
        summarise: Callable[[Block, Array], T],
        merge: Callable[[T, T], T],
    ) -> dict[int, T]:
        """Reduce the cells of each key, in one pass.

        `keys` and `labels` have one entry per cell; cells with a negative key are skipped.
        `summarise` gets some cells of one key, and their labels. Neither function may change
        its arguments, since a scheduler may run a task twice.
        """

    @abstractmethod
    def map(
        self, function: Callable[[Block, Array], Array], labels: Array, width: int, dtype: DTypeLike
    ) -> Any:
        """Turn each cell, with its label, into `width` numbers. Lazy if the matrix is."""

    def take(self, rows: Array) -> Block:
        """Load some distinct rows in the given order, in one pass over the parts that hold them."""
        keys = np.full(self.shape[0], -1, np.int8)
        keys[rows] = 0
        places = np.arange(len(keys), dtype=np.int32)
        found = self.in_small_reads().reduce(keys, places, _with_rows, operator.add)
        parts, taken = zip(*found[0], strict=True)
        cells, read = stack_rows(list(parts)), np.concatenate(taken)
        if np.array_equal(read, rows):
            return cells
        order = np.argsort(read)
        return cells[order[np.searchsorted(read, rows, sorter=order)]]

    def blocks(self, keys: Array) -> Iterator[tuple[int, Array]]:
        """Split some cells into blocks of one key each: the key, and the rows."""
        wanted = np.flatnonzero(keys >= 0)
        for key, members in enumerate(members_of(keys[wanted], int(keys.max(initial=0)) + 1)):
            if len(members):
                for block in np.array_split(wanted[members], -(-len(members) // self.block_rows)):
                    yield key, block


def with_row_numbers(labels: Array) -> Array:
    """Put each cell's row before its label, in few bytes, since a cluster is sent them all."""
    return np.c_[np.arange(len(labels)), labels].astype(np.min_scalar_type(-len(labels)))


def take_rows(block: Block, rows: Array) -> Block:
    """Select ascending rows; a contiguous run of a dense block is not copied."""
    if rows[-1] - rows[0] + 1 == len(rows):
        if isinstance(block, np.ndarray):
            return block[rows[0] : rows[-1] + 1]
        if isinstance(block, sparse.csr_array):
            return row_range(block, rows[0], rows[-1] + 1)
    return block[rows]


def _with_rows(block: Block, rows: Array) -> list[tuple[Block, Array]]:
    return [(block.copy(), rows)]  # a view would keep its whole slab in memory
