"""Finding the nearest cells, with matrix products and no compiling."""

from __future__ import annotations

import math

import numpy as np

from .._parallel import ordered_map, single_threaded_blas
from .._types import Array
from .clusters import (
    cluster_centers,
    distance_blocks,
    k_means,
    members_of,
    nearest,
    within_unit_box,
)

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
