"""Which batches can be compared, and which cells have a counterpart: by matching, or by a guide."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from .._cells.columns import cross, cross_table
from .._cells.neighbors import group_means, k_means
from .._parallel import ordered_map
from .._types import Array
from ..core.spectrum import eigenpairs
from .guide import Guide
from .matches import CLUSTER_CELLS, CLUSTER_RANGE, N_PARTNERS, BatchPairs, Matches, OwnClusters
from .regression import Regression, scatter_of

# A smaller batch cannot show its populations, so it takes no part in the learning.
FEWEST_CELLS = 12
# A batch that cannot fill two own clusters may be pooled. A larger one would lose more of its own
# effect in a pool than it gains of a shared one.
_SMALL_BATCH = 2 * CLUSTER_CELLS
# Smaller pools mix less, and larger ones lump protocols together.
_POOL_CELLS = 300
# Sorted samples are not pooled, since their means tell their cell types. Within them lies 0.1 to
# 0.5 of all the pattern, and within whole samples 0.7 or more.
_LEAST_PATTERN_WITHIN = 0.6
# Of k-means on the batches' means, which are few enough to let it converge.
_N_POOL_STEPS = 10
# Each batch is cut in this many ways, which averages out the luck of one clustering.
_N_CUTS = 3
# Cells are matched in this many directions of variation within batches.
_N_MATCH_DIMENSIONS = 30
# The weights that B may have there. They are low, since what is merged by mistake stays merged.
_ROUND_WEIGHTS = 5.0 * 0.5 ** np.arange(6)
# So much of the pattern within batches must survive them. Real batch effects seldom cost more, but
# the steps of a time course, taken for one, would erase the course round by round.
_LEAST_PATTERN_KEPT = 0.87
# Clusters within this many variances of the centre of all cells are alike in any direction. That is
# about how far k-means pulls apart a single population.
_LIFT = 10.0
# For batches as they are, and about their own means. Sorted samples of unrelated types stay below
# 0.7 and 0.5. Close relatives can pass at any level.
_LEAST_KINSHIP = (0.8, 0.6)


def families_of(compared: Array) -> Array:
    """Give one number to the batches that were compared, directly or through others."""
    firsts = np.full(len(compared), -1)  # SciPy's search would copy the table to float64
    for first in range(len(compared)):
        reached = np.array([first])
        while len(reached := reached[firsts[reached] < 0]):
            firsts[reached] = first
            reached = np.flatnonzero(compared[reached].any(axis=0))
    return cross(firsts)


def pools_of(points: Array, batches: Array, conditions: Array | None) -> Array:
    """Give each batch a pool: its own or, if many are small, one of batches with similar means.

    A batch of a few dozen cells has one or two in each cluster, whose noise hides its effect.
    Only batches with the same conditions share a pool.
    """
    sizes = np.bincount(batches)
    pools, small = np.arange(len(sizes)), np.flatnonzero(sizes < _SMALL_BATCH)
    if len(small) <= N_PARTNERS:
        return pools
    means, is_small = group_means(points, batches, len(sizes)), sizes[batches] < _SMALL_BATCH
    cells, n_cells = points[is_small], int(sizes[small].sum())
    within, in_all = (
        _leading_pattern(scatter_of(cells - centers, np.full(n_cells, 1 / n_free)))[1].sum()
        for centers, n_free in (
            (means[batches[is_small]], n_cells - len(small)),
            (cells.mean(axis=0), n_cells - 1),
        )
    )
    if within < _LEAST_PATTERN_WITHIN * in_all:
        return pools
    n_pools = max(n_cells // _POOL_CELLS, CLUSTER_RANGE[0])
    pools[small] = len(sizes) + k_means(means[small], n_pools, n_steps=_N_POOL_STEPS)
    if conditions is not None:
        held = cross_table(batches, conditions) > 0
        pools = cross(pools, np.unique(held, axis=0, return_inverse=True)[1].ravel())
    return pd.factorize(pools)[0]


def _leading_pattern(scatter: Array) -> tuple[Array, Array]:
    """Return the leading directions, and how far their variances stand out from the next."""
    variances, vectors = eigenpairs(scatter)
    k = min(_N_MATCH_DIMENSIONS, max(3 * len(variances) // 4, 1))
    return vectors[:, :k], variances[:k] - variances[k:].max(initial=0)


class Study:
    """The batches' own clusters, and the pairs of batches that can be compared."""

    def __init__(self, points: Array, batches: Array, guides: Array | None) -> None:
        self.batches, means = batches, group_means(points, batches, batches.max() + 1)
        self.cuts = list(ordered_map(partial(OwnClusters.find, points, batches), range(_N_CUTS)))
        self.within = scatter_of(points - means[batches], np.full(len(points), 1 / len(points)))
        self._leading, self._pattern = _leading_pattern(self.within)
        self.strongest_variance = self._leading[:, 0] @ self.within @ self._leading[:, 0]

        self.pairs, self.first_effect = self._related_pairs(means)
        self.guide = Guide.absent(len(points))
        if guides is not None:
            matches = Matches.find(self.cuts[0], self.pairs, self.view(self.first_effect), _LIFT)
            self.guide = Guide.checked(
                guides, batches, [c.of_cell for c in self.cuts], matches.surest()
            )
            labels, known = cross(self.guide.labels), self.guide.labels >= 0
            self.first_effect += Regression.within(labels, points, [batches], known).scatter

        is_open = np.bincount(batches, self.guide.is_open) >= FEWEST_CELLS
        self.pairs = self.pairs.where(is_open[self.pairs.first] | is_open[self.pairs.second])
        self.compared = self.guide.links(batches)
        self.compared[self.pairs] = self.compared[self.pairs[::-1]] = True
        np.fill_diagonal(self.compared, False)

    def _related_pairs(self, means: Array) -> tuple[BatchPairs, Array]:
        """Return the pairs that are akin, and the scatter of the shifts that hid some of them.

        A large shift hides which clusters match, so they are also matched about their own means.
        """
        pairs, view = BatchPairs.among(means), self._leading.astype(np.float32)
        plain = [Matches.find(cut, pairs, view) for cut in self.cuts]
        centred = [Matches.find(cut, pairs, view, origins=means) for cut in self.cuts]
        are_akin, are_shifted = (
            np.median([each.kinship() for each in matches], axis=0) >= least
            for matches, least in zip((plain, centred), _LEAST_KINSHIP, strict=True)
        )
        before, after = (np.mean([m.likeness for m in each], axis=0) for each in (plain, centred))
        are_shifted &= after >= before
        shifts = np.mean([each.moments[0] for each in centred], axis=0)
        shares = are_shifted * after**2 / max(len(shifts), 1)
        return pairs.where(are_akin | are_shifted), scatter_of(shifts, shares)

    def view(self, effect: Array) -> Array:
        """Return the coordinates to match in: what varies most within batches, with B damped.

        Whatever varies within a batch is no batch effect. The directions between the batches'
        means may be one, but in sorted samples they are also those between the cell types.
        """
        within, leading, size = self.within, self._leading, len(self.within)
        ridge = 1e-6 * (np.trace(within) / size or 1) * np.eye(size)
        for weight in _ROUND_WEIGHTS:
            damping = np.linalg.solve(within + ridge + weight * effect, within)
            kept = (leading * (damping @ leading)).sum(axis=0) ** 2
            if self._pattern @ kept >= _LEAST_PATTERN_KEPT * self._pattern.sum():
                break
        damped = eigenpairs(damping.T @ within @ damping).vectors[:, : leading.shape[1]]
        return (damping @ damped).astype(np.float32)

    def matches(self, view: Array) -> list[Matches]:
        """Match the clusters of each cut, if any batches can be compared."""
        cuts = self.cuts if len(self.pairs.first) else []
        return [Matches.find(cut, self.pairs, view, _LIFT) for cut in cuts]

    def trust(self, matches: list[Matches]) -> Array:
        """Return how surely other batches have cells like each cell, from 0 to 1."""
        support = (self.guide.labels >= 0) * self.compared.any(axis=1)[self.batches] * 1.0
        if matches:
            matched = np.mean([each.support() for each in matches], axis=0)
            support[self.guide.is_open] = matched[self.guide.is_open]
        return support

    def matched_effect(self, matches: list[Matches]) -> Array:
        """Return B as far as the matches show it."""
        return sum((each.scatter() / len(matches) for each in matches), 0 * self.within)
