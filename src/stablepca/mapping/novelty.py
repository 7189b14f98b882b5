"""Whether the reference has cells like a query's own. A classifier cannot see that.

One cell's distance to the reference is mostly its own noise, which hides a new cell type. But the
cells of a new type all lie off the reference in the same direction, and noise does not.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._cells.columns import n_alike
from .._cells.neighbors import (
    DISTANCE_ROUNDING,
    N_REFERENCE_NEIGHBORS,
    QUERIES_AT_ONCE,
    Neighborhoods,
    NeighborIndex,
    members_of,
)
from .._parallel import ordered_map
from .._types import Array

# Populations are sought among so many query cells, and so show down to a quarter percent.
MOST_PROBES = 10_000
POPULATION_CELLS = 25

# These are squared distances, in units of the variance of a cell's nearest reference cells.

# A cell like the reference's has an offset below this.
_USUAL_OFFSET = 3.0
# In held-out batches of real sets, so much of it is the cell's own noise.
_USUAL_NOISE = 0.6
# And so much is shared by its population, even where little of the batch effect is left.
USUAL_SHARED = 0.065
# A batch whose populations all share more than this may hold nothing but new types.
_AT_HOME = 0.15

# Some of a batch's effect survives alignment. This quantile of its populations shows how much,
# since they are of known types unless most of the batch's types are new.
_KNOWN_QUANTILE = 1 / 3
# A population may lie so many times as far off as those.
_FURTHER = 2.0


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


def offsets_from(
    reference: Array,
    labels: Array,
    query: Callable[[Array], Array],
    order: Array,
    batches: Array,
    predicted: Array,
) -> tuple[Array, Array]:
    """Tell from 0 to 1 how near the reference each query cell lies, and how far its population.

    `query` gives the coordinates of some rows, and `order` is its rows, shuffled. `labels` and
    `predicted` are the codes of the two objects' cells. A batch that is noisier than the reference
    is measured by its own noise, unless its code in `batches` is −1.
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

    first, rest = order[:MOST_PROBES], np.sort(order[MOST_PROBES:])
    parts = list(ordered_map(measure, _blocks(first)))
    probes = _Offsets(*map(np.concatenate, zip(*parts, strict=True)))
    index = NeighborIndex(probes.points)
    near = np.concatenate(list(ordered_map(partial(_around, index), _blocks(probes.points))))
    shared = _shared_squares(probes, near)
    excess = _excess_noise(probes, shared, batches[first], batches.max() + 1)[batches]
    alone, together = np.empty((2, len(predicted)), np.float32)
    alone[first] = _nearness(probes, excess[first])
    relative = np.maximum(shared - probes.chance, 0) / excess[first]
    # This evens out patches. A wider mean would spill from a new type onto a small neighbour.
    together[first] = relative[near[:, : POPULATION_CELLS // 2]].mean(axis=1)

    def like_the_nearest_probe(rows: Array) -> None:
        found = measure(rows)
        alone[rows] = _nearness(found, excess[rows])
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


def _nearness(cells: _Offsets, excess: Array) -> Array:
    return 1 / np.maximum(cells.squares / (_USUAL_OFFSET * cells.variances * excess), 1)


def _excess_noise(probes: _Offsets, shared: Array, batches: Array, n_batches: int) -> Array:
    """Tell how many times noisier than reference cells each batch's are, or else return 1."""
    noise = (probes.squares / probes.variances - shared) / _USUAL_NOISE
    excess = np.ones(n_batches + 1)  # the last is for the code −1
    for batch, rows in enumerate(members_of(batches + 1, n_batches + 1)[1:]):
        if len(rows) >= POPULATION_CELLS:  # or one odd cell would excuse itself
            excess[batch] = max(np.median(noise[rows]), 1)
    return excess


def _around(index: NeighborIndex, points: Array) -> Array:
    return index.search(points, POPULATION_CELLS)[0]


def _shared_squares(probes: _Offsets, near: Array) -> Array:
    """Return the mean product of the offsets of two cells `near` each, in which noise cancels."""
    n = near.shape[1]
    total = sum(probes.offsets[each].astype(float) for each in near.T)
    shared = (np.square(total).sum(axis=1) - probes.squares[near].sum(axis=1)) / max(n * n - n, 1)
    return shared / probes.variances[near].mean(axis=1)


def familiarity(together: Array, predicted: Array) -> Array:
    """Judge the populations of one batch against each other, from 0 to 1."""
    # A large type counts less than its cells would, or it could not be found to be new.
    weights = n_alike(predicted) ** -0.5
    known = np.quantile(together, _KNOWN_QUANTILE, weights=weights, method="inverted_cdf")
    allowed = USUAL_SHARED + _FURTHER * min(known, _AT_HOME)
    return 1 / (1 + (together.astype(float) / allowed) ** 3)
