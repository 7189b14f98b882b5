"""Each gene's sums for every pair of a batch and a group of cells, in one pass."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._cells.columns import cross
from .._cells.neighbors import group_sums
from .._checks import listing
from .._types import Array
from .blocks import Block
from .sources import Source


@dataclass(frozen=True)
class Pairs:
    """The pairs of a batch and a group that hold any cells, in the order of the batches."""

    of_cell: Array
    batch: Array
    group: Array

    @classmethod
    def of(cls, batches: Array, groups: Array) -> Pairs:
        """Take each cell's batch and group."""
        of_cell = cross(batches, groups)
        examples = np.unique(of_cell, return_index=True)[1]
        return cls(of_cell, cross(batches[examples]), cross(groups[examples]))

    @cached_property
    def sizes(self) -> Array:
        """Each pair's cells."""
        return np.bincount(self.of_cell)

    @property
    def is_shared(self) -> Array:
        """For each pair, whether another batch has cells in its group."""
        return (np.bincount(self.group) > 1)[self.group]


Summary = Callable[[Block, Array, int], Array]


def _of_batch(
    summary: Summary, starts: Array, batch_of_pair: Array, block: Block, pairs: Array
) -> Array:
    batch = batch_of_pair[pairs[0]]
    return summary(block, pairs - starts[batch], starts[batch + 1] - starts[batch])


def pair_totals(source: Source, pairs: Pairs, summary: Summary) -> Array:
    """Add up pairs × columns. `summary` gets a batch's cells, their pairs in it, and how many."""
    summarise = partial(
        _of_batch, summary, np.r_[0, np.bincount(pairs.batch).cumsum()], pairs.batch
    )
    found = source.reduce(pairs.batch[pairs.of_cell], pairs.of_cell, summarise, operator.add)
    return np.concatenate([found[batch] for batch in sorted(found)], axis=-2)


@np.errstate(invalid="ignore", over="ignore")
def _sums(block: Block, own: Array, count: int) -> Array:
    values = block.astype(float)
    parts = values, (values != 0).astype(float), values * values
    return np.stack([group_sums(each, own, count) for each in parts])


def pair_sums(source: Source, pairs: Pairs, genes: Array) -> Array:
    """Return, for each pair and gene: the sum, the cells in which it is seen, and its squares."""
    totals = pair_totals(source, pairs, _sums)
    if (is_bad := ~np.isfinite(totals[0]).all(axis=0)).any():
        raise not_finite(genes[is_bad])
    return totals


def not_finite(genes: Array) -> ValueError:
    """Word the refusal of some genes' values."""
    return ValueError(
        f"These genes hold NaN or infinity: {listing(genes)}. Replace those values, or drop the "
        "genes."
    )
