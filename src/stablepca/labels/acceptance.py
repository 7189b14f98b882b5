"""Which labels to accept, why the others were not, and the majority of each cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..neighbors.clusters import members_of

UNKNOWN, UNKNOWN_COLOR = "Unknown", "#b3b3b3"
REASONS = ("accepted", "between types", "unlike the reference", "batch does not fit")
ACCEPTED, BETWEEN, UNLIKE, IN_MISFIT = range(len(REASONS))


@dataclass(frozen=True)
class _Settings:
    usual_quantile: float = 0.6
    """Some of a batch's effect survives alignment, so a population is judged against the cells
    at this quantile of its batch. They are of known types unless most of the batch is new."""
    lowest_usual: float = 0.5
    """A batch that is less familiar than this throughout is excused no further."""
    power: float = 2.0
    """A population at 0.7 of the usual familiarity halves its cells' confidence."""


_SETTINGS = _Settings()


def relative_familiarity(familiarity: Array, batches: Array, is_misfit: Array) -> Array:
    """Judge each cell's population against the rest of its batch, unless that does not fit."""
    relative = np.empty_like(familiarity)
    for rows in filter(len, members_of(batches, batches.max() + 1)):
        usual = max(
            np.quantile(familiarity[rows], _SETTINGS.usual_quantile), _SETTINGS.lowest_usual
        )
        relative[rows] = np.minimum(familiarity[rows] / (1 if is_misfit[rows[0]] else usual), 1)
    return relative**_SETTINGS.power


def reasons(probability: Array, likeness: Array, is_misfit: Array, min_confidence: float) -> Array:
    """Return each cell's index into `REASONS`. The lower of its two factors is blamed."""
    blamed = np.where(probability < likeness, BETWEEN, np.where(is_misfit, IN_MISFIT, UNLIKE))
    return np.where(probability * likeness >= min_confidence, ACCEPTED, blamed).astype(np.int8)


def majority(votes: Array, clusters: Array) -> Array:
    """Give each cell the commonest vote of its cluster, or −1 if its cluster is −1."""
    groups = members_of(clusters + 1, clusters.max() + 2)[1:]
    winners = [np.bincount(votes[rows], minlength=1).argmax() for rows in groups]
    return np.array([*winners, -1])[clusters]
