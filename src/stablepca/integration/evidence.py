"""Whether similar cells differ between batches by more than chance."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from .._types import Array
from ..moments.blocks import Block
from ..neighbors.clusters import group_means, group_sums
from .constants import CONSTANTS

_N_SHUFFLES, _CELLS_PER_COORDINATE = 3, 2


def _residuals(points: Array, clusters: Array) -> Array:
    """Return the cells less their cluster's mean, with unit variance in each leading coordinate.

    In as many coordinates as cells, all directions would look alike, that of a shift too.
    """
    points = points[:, : max(len(points) // _CELLS_PER_COORDINATE, 1)]
    residuals = points - group_means(points, clusters, clusters.max() + 1)[clusters]
    spreads = np.sqrt(np.einsum("ij,ij->j", residuals, residuals) / len(points))
    return residuals / np.where(spreads > 0, spreads, 1)


def evidence(points: Array, batches: Array, clusters: Array) -> float:
    """Tell how far the batches differ within clusters, over what chance and leakage give.

    The measure is the variance of the batches' mean residuals along their strongest direction.
    So one odd batch among hundreds shows, and a different mix of cell types does not.
    """
    residuals, sizes = _residuals(points, clusters), np.bincount(batches)
    rng, by_cluster = np.random.default_rng(0), np.argsort(clusters, kind="stable")

    def strongest(labels: Array) -> float:
        means = group_sums(residuals, labels, len(sizes)) / np.sqrt(sizes)[:, None]
        return float(np.linalg.norm(means, 2) ** 2)

    def shuffled() -> Array:
        labels = np.empty_like(batches)
        labels[by_cluster] = batches[np.lexsort((rng.random(len(batches)), clusters))]
        return labels

    chance = np.mean([strongest(shuffled()) for _ in range(_N_SHUFFLES)])
    return strongest(batches) / float(chance + CONSTANTS.leakage * len(points))


def genes_beyond_chance(cells: Block, batches: Array, clusters: Array) -> Array:
    """Flag the genes whose level differs between batches within clusters, by a χ² test.

    The threshold allows for the number of genes.
    """

    def members(groups: Array) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))

    def dense(matrix: Block) -> Array:
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

    cells = cells.astype(float)
    in_batch, in_cluster, sizes = members(batches), members(clusters), np.bincount(clusters)
    means = dense(in_cluster @ cells) / sizes[:, None]
    variances = (cells * cells).sum(axis=0) - sizes @ means**2
    variances /= max(len(batches) - len(sizes), 1)
    shifts = dense(in_batch @ cells) - (in_batch @ in_cluster.T) @ means
    squares = (1 / np.bincount(batches)) @ shifts**2
    limit = chdtri(batches.max(), CONSTANTS.significance / cells.shape[1])
    return (squares > limit * variances) & (variances > 0)
