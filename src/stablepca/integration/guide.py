"""Rough cell types that say which cells are alike, as far as they can be believed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from .._cells.columns import cross, cross_table, have_in_common, n_alike
from .._types import Array

# A guide's label is taken for a slip if a smaller share of its own cluster has it.
_LEAST_AGREEMENT = 0.2
# So many cells of a type, in each of two batches, link them. Fewer may be slips that agree.
_LINKING_CELLS = 5


@dataclass(frozen=True)
class Guide:
    """The labels that can be believed."""

    labels: Array
    """A code for each cell, or −1."""
    is_open: Array
    """The cells of clusters that have few labels. Matching has to judge them."""

    @classmethod
    def absent(cls, n_cells: int) -> Guide:
        """Stand in for a guide that was not given."""
        return cls(np.full(n_cells, -1), np.ones(n_cells, bool))

    @classmethod
    def checked(
        cls, labels: Array, batches: Array, cuts: list[Array], matches: tuple[Array, Array]
    ) -> Guide:
        """Drop each label that is too coarse, or that the similar cells of its batch contradict.

        `cuts` give each cell's own cluster, and `matches` pair some clusters of the first cut.
        """
        # Ties go to the lower code, so the codes follow the sample's order and not the names.
        labels = np.where(labels >= 0, pd.factorize(labels)[0], -1)
        labels[np.isin(labels, _coarse(labels, batches, cuts[0], matches))] = -1
        known, (agreement, coverage) = labels >= 0, np.zeros((2, len(labels)))
        for cut in cuts:
            labelled = np.bincount(cut, known)[cut]
            alike = np.where(labelled > 1, n_alike(cut, labels) - 1, 1)
            agreement += alike / np.maximum(labelled - 1, 1)
            coverage += labelled / n_alike(cut)
        agrees = agreement / len(cuts) >= _LEAST_AGREEMENT
        is_open = ~known & (coverage / len(cuts) < _LEAST_AGREEMENT)
        return cls(np.where(known & agrees, labels, -1), is_open)

    def links(self, batches: Array) -> Array:
        """Tell, batches × batches, which have a label in common."""
        cells = (self.labels >= 0) & (n_alike(batches, self.labels) >= _LINKING_CELLS)
        return have_in_common(batches, self.labels + 1, cells)

    def split(self, clusters: Array) -> Array:
        """Split clusters by label. Cells without one go with their cluster's commonest."""
        if not (known := self.labels >= 0).any():
            return clusters
        commonest = cross_table(clusters, self.labels + 1)[:, 1:].argmax(axis=1)
        return cross(clusters, np.where(known, self.labels, commonest[clusters]))


def _coarse(labels: Array, batches: Array, clusters: Array, matches: tuple[Array, Array]) -> Array:
    """List the labels whose cells another batch has too, but under several other labels."""
    has = cross_table(batches, labels + 1, labels >= 0) >= _LINKING_CELLS
    commonest = sparse.csr_array((1 * (labels >= 0), (clusters, labels + 1))).argmax(axis=1)
    batch_of = np.zeros_like(commonest)
    batch_of[clusters] = batches
    (own, other), (first, second) = commonest[np.array(matches)], batch_of[np.array(matches)]
    differ = has[first, own] & has[second, other] & ~has[second, own] & ~has[first, other]
    first, second, own, _ = np.unique(np.c_[first, second, own, other][differ], axis=0).T
    return own[n_alike(first, second, own) > 1] - 1
