"""Whether the reference has cells like a query's own. A classifier cannot see that.

One cell's distance to the reference is mostly its own noise, which hides a new cell type. But the
cells of a new type all lie off the reference in the same direction, and noise does not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._cells.neighbors import (
    DISTANCE_ROUNDING,
    N_REFERENCE_NEIGHBORS,
    QUERIES_AT_ONCE,
    Neighborhoods,
    NeighborIndex,
)
from .._parallel import ordered_map
from .._types import Array

# Populations are sought among so many query cells, and so show down to a quarter percent.
_MOST_PROBES = 10_000
_POPULATION_CELLS = 25
# A cell like the reference's has a squared offset of 1 or 2 times its neighbours' variance.
_USUAL_OFFSET = 3.0
# Familiarity is a half where a population's shared squared offset is this share of it.
_SHARED_OFFSET = 0.3


class _Offsets(NamedTuple):
    """How query cells lie off their nearest reference cells of the label that they were given."""

    points: Array
    offsets: Array
    variances: Array
    """Those of their nearest reference cells."""
    chance: Array
    """The share of that variance by which the mean of a rare label's few cells is off anyway."""

    @property
    def squares(self) -> Array:
        return np.square(self.offsets, dtype=float).sum(axis=1)


def familiarity(
    query: Callable[[Array], Array], order: Array, predicted: Array, reference: Array, labels: Array
) -> tuple[Array, Array]:
    """Tell from 0 to 1 how near the reference each query cell lies, and how near its population.

    `query` gives the coordinates of some rows, and `order` is its rows, shuffled. `predicted` and
    `labels` are the codes of the two objects' cells.
    """
    cells, sizes = Neighborhoods(reference), np.bincount(labels, minlength=predicted.max() + 1)
    chance = np.maximum(1 / np.maximum(sizes, 1) - 1 / N_REFERENCE_NEIGHBORS, 0)

    def measure(rows: Array) -> _Offsets:
        points = cells.scaled(query(rows))
        neighbors = cells.index.search(points, N_REFERENCE_NEIGHBORS)[0]
        around = cells.points[neighbors]
        is_alike = labels[neighbors] == predicted[rows, None]
        weights = (is_alike | ~is_alike.any(axis=1, keepdims=True)).astype(np.float32)
        means = np.einsum("ij,ijk->ik", weights / weights.sum(axis=1, keepdims=True), around)
        variances = _variance_within_labels(around, labels[neighbors]) + DISTANCE_ROUNDING
        return _Offsets(points, points - means, variances, chance[predicted[rows]])

    first, rest = order[:_MOST_PROBES], np.sort(order[_MOST_PROBES:])
    parts = list(ordered_map(measure, _blocks(first)))
    probes = _Offsets(*map(np.concatenate, zip(*parts, strict=True)))
    index = NeighborIndex(probes.points)
    alone, together = np.empty((2, len(predicted)), np.float32)
    alone[first], together[first] = _nearness(probes), _of_populations(probes, index)

    def like_the_nearest_probe(rows: Array) -> None:
        found = measure(rows)
        alone[rows] = _nearness(found)
        together[rows] = together[first[index.search(found.points, 1)[0][:, 0]]]

    list(ordered_map(like_the_nearest_probe, _blocks(rest)))
    return alone, together


def _variance_within_labels(around: Array, labels: Array) -> Array:
    """Take each cell's neighbours as cells × neighbours × components, and their labels.

    A new type often lies amid several others, whose distances must not pass for their spread.
    """
    is_same = labels[:, :, None] == labels[:, None]
    is_same[is_same.sum(axis=(1, 2)) < 2 * labels.shape[1]] = True  # too few share any label
    shares = (is_same / is_same.sum(axis=2, keepdims=True)).astype(np.float32)
    deviations = around - shares @ around
    n_free = labels.shape[1] - np.einsum("ijj->i", shares)
    return np.einsum("ijk,ijk->i", deviations, deviations) / (n_free + 1)


def _blocks(rows: Array) -> list[Array]:
    return [rows[at : at + QUERIES_AT_ONCE] for at in range(0, len(rows), QUERIES_AT_ONCE)]


def _nearness(cells: _Offsets) -> Array:
    return 1 / np.maximum(cells.squares / (_USUAL_OFFSET * cells.variances), 1)


def _of_populations(probes: _Offsets, index: NeighborIndex) -> Array:
    squares = probes.squares

    def around(rows: Array) -> Array:
        near = index.search(probes.points[rows], _POPULATION_CELLS)[0]
        n, total = near.shape[1], probes.offsets[near].sum(axis=1, dtype=float)
        # The mean product of two different cells' offsets, in which noise cancels.
        shared = (np.square(total).sum(axis=1) - squares[near].sum(axis=1)) / max(n * n - n, 1)
        relative = shared / probes.variances[near].mean(axis=1) - probes.chance[rows]
        return 1 / (1 + (np.maximum(relative, 0) / _SHARED_OFFSET) ** 2)

    return np.concatenate(list(ordered_map(around, _blocks(np.arange(len(squares))))))
