"""A sample of cells that represents every batch, held in memory."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._cells.sampling import quota, ranks_within
from .._types import Array
from . import blocks
from .sources import Source

# Enough to give each of 100 clusters a dozen cells from each of ten batches.
SAMPLE_CELLS = 12_000


def _lots(block: blocks.Block) -> Array:
    """Give each cell a number from 0 to 1 that looks random, but follows from its values alone.

    Their bits are added as integers, so neither the genes' order nor stored zeros matter.
    """
    values = block if isinstance(block, np.ndarray) else block.data
    with np.errstate(over="ignore"):
        bits = np.abs(values, dtype=np.float32, casting="unsafe").view(np.uint32)
    if isinstance(block, np.ndarray):
        sums = bits.sum(axis=1, dtype=np.uint64)
    else:
        sums, is_filled = np.zeros(block.shape[0], np.uint64), np.diff(block.indptr) > 0
        sums[is_filled] = np.add.reduceat(bits, block.indptr[:-1][is_filled], dtype=np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
        sums = (sums ^ sums >> np.uint64(shift)) * np.uint64(factor)
    return sums / 2.0**64


class Drawn(NamedTuple):
    """The cells of one block that may be in the sample."""

    cells: blocks.Block
    places: Array
    """Their rows within the block."""
    lots: Array


@dataclass(frozen=True)
class Lottery:
    """Chooses the cells with the lowest lots in each batch, block by block, within any pass.

    So the sample does not depend on the order of cells, batches or genes, or on how X is stored.
    """

    quota: int
    highest_lots: Array
    """For each batch, a lot above which a cell is all but sure not to be chosen."""

    @classmethod
    def of(cls, batches: Array, n_cells: int = SAMPLE_CELLS) -> Lottery:
        """Plan a sample of about `n_cells`, given each cell's batch."""
        most = quota(sizes := np.bincount(batches), n_cells)
        return cls(most, (most + 5 * most**0.5) / np.maximum(sizes, 1))

    def draw(self, block: blocks.Block, batches: Array | int) -> Drawn:
        """Copy the candidates from a block, given the batch of all its cells or of each."""
        lots = _lots(block)
        places = np.flatnonzero(lots <= self.highest_lots[batches])
        return Drawn(block[places], places, lots[places])

    def sample(
        self, parts: Iterable[tuple[Drawn, Array]], batches: Array, source: Source
    ) -> Sample:
        """Join the candidates, each part with their rows in X. `batches` is that of all cells."""
        drawn, found = zip(*parts, strict=True)
        rows, lots = np.concatenate(found), np.concatenate([each.lots for each in drawn])
        if self._is_fair(batches, rows, lots):
            order = np.lexsort((rows, lots))
            order = order[ranks_within(batches[rows[order]]) < self.quota]
            # Sorting by lot would put large batches first, since their winning lots are lower. The
            # lots' later digits are still uniform, so they shuffle the sample.
            order = order[np.argsort(lots[order] * 2**24 % 1, kind="stable")]
            cells, rows = blocks.stack_rows([each.cells for each in drawn])[order], rows[order]
        else:  # at the cost of a pass, and of depending on the cells' order
            rows = np.random.default_rng(0).permutation(len(batches))
            cells = source.take(rows := rows[ranks_within(batches[rows]) < self.quota])
        if sparse.issparse(cells) and cells.dtype.kind != "f":
            cells = cells.astype(float)
        return Sample(cells, rows, batches[rows])

    def _is_fair(self, batches: Array, rows: Array, lots: Array) -> bool:
        """Tell whether the lots differ enough. Cells of ranks all hold the same values."""
        sizes, distinct = (
            np.bincount(batches),
            np.unique(batches[rows] + lots, return_index=True)[1],
        )
        n_distinct = np.bincount(batches[rows[distinct]], minlength=len(sizes))
        return bool((n_distinct >= self.quota / 2)[sizes > self.quota].all())


@dataclass(frozen=True)
class Sample:
    """Some cells as they were read, with each one's row in X and its batch, in random order."""

    cells: blocks.Block
    rows: Array
    batches: Array

    def subset(self, chosen: Array) -> Sample:
        """Keep the cells in a mask."""
        if chosen.all():
            return self
        return Sample(self.cells[chosen], self.rows[chosen], self.batches[chosen])

    def coordinates(self, centers: Array, projection: Array) -> Array:
        """Return (x − centers[batch]) @ projection for each cell."""
        product = blocks.times(self.cells, projection, compiled=False)
        return product - (centers @ projection)[self.batches]
