"""Which changes RNA from other cells could have made. The manual's method page has the rule."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._cells.neighbors import group_sums
from .._types import Array
from .contrast import FEWEST_PER_SAMPLE
from .pseudobulk import Pseudobulk

# No cell is taken to hold more ambient RNA than RNA of its own.
_MOST_AMBIENT = 0.5
# A source's share is read from so many of its markers, and doubled, since RNA leaks unevenly.
_N_MARKERS, _MARGIN = 5, 2.0


@dataclass(frozen=True)
class Ambient:
    """The groups of cells in one condition, as sources of each other's RNA."""

    groups: Array
    levels: Array
    """Those groups × genes."""
    shares: Array
    """The same groups twice: at most how much of a row's RNA comes from a column."""

    @classmethod
    def of(cls, bulk: Pseudobulk, samples: Array) -> Ambient:
        """Pool some samples. A group with too few cells for any test is no source."""
        rows = np.flatnonzero(np.isin(bulk.pairs.batch, samples))
        groups, pools = np.unique(bulk.pairs.group[rows], return_inverse=True)
        sizes, depths = (np.bincount(pools, x[rows]) for x in (bulk.sizes, bulk.depths))
        kept = sizes >= FEWEST_PER_SAMPLE
        counts = group_sums(bulk.counts[rows], pools, len(groups))[kept]
        levels = counts / depths[kept, None]
        highest = (np.sqrt(counts) + 1.5) ** 2 / depths[kept, None]  # three standard errors more
        return cls(
            groups[kept], levels, _shares(levels, highest, depths[kept, None] / sizes[kept, None])
        )

    def explains(self, group: int, genes: Array, own: Array, other: Array) -> Array:
        """Flag the genes that one source could have moved from the `other` condition's level."""
        shares = self.shares[self.groups == group].sum(axis=0) * (self.groups != group)
        pulls = shares[:, None] * (self.levels[:, genes] - other)
        return ((own - other) * (pulls - (own - other)) > 0).any(axis=0)


def _shares(levels: Array, highest: Array, cell_depths: Array) -> Array:
    """Bound what each group has from each other one, by the markers that it has least of.

    A related type has all of those markers anyway. But ambient RNA reaches every droplet, so the
    other groups bound it too: as a share, or as an amount, whichever allows more.
    """
    bounds, rank = np.empty((len(levels),) * 2), min(_N_MARKERS, levels.shape[1]) - 1
    for row, each in enumerate(highest):
        bounds[row] = np.partition(each / levels.clip(1e-100), rank, axis=1)[:, rank]
    share, amount = (x.min(axis=0, initial=np.inf) for x in (bounds, bounds * cell_depths))
    return np.minimum(_MARGIN * np.maximum(share, amount / cell_depths), _MOST_AMBIENT)
