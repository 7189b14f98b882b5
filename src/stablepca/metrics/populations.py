"""Populations for an audit without labels: clusters of the embedding, split where they hide two."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..neighbors.clusters import group_means, k_means, members_of, within_unit_box
from .merges import Merge, separation
from .scores import nearest_neighbors


@dataclass(frozen=True)
class PopulationRules:
    """How populations are found."""

    cells_per_piece: int = 30
    """Clusters are joined from pieces of about one neighbourhood…"""
    most_pieces: int = 200
    """…or larger ones, if there would be more than this."""
    resolution: float = 0.5
    """Of the modularity. Two types that are half merged must still fall into one cluster."""
    fewest_cells: int = 20
    """Among fewer, some cut would set a group apart by chance."""
    apart: float = 0.77
    """The separation of two populations. The halves of one long cloud reach about 0.75."""
    separation_lost: float = 0.25
    """What the two must lose of it. Dropping half of PCA's components seldom costs as much."""
    cutting_rounds: int = 5
    """A cut in two and the batches' offsets depend on each other, so they are found in turn."""


POPULATIONS = PopulationRules()


def find_populations(
    before: Array, after: Array, neighbors: Array, batches: Array
) -> tuple[Array, list[str], list[Merge]]:
    """Return each cell's population, their names, and the pairs that the embedding merged.

    Clusters are numbered from the largest. One that hides two populations gives "3a" and "3b".
    """
    clusters = _clusters(after, neighbors)
    populations, merges = np.zeros_like(clusters), []
    names: list[str] = []
    for cluster, rows in enumerate(members_of(clusters, clusters.max() + 1)):
        populations[rows] = len(names)
        if (hidden := _hidden_population(before[rows], after[rows], batches[rows])) is None:
            names.append(str(cluster))
        else:
            populations[rows[hidden]] += 1
            merges.append(Merge(len(names) + 1, len(names), within_batch=True))
            names += [f"{cluster}a", f"{cluster}b"]
    return populations, names, merges


def _clusters(points: Array, neighbors: Array) -> Array:
    """Join small k-means pieces, best pair first, while that raises the graph's modularity.

    Leiden's clusters are much the same, but need igraph.
    """
    n_pieces = int(np.clip(len(points) // POPULATIONS.cells_per_piece, 1, POPULATIONS.most_pieces))
    pieces = k_means(within_unit_box(points), n_pieces, seed=0, n_steps=10)
    cells, places = np.nonzero(neighbors >= 0)
    links = np.zeros((pieces.max() + 1,) * 2)
    np.add.at(links, (pieces[cells], pieces[neighbors[cells, places]]), 1)
    links = (links + links.T) / max(2 * len(cells), 1)
    gains = links - POPULATIONS.resolution * np.outer(links.sum(axis=0), links.sum(axis=0))
    np.fill_diagonal(gains, -np.inf)
    while gains.max() > 0:
        kept, joined = np.unravel_index(gains.argmax(), gains.shape)
        gains[kept] = gains[:, kept] = gains[kept] + gains[joined]
        gains[joined] = gains[:, joined] = -np.inf
        pieces[pieces == joined] = kept
    return np.argsort(np.argsort(-np.bincount(pieces), kind="stable"))[pieces]


def _hidden_population(before: Array, after: Array, batches: Array) -> Array | None:
    """Mask the smaller of two populations that a cluster's batches hold apart in PCA, if any."""
    if len(before) < 2 * POPULATIONS.fewest_cells:
        return None
    batches = np.unique(batches, return_inverse=True)[1]
    # Neighbours in the embedding that share a batch differ, in PCA, by what the embedding lost.
    differences = [
        before[rows] - before[rows[nearest_neighbors(after[rows], 1)[:, 0]]]
        for rows in members_of(batches, int(batches.max()) + 1)
    ]
    lost = np.linalg.svd(np.vstack(differences), full_matrices=False)[2][0]
    side = _two_groups(before @ lost, batches)
    side = side if side.mean() <= 0.5 else ~side
    apart = separation(before, side, ~side, batches)
    if side.sum() < POPULATIONS.fewest_cells or not apart >= POPULATIONS.apart:
        return None
    if apart - separation(after, side, ~side, batches) < POPULATIONS.separation_lost:
        return None
    return side


def _two_groups(values: Array, batches: Array) -> Array:
    """Cut numbers in two where that explains most variance, after each batch's own offset."""
    explained, n_below = np.zeros_like(values), np.arange(1, len(values))
    for _ in range(POPULATIONS.cutting_rounds):
        offsets = group_means((values - explained)[:, None], batches, batches.max() + 1)
        level = values - offsets[batches, 0]
        ascending = np.sort(level)
        between = (ascending - level.mean()).cumsum()[:-1] ** 2 / (n_below * n_below[::-1])
        side = level > ascending[between.argmax()]
        explained = group_means(level[:, None], side * 1, 2)[side * 1, 0]
    return side
