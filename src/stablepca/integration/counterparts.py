"""Which cells have a counterpart: cells of their kind in other batches.

Distances between batches are spoilt by the batch effect, but distances within a batch are not.
So each batch is cut into small clusters on its own, and these are matched between batches.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._types import Array
from ..neighbors.clusters import group_means, k_means, members_of, unit_length

_CLUSTER_CELLS, _FEWEST_CLUSTERS, _MOST_CLUSTERS = 25, 6, 40
# Every batch is compared with this many, so that the cost stays linear in their number.
N_PARTNERS = 16
# Clusters of one batch are one population up to this many standard deviations apart, along the
# line that joins them. The halves of a Gaussian are 2.7 apart, and its ends about 5.
_SAME_POPULATION = 5.0
# See `_comparable`.
_LEAST_AGREEMENT = 0.3


@dataclass(frozen=True)
class OwnClusters:
    """One way of cutting each batch into clusters, which are numbered batch by batch."""

    of_cell: Array
    centers: Array
    batch: Array
    same_population: sparse.csr_array
    """Clusters × clusters: whether two are parts of one population in one batch."""
    partners: Array
    """The batches that all are compared with, ascending."""
    spread: float
    """The variance of cells about their cluster, per leading dimension."""
    comparable: Array
    """Clusters × the partners' clusters: whether a match between them could be believed."""

    @classmethod
    def find(cls, points: Array, batches: Array, n_leading: int, seed: int) -> OwnClusters:
        """Cluster each batch in its first `n_leading` coordinates."""
        sizes = np.bincount(batches)
        of_cell, links, squares, n_found = np.zeros(len(points), int), [], 0.0, 0
        for rows in members_of(batches, len(sizes)):
            own = points[rows, :n_leading]
            own -= own.mean(axis=0)
            clusters = k_means(own, _n_clusters(len(rows)), seed)
            centers = group_means(own, clusters, clusters.max() + 1)
            own -= centers[clusters]
            links.append(_are_one_population(centers, own))
            of_cell[rows], n_found = clusters + n_found, n_found + len(centers)
            squares += float((own**2).sum())
        centers = group_means(points, of_cell, n_found)
        batch = np.repeat(np.arange(len(sizes)), [len(each) for each in links])
        # Large batches are likelier to be partners, since they show more kinds of cell.
        draws = np.random.default_rng(seed).exponential(size=len(sizes)) / sizes
        partners = np.sort(np.argsort(draws)[:N_PARTNERS])
        spread = squares / max(len(points) - n_found, 1) / n_leading
        comparable = _comparable(
            centers[:, :n_leading], np.bincount(of_cell), batch, partners, spread
        )
        same = sparse.block_diag([sparse.coo_array(each) for each in links], "csr", np.float32)
        return cls(of_cell, centers, batch, same, partners, spread, comparable)

    def support(self, projection: Array) -> Array:
        """Match the clusters in some coordinates, and return two rows with a value for each cell.

        These are the shares of the other batches in which its own cluster, and in which any
        cluster of its population, is the mutual nearest neighbour of a cluster.
        """
        directions = unit_length(self.centers @ projection)
        columns = np.isin(self.batch, self.partners)
        similarity = directions @ directions[columns].T
        starts, partner_starts = _starts(self.batch), _starts(self.batch[columns])
        best_of_batch = np.maximum.reduceat(similarity, starts, axis=0)[self.batch]
        best_of_partner = np.maximum.reduceat(similarity, partner_starts, axis=1)
        best_of_partner = best_of_partner[:, np.searchsorted(self.partners, self.batch[columns])]
        mutual = (similarity == best_of_batch) & (similarity == best_of_partner) & self.comparable
        is_other = self.batch[:, None] != self.partners
        matched = np.logical_or.reduceat(mutual, partner_starts, axis=1) & is_other
        counts = np.stack([matched, self.same_population @ matched > 0]).sum(axis=2)
        return (counts / np.maximum(is_other.sum(axis=1), 1))[:, self.of_cell]


def _n_clusters(n_cells: int) -> int:
    fewest = min(_FEWEST_CLUSTERS, max(n_cells // 4, 1))
    return min(max(n_cells // _CLUSTER_CELLS, fewest), _MOST_CLUSTERS)


def _starts(ascending: Array) -> Array:
    return np.flatnonzero(np.diff(ascending, prepend=-1))


def _squared_differences(gram: Array) -> Array:
    return gram.diagonal()[:, None] + gram.diagonal() - 2 * gram


def _are_one_population(centers: Array, residuals: Array) -> Array:
    """Compare each pair's distance with the cells' standard deviation along their difference."""
    centers = centers.astype(float)
    along = residuals @ centers.T
    distances = _squared_differences(centers @ centers.T)
    variances = _squared_differences(along.T @ along) / max(len(residuals) - len(centers), 1)
    return distances**2 <= _SAME_POPULATION**2 * np.maximum(variances, 0)


def _comparable(
    centers: Array, sizes: Array, batch: Array, partners: Array, spread: float
) -> Array:
    """Tell which matches could be believed, before any filter has brought cells together.

    Some cluster is always the nearest, even in another tissue. So two clusters must either overlap
    as they are, or belong to batches whose cells differ from each other in the same directions.
    """
    columns = np.isin(batch, partners)
    squares = (centers**2).sum(axis=1)
    distances = squares[:, None] + squares[columns] - 2 * centers @ centers[columns].T
    related = _agreement(centers, sizes, batch, partners) >= _LEAST_AGREEMENT
    return (distances <= spread * centers.shape[1]) | related[batch][
        :, np.searchsorted(partners, batch[columns])
    ]


def _agreement(centers: Array, sizes: Array, batch: Array, partners: Array) -> Array:
    """Return the cosine between each batch's and each partner's scatter of clusters."""
    n_batches = batch[-1] + 1
    centred = centers - group_means(centers, batch, n_batches, sizes)[batch]
    scatters = [(each.T @ each).ravel() for each in np.split(centred, _starts(batch)[1:])]
    directions = unit_length(np.array(scatters))
    return directions @ directions[partners].T
