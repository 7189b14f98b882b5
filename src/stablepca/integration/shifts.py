"""B: how far the batches' means lie apart within clusters of similar cells."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..neighbors.clusters import group_means

# Harmony's reason for its diversity penalty holds here too: a cluster that one batch dominates is
# where the work remains. So a batch's weight in a cluster is moved this far, geometrically,
# toward what it would be if the cluster were mixed.
_TOWARD_MIXED = 0.5
# The means of a few cells differ by chance. Up to this share of the variance within clusters, that
# does no harm; with hundreds of batches it would damp the biology too.
_HARMLESS_NOISE = 0.3


def shift_scatter(points: Array, batches: Array, clusters: Array, weights: Array) -> Array:
    """Average (m_cl − m_c)(m_cl − m_c)ᵀ, for batch l's mean m_cl in cluster c with mean m_c."""
    if not weights.any():
        return np.zeros((points.shape[1],) * 2)
    n_batches, n_clusters = batches.max() + 1, clusters.max() + 1
    weights = weights / weights.mean()
    pairs, pair_of_cell = np.unique(clusters * n_batches + batches, return_inverse=True)
    cluster, batch = np.divmod(pairs, n_batches)
    means = group_means(points, pair_of_cell, len(pairs), weights)
    sizes = np.bincount(pair_of_cell, weights)
    if_mixed = np.bincount(cluster, sizes)[cluster] * np.bincount(batch, sizes)[batch] / len(points)
    shares = sizes * ((if_mixed + 2) / (sizes + 2)) ** _TOWARD_MIXED
    shares /= shares.sum()
    scatter = _scatter(means - group_means(means, cluster, n_clusters, shares)[cluster], shares)

    # Each mean carries 1 / n of the variance of its n cells, and the cluster's mean absorbs a part.
    one_over_n = np.bincount(pair_of_cell, weights**2) / np.maximum(sizes**2, 1e-300)
    absorbed = shares / np.maximum(np.bincount(cluster, shares)[cluster], 1e-300)
    if (excess := shares * (1 - absorbed) @ one_over_n - _HARMLESS_NOISE) > 0:
        residuals = points - group_means(points, clusters, n_clusters, weights)[clusters]
        scatter -= excess * _scatter(residuals, weights / len(points))
    return scatter


def _scatter(rows: Array, shares: Array) -> Array:
    weighted = rows * np.sqrt(shares).astype(rows.dtype)[:, None]
    return (weighted.T @ weighted).astype(float)
