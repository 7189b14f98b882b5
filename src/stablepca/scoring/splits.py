"""Finding the cell types that an embedding leaves in parts, each from other samples."""

from __future__ import annotations

import numpy as np

from .._cells.columns import cross_table, n_alike
from .._cells.neighbors import members_of
from .._types import Array

# Fewer cells of a type in a batch may lie together by chance.
_FEWEST_APART = 15
# A sample lacks a cluster if it has under this share of the cells that are due to it…
_LACKING = 0.1
# …and at least so many are due, which chance leaves empty one time in twenty.
_FEWEST_DUE = 3
# A cluster is confined if the samples that lack it have this share of all cells.
_LACKING_CELLS = 0.2


def least_joined(neighbors: Array, batches: Array, labels: Array) -> Array:
    """Tell for each label how well its worst group of batches mixes with the others, or NaN.

    This is the spectral gap of the links between the batches: 1 if they mix at random, and 0 if any
    group lies apart. A mean over cells would hide that, since the batches on each side still mix.
    """
    counted = np.where(n_alike(labels, batches) >= _FEWEST_APART, labels, -1)
    gaps = np.full(labels.max() + 1, np.nan)
    for label, rows in enumerate(members_of(counted + 1, len(gaps) + 1)[1:]):
        names, own = np.unique(batches[rows], return_inverse=True)
        if len(names) < 2:
            continue
        near = neighbors[rows]
        cells, places = np.nonzero((near >= 0) & (counted[near] == label))
        links = np.zeros((len(names), len(names)))
        np.add.at(links, (own[cells], np.searchsorted(names, batches[near[cells, places]])), 1)
        links += links.T
        roots = np.sqrt(np.maximum(links.sum(axis=1), 1))
        gaps[label] = max(1 - np.linalg.eigvalsh(links / np.outer(roots, roots))[-2], 0)
    return gaps


def confined_clusters(clusters: Array, groups: Array) -> dict[int, Array]:
    """Give each cluster that only some of the groups have those groups, the chief one first.

    A cell of cluster or group −1 does not count.
    """
    table = cross_table(clusters + 1, groups + 1)[1:, 1:]
    shares = table.sum(axis=0) / max(table.sum(), 1)
    due = np.outer(table.sum(axis=1), shares)
    has = table >= _LACKING * due
    is_confined = (~has & (due >= _FEWEST_DUE)) @ shares >= _LACKING_CELLS
    # What most samples have is a cell type that some lack. Any other part of it is confined itself.
    is_confined &= 2 * has.sum(axis=1) <= table.shape[1]
    orders = np.argsort(-table, axis=1, kind="stable")
    return {
        int(each): orders[each, has[each, orders[each]]] for each in np.flatnonzero(is_confined)
    }
