"""Which batches can be compared, and which cells have a counterpart: by matching, or by a guide."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from .._cells.columns import cross, cross_table, n_alike
from .._cells.neighbors import group_means, k_means, members_of, unit_length
from .._types import Array

# A smaller batch cannot show its populations, so it takes no part in the learning.
FEWEST_CELLS = 12
# The size of a batch's own clusters: enough to average out the noise of single cells.
_CLUSTER_CELLS = 25
# Fewer own clusters would mix the main cell types, and more would only cost time.
_CLUSTER_RANGE = (6, 40)
# Own clusters are found in as many components as an ordinary analysis uses.
_N_CUT_DIMENSIONS = 50
# Of k-means. Clusters only have to hold similar cells, so they need not converge.
N_CLUSTER_STEPS = 2
# Smaller batches count for more per cell, or they would stay apart; but only down to here.
SMALL_BATCH = 50
# Each batch is compared with at most this many, so the cost is linear in their number.
_N_PARTNERS = 16
# Two samples of one population share no pattern. They are akin if they overlap, for which this many
# variances of a cluster count as shared.
_OVERLAP = 2.0
# Related types look alike from afar, so likeness beyond 0.8 says no more.
_LEAST_UNLIKENESS = 0.2
# Clusters with this cosine, in batches this alike on average, are half believed to match.
_DOUBTFUL_COSINE = 0.82
# The belief in a match changes e-fold over this range of the cosine.
_COSINE_SOFTNESS = 0.05
# A match whose squared shift is this many times that of the same batches' closer matches is not
# believed. Each patient's own tumour gives itself away so.
_OUTLYING = 2.2
# A guide's label is taken for a slip if a smaller share of its own cluster has it.
_LEAST_AGREEMENT = 0.2
# So many cells of a type, in each of two batches, link them. Fewer may be slips that agree.
_LINKING_CELLS = 5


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
        distances = np.square(batch_means).sum(axis=1) - 2 * batch_means @ batch_means.T
        np.fill_diagonal(distances, np.inf)
        own = np.arange(n)[:, None]
        distances[own, (own + 1 + np.arange(half)) % n] = -np.inf
        second = np.argpartition(distances, 2 * half, axis=1)[:, : 2 * half]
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
        cls, cut: OwnClusters, pairs: BatchPairs, projection: Array, lift: float = 0
    ) -> Matches:
        """Match by the angle at the centre of all cells, in some coordinates.

        Close to the centre, angles are noise. So `lift` adds a coordinate that all clusters share.
        """
        flat = cut.centers.reshape(cut.sizes.size, -1) @ projection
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

    def kinship(self) -> Array:
        """Return, for each pair, the variance that matched clusters share over their shift squared.

        Some cluster is always the nearest, even in another tissue. A shift is credible as a batch
        effect only if it is not far larger than the pattern that it brings to coincide. The result
        is divided by the batches' unlikeness, since alike ones leave less room for doubt.
        """
        cut, (first, second) = self.cut, self.pairs
        pair, slot = np.nonzero(self.is_mutual)
        ends = (first[pair], slot), (second[pair], self.nearest[pair, slot])
        weights = np.minimum(cut.sizes[ends[0]], cut.sizes[ends[1]]).astype(float)

        def mean(rows: Array) -> Array:
            return group_means(rows.reshape(len(pair), -1), pair, len(first), weights)

        left, right = (cut.centers[end] for end in ends)
        left_mean, right_mean = mean(left), mean(right)
        shared = mean((left * right).sum(axis=1))[:, 0] - (left_mean * right_mean).sum(axis=1)
        shift = np.square(left_mean - right_mean).sum(axis=1)
        doubt = np.maximum(1 - self.likeness, _LEAST_UNLIKENESS) * np.maximum(shift, 1e-12)
        return (np.maximum(shared, 0) + _OVERLAP * cut.spread) / doubt

    def belief(self) -> Array:
        """Return, from 0 to 1, how surely each cluster and its nearest are the same cells.

        Where two batches are alike throughout, a looser match will do. Where they are not, they
        hold different cell types, and a loose match is likely to be a relative.
        """
        doubtful = _DOUBTFUL_COSINE
        margin = self.cosine + self.likeness[:, None] - 2 * doubtful
        # Whether a match is mutual is luck with one partner, and evidence with many.
        luck = 1 / np.bincount(self.pairs.first)[self.pairs.first, None] ** 2
        belief = np.maximum(self.is_mutual, luck) * expit(margin / _COSINE_SOFTNESS)
        return belief * (self._relative_shifts() < _OUTLYING)

    def _relative_shifts(self) -> Array:
        """Return each match's squared length, over that of its pair's closer mutual matches."""
        centers, (first, second) = self.cut.centers, self.pairs
        shifts = centers[first] - centers[second[:, None], self.nearest]
        squares = np.einsum("ijk,ijk->ij", shifts, shifts).astype(float)
        ascending = np.sort(np.where(self.is_mutual, squares, np.inf), axis=1)
        typical = np.take_along_axis(ascending, self.is_mutual.sum(1, keepdims=True) // 3, axis=1)
        return squares / np.maximum(typical, self.cut.spread or 1.0)

    def support(self) -> Array:
        """Return, for each cell, the share of its batch's partners that match its cluster."""
        n_cells = self.cut.sizes.sum(axis=1)
        # A small partner lacks cell types by chance, so it has less of a say.
        say = np.minimum(n_cells, SMALL_BATCH)[self.pairs.second].astype(float)
        shares = group_means(self.belief(), self.pairs.first, len(n_cells), say)
        return shares.ravel()[self.cut.of_cell]


@dataclass(frozen=True)
class Guide:
    """The labels that can be believed. Without a guide there are none, and all cells are open."""

    labels: Array
    """A code for each cell, or −1."""
    is_open: Array
    """The cells of clusters that have few labels. Matching has to judge them."""

    @classmethod
    def checked(cls, labels: Array | None, cuts: list[OwnClusters]) -> Guide:
        """Drop each label that the similar cells of its own batch contradict."""
        n_cells = len(cuts[0].of_cell)
        if labels is None:
            return cls(np.full(n_cells, -1), np.ones(n_cells, bool))
        known, agreement, coverage = labels >= 0, np.zeros(n_cells), np.zeros(n_cells)
        # Ties go to the lower code, so the codes follow the sample's order and not the names.
        labels = np.where(known, pd.factorize(labels)[0], -1)
        for cut in cuts:
            labelled = np.bincount(cut.of_cell, known)[cut.of_cell]
            agreement += np.where(labelled > 1, n_alike(cut.of_cell, labels) - 1, 1) / np.maximum(
                labelled - 1, 1
            )
            coverage += labelled / cut.sizes.ravel()[cut.of_cell]
        agrees = agreement / len(cuts) >= _LEAST_AGREEMENT
        is_open = ~known & (coverage / len(cuts) < _LEAST_AGREEMENT)
        return cls(np.where(known & agrees, labels, -1), is_open)

    def links(self, batches: Array) -> Array:
        """Tell, batches × batches, which have a label in common."""
        cells = (self.labels >= 0) & (n_alike(batches, self.labels) >= _LINKING_CELLS)
        has = cross_table(batches, self.labels + 1, cells)
        return has @ has.T > 0

    def split(self, clusters: Array) -> Array:
        """Split clusters by label. Cells without one go with their cluster's commonest."""
        if not (known := self.labels >= 0).any():
            return clusters
        commonest = cross_table(clusters, self.labels + 1)[:, 1:].argmax(axis=1)
        return cross(clusters, np.where(known, self.labels, commonest[clusters]))
