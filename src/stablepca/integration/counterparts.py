"""Which batches can be compared, and which cells have a counterpart, judged by own clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._types import Array
from ..neighbors.clusters import group_means, unit_length
from .constants import CONSTANTS
from .own_clusters import OwnClusters


class Pairs(NamedTuple):
    """Ordered pairs of batches."""

    first: Array
    second: Array

    @classmethod
    def among(cls, batch_means: Array) -> Pairs:
        """Pair each batch with all others or, if they are many, with the nearest and some more.

        The nearest find a rare kind of sample its like. The others link unlike protocols.
        """
        n, half = len(batch_means), CONSTANTS.n_partners // 2
        if n <= CONSTANTS.n_partners + 1:
            return cls(*np.nonzero(~np.eye(n, dtype=bool)))
        distances = np.square(batch_means).sum(axis=1) - 2 * batch_means @ batch_means.T
        np.fill_diagonal(distances, np.inf)
        own = np.arange(n)[:, None]
        distances[own, (own + 1 + np.arange(half)) % n] = -np.inf
        second = np.argpartition(distances, 2 * half, axis=1)[:, : 2 * half]
        return cls(np.repeat(own, 2 * half), np.sort(second).ravel())

    def where(self, kept: Array) -> Pairs:
        """Keep the pairs in a mask."""
        return Pairs(self.first[kept], self.second[kept])


@dataclass(frozen=True)
class Matches:
    """For each pair, and each cluster of its first batch: the nearest cluster of the second."""

    cut: OwnClusters
    pairs: Pairs
    nearest: Array
    is_mutual: Array
    cosine: Array
    likeness: Array
    """For each pair, the mean over all its cells of the cosine with the nearest cluster."""

    @classmethod
    def find(cls, cut: OwnClusters, pairs: Pairs, projection: Array, lift: float = 0) -> Matches:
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
        doubt = np.maximum(1 - self.likeness, CONSTANTS.least_unlikeness) * np.maximum(shift, 1e-12)
        return (np.maximum(shared, 0) + CONSTANTS.overlap * cut.spread) / doubt

    def belief(self) -> Array:
        """Return, from 0 to 1, how surely each cluster and its nearest are the same cells.

        Where two batches are alike throughout, a looser match will do. Where they are not, they
        hold different cell types, and a loose match is likely to be a relative.
        """
        doubtful = CONSTANTS.doubtful_cosine
        margin = self.cosine + self.likeness[:, None] - 2 * doubtful
        # Whether a match is mutual is luck with one partner, and evidence with many.
        luck = 1 / np.bincount(self.pairs.first)[self.pairs.first, None] ** 2
        belief = np.maximum(self.is_mutual, luck) * expit(margin / CONSTANTS.cosine_softness)
        return belief * (self._relative_shifts() < CONSTANTS.outlying)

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
        say = np.minimum(n_cells, CONSTANTS.small_batch)[self.pairs.second].astype(float)
        shares = group_means(self.belief(), self.pairs.first, len(n_cells), say)
        return shares.ravel()[self.cut.of_cell]
