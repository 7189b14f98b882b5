"""Each query cell's nearest reference cells, and its place among them in a layout."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._parallel import ordered_map, single_threaded_blas
from .._types import Array
from .search import NeighborIndex


@dataclass(frozen=True)
class _Settings:
    n_neighbors: int = 15
    """As in scanpy's graph, and so in the layouts."""
    cells_at_once: int = 2_500
    """Bounds the memory of each thread."""
    rounding: float = 1e-6
    """Squared distances below this share of the reference's variance are float32's errors."""


SEARCH = _Settings()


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


def check_finite(embedding: Array) -> None:
    """Refuse a query with cells that have no coordinates."""
    if embedding.size and not np.isfinite([embedding.min(), embedding.max()]).all():
        raise ValueError(
            "The query's embedding holds NaN or infinity. Embed all of its cells with "
            "`stablepca.tl.project`, or leave those cells out."
        )


def place(query: Array, reference: Array, layout: Array) -> Array:
    """Put each query cell where most of its nearest reference cells are in `layout`."""
    check_finite(query)
    cells = Neighborhoods(reference)

    def position(block: Array) -> Array:
        neighbors, squares = cells.index.search(cells.scaled(block), SEARCH.n_neighbors)
        spots, weights = layout[neighbors], 1 / (squares + SEARCH.rounding)
        apart = np.linalg.norm(spots[:, :, None] - spots[:, None], axis=3)
        # The mean of neighbours in two clusters would lie in the gap between them. So start from
        # the most central neighbour, and average the half that are drawn closest to it.
        apart = apart[np.arange(len(spots)), (apart * weights[:, None]).sum(axis=2).argmin(axis=1)]
        weights = weights * (apart <= np.quantile(apart, 0.5, axis=1, keepdims=True))
        return (weights[:, :, None] * spots).sum(axis=1) / weights.sum(axis=1, keepdims=True)

    blocks = np.array_split(query, -(-len(query) // SEARCH.cells_at_once))
    return np.concatenate(list(ordered_map(position, blocks)), dtype=np.float32)
