"""Small clustering steps, written for many short runs that must repeat exactly."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._types import Array


def unit_length(points: Array) -> Array:
    """Scale each row to length 1, in float32. A row of zeros stays as it is."""
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    return (points / np.where(lengths > 0, lengths, 1)).astype(np.float32)


def group_sums(points: Array, groups: Array, n_groups: int) -> Array:
    """Add up the rows of each group."""
    ones = np.ones(len(groups), points.dtype)
    members = sparse.csc_array((ones, groups, np.arange(len(groups) + 1)), (n_groups, len(groups)))
    return members @ points


def group_means(points: Array, groups: Array, n_groups: int) -> Array:
    """Average the rows of each group. An empty group gets zeros."""
    sizes = np.maximum(np.bincount(groups, minlength=n_groups), 1).astype(points.dtype)
    return group_sums(points, groups, n_groups) / sizes[:, None]


def k_means(points: Array, n_clusters: int, seed: int, n_steps: int = 8) -> Array:
    """Label each row with its cluster, numbered from 0 without gaps."""
    from sklearn.cluster import KMeans

    model = KMeans(min(n_clusters, len(points)), n_init=1, max_iter=n_steps, random_state=seed)
    return np.unique(model.fit_predict(points), return_inverse=True)[1]
