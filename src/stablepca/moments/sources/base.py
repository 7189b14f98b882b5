"""The two things asked of every source of cells: to reduce them, and to map them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ..._types import Array
from ..blocks import Block

T = TypeVar("T")

# Cells held in memory at once by a source that streams. Cells in any order then still give each
# batch pieces that are large enough to repay their d × d overhead.
SLAB_BYTES = 2**29
_PIECE_ROWS, _DENSE_PIECE_VALUES = 8192, 2**24
# Below this many cells × genes², loading the compiled kernels takes longer than they save.
_COMPILED_WORK = 4e10


class Source(ABC):
    """A cells × genes matrix that is read in blocks of cells."""

    shape: tuple[int, int]
    is_sparse: bool
    is_in_memory: bool = False

    @property
    def repays_compiling(self) -> bool:
        """Whether the matrix is large enough for the compiled kernels."""
        return self.shape[0] * self.shape[1] ** 2 >= _COMPILED_WORK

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

    def pieces(self, keys: Array) -> Iterator[tuple[int, Array]]:
        """Split some cells into task-sized pieces of one key each: the key, and the rows."""
        size = _PIECE_ROWS
        if not self.is_sparse:
            size = min(size, max(1, _DENSE_PIECE_VALUES // self.shape[1]))
        order = np.argsort(keys, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            if len(rows) and (key := int(keys[rows[0]])) >= 0:
                for piece in np.array_split(rows, -(-len(rows) // size)):
                    yield key, piece


def take_rows(block: Block, rows: Array) -> Block:
    """Select ascending rows; a contiguous run of a dense block is not copied."""
    if isinstance(block, np.ndarray) and rows[-1] - rows[0] + 1 == len(rows):
        return block[rows[0] : rows[-1] + 1]
    return block[rows]


def take_columns(matrix: Any, columns: Array) -> Any:
    """Select columns, without a copy when all are wanted as they stand."""
    if len(columns) == matrix.shape[1] and (np.diff(columns) > 0).all():
        return matrix
    return matrix[:, columns]
