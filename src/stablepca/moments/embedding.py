"""From a cell to its coordinates: the batch filter, and the last pass over X."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._types import Array
from .blocks import Block, Projection
from .sources import Source
from .statistics import refuse_non_finite

# When dense float32 cells are multiplied as they are, and not in float64.

# A smaller matrix saves no time that a user would notice.
_FEWEST_VALUES = 2**25
# A digit is lost where the centre lies this many times as far out as the cells spread.
_LARGEST_OFFSET = 10


@dataclass(frozen=True)
class BatchFilter:
    """W = I + U diag(factors − 1) Uᵀ: it multiplies each direction in U by its factor."""

    directions: Array
    """U: genes × directions, orthonormal."""
    factors: Array
    """Above 0 and at most 1, ascending."""

    @classmethod
    def identity(cls, n_genes: int) -> BatchFilter:
        """Return the filter that changes nothing."""
        return cls(np.zeros((n_genes, 0)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.factors)

    def on_genes(self, genes: Array) -> BatchFilter:
        """Leave out genes on which no direction has any weight."""
        return BatchFilter(self.directions[genes], self.factors)

    def inverse(self) -> BatchFilter:
        """Return W⁻¹."""
        return BatchFilter(self.directions, 1 / self.factors)

    def times(self, vectors: Array) -> Array:
        """Return W @ vectors, in float32 if they are."""
        if not len(self):
            return vectors
        dtype = np.result_type(vectors, np.float32)
        directions, change = (
            each.astype(dtype, copy=False) for each in (self.directions, self.factors - 1)
        )
        return vectors + directions @ (change[:, None] * (directions.T @ vectors))

    def on_both_sides(self, matrix: Array) -> Array:
        """Turn a symmetric matrix M into W M W, in place."""
        if len(self):
            change = self.factors - 1
            image = matrix @ self.directions * change
            image += self.directions @ (change[:, None] * (self.directions.T @ image)) / 2
            update = image @ self.directions.T
            matrix += update
            matrix += update.T
        return matrix


@np.errstate(invalid="ignore", over="ignore")
def _coordinates(along: Projection, dtype: DTypeLike, block: Block, batches: Array) -> Array:
    return along.of(block, batches).astype(dtype, copy=False)


@np.errstate(invalid="ignore", over="ignore")
def _float32_coordinates(along: Projection, offset: float, block: Block, batches: Array) -> Array:
    """Multiply float32 cells in float32, unless that turns out to have cost digits."""
    if block.dtype == np.float32:
        narrow = along.vectors.astype(np.float32), along.shifts.astype(np.float32)
        coordinates = Projection(*narrow, compiled=False).of(block, batches)
        if offset < _LARGEST_OFFSET * np.abs(coordinates).mean(axis=0).min() < np.inf:
            return coordinates
    return _coordinates(along, np.float32, block, batches)


def embed(
    source: Source,
    batches: Array,
    centers: Array,
    loadings: Array,
    dtype: DTypeLike,
    genes: Array,
) -> Any:
    """Return (x − centers[batch]) @ loadings for every cell, as a Dask array if X is one."""
    along = Projection(loadings, centers @ loadings, source.repays_compiling)
    function = partial(_coordinates, along, dtype)
    if not source.is_sparse and source.n_stored >= _FEWEST_VALUES and np.dtype(dtype) == np.float32:
        offset = np.sqrt((centers**2 @ loadings**2).max())
        function = partial(_float32_coordinates, along, offset)
    embedding = source.map(function, batches, loadings.shape[1], dtype)
    if isinstance(embedding, np.ndarray) and not np.isfinite(embedding).all():
        refuse_non_finite(source, genes)
    return embedding
