"""Clustering and searching cells, with matrix products, no compiling, and exact repeats."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._parallel import ordered_map, single_threaded_blas
from .._types import Array

# Up to this many rows × groups, a dense product is done before a sparse one is set up.
_SMALL = 20_000
# Bounds the memory of k-means' first step.
_ROWS_AT_ONCE = 20_000
# So many distances stay in the processor's cache. But BLAS is slow on a few rows.
_DISTANCES_AT_ONCE, _FEWEST_QUERIES_AT_ONCE = 2**19, 32

# No region has fewer cells, so each can answer any search.
_MOST_NEIGHBORS = 32
# A larger reference is cut into about √n regions.
_MOST_FOR_EXACT_SEARCH = 5_000
# The nearest regions, in which a query cell finds over nine tenths of its neighbours.
_REGIONS_VISITED = 12

# As in scanpy's graph, and so in the layouts.
N_REFERENCE_NEIGHBORS = 15
# Bounds the memory of each thread.
QUERIES_AT_ONCE = 2_500
# Squared distances below this share of the reference's variance are float32's errors.
DISTANCE_ROUNDING = 1e-6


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
    if len(groups) * int(n_groups) <= _SMALL and not sparse.issparse(points):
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
        parts = np.array_split(points, len(points) // _ROWS_AT_ONCE + 1)
        clusters = np.concatenate([(part @ unit_length(seeds).T).argmax(axis=1) for part in parts])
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


def _n_nearest(
    queries: Array, points: Array, n: int, codes: tuple[Array, Array] | None = None
) -> tuple[Array, Array]:
    """Return the `n` nearest points in no order, and the values that they were ranked by.

    With `codes` for both, a point is infinitely far from the queries that have its code.
    """
    found, values = np.empty((len(queries), n), np.int32), np.empty((len(queries), n), np.float32)
    for rows, block in distance_blocks(queries, points):
        if codes is not None:
            block[codes[0][rows, None] == codes[1]] = np.inf
        found[rows] = np.argpartition(block, n - 1, axis=1)[:, :n]
        values[rows] = np.take_along_axis(block, found[rows], axis=1)
    return found, values


def nearest_neighbors(
    points: Array, n: int, *, apart: Array | None = None, cells: Array | None = None
) -> Array:
    """List each row's `n` nearest rows, nearest first, exactly; −1 where there are too few.

    A row is never its own neighbour, nor that of a row with the same code in `apart`.
    Only the rows in the mask `cells` are given any.
    """
    centred, neighbors = within_unit_box(points).astype(np.float32), np.full((len(points), n), -1)
    apart = np.arange(len(points)) if apart is None else apart
    asked = slice(None) if cells is None else cells
    found, values = _n_nearest(centred[asked], centred, min(n, len(points)), (apart[asked], apart))
    order = values.argsort(axis=1, kind="stable")
    found[np.isinf(values)] = -1
    neighbors[asked, : found.shape[1]] = np.take_along_axis(found, order, axis=1)
    return neighbors


def _regions(points: Array) -> tuple[Array, Array]:
    """Return rough k-means centres and each point's region."""
    if len(points) <= _MOST_FOR_EXACT_SEARCH:
        return points[:1], np.zeros(len(points), int)
    n_regions = math.isqrt(len(points))
    sample = points[np.random.default_rng(0).permutation(len(points))[: 30 * n_regions]]
    centers = cluster_centers(sample, k_means(sample, n_regions, seed=0, n_steps=3))
    regions = nearest(points, centers)
    is_large = np.bincount(regions, minlength=len(centers)) >= _MOST_NEIGHBORS
    homeless, centers = ~is_large[regions], centers[is_large]
    regions = (is_large.cumsum() - 1)[regions]
    if homeless.any():
        regions[homeless] = nearest(points[homeless], centers)
    return centers, regions


class NeighborIndex:
    """Points that are ready to be searched: exactly if they are few, otherwise by region.

    What a query finds does not depend on the other queries.
    """

    def __init__(self, points: Array) -> None:
        self._points = points.astype(np.float32, copy=False)
        self._centers, regions = _regions(self._points)
        self._members = members_of(regions, len(self._centers))

    def search(self, queries: Array, n: int) -> tuple[Array, Array]:
        """Return each query's `n` nearest points, nearest first, and their squared distances."""
        queries, n = queries.astype(np.float32, copy=False), min(n, len(self._points))
        n_visits = min(_REGIONS_VISITED, len(self._centers))
        visits = _n_nearest(queries, self._centers, n_visits)[0].ravel()
        found, values = np.empty((len(visits), n), np.int32), np.empty((len(visits), n), np.float32)
        visits_to = members_of(visits, len(self._centers))
        for members, slots in zip(self._members, visits_to, strict=True):
            if len(slots):
                visitors = queries[slots // n_visits]
                closest, values[slots] = _n_nearest(visitors, self._points[members], n)
                found[slots] = members[closest]
        found, values = found.reshape(len(queries), -1), values.reshape(len(queries), -1)
        best = np.argsort(values, axis=1)[:, :n]
        squares = 2 * np.take_along_axis(values, best, axis=1)
        squares += np.einsum("ij,ij->i", queries, queries)[:, None]
        return np.take_along_axis(found, best, axis=1), np.maximum(squares, 0)


class Neighborhoods:
    """A reference's embedding, in units that float32 can square."""

    def __init__(self, embedding: Array) -> None:
        self._center = embedding.mean(axis=0, dtype=float)
        self._unit = float(np.linalg.norm(embedding.std(axis=0, dtype=float))) or 1.0
        self.points = self.scaled(embedding)
        with single_threaded_blas():
            self.index = NeighborIndex(self.points)

    def scaled(self, embedding: Array) -> Array:
        """Bring cells to the reference's units."""
        return ((embedding - self._center) / self._unit).clip(-1e15, 1e15).astype(np.float32)


def place(query: Array, reference: Array, layout: Array) -> Array:
    """Put each query cell where most of its nearest reference cells are in `layout`."""
    if not np.isfinite(query).all():  # only a lazy embedding gets here unchecked
        raise ValueError("The query holds NaN or infinity. Replace them, or leave those cells out.")
    cells = Neighborhoods(reference)

    def position(block: Array) -> Array:
        neighbors, squares = cells.index.search(cells.scaled(block), N_REFERENCE_NEIGHBORS)
        spots, weights = layout[neighbors], 1 / (squares + DISTANCE_ROUNDING)
        apart = np.linalg.norm(spots[:, :, None] - spots[:, None], axis=3)
        # The mean of neighbours in two clusters would lie in the gap between them. So start from
        # the most central neighbour, and average the half that are drawn closest to it.
        apart = apart[np.arange(len(spots)), (apart * weights[:, None]).sum(axis=2).argmin(axis=1)]
        weights = weights * (apart <= np.quantile(apart, 0.5, axis=1, keepdims=True))
        return (weights[:, :, None] * spots).sum(axis=1) / weights.sum(axis=1, keepdims=True)

    blocks = np.array_split(query, -(-len(query) // QUERIES_AT_ONCE))
    return np.concatenate(list(ordered_map(position, blocks)), dtype=np.float32)
