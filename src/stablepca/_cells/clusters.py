"""Small clustering steps, written for many short runs that must repeat exactly."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._types import Array

# Up to this many rows × groups, a dense product is done before a sparse one is set up.
_SMALL = 20_000


def unit_length(points: Array) -> Array:
    """Scale each row to length 1, in float32. A row of zeros stays as it is."""
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    return (points / np.where(lengths > 0, lengths, 1)).astype(np.float32, copy=False)


def within_unit_box(points: Array) -> Array:
    """Centre points, and scale all alike to at most 1, so that float32 can hold their squares."""
    centred = points - points.mean(axis=0)
    return centred / (np.abs(centred).max() or 1)


def members_of(groups: Array, n_groups: int) -> list[Array]:
    """List the ascending rows of each group."""
    order = np.argsort(groups.astype(np.min_scalar_type(n_groups)), kind="stable")
    return np.split(order, np.bincount(groups, minlength=n_groups).cumsum()[:-1])


def group_sums(points: Array, groups: Array, n_groups: int, weights: Array | None = None) -> Array:
    """Add up the rows of each group."""
    shares = np.ones(len(groups), points.dtype) if weights is None else weights.astype(points.dtype)
    if len(groups) * n_groups <= _SMALL:
        return (np.arange(n_groups)[:, None] == groups) * shares @ points
    starts = np.arange(len(groups) + 1)
    return sparse.csc_array((shares, groups, starts), (n_groups, len(groups))) @ points


def group_means(points: Array, groups: Array, n_groups: int, weights: Array | None = None) -> Array:
    """Average the rows of each group. An empty group gets zeros."""
    sizes = np.bincount(groups, weights, n_groups)
    sizes = np.where(sizes > 0, sizes, 1).astype(points.dtype)
    return group_sums(points, groups, n_groups, weights) / sizes[:, None]


def k_means(points: Array, n_clusters: int, seed: int, n_steps: int = 4) -> Array:
    """Label each row with its cluster, numbered from 0 without gaps.

    scikit-learn's takes longer to start than this to finish, and its threads add in no fixed order.
    """
    n_clusters = min(n_clusters, len(points))
    seeds = points[np.random.default_rng(seed).choice(len(points), n_clusters, replace=False)]
    # By angle at first: by distance, the one seed with the least noise would take most rows.
    clusters = (points @ unit_length(seeds).T).argmax(axis=1)
    for _ in range(n_steps):
        centers = group_means(points, clusters, n_clusters)
        closeness = points @ centers.T
        closeness -= (centers**2).sum(axis=1) / 2
        clusters = closeness.argmax(axis=1)
    return (np.bincount(clusters) > 0).cumsum()[clusters] - 1
