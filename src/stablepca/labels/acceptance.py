"""Which labels to accept, why the others were not, and the majority of each cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._types import Array
from ..mapping.verdicts import MISFIT
from ..neighbors.clusters import members_of

UNKNOWN, UNKNOWN_COLOR = "Unknown", "#8c8c8c"
REASONS = ("accepted", "between types", "unlike the reference", "batch does not fit")
ACCEPTED, BETWEEN, UNLIKE, IN_MISFIT = range(len(REASONS))


@dataclass(frozen=True)
class _Settings:
    usual_quantile: float = 0.6
    """Some of a batch's effect survives alignment, so a population is judged against the cells
    at this quantile of its batch. They are of known types unless most of the batch is new."""
    lowest_usual: float = 0.5
    """A batch that is less familiar than this throughout is excused no further."""
    power: float = 1.8
    """A population at two thirds of the usual familiarity halves its cells' confidence."""
    at_home: float = 0.8
    """Most cells of a type that the reference has reach this without any alignment."""


_SETTINGS = _Settings()


def relative_familiarity(familiarity: Array, batches: Array, table: pd.DataFrame) -> Array:
    """Judge each cell's population against the rest of its batch, a row of the verdicts' table.

    In a batch that does not fit, no cell gets more than the batch's score, unless its population
    lies among reference cells without having been moved.
    """
    relative = np.empty_like(familiarity)
    groups = members_of(batches % len(table), len(table))
    for rows, (_, batch) in zip(groups, table.iterrows(), strict=True):
        if len(own := familiarity[rows]):
            usual = np.quantile(own, _SETTINGS.usual_quantile)
            relative[rows] = (
                np.minimum(own / max(usual, _SETTINGS.lowest_usual), 1) ** _SETTINGS.power
            )
            if batch["verdict"] == MISFIT:
                doubted = rows[(own < _SETTINGS.at_home) | (batch["moved"] > 0)]
                relative[doubted] = np.minimum(relative[doubted], batch["fit"])
    return relative


def reasons(probability: Array, likeness: Array, is_misfit: Array, min_confidence: float) -> Array:
    """Return each cell's index into `REASONS`. Its batch, or else its lower factor, is blamed."""
    blamed = np.where(is_misfit, IN_MISFIT, np.where(probability < likeness, BETWEEN, UNLIKE))
    return np.where(probability * likeness >= min_confidence, ACCEPTED, blamed).astype(np.int8)


def majority(votes: Array, clusters: Array) -> Array:
    """Give each cell the commonest vote of its cluster, or −1 if its cluster is −1."""
    groups = members_of(clusters + 1, clusters.max() + 2)[1:]
    winners = [np.bincount(votes[rows], minlength=1).argmax() for rows in groups]
    return np.array([*winners, -1])[clusters]
