"""Each batch's own clusters, and which of another batch's are the same cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._cells.neighbors import distance_blocks, group_means, k_means, members_of, unit_length
from .._types import Array
from .regression import scatter_of

# The size of a batch's own clusters: enough to average out the noise of single cells.
CLUSTER_CELLS = 25
# Fewer own clusters would mix the main cell types, and more would only cost time.
CLUSTER_RANGE = (6, 40)
# Own clusters are found in as many components as an ordinary analysis uses.
_N_CUT_DIMENSIONS = 50
# Of k-means. Clusters only have to hold similar cells, so they need not converge.
N_CLUSTER_STEPS = 2
# Each batch is compared with at most this many, so the cost is linear in their number.
N_PARTNERS = 16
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
    fewest, most = CLUSTER_RANGE
    return min(max(n_cells // CLUSTER_CELLS, min(fewest, n_cells // 4), 1), most)


class BatchPairs(NamedTuple):
    """Ordered pairs of batches."""

    first: Array
    second: Array

    @classmethod
    def among(cls, batch_means: Array) -> BatchPairs:
        """Pair each batch with all others or, if they are many, with the nearest and some more.

        The nearest find a rare kind of sample its like. The others link unlike protocols.
        """
        n, half = len(batch_means), N_PARTNERS // 2
        if n <= N_PARTNERS + 1:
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
