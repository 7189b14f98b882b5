"""How well an embedding mixes batches and keeps labels apart. Codes are integers from 0."""

from __future__ import annotations

import numpy as np

from .._types import Array

N_NEIGHBORS = 30
N_VOTERS = 10
# A label is scored for mixing if it has this many cells in other batches, and for purity if it
# has this many in all. Rarer ones could not fill a neighbourhood.
_FEWEST_ELSEWHERE, _FEWEST_FOR_PURITY = 10, 30
_DISTANCES_AT_ONCE = 2**22


def nearest_neighbors(
    points: Array, n: int, *, apart: Array | None = None, among: Array | None = None
) -> Array:
    """List each row's `n` nearest rows, nearest first, exactly; −1 where there are too few.

    A row is never its own neighbour, nor that of a row with the same code in `apart`.
    Only rows in the mask `among` can be neighbours.
    """
    centred = points - points.mean(axis=0)
    centred = (centred / (np.abs(centred).max() or 1)).astype(np.float32)
    apart = np.arange(len(points)) if apart is None else apart
    allowed = np.arange(len(points)) if among is None else np.flatnonzero(among)
    others, found = centred[allowed], np.full((len(points), n), -1)
    half_squares, n = (others**2).sum(axis=1) / 2, min(n, len(allowed))
    for rows in np.array_split(
        np.arange(len(points)), 1 + len(points) * len(allowed) // _DISTANCES_AT_ONCE
    ):
        distances = half_squares - centred[rows] @ others.T
        distances[apart[rows, None] == apart[allowed]] = np.inf
        closest = np.argpartition(distances, n - 1, axis=1)[:, :n]
        distances = np.take_along_axis(distances, closest, axis=1)
        closest = np.take_along_axis(closest, distances.argsort(axis=1, kind="stable"), axis=1)
        found[rows, :n] = np.where(np.isfinite(np.sort(distances, axis=1)), allowed[closest], -1)
    return found


def mixing(neighbors: Array, batches: Array, labels: Array, cells: Array | None = None) -> float:
    """Count neighbours with a cell's label and another batch, over the number due by chance.

    0 is fully apart and 1 fully mixed. `cells` is a mask of the cells to score.
    """
    same_label = (labels[neighbors] == labels[:, None]) & (neighbors >= 0)
    found = (same_label & (batches[neighbors] != batches[:, None])).sum(axis=1)
    pairs = np.unique(labels * (int(batches.max()) + 1) + batches, return_inverse=True)[1]
    n_label = np.bincount(labels)[labels]
    elsewhere = n_label - np.bincount(pairs)[pairs]
    expected = same_label.sum(axis=1) * elsewhere / np.maximum(n_label - 1, 1)
    scored = (elsewhere >= _FEWEST_ELSEWHERE) & (expected > 0) & (True if cells is None else cells)
    return float(found[scored].sum() / expected[scored].sum()) if scored.any() else np.nan


def purity(neighbors: Array, labels: Array) -> float:
    """Average, over the labels, the share of a cell's neighbours that have its label."""
    is_real = neighbors >= 0
    shares = ((labels[neighbors] == labels[:, None]) & is_real).sum(axis=1)
    shares = shares / np.maximum(is_real.sum(axis=1), 1)
    sizes = np.bincount(labels)
    scored = sizes >= _FEWEST_FOR_PURITY
    return (
        float(np.mean(np.bincount(labels, shares)[scored] / sizes[scored]))
        if scored.any()
        else np.nan
    )


def transfer(voters: Array, labels: Array, cells: Array | None = None) -> float:
    """Return the macro F1 of a vote among each cell's `voters`, which are in other batches."""
    scored = (voters[:, 0] >= 0) & (True if cells is None else cells)
    voters, truth, n_labels = voters[scored], labels[scored], int(labels.max()) + 1
    votes = labels[voters]
    support = ((votes[:, :, None] == votes[:, None, :]) & (voters >= 0)[:, None, :]).sum(axis=2)
    # A tie goes to the nearest voter, which comes first.
    predicted = votes[np.arange(len(votes)), np.where(voters >= 0, support, 0).argmax(axis=1)]
    hits, n_true, n_predicted = (
        np.bincount(each, minlength=n_labels)
        for each in (truth[truth == predicted], truth, predicted)
    )
    counted = (n_true > 0) & (np.bincount(labels) >= _FEWEST_FOR_PURITY)
    return (
        float(np.mean(2 * hits[counted] / (n_true + n_predicted)[counted]))
        if counted.any()
        else np.nan
    )
