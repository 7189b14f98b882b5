"""The batch filter W, which an integrated fit applies after centring and scaling."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array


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
