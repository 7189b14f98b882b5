"""B: how far the batches' means lie apart within clusters of similar cells."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..neighbors.clusters import group_means
from .constants import CONSTANTS


def shift_scatter(
    points: Array, batches: Array, clusters: Array, weights: Array, toward_mixed: float
) -> Array:
    """Average (m_cl − m_c)(m_cl − m_c)ᵀ, for batch l's mean m_cl in cluster c with mean m_c.

    A cluster that one batch dominates is where the work remains. So a batch's weight in a cluster
    is moved, geometrically by `toward_mixed`, toward what it would be if the cluster were mixed.
    """
    if not weights.any():
        return np.zeros((points.shape[1],) * 2)
    clusters = np.unique(clusters, return_inverse=True)[1]
    n_batches, n_clusters = int(batches.max()) + 1, int(clusters.max()) + 1
    weights = weights / weights.mean()
    pairs, pair_of_cell = np.unique(clusters * n_batches + batches, return_inverse=True)
    cluster, batch = np.divmod(pairs, n_batches)
    means = group_means(points, pair_of_cell, len(pairs), weights)
    sizes = np.bincount(pair_of_cell, weights)
    if_mixed = np.bincount(cluster, sizes)[cluster] * np.bincount(batch, sizes)[batch] / len(points)
    shares = sizes * ((if_mixed + 2) / (sizes + 2)) ** toward_mixed
    shares /= shares.sum()
    scatter = scatter_of(means - group_means(means, cluster, n_clusters, shares)[cluster], shares)

    # Each mean carries 1 / n of the variance of its n cells, and the cluster's mean absorbs a part.
    one_over_n = np.bincount(pair_of_cell, weights**2) / np.maximum(sizes**2, 1e-300)
    absorbed = shares / np.maximum(np.bincount(cluster, shares)[cluster], 1e-300)
    if (excess := shares * (1 - absorbed) @ one_over_n - CONSTANTS.harmless_noise) > 0:
        residuals = points - group_means(points, clusters, n_clusters, weights)[clusters]
        scatter -= excess * scatter_of(residuals, weights / len(points))
    return scatter


def scatter_of(rows: Array, shares: Array) -> Array:
    """Add up each row's outer product, times its share."""
    weighted = rows * np.sqrt(shares).astype(rows.dtype)[:, None]
    return (weighted.T @ weighted).astype(float)
