"""Small clustering steps, written for many short runs that must repeat exactly."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array

# Up to this many rows × groups, a dense product is done before a sparse one is set up.
_SMALL = 20_000
# So many distances stay in the processor's cache. But BLAS is slow on a few rows.
_DISTANCES_AT_ONCE, _FEWEST_QUERIES_AT_ONCE = 2**19, 32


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


def group_sums(points: Any, groups: Array, n_groups: int, weights: Array | None = None) -> Array:
    """Add up the rows of each group, dense or sparse, into a dense array."""
    shares = np.ones(len(groups), points.dtype) if weights is None else weights.astype(points.dtype)
    if len(groups) * n_groups <= _SMALL and not sparse.issparse(points):
        return (np.arange(n_groups)[:, None] == groups) * shares @ points
    starts = np.arange(len(groups) + 1)
    members = sparse.csc_array((shares, groups, starts), (n_groups, len(groups)))
    return (members.tocsr() @ points).toarray() if sparse.issparse(points) else members @ points


def group_means(points: Array, groups: Array, n_groups: int, weights: Array | None = None) -> Array:
    """Average the rows of each group. An empty group gets zeros."""
    sizes = np.bincount(groups, weights, n_groups)
    sizes = np.where(sizes > 0, sizes, 1).astype(points.dtype)
    return group_sums(points, groups, n_groups, weights) / sizes[:, None]


def k_means(points: Array, n_clusters: int, seed: int | None = None, n_steps: int = 4) -> Array:
    """Label each row with its cluster, numbered from 0 without gaps.

    Without a `seed`, it starts from the points that lie farthest from each other. That gives a rare
    type a cluster of its own, and does not depend on the order of the rows.

    scikit-learn's takes longer to start than this to finish, and its threads add in no fixed order.
    """
    n_clusters = min(n_clusters, len(points))
    if seed is None:
        clusters = _around_far_points(points, n_clusters)
    else:
        seeds = points[np.random.default_rng(seed).choice(len(points), n_clusters, replace=False)]
        # By angle at first: by distance, the one seed with the least noise would take most rows.
        clusters = (points @ unit_length(seeds).T).argmax(axis=1)
    for _ in range(n_steps):
        clusters = nearest(points, group_means(points, clusters, n_clusters))
    return (np.bincount(clusters) > 0).cumsum()[clusters] - 1


def _around_far_points(points: Array, n_clusters: int) -> Array:
    """Make each new centre the point that is farthest from all earlier ones."""
    points = points - points.mean(axis=0)
    clusters, least = np.zeros(len(points), int), np.full(len(points), np.inf)
    squares = np.einsum("ij,ij->i", points, points)
    center = squares.argmax()
    for cluster in range(n_clusters):
        distances = squares - 2 * (points @ points[center]) + squares[center]
        clusters[distances < least] = cluster
        center = np.minimum(least, distances, out=least).argmax()
    return clusters


def cluster_centers(points: Array, clusters: Array) -> Array:
    """Average the rows of each cluster."""
    return group_means(points, clusters, int(clusters.max()) + 1)


def distance_blocks(queries: Array, points: Array) -> Iterator[tuple[slice, Array]]:
    """Yield half the squared distances, less each query's own share, which changes no order."""
    half_squares = (points**2).sum(axis=1) / 2
    step = max(_DISTANCES_AT_ONCE // len(points), _FEWEST_QUERIES_AT_ONCE)
    for start in range(0, len(queries), step):
        products = queries[start : start + step] @ points.T
        yield slice(start, start + step), np.subtract(half_squares, products, out=products)


def nearest(queries: Array, points: Array) -> Array:
    """Return the point that is nearest to each query."""
    return np.concatenate([block.argmin(axis=1) for _, block in distance_blocks(queries, points)])


def radius(vectors: Array) -> float:
    """Return the root mean square length of some rows."""
    return float(np.sqrt(np.square(vectors, dtype=float).sum(axis=1).mean()))
