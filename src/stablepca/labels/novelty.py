"""Whether the reference has cells like a query's own.

One cell's distance to the reference is mostly its own noise, which hides a new cell type. But the
cells of a new type all lie off the reference in the same direction, and noise does not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._parallel import ordered_map
from .._types import Array
from ..neighbors.search import NeighborIndex

# So many query cells show a population of a quarter of a percent.
MOST_PROBES, _POPULATION_CELLS = 10_000, 25
# A cell like the reference's has a squared offset of 1 or 2 times its neighbours' variance.
_USUAL_OFFSET = 3.0
# Familiarity is a half where a population's shared squared offset is this share of that variance.
_SHARED_OFFSET = 0.3


@dataclass(frozen=True)
class Offsets:
    """Query cells, how each lies off the mean of its reference neighbours, and their variance."""

    points: Array
    offsets: Array
    variances: Array

    @classmethod
    def measure(cls, points: Array, neighbors: Array, rounding: float) -> Offsets:
        """Take each cell's neighbours as cells × neighbours × components."""
        means = neighbors.mean(axis=1)
        squares = np.einsum("ijk,ijk->i", *[neighbors - means[:, None]] * 2)
        return cls(points, points - means, squares / neighbors.shape[1] + rounding)

    @classmethod
    def joined(cls, blocks: Sequence[Offsets]) -> Offsets:
        """Put blocks of cells together."""
        return cls(
            *map(np.concatenate, zip(*(vars(each).values() for each in blocks), strict=True))
        )

    @property
    def squares(self) -> Array:
        """The squared lengths of the offsets."""
        return np.square(self.offsets, dtype=float).sum(axis=1)

    def nearness(self) -> Array:
        """Return 1 for a cell at a usual distance from its neighbours, and less further out."""
        return 1 / np.maximum(self.squares / (_USUAL_OFFSET * self.variances), 1)


class Populations:
    """Some query cells, each with the familiarity of the query cells around it, from 0 to 1."""

    def __init__(self, probes: Offsets) -> None:
        self._index, squares = NeighborIndex(probes.points), probes.squares

        def familiarity(points: Array) -> Array:
            around = self._index.search(points, _POPULATION_CELLS)[0]
            n, total = around.shape[1], probes.offsets[around].sum(axis=1, dtype=float)
            # The mean product of two different cells' offsets, in which noise cancels.
            shared = (np.square(total).sum(axis=1) - squares[around].sum(axis=1)) / max(
                n * n - n, 1
            )
            relative = np.maximum(shared, 0) / probes.variances[around].mean(axis=1)
            return 1 / (1 + (relative / _SHARED_OFFSET) ** 2)

        blocks = np.array_split(probes.points, 1 + len(squares) // 2500)
        self.familiarity = np.concatenate(list(ordered_map(familiarity, blocks)))

    def familiarity_at(self, points: Array) -> Array:
        """Give other query cells the familiarity of the nearest probe."""
        return self.familiarity[self._index.search(points, 1)[0][:, 0]]
