"""A sample of cells that represents every batch, held in memory."""

from __future__ import annotations

import operator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._types import Array
from . import blocks
from .sources import Source

# Enough to give each of 100 clusters a dozen cells from each of ten batches.
SAMPLE_CELLS = 12_000
# Each batch needs this many to show a shift, even if there are so many that the sample grows.
_FEWEST_PER_BATCH = 30


def sample_rows(batches: Array, n_cells: int = SAMPLE_CELLS) -> Array:
    """Choose ascending rows: small batches whole, and equally many from each of the rest."""
    sizes = np.bincount(batches)
    if sizes.sum() <= n_cells:
        return np.arange(len(batches))
    ascending = np.sort(sizes)
    left = n_cells - (ascending.cumsum() - ascending)
    quota = max(int((left / np.arange(len(sizes), 0, -1)).max()), _FEWEST_PER_BATCH)
    order = np.random.default_rng(0).permutation(len(batches))
    # NumPy sorts narrow integers in linear time.
    order = order[np.argsort(batches[order].astype(np.min_scalar_type(len(sizes))), kind="stable")]
    ranks = np.arange(len(order)) - (sizes.cumsum() - sizes)[batches[order]]
    return np.sort(order[ranks < quota])


def _with_rows(block: blocks.Block, rows: Array) -> list[tuple[blocks.Block, Array]]:
    # A slice of a dense block would keep all of that block alive.
    return [(block.copy() if isinstance(block, np.ndarray) else block, rows)]


@dataclass(frozen=True)
class Sample:
    """Some cells as they were read, with each one's row in X and its batch."""

    cells: blocks.Block
    rows: Array
    batches: Array

    @classmethod
    def read(cls, source: Source, batches: Array, n_cells: int = SAMPLE_CELLS) -> Sample:
        """Draw the sample, in one pass. It is the same however the matrix is stored."""
        rows, keys = sample_rows(batches, n_cells), np.full(len(batches), -1, np.int8)
        keys[rows] = 0
        found = source.reduce(keys, np.arange(len(batches)), _with_rows, operator.add)[0]
        found.sort(key=lambda each: each[1][0])
        cells = blocks.stack_rows([block for block, _ in found])
        if sparse.issparse(cells):
            cells = cells if cells.dtype.kind == "f" else cells.astype(float)
        return cls(cells, rows, batches[rows])

    def subset(self, chosen: Array) -> Sample:
        """Keep the cells in a mask."""
        if chosen.all():
            return self
        return Sample(self.cells[chosen], self.rows[chosen], self.batches[chosen])

    def coordinates(self, centers: Array, projection: Array) -> Array:
        """Return (x − centers[batch]) @ projection for each cell."""
        product = blocks.times(self.cells, projection, compiled=False)
        return product - (centers @ projection)[self.batches]
