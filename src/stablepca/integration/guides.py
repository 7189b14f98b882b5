"""What the user's rough cell types say about which cells are alike."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._types import Array
from .constants import CONSTANTS
from .own_clusters import OwnClusters

# So many cells of a type, in each of two batches, link them. Fewer may be slips that agree.
_LINKING_CELLS = 5


@dataclass(frozen=True)
class Guide:
    """The labels that can be believed. Without a guide there are none, and all cells are open."""

    labels: Array
    """A code for each cell, or −1."""
    is_open: Array
    """The cells of clusters that have few labels. Matching has to judge them."""

    @classmethod
    def checked(cls, labels: Array | None, cuts: list[OwnClusters]) -> Guide:
        """Drop each label that the similar cells of its own batch contradict."""
        n_cells = len(cuts[0].of_cell)
        if labels is None:
            return cls(np.full(n_cells, -1), np.ones(n_cells, bool))
        known, agreement, coverage = labels >= 0, np.zeros(n_cells), np.zeros(n_cells)
        for cut in cuts:
            labelled = np.bincount(cut.of_cell, known)[cut.of_cell]
            agreement += np.where(labelled > 1, _n_alike(cut.of_cell, labels) - 1, 1) / np.maximum(
                labelled - 1, 1
            )
            coverage += labelled / cut.sizes.ravel()[cut.of_cell]
        agrees = agreement / len(cuts) >= CONSTANTS.least_agreement
        is_open = ~known & (coverage / len(cuts) < CONSTANTS.least_agreement)
        return cls(np.where(known & agrees, labels, -1), is_open)

    def links(self, batches: Array) -> Array:
        """Tell, batches × batches, which have a label in common."""
        cells = (self.labels >= 0) & (_n_alike(batches, self.labels) >= _LINKING_CELLS)
        has = _table(batches[cells], self.labels[cells], batches.max() + 1)
        return (has @ has.T).toarray() > 0

    def split(self, clusters: Array) -> Array:
        """Split clusters by label. Cells without one go with their cluster's commonest."""
        if not (known := self.labels >= 0).any():
            return clusters
        commonest = _table(clusters[known], self.labels[known], clusters.max() + 1).argmax(axis=1)
        return clusters * (self.labels.max() + 1) + np.where(
            known, self.labels, commonest[clusters]
        )


def _n_alike(groups: Array, labels: Array) -> Array:
    """Count, for each cell, the cells with its group and label."""
    pairs = np.unique(groups * (labels.max() + 2) + labels + 1, return_inverse=True)[1]
    return np.bincount(pairs)[pairs]


def _table(rows: Array, labels: Array, n_rows: int) -> sparse.csr_array:
    shape = (n_rows, labels.max(initial=0) + 1)
    return sparse.csr_array((np.ones(len(rows)), (rows, labels)), shape)
