"""What a query cell takes from its nearest reference cells: a label."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Array
from ..neighbors.neighborhoods import ROUNDING, Neighborhoods, voter_weights
from .novelty import MOST_PROBES, Offsets, Populations


def vote(query: Any, reference: Array, labels: Array) -> tuple[Array, Array]:
    """Return each query cell's label, as a code of `labels`, and a confidence from 0 to 1."""
    cells, n_cells = Neighborhoods(reference), query.shape[0]

    def count(points: Array, neighbors: Array, squares: Array) -> tuple[Array, Array, Offsets]:
        votes, rows = labels[neighbors], np.arange(len(neighbors))
        support = ((votes[:, :, None] == votes[:, None]) * voter_weights(squares)[:, None]).sum(
            axis=2
        )
        winner = support.argmax(axis=1)
        offsets = Offsets.measure(points, cells.points[neighbors], ROUNDING)
        return votes[rows, winner], support[rows, winner] * offsets.nearness(), offsets

    if n_cells <= MOST_PROBES:
        predicted, confidence, offsets = zip(*cells.over(query, count), strict=True)
        familiarity = Populations(Offsets.joined(offsets)).familiarity
        return np.concatenate(predicted), _bounded(np.concatenate(confidence) * familiarity)

    probes = query[np.sort(np.random.default_rng(0).choice(n_cells, MOST_PROBES, replace=False))]
    populations = Populations(Offsets.joined([each for *_, each in cells.over(probes, count)]))

    def count_among_probes(points: Array, neighbors: Array, squares: Array) -> tuple[Array, Array]:
        winners, support, _ = count(points, neighbors, squares)
        return winners, _bounded(support * populations.familiarity_at(points))

    predicted, confidence = zip(*cells.over(query, count_among_probes), strict=True)
    return np.concatenate(predicted), np.concatenate(confidence)


def _bounded(confidence: Array) -> Array:
    return confidence.clip(0, 1).astype(np.float32)
