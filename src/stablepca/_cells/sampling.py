"""A sample of many cells in which rare types, and each batch's clumps, can still be seen."""

from __future__ import annotations

import numpy as np

from .._types import Array
from .clusters import members_of

# The sizes of the audit's sample.

# An exact search for all their neighbours takes a second or two.
_AUDITED_CELLS = 12_000
# Two neighbourhoods of each type, even if there are so many types that the sample grows.
_FEWEST_PER_STRATUM = 60
# A stratum's cells are drawn in at most this many runs, each from one batch. A few cells from each
# of hundreds of batches would look mixed wherever they lay.
_MOST_RUNS = 30
# A run fills a neighbourhood at least.
_SHORTEST_RUN = 30
# Without labels, the strata are this many regions: more than most tissues have types.
_N_REGIONS = 40


def regions_of(points: Array) -> Array:
    """Cut an embedding into regions of like extent, so that a rare type gets one of its own.

    Each new centre is the cell that is farthest from all earlier ones.
    """
    regions, nearest = np.zeros(len(points), int), np.full(len(points), np.inf)
    if len(points) <= _AUDITED_CELLS:
        return regions
    points = points - points.mean(axis=0)
    squares, center = np.einsum("ij,ij->i", points, points), 0
    for region in range(_N_REGIONS):
        distances = squares - 2 * (points @ points[center]) + squares[center]
        regions[distances < nearest] = region
        nearest = np.minimum(nearest, distances)
        center = int(nearest.argmax())
    return regions


def stratified_sample(strata: Array, batches: Array) -> tuple[Array, Array]:
    """Take small strata whole, and equally many cells from each of the rest; none from −1.

    Return the ascending rows, and how many cells each stands for.
    """
    known = np.flatnonzero(strata >= 0)
    sizes, rng = np.bincount(strata[known]), np.random.default_rng(0)
    ascending = np.sort(sizes)
    left = _AUDITED_CELLS - (ascending.cumsum() - ascending)
    quota = max(int((left / np.arange(len(sizes), 0, -1)).max()), _FEWEST_PER_STRATUM)
    run_length = max(quota // _MOST_RUNS, _SHORTEST_RUN)
    # All strata prefer the same batches, so that two types can be compared within one.
    turns, chosen = rng.random(batches.max() + 1), []
    for members in members_of(strata[known], len(sizes)):
        rows = rng.permutation(known[members])
        rows = rows[np.argsort(batches[rows], kind="stable")]
        own = batches[rows]
        runs = (np.arange(len(rows)) - np.searchsorted(own, own)) // run_length
        n_runs = np.ceil(np.bincount(own) / run_length)[own]
        chosen.append(rows[np.argsort((runs + turns[own]) / n_runs, kind="stable")[:quota]])
    rows = np.sort(np.concatenate(chosen))
    return rows, np.maximum(sizes / quota, 1)[strata[rows]]
