"""Which batches can be compared, and which cells have a counterpart: by matching, or by a guide."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from .._cells.columns import cross, cross_table
from .._cells.neighbors import distance_blocks, group_means, k_means, members_of, unit_length
from .._parallel import ordered_map
from .._types import Array
from ..core.spectrum import eigenpairs
from .guide import Guide
from .regression import Regression, scatter_of

# A smaller batch cannot show its populations, so it takes no part in the learning.
FEWEST_CELLS = 12
# The size of a batch's own clusters: enough to average out the noise of single cells.
_CLUSTER_CELLS = 25
# Fewer own clusters would mix the main cell types, and more would only cost time.
_CLUSTER_RANGE = (6, 40)
# A batch that cannot fill two own clusters may be pooled. A larger one would lose more of its own
# effect in a pool than it gains of a shared one.
_SMALL_BATCH = 2 * _CLUSTER_CELLS
# Smaller pools mix less, and larger ones lump protocols together.
_POOL_CELLS = 300
# Sorted samples are not pooled, since their means tell their cell types. Within them lies 0.1 to
# 0.5 of all the pattern, and within whole samples 0.7 or more.
_LEAST_PATTERN_WITHIN = 0.6
# Of k-means on the batches' means, which are few enough to let it converge.
_N_POOL_STEPS = 10
# Each batch is cut in this many ways, which averages out the luck of one clustering.
_N_CUTS = 3
# Own clusters are found in as many components as an ordinary analysis uses.
_N_CUT_DIMENSIONS = 50
# Of k-means. Clusters only have to hold similar cells, so they need not converge.
N_CLUSTER_STEPS = 2
# Each batch is compared with at most this many, so the cost is linear in their number.
_N_PARTNERS = 16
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
# Two samples of one population share no pattern. They are akin if they overlap, for which this many
# variances of a cluster count as shared.
_OVERLAP = 2.0
# Clusters with this cosine, in batches this alike on average, are half believed to match.
_DOUBTFUL_COSINE = 0.82
# The belief in a match changes e-fold over this range of the cosine.
_COSINE_SOFTNESS = 0.05
# A match is long if its squared shift is this many times that of the same batches' closer matches.
_LONG = 2.2
# A shift points the way of theirs from this cosine on. Monocytes that respond more than lymphocytes
# reach 0.5 to 0.8, and each patient's own tumour stays below 0.3.
_SAME_WAY = 0.4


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
    if len(small) <= _N_PARTNERS:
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
    n_pools = max(n_cells // _POOL_CELLS, _CLUSTER_RANGE[0])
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
            own = points[rows, :_N_CUT_DIMENSIONS]
            own -= own.mean(axis=0)
            clusters = k_means(own, _n_clusters(len(rows)), seed, N_CLUSTER_STEPS)
            of_cell[rows] = batch * n_slots + clusters
        sizes = np.bincount(of_cell, minlength=len(n_cells) * n_slots).reshape(-1, n_slots)
        centers = group_means(points, of_cell, sizes.size)
        leading = slice(_N_CUT_DIMENSIONS)
        squares = np.square(points[:, leading] - centers[of_cell, leading]).mean(axis=1)
        spread = squares.sum() / max(len(points) - int(np.count_nonzero(sizes)), 1)
        return cls(of_cell, sizes, centers.reshape(*sizes.shape, -1), float(spread))


def _n_clusters(n_cells: int) -> int:
    fewest, most = _CLUSTER_RANGE
    return min(max(n_cells // _CLUSTER_CELLS, min(fewest, n_cells // 4), 1), most)


class BatchPairs(NamedTuple):
    """Ordered pairs of batches."""

    first: Array
    second: Array

    @classmethod
    def among(cls, batch_means: Array) -> BatchPairs:
        """Pair each batch with all others or, if they are many, with the nearest and some more.

        The nearest find a rare kind of sample its like. The others link unlike protocols.
        """
        n, half = len(batch_means), _N_PARTNERS // 2
        if n <= _N_PARTNERS + 1:
            return cls(*np.nonzero(~np.eye(n, dtype=bool)))
        own, second = np.arange(n)[:, None], np.empty((n, 2 * half), int)
        for rows, block in distance_blocks(batch_means, batch_means):
            np.put_along_axis(block, own[rows], np.inf, axis=1)
            np.put_along_axis(block, (own[rows] + 1 + np.arange(half)) % n, -np.inf, axis=1)
            second[rows] = np.argpartition(block, 2 * half, axis=1)[:, : 2 * half]
        return cls(np.repeat(own, 2 * half), np.sort(second).ravel())

    def where(self, kept: Array) -> BatchPairs:
        """Keep the pairs in a mask."""
        return BatchPairs(self.first[kept], self.second[kept])


@dataclass(frozen=True)
class Matches:
    """For each pair, and each cluster of its first batch: the nearest cluster of the second."""

    cut: OwnClusters
    pairs: BatchPairs
    nearest: Array
    is_mutual: Array
    cosine: Array
    likeness: Array
    """For each pair, the mean over all its cells of the cosine with the nearest cluster."""

    @classmethod
    def find(
        cls,
        cut: OwnClusters,
        pairs: BatchPairs,
        projection: Array,
        lift: float = 0,
        origins: Array | None = None,
    ) -> Matches:
        """Match by the angle at the centre of all cells, or at each batch's origin.

        Close to the centre, angles are noise. So `lift` adds a coordinate that all clusters share.
        """
        centers = cut.centers if origins is None else cut.centers - origins[:, None]
        flat = centers.reshape(cut.sizes.size, -1) @ projection
        flat = unit_length(np.c_[flat, np.full(len(flat), (lift * cut.spread) ** 0.5)])
        directions = flat.reshape(*cut.sizes.shape, -1)
        own, other = cut.sizes[pairs.first], cut.sizes[pairs.second]
        cosines = directions[pairs.first] @ directions[pairs.second].transpose(0, 2, 1)
        cosines[own[:, :, None] * other[:, None] == 0] = -2
        nearest, best = cosines.argmax(axis=2), cosines.max(axis=2)
        back = np.take_along_axis(cosines.argmax(axis=1), nearest, axis=1)
        likeness = np.average(best, 1, own) + np.average(cosines.max(axis=1), 1, other)
        is_mutual = (back == np.arange(own.shape[1])) & (own > 0)
        return cls(cut, pairs, nearest, is_mutual, best, likeness / 2)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """For each pair: the mean shift between its mutual matches, and their covariance."""
        cut, (first, second) = self.cut, self.pairs
        pair, slot = np.nonzero(self.is_mutual)
        ends = (first[pair], slot), (second[pair], self.nearest[pair, slot])
        weights = np.minimum(cut.sizes[ends[0]], cut.sizes[ends[1]]).astype(float)
        left, right = (cut.centers[end] for end in ends)
        left_mean, right_mean, product = (
            group_means(each, pair, len(first), weights)
            for each in (left, right, (left * right).sum(axis=1, keepdims=True))
        )
        return left_mean - right_mean, product[:, 0] - (left_mean * right_mean).sum(axis=1)

    def kinship(self) -> Array:
        """Return, for each pair, the variance that matched clusters share over their shift squared.

        Some cluster is always the nearest, even in another tissue. A shift is credible as a batch
        effect only if it is not far larger than the pattern that it brings to coincide. The result
        is divided by the batches' unlikeness, since alike ones leave less room for doubt.
        """
        shifts, shared = self.moments
        doubt = (1 - self.likeness) * np.square(shifts).sum(axis=1)
        return (np.maximum(shared, 0) + _OVERLAP * self.cut.spread) / np.maximum(doubt, 1e-12)

    @cached_property
    def shifts(self) -> Array:
        """Pairs × slots × coordinates: from the nearest cluster to each."""
        centers, (first, second) = self.cut.centers, self.pairs
        return centers[first] - centers[second[:, None], self.nearest]

    @cached_property
    def _length_and_way(self) -> tuple[Array, Array]:
        """Whether each match is long, and whether it points the way of its pair's short ones."""
        shifts, sizes, (first, second) = self.shifts, self.cut.sizes, self.pairs
        squares = np.einsum("ijk,ijk->ij", shifts, shifts)
        ascending = np.sort(np.where(self.is_mutual, squares, np.inf), axis=1)
        typical = np.take_along_axis(ascending, self.is_mutual.sum(1, keepdims=True) // 3, axis=1)
        is_long = squares >= _LONG * np.maximum(typical, self.cut.spread or 1.0)
        weights = np.minimum(sizes[first], sizes[second[:, None], self.nearest])
        weights = (weights * (self.is_mutual & ~is_long)).astype(shifts.dtype)
        usual = unit_length(np.einsum("ij,ijk->ik", weights, shifts))
        return is_long, np.einsum("ijk,ik->ij", shifts, usual) > _SAME_WAY * np.sqrt(squares)

    @cached_property
    def belief(self) -> Array:
        """From 0 to 1, how surely each cluster and its nearest are the same cells.

        Where two batches are alike throughout, a looser match will do. Where they are not, they
        hold different cell types, and a loose match is likely to be a relative. A long match is
        judged by its direction: a larger batch effect points the usual way, and another type not.
        """
        margin = self.cosine + self.likeness[:, None] - 2 * _DOUBTFUL_COSINE
        # Whether a match is mutual is luck with one partner, and evidence with many.
        luck = 1 / np.bincount(self.pairs.first)[self.pairs.first, None] ** 2
        is_long, is_same_way = self._length_and_way
        belief = np.maximum(self.is_mutual, luck) * expit(margin / _COSINE_SOFTNESS)
        return np.where(is_long, np.maximum(self.is_mutual, belief) * is_same_way, belief)

    def scatter(self) -> Array:
        """Return B as far as the believed shifts that point the usual way show it."""
        first, sizes = self.pairs.first, self.cut.sizes
        # Two batches each lie half of their shift from the middle, and each is seen from the other.
        shares = sizes[first] / sizes.sum() / np.bincount(first)[first, None] / 2
        shares = shares * self.belief * self._length_and_way[1]
        return scatter_of(self.shifts[shares > 0], shares[shares > 0])

    def support(self) -> Array:
        """Return, for each cell, the share of its batch's partners that match its cluster."""
        shares = group_means(self.belief, self.pairs.first, len(self.cut.sizes))
        return shares.ravel()[self.cut.of_cell]

    def surest(self) -> tuple[Array, Array]:
        """Return the slots at both ends of each mutual match that is more likely right than not."""
        pair, slot = np.nonzero(self.is_mutual & (self.belief > 0.5))
        first, second = (self.nearest.shape[1] * each[pair] for each in self.pairs)
        return first + slot, second + self.nearest[pair, slot]
