"""Finding the populations that were apart in PCA and are together in an embedding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._cells.columns import cross
from .._cells.neighbors import (
    cluster_centers,
    group_means,
    k_means,
    members_of,
    nearest_neighbors,
    within_unit_box,
)
from .._types import Array
from ..moments import blocks
from .scores import N_NEIGHBORS, cell_purity

# When two types count as merged.

# A rarer type has too few neighbours of its own to be judged.
FEWEST_JUDGED = 10
# Two equal types that become one lose 0.5. Sound methods cost most types under 0.1.
_PURITY_LOST = 0.2
# The loss must be this far beyond what the scatter among the type's cells explains.
_STANDARD_ERRORS = 3
# A type is named as a partner if it gained this share of what the chief partner gained.
_PARTNER_SHARE = 1 / 3
# Below this separation within batches, only the batch effect had set two types apart.
_TYPES_ALIKE = 0.15
# From this one on, their difference is surely biology.
_TYPES_APART = 0.4
# A batch compares two types if it has this many cells of each.
_FEWEST_IN_A_BATCH = 3
# This many cells of each type measure a separation to within about 0.03.
_CELLS_COMPARED = 200

# How populations are found.

# Clusters are joined from pieces of about one neighbourhood…
_CELLS_PER_PIECE = 30
# …or larger ones, if there would be more than this.
_MOST_PIECES = 200
# Of the modularity. Two types that are half merged must still fall into one cluster.
_RESOLUTION = 0.5
# Among fewer, some cut would set a group apart by chance.
_FEWEST_IN_POPULATION = 20
# The separation of two populations. The halves of one long cloud reach about 0.75.
_POPULATIONS_APART = 0.77
# What the two must lose of it. Dropping half of PCA's components seldom costs as much.
_SEPARATION_LOST = 0.25
# A cut in two and the batches' offsets depend on each other, so they are found in turn.
_CUTTING_ROUNDS = 5

_N_GENES = 3
# A smaller difference, in standard deviations, is within chance for the best of many genes.
_WEAKEST = 0.5


@dataclass(frozen=True)
class Merge:
    """Two types, and whether batches that hold both showed them apart before."""

    first: int
    second: int
    within_batch: bool


def neighbor_labels(neighbors: Array, labels: Array) -> Array:
    """Return the labels of each cell's neighbours, and −1 beyond two thirds of its type's size.

    A type of 20 cells could never fill 30 places, however well it kept apart.
    """
    counted = np.arange(neighbors.shape[1]) < 2 / 3 * np.bincount(labels)[labels, None]
    return np.where(counted & (neighbors >= 0), labels[neighbors], -1)


def find_merges(
    before: Array, around_before: Array, around: Array, batches: Array, labels: Array
) -> list[Merge]:
    """Pair each type that lost its purity with those that became its neighbours.

    `before` is the PCA, and the next two are `neighbor_labels` in it and in the embedding.
    """
    sizes = np.bincount(labels)
    losses = (cell_purity(around_before, labels) - cell_purity(around, labels))[:, None]
    loss = group_means(losses, labels, len(sizes))
    variance = group_means((losses - loss[labels]) ** 2, labels, len(sizes))[:, 0]
    chance = _STANDARD_ERRORS * np.sqrt(variance / np.maximum(sizes - 1, 1))
    has_lost = (sizes >= FEWEST_JUDGED) & (loss[:, 0] >= np.maximum(_PURITY_LOST, chance))

    merges: dict[frozenset[int], Merge] = {}
    for first in sorted(np.flatnonzero(has_lost).tolist(), key=lambda each: -loss[each, 0]):
        earlier, now = (
            np.bincount(each[labels == first].ravel() + 1, minlength=len(sizes) + 1)[1:]
            for each in (around_before, around)
        )
        gains = now - earlier
        partners = np.flatnonzero(gains >= _PARTNER_SHARE * gains.max())
        for second in partners[np.argsort(-gains[partners], kind="stable")].tolist():
            apart = separation(before, labels == first, labels == second, batches)
            if np.isnan(apart) or apart >= _TYPES_ALIKE:
                merge = Merge(first, second, within_batch=apart >= _TYPES_APART)
                merges.setdefault(frozenset((first, second)), merge)
    return list(merges.values())


def matched_cells(first: Array, second: Array, batches: Array) -> list[tuple[Array, Array]]:
    """Take equally many shuffled rows of two masks from each batch that has both, best first.

    The list is empty if that gives too few cells to judge.
    """
    counts = np.minimum(*(np.bincount(batches, each).astype(int) for each in (first, second)))
    pairs, n_taken = [], 0
    for batch in np.argsort(-counts, kind="stable"):
        if counts[batch] < _FEWEST_IN_A_BATCH or n_taken >= _CELLS_COMPARED:
            break
        n = min(counts[batch], _CELLS_COMPARED // 2)
        one, other = (np.flatnonzero(each & (batches == batch)) for each in (first, second))
        pairs.append((one[:n], other[:n]))
        n_taken += n
    return pairs if n_taken >= FEWEST_JUDGED else []


def separation(points: Array, first: Array, second: Array, batches: Array) -> float:
    """Tell how far apart two masks of cells are within batches, where no batch effect can be.

    It is 1 if all of a cell's neighbours in the two are of its own, 0 if they are mixed at random,
    and NaN if too few share a batch.
    """
    excess = []
    for one, other in matched_cells(first, second, batches):
        n = len(one)
        neighbors = nearest_neighbors(points[np.r_[one, other]], min(n // 3, N_NEIGHBORS // 3))
        own = ((neighbors < n) == (np.arange(2 * n) < n)[:, None]).mean(axis=1)
        chance = (n - 1) / (2 * n - 1)
        excess.append((own - chance) / (1 - chance))
    return float(np.concatenate(excess).mean()) if excess else np.nan


def find_populations(
    before: Array, after: Array, batches: Array, clusters: Array, cluster_names: Array
) -> tuple[Array, list[str], list[Merge]]:
    """Return each cell's population, their names, and the pairs that the embedding merged.

    A cluster "3" that hides two populations gives "3a" and "3b".
    """
    populations, merges = np.zeros_like(clusters), []
    names: list[str] = []
    for cluster, rows in zip(cluster_names, members_of(clusters, len(cluster_names)), strict=True):
        populations[rows] = len(names)
        if (hidden := _hidden_population(before[rows], after[rows], batches[rows])) is None:
            names.append(str(cluster))
        else:
            populations[rows[hidden]] += 1
            merges.append(Merge(len(names) + 1, len(names), within_batch=True))
            names += [f"{cluster}a", f"{cluster}b"]
    return populations, names, merges


def structure_kept(before: Array, after: Array, batches: Array) -> float:
    """Tell how alike in PCA the cells of one batch are that an embedding puts side by side.

    It is 1 if they are as alike as neighbours in PCA, and 0 if no more than any two cells. So it
    shows many populations that ran together, which no single cut of a cluster would.
    """
    squares = np.zeros(3)
    for rows in members_of(batches, batches.max() + 1):
        if len(cells := before[rows]) >= _FEWEST_IN_POPULATION:
            pairs = [nearest_neighbors(each, 1)[:, 0] for each in (cells, after[rows])]
            by_chance = 2 * len(cells) * cells.var(axis=0, ddof=1).sum()
            squares += [*(np.square(cells - cells[each]).sum() for each in pairs), by_chance]
    in_pca, now, by_chance = squares
    return float((by_chance - now) / (by_chance - in_pca)) if by_chance > in_pca else np.nan


def find_clusters(points: Array, neighbors: Array) -> Array:
    """Join small k-means pieces, best pair first, while that raises the graph's modularity.

    They are numbered from the largest. Leiden's are much the same, but need scanpy to be loaded.
    """
    n_pieces = int(np.clip(len(points) // _CELLS_PER_PIECE, 1, _MOST_PIECES))
    pieces = k_means(within_unit_box(points), n_pieces, seed=0, n_steps=10)
    cells, places = np.nonzero(neighbors >= 0)
    links = np.zeros((pieces.max() + 1,) * 2)
    np.add.at(links, (pieces[cells], pieces[neighbors[cells, places]]), 1)
    links = (links + links.T) / max(2 * len(cells), 1)
    gains = links - _RESOLUTION * np.outer(links.sum(axis=0), links.sum(axis=0))
    np.fill_diagonal(gains, -np.inf)
    while gains.max() > 0:
        kept, joined = np.unravel_index(gains.argmax(), gains.shape)
        gains[kept] = gains[:, kept] = gains[kept] + gains[joined]
        gains[joined] = gains[:, joined] = -np.inf
        pieces[pieces == joined] = kept
    return np.argsort(np.argsort(-np.bincount(pieces), kind="stable"))[pieces]


def _hidden_population(before: Array, after: Array, batches: Array) -> Array | None:
    """Mask the smaller of two populations that a cluster's batches hold apart in PCA, if any."""
    if len(before) < 2 * _FEWEST_IN_POPULATION:
        return None
    batches = cross(batches)
    # Neighbours in the embedding that share a batch differ, in PCA, by what the embedding lost.
    differences = [
        before[rows] - before[rows[nearest_neighbors(after[rows], 1)[:, 0]]]
        for rows in members_of(batches, int(batches.max()) + 1)
    ]
    lost = np.linalg.svd(np.vstack(differences), full_matrices=False)[2][0]
    side = _two_groups(before @ lost, batches)
    side = side if side.mean() <= 0.5 else ~side
    apart = separation(before, side, ~side, batches)
    if side.sum() < _FEWEST_IN_POPULATION or not apart >= _POPULATIONS_APART:
        return None
    if apart - separation(after, side, ~side, batches) < _SEPARATION_LOST:
        return None
    return side


