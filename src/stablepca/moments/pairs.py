"""Each gene's sums for every pair of a batch and a group of cells, in one pass."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import partial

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

    @property
    def is_shared(self) -> Array:
        """For each pair, whether another batch has cells in its group."""
        return (np.bincount(self.group) > 1)[self.group]


@np.errstate(invalid="ignore", over="ignore")
def _sums(starts: Array, batch_of_pair: Array, block: Block, pairs: Array) -> Array:
    batch, values = batch_of_pair[pairs[0]], block.astype(float)
    own, count = pairs - starts[batch], starts[batch + 1] - starts[batch]
    parts = values, (values != 0).astype(float), values * values
    return np.stack([group_sums(each, own, count) for each in parts])


def pair_sums(source: Source, pairs: Pairs, genes: Array) -> Array:
    """Return, for each pair and gene: the sum, the cells in which it is seen, and its squares."""
    starts = np.r_[0, np.bincount(pairs.batch).cumsum()]
    summarise = partial(_sums, starts, pairs.batch)
    found = source.reduce(pairs.batch[pairs.of_cell], pairs.of_cell, summarise, operator.add)
    totals = np.concatenate([found[batch] for batch in sorted(found)], axis=1)
    if (is_bad := ~np.isfinite(totals[0]).all(axis=0)).any():
        raise ValueError(
            f"These genes hold NaN or infinity: {listing(genes[is_bad])}. "
            "Replace those values, or leave the genes out."
        )
    return totals
