"""Which conditions differ by more than the samples of one condition do.

Whatever separates two groups of samples is spared if they are named as conditions. With an idle
condition that would be the samples' own differences, and the groups would come apart.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._cells.columns import cross_table
from .._cells.neighbors import group_means
from .._types import Array
from .counterparts import FEWEST_CELLS

# The chance of taking an idle condition, or any unaffected gene, for a real one.
SIGNIFICANCE = 0.05
# With too few samples for a test, conditions must lie this much further apart than they.
_LEAST_CONDITION_RATIO = 1.25
_MOST_DEALS = 1000
# A batch's mean in a cluster counts half if it rests on this many cells.
_HALF_WEIGHT_CELLS = 5


@dataclass(frozen=True)
class Conditions:
    """What was found of each condition."""

    groups: Array
    """Conditions with the same number do not differ, and are mixed."""
    has_one_sample: Array
    """Whether a condition is one batch, so that nothing can tell the two apart."""

    @classmethod
    def tested(
        cls, points: Array, batches: Array, clusters: Array, conditions: Array, n_conditions: int
    ) -> Conditions:
        """Test each pair of conditions, by their batches' differences within clusters."""
        table = np.zeros((batches.max() + 1, n_conditions))
        np.add.at(table, (batches, conditions), 1)
        has = table >= np.minimum(table.max(axis=1, keepdims=True), FEWEST_CELLS)
        # Within a batch, a difference is surely biology.
        is_alone = ~has[has.sum(axis=1) > 1].any(axis=0)
        testable = np.flatnonzero(is_alone & (has.sum(axis=0) > 1))
        is_same = np.eye(n_conditions, dtype=bool)
        if pairs := list(combinations(testable, 2)):
            distances, level = _distances(points, batches, clusters), SIGNIFICANCE
            for pair in pairs:
                samples = np.flatnonzero(has[:, pair].any(axis=1))
                own, is_first = distances[np.ix_(samples, samples)], has[samples, pair[0]]
                is_same[pair] = is_same[pair[::-1]] = not _differ(own, is_first, level / len(pairs))
        # In a time course each step may be small, and mixing neighbours would erase the whole.
        # So conditions are mixed only where none of them differs from any other.
        chains = connected_components(is_same)[1]
        is_broken = np.isin(chains, chains[((chains[:, None] == chains) & ~is_same).any(axis=1)])
        groups = np.where(is_broken, n_conditions + np.arange(n_conditions), chains)
        has_one_sample = is_alone & (has.sum(axis=0) == 1) & (n_conditions > 1)
        return cls(np.unique(groups, return_inverse=True)[1], has_one_sample)


def _distances(points: Array, batches: Array, clusters: Array) -> Array:
    """Tell how far batches differ: within clusters, and in the clusters that they fill.

    A strong effect on one cell type shows only in the second, since it splits that type's clusters.
    """
    sizes = cross_table(batches, clusters)
    roots = np.sqrt(sizes / sizes.sum(axis=1, keepdims=True))
    parts = [_within_clusters(points, batches, clusters), 1 - roots @ roots.T]  # Hellinger's
    is_known = np.isfinite(parts[0])
    return np.sum([each / (np.abs(each[is_known]).sum() or 1) for each in parts], axis=0)


def _within_clusters(points: Array, batches: Array, clusters: Array) -> Array:
    """Return two batches' mean squared distance within clusters, less noise; NaN if none."""
    shape = (batches.max() + 1, clusters.max() + 1)
    slots = np.ravel_multi_index((batches, clusters), shape)
    sizes = np.bincount(slots, minlength=math.prod(shape))
    residuals = points - group_means(points, clusters, shape[1])[clusters]
    means = group_means(residuals, slots, len(sizes))
    # Each coordinate counts by the cells' own spread in it, as it would in a test of its own.
    squares = np.square(residuals - means[slots])
    variances = np.maximum(squares.mean(axis=0), 1e-6 * squares.mean() or 1.0)
    means, scatter = means / np.sqrt(variances), np.bincount(batches, squares @ (1 / variances))
    sizes = sizes.reshape(shape)
    noise = scatter / np.maximum(sizes.sum(axis=1) - (sizes > 0).sum(axis=1), 1)
    squares = np.square(means).sum(axis=1).reshape(shape) - noise[:, None] / np.maximum(sizes, 1)
    weights = sizes / (sizes + _HALF_WEIGHT_CELLS) * np.sqrt(sizes.sum(axis=0))
    weighted = (means * weights.reshape(-1, 1).astype(means.dtype)).reshape(shape[0], -1)
    own, total = weights * squares @ weights.T, weights @ weights.T
    distances = (own + own.T - 2 * weighted @ weighted.T) / np.where(total > 0, total, np.nan)
    np.fill_diagonal(distances, np.nan)
    return distances


def _differ(distances: Array, is_first: Array, level: float) -> bool:
    """Tell whether two groups of samples lie further apart than those dealt at random do."""
    n, n_first = len(is_first), int(is_first.sum())
    if math.comb(n, n_first) <= _MOST_DEALS:
        deals = np.array([np.isin(range(n), each) for each in combinations(range(n), n_first)])
    else:
        deals = np.random.default_rng(0).permuted(np.tile(is_first, (_MOST_DEALS, 1)), axis=1)
    deals = np.vstack([is_first, deals]).astype(float)

    def sums(matrix: Array) -> Array:
        first, second = deals @ matrix, (1 - deals) @ matrix
        return np.array([first * (1 - deals), first * deals, second * (1 - deals)]).sum(axis=2)

    counts = sums(np.isfinite(distances).astype(float))
    if not counts[:, 0].all():  # the samples have no cells in common
        return True
    across, *each = sums(np.nan_to_num(distances)) / np.maximum(counts, 1)
    within = np.mean(each, axis=0)
    excess = across - within  # the squared distance between the two groups' centres
    n_as_far = (excess[1:] >= excess[0] - 1e-9 * abs(excess[0])).sum()
    if (n_orders := 1 + (2 * n_first == n)) / (len(deals) - 1) <= level:
        return bool(n_as_far / (len(deals) - 1) <= level)
    return bool(n_as_far <= n_orders and across[0] > _LEAST_CONDITION_RATIO * within[0])
