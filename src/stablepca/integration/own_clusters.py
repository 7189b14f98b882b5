"""Cutting each batch into small clusters on its own, which no batch effect can mislead."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..neighbors.clusters import group_means, k_means, members_of
from .constants import CONSTANTS


@dataclass(frozen=True)
class OwnClusters:
    """One cut. Every batch has equally many slots for clusters, of which some may be empty."""

    of_cell: Array
    """Each cell's slot, counted through all batches."""
    sizes: Array
    """Batches × slots."""
    centers: Array
    """Batches × slots × coordinates."""
    spread: float
    """The variance of cells about their cluster, in a typical leading coordinate."""

    @classmethod
    def find(cls, points: Array, batches: Array, seed: int) -> OwnClusters:
        """Cluster each batch in its leading coordinates."""
        n_cells = np.bincount(batches)
        n_slots, of_cell = _n_clusters(int(n_cells.max())), np.zeros(len(points), int)
        for batch, rows in enumerate(members_of(batches, len(n_cells))):
            own = points[rows, : CONSTANTS.n_cut_dimensions]
            own -= own.mean(axis=0)
            clusters = k_means(own, _n_clusters(len(rows)), seed, CONSTANTS.n_cluster_steps)
            of_cell[rows] = batch * n_slots + clusters
        sizes = np.bincount(of_cell, minlength=len(n_cells) * n_slots).reshape(-1, n_slots)
        centers = group_means(points, of_cell, sizes.size)
        leading = slice(CONSTANTS.n_cut_dimensions)
        squares = np.square(points[:, leading] - centers[of_cell, leading]).mean(axis=1)
        spread = squares.sum() / max(len(points) - int(np.count_nonzero(sizes)), 1)
        return cls(of_cell, sizes, centers.reshape(*sizes.shape, -1), float(spread))


def _n_clusters(n_cells: int) -> int:
    fewest, most = CONSTANTS.cluster_range
    return min(max(n_cells // CONSTANTS.cluster_cells, min(fewest, n_cells // 4), 1), most)