def _two_groups(values: Array, batches: Array) -> Array:
    """Cut numbers in two where that explains most variance, after each batch's own offset."""
    explained, n_below = np.zeros_like(values), np.arange(1, len(values))
    for _ in range(_CUTTING_ROUNDS):
        offsets = cluster_centers((values - explained)[:, None], batches)
        level = values - offsets[batches, 0]
        ascending = np.sort(level)
        between = (ascending - level.mean()).cumsum()[:-1] ** 2 / (n_below * n_below[::-1])
        side = level > ascending[between.argmax()]
        explained = group_means(level[:, None], side * 1, 2)[side * 1, 0]
    return side


def telling_genes(
    cells: blocks.Block, first: Array, second: Array, batches: Array
) -> tuple[Array, Array]:
    """Return the columns that are most clearly higher in one mask of cells, and in the other.

    Where batches hold both, only those count, so that no batch gene passes for a marker.
    """
    if pairs := matched_cells(first, second, batches):
        first, second = (np.concatenate(rows) for rows in zip(*pairs, strict=True))
    if not (first.any() and second.any()):
        return np.zeros(0, int), np.zeros(0, int)
    one, other = (blocks.summarise_diagonal(cells[rows]) for rows in (first, second))
    variances = (one.products / one.total + other.products / other.total) / 2
    # Without the added variance, a gene that is nearly always zero would win by chance.
    spreads = np.sqrt(variances + variances.mean())
    effects = (one.mean - other.mean) / np.where(spreads > 0, spreads, 1)
    higher, lower = (np.argsort(sign * effects, kind="stable")[:_N_GENES] for sign in (-1, 1))
    return higher[effects[higher] > _WEAKEST], lower[effects[lower] < -_WEAKEST]
