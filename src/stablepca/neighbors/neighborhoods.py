"""Each query cell's nearest reference cells, and its place among them in a layout."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._parallel import ordered_map, single_threaded_blas
from .._types import Array
from .search import NeighborIndex

R = TypeVar("R")

N_VOTERS = 15
_CELLS_PER_SEARCH = 5_000
_CELLS_PER_READ = 50_000
# Squared distances below this share of the reference's variance are rounding errors of float32.
ROUNDING = 1e-6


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

    def over(self, query: Any, function: Callable[[Array, Array, Array], R]) -> Iterator[R]:
        """Call `function(scaled cells, neighbors, squared distances)` on block after block."""

        def search(block: Array) -> R:
            points = self.scaled(block)
            return function(points, *self.index.search(points, N_VOTERS))

        for part in _parts(query):
            starts = range(0, len(part), _CELLS_PER_SEARCH)
            yield from ordered_map(search, [part[at : at + _CELLS_PER_SEARCH] for at in starts])


def _parts(query: Any) -> Iterator[Array]:
    """Read cells in order, and each chunk of a Dask array once."""
    n_cells, start = query.shape[0], 0
    is_lazy = hasattr(query, "dask")
    for stop in np.cumsum(query.chunks[0]) if is_lazy else [n_cells]:
        if stop - start >= _CELLS_PER_READ or start < stop == n_cells:
            part = np.asarray(query[start:stop])
            if not np.isfinite([part.min(), part.max()]).all():
                raise ValueError(
                    "The query's embedding holds NaN or infinity. Embed all of its cells with "
                    "`stablepca.tl.project`, or leave those cells out."
                )
            yield part
            start = stop


def voter_weights(squares: Array) -> Array:
    """Let the nearest voters count most. Each row sums to 1."""
    weights = 1 / (squares + ROUNDING)
    return weights / weights.sum(axis=1, keepdims=True)


def place(query: Any, reference: Array, layout: Array) -> Array:
    """Put each query cell where most of its nearest reference cells are in `layout`."""

    def position(_: Array, neighbors: Array, squares: Array) -> Array:
        spots, weights = layout[neighbors], voter_weights(squares)
        apart = np.linalg.norm(spots[:, :, None] - spots[:, None], axis=3)
        # The mean of neighbours on two islands would lie in the sea between them. So start from
        # the most central neighbour, and average the half that are drawn closest to it.
        apart = apart[np.arange(len(spots)), (apart * weights[:, None]).sum(axis=2).argmin(axis=1)]
        weights = weights * (apart <= np.quantile(apart, 0.5, axis=1, keepdims=True))
        return (weights[:, :, None] * spots).sum(axis=1) / weights.sum(axis=1, keepdims=True)

    return np.concatenate(list(Neighborhoods(reference).over(query, position)), dtype=np.float32)
