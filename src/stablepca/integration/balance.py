"""An integrated fit's default batch weights: PCA's, with more for a batch that PCA neglects.

The paper's worst batch is the wrong one to help. A batch of another tissue lies far from the
centre, so it looks well served whatever becomes of its cell types. As in the paper's FairPCA, each
batch is judged against its own best subspace here. That subspace comes from half of its cells and
is scored on the others, or a small batch's noise would pass for a need.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._cells.neighbors import members_of
from .._parallel import ordered_map
from .._types import Array
from ..core.spectrum import eigenpairs
from .regression import scatter_of

# A fifth of all weight may be given away, in steps. More gains little, and costs the other batches.
_STEP, _N_STEPS = 0.05, 4
# More cells of a batch hardly change its subspace.
_MOST_CELLS = 1000


@dataclass(frozen=True)
class Balance:
    """Sampled cells in their leading components, after the batch filter."""

    points: Array
    batches: Array

    @cached_property
    def _halves(self) -> list[tuple[Array, Array]]:
        """For each batch: its held-out rows, and their variance in its own first components."""

        def halves(rows: Array) -> tuple[Array, Array]:
            own, held_out = self.points[rows[:_MOST_CELLS:2]], rows[1:_MOST_CELLS:2]
            if len(own) > own.shape[1]:  # three times as fast as the SVD
                directions = eigenpairs(own.T @ own).vectors
            else:
                directions = np.linalg.svd(own, full_matrices=False)[2].T
            squares = np.square(self.points[held_out] @ directions)
            return held_out, squares.sum(axis=0) / max(len(held_out), 1)

        return list(ordered_map(halves, members_of(self.batches, self.batches.max() + 1)))

    def weights(self, n_cells: Array, k: int) -> Array:
        """Move weight, step by step, to the batch that falls furthest short of its own PCA."""
        weights, sizes = n_cells / n_cells.sum(), np.bincount(self.batches)
        for _ in range(_N_STEPS if k < self.points.shape[1] else 0):
            mixture = scatter_of(self.points, weights[self.batches] / sizes[self.batches])
            components = eigenpairs(mixture).vectors[:, :k].astype(self.points.dtype)
            explained = np.square(self.points @ components).sum(axis=1)
            shortfalls = [
                own[:k].sum() - explained[rows].mean() if len(rows) else 0
                for rows, own in self._halves
            ]
            if max(shortfalls) <= 0:
                break
            weights = (1 - _STEP) * weights + _STEP * (
                np.arange(len(weights)) == np.argmax(shortfalls)
            )
        return weights
