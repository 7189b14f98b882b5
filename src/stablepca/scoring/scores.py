"""How well an embedding mixes batches and keeps labels apart. Codes are integers from 0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._cells.columns import cross, n_alike
from .._cells.neighbors import members_of, nearest_neighbors
from .._types import Array

N_NEIGHBORS = 30
N_VOTERS = 10
# An F1 of fewer cells moves by more than 0.05 with each of them.
FEWEST_FOR_F1 = 10


@dataclass(frozen=True)
class Score:
    """How a column of `tl.compare` is explained to the user."""

    heading: str
    meaning: str
    needs: str
    """What the data must hold for it to be computed."""


# Warnings, the command and the report all read this.
SCORES = {
    "mixing": Score(
        "Mixing",
        "how often a cell's neighbours are from other batches, against a random mix",
        f"a label with {N_VOTERS} cells in other batches",
    ),
    "purity": Score(
        "Purity",
        "the share of a cell's neighbours that have its label",
        f"a label with {N_NEIGHBORS} cells",
    ),
    "transfer": Score(
        "Transfer",
        "how well the cells of other batches predict a cell's label",
        f"a label with {N_VOTERS} cells in other batches",
    ),
    "neighbors_kept": Score(
        "Neighbours kept",
        "the share of a cell's neighbours in PCA, within its batch, that it still has",
        "a batch with 10 cells",
    ),
}


def has_label_elsewhere(batches: Array, labels: Array) -> Array:
    """Flag the cells whose label could fill a vote from other batches.

    No embedding could mix the other cells with their own kind, or transfer their label.
    """
    return _count_elsewhere(batches, labels) >= N_VOTERS


def _count_elsewhere(batches: Array, labels: Array) -> Array:
    return n_alike(labels) - n_alike(labels, batches)


def mixing(neighbors: Array, batches: Array, labels: Array, cells: Array | None = None) -> float:
    """Count neighbours with a cell's label and another batch, over the number due by chance.

    0 is fully apart and 1 fully mixed. `cells` is a mask of the cells to score.
    """
    groups = np.zeros_like(labels) if cells is None else 1 - cells
    return float(mixing_by_group(neighbors, batches, labels, groups, 2)[0])


def mixing_by_group(
    neighbors: Array, batches: Array, labels: Array, groups: Array, n_groups: int
) -> Array:
    """Return the `mixing` of each group of cells, or NaN if it has nothing to mix with."""
    same_label = (labels[neighbors] == labels[:, None]) & (neighbors >= 0)
    found = (same_label & (batches[neighbors] != batches[:, None])).sum(axis=1)
    elsewhere = _count_elsewhere(batches, labels)
    expected = same_label.sum(axis=1) * elsewhere / np.maximum(np.bincount(labels)[labels] - 1, 1)
    scored = elsewhere >= N_VOTERS
    found, expected = (np.bincount(groups, each * scored, n_groups) for each in (found, expected))
    return found / np.where(expected > 0, expected, np.nan)


def cell_purity(around: Array, labels: Array) -> Array:
    """Return the share of the labels `around` each cell that are its own; −1 does not count."""
    return (around == labels[:, None]).sum(axis=1) / np.maximum((around >= 0).sum(axis=1), 1)


def purity(neighbors: Array, labels: Array) -> float:
    """Average, over the labels, the share of a cell's neighbours that have its label."""
    shares = cell_purity(np.where(neighbors >= 0, labels[neighbors], -1), labels)
    sizes = np.bincount(labels)
    scored = sizes >= N_NEIGHBORS  # a rarer label could not fill a neighbourhood
    return (
        float(np.mean(np.bincount(labels, shares)[scored] / sizes[scored]))
        if scored.any()
        else np.nan
    )


def transfer(voters: Array, labels: Array, cells: Array) -> float:
    """Return the macro F1 of a vote among each cell's `voters`, which are in other batches.

    `cells` is a mask of the cells to score, and should lie within `has_label_elsewhere`.
    """
    scored = (voters[:, 0] >= 0) & cells
    voters = voters[scored]
    votes = labels[voters]
    support = ((votes[:, :, None] == votes[:, None, :]) & (voters >= 0)[:, None, :]).sum(axis=2)
    # A tie goes to the nearest voter, which comes first.
    predicted = votes[np.arange(len(votes)), np.where(voters >= 0, support, 0).argmax(axis=1)]
    return macro_f1(labels[scored], predicted)


def macro_f1(truth: Array, predicted: Array) -> float:
    """Average the F1 of the labels that enough cells have."""
    n_labels = max(truth.max(initial=0), predicted.max(initial=0)) + 1
    hits, n_true, n_predicted = (
        np.bincount(each, minlength=n_labels)
        for each in (truth[truth == predicted], truth, predicted)
    )
    counted = n_true >= FEWEST_FOR_F1
    return (
        float(np.mean(2 * hits[counted] / (n_true + n_predicted)[counted]))
        if counted.any()
        else np.nan
    )


def neighbors_kept(points: Array, original: Array, batches: Array) -> float:
    """Return the share of a cell's nearest cells of its own batch in `original` that still are."""
    kept, total = 0.0, 0
    for rows in members_of(batches, batches.max() + 1):
        if len(rows) >= N_VOTERS:
            # In a small batch the neighbourhoods shrink, so that chance keeps few.
            n = int(np.clip(len(rows) // 25, 1, N_NEIGHBORS))
            before, after = (nearest_neighbors(each[rows], n) for each in (original, points))
            kept += (before[:, :, None] == after[:, None, :]).sum() / n
            total += len(rows)
    return float(kept / total) if total else np.nan


def with_labels(
    points: Array, batches: Array, labels: Array, conditions: Array
) -> dict[str, float]:
    """Score an embedding of cells that all have a label. They need only mix within `conditions`."""
    neighbors = nearest_neighbors(points, N_NEIGHBORS)
    voters = nearest_neighbors(points, N_VOTERS, apart=batches)
    return {
        "mixing": mixing(neighbors, batches, cross(labels, conditions)),
        "purity": purity(neighbors, labels),
        "transfer": transfer(voters, labels, has_label_elsewhere(batches, labels)),
    }


def without_labels(
    points: Array, original: Array, batches: Array, conditions: Array
) -> dict[str, float]:
    """Score an embedding as if all cells were of one type, and against the `original` one."""
    return {
        "mixing": mixing(nearest_neighbors(points, N_NEIGHBORS), batches, conditions),
        "neighbors_kept": neighbors_kept(points, original, batches),
    }
