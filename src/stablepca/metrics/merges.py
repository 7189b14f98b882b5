"""Finding the cell types that were apart in PCA, and are together in an embedding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..neighbors.clusters import group_means
from .scores import N_NEIGHBORS, nearest_neighbors


@dataclass(frozen=True)
class MergeRules:
    """When two types count as merged."""

    fewest_cells: int = 10
    """A rarer type has too few neighbours of its own to be judged."""
    purity_lost: float = 0.2
    """Two equal types that become one lose 0.5. Sound methods cost most types under 0.1."""
    standard_errors: float = 3
    """The loss must be this far beyond what the scatter among the type's cells explains."""
    partner_share: float = 1 / 3
    """A type is named as a partner if it gained this share of what the chief partner gained."""
    alike: float = 0.15
    """Below this separation within batches, only the batch effect had set two types apart."""
    apart: float = 0.4
    """From this one on, their difference is surely biology."""
    fewest_in_a_batch: int = 3
    """A batch compares two types if it has this many cells of each."""
    cells_compared: int = 200
    """This many cells of each type measure a separation to within about 0.03."""


RULES = MergeRules()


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


def cell_purity(around: Array, labels: Array) -> Array:
    """Return the share of its `neighbor_labels` that each cell has in common with them."""
    return (around == labels[:, None]).sum(axis=1) / np.maximum((around >= 0).sum(axis=1), 1)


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
    chance = RULES.standard_errors * np.sqrt(variance / np.maximum(sizes - 1, 1))
    has_lost = (sizes >= RULES.fewest_cells) & (loss[:, 0] >= np.maximum(RULES.purity_lost, chance))

    merges: dict[frozenset[int], Merge] = {}
    for first in sorted(np.flatnonzero(has_lost).tolist(), key=lambda each: -loss[each, 0]):
        earlier, now = (
            np.bincount(each[labels == first].ravel() + 1, minlength=len(sizes) + 1)[1:]
            for each in (around_before, around)
        )
        gains = now - earlier
        partners = np.flatnonzero(gains >= RULES.partner_share * gains.max())
        for second in partners[np.argsort(-gains[partners], kind="stable")].tolist():
            apart = separation(before, labels == first, labels == second, batches)
            if np.isnan(apart) or apart >= RULES.alike:
                merge = Merge(first, second, within_batch=apart >= RULES.apart)
                merges.setdefault(frozenset((first, second)), merge)
    return list(merges.values())


def matched_cells(first: Array, second: Array, batches: Array) -> list[tuple[Array, Array]]:
    """Draw equally many rows of two masks from each batch that has both, best batches first.

    The list is empty if that gives too few cells to judge.
    """
    counts = np.minimum(*(np.bincount(batches, each).astype(int) for each in (first, second)))
    rng, pairs, n_taken = np.random.default_rng(0), [], 0
    for batch in np.argsort(-counts, kind="stable"):
        if counts[batch] < RULES.fewest_in_a_batch or n_taken >= RULES.cells_compared:
            break
        n = min(counts[batch], RULES.cells_compared // 2)
        one, other = (np.flatnonzero(each & (batches == batch)) for each in (first, second))
        pairs.append((rng.choice(one, n, replace=False), rng.choice(other, n, replace=False)))
        n_taken += n
    return pairs if n_taken >= RULES.fewest_cells else []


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
