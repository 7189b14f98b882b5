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
    noise: Array
    """For each batch, the mean squared distance of its cells from their cluster."""

    @classmethod
    def find(cls, points: Array, batches: Array, seed: int) -> OwnClusters:
        """Cluster each batch in its leading coordinates."""
        n_cells = np.bincount(batches)
        n_slots, of_cell = _n_clusters(int(n_cells.max())), np.zeros(len(points), int)
        for batch, rows in enumerate(members_of(batches, len(n_cells))):
            own = points[rows, : CONSTANTS.n_cut_dimensions]
            own -= own.mean(axis=0)
            of_cell[rows] = batch * n_slots + k_means(own, _n_clusters(len(rows)), seed)
        sizes = np.bincount(of_cell, minlength=len(n_cells) * n_slots).reshape(-1, n_slots)
        centers = group_means(points, of_cell, sizes.size)
        squares = np.square(points - centers[of_cell])
        freedom = np.maximum(n_cells - (sizes > 0).sum(axis=1), 1)
        spread = squares[:, : CONSTANTS.n_cut_dimensions].mean(axis=1).sum() / freedom.sum()
        noise = np.bincount(batches, squares.sum(axis=1)) / freedom
        return cls(of_cell, sizes, centers.reshape(*sizes.shape, -1), float(spread), noise)


def _n_clusters(n_cells: int) -> int:
    fewest, most = CONSTANTS.cluster_range
    return min(max(n_cells // CONSTANTS.cluster_cells, min(fewest, n_cells // 4), 1), most)
