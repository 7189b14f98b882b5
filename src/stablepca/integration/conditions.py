"""Which conditions differ by more than the samples of one condition do.

Whatever separates two groups of samples is spared if they are named as conditions. With an idle
condition that would be the samples' own differences, and the groups would come apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from .._cells.columns import cross_table
from .._cells.design import Design
from .._cells.neighbors import cluster_centers, group_means, group_sums, k_means, unit_length
from .._cells.sampling import ranks_within
from .._types import Array
from ..moments.blocks import Block, densely
from ..moments.pairs import Pairs
from ..moments.sources import open_source
from ..preprocessing.scale import may_be_logged
from ..statistics.changes import Scores, changed_genes
from ..statistics.contrast import Contrast
from ..statistics.moderated import SIGNIFICANCE, any_of
from ..statistics.pseudobulk import Pseudobulk
from ..statistics.samples import Samples
from .counterparts import FEWEST_CELLS
from .matches import N_CLUSTER_STEPS

# Larger populations would dilute a rare type's response. But there are fewer if a typical sample
# would have under so many cells in one.
_N_POPULATIONS, _CELLS_TO_TEST = 30, 15


@dataclass(frozen=True)
class Conditions:
    """What was found of each condition."""

    groups: Array
    """Conditions with the same number do not differ, and are mixed."""
    has_one_sample: Array
    """Whether a condition is one sample, so that nothing can tell the two apart."""

    @classmethod
    def tested(
        cls, cells: Block, points: Array, seen: Array, batches: Array, design: Design
    ) -> Conditions:
        """Test as `tl.compare_conditions` does, among cells that are alike as they are `seen`."""
        assert design.conditions is not None
        assert design.condition_names is not None
        n_conditions = len(design.condition_names)
        table = np.zeros((batches.max() + 1, n_conditions))
        np.add.at(table, (batches, design.conditions), 1)
        has = table >= np.minimum(table.max(axis=1, keepdims=True), FEWEST_CELLS)
        # Within a batch, a difference is surely biology.
        is_alone = ~has[has.sum(axis=1) > 1].any(axis=0)
        conditions = table.argmax(axis=1)[batches]
        samples = Samples.of(batches, conditions, design.covariates, design.batch_columns).lenient()
        n_samples = np.bincount(samples.conditions, minlength=n_conditions) * is_alone

        groups = np.arange(n_conditions)
        if len(testable := np.flatnonzero(n_samples > 1)) > 1:
            most = math.ceil(np.median(np.bincount(samples.of_cell)) / _CELLS_TO_TEST)
            clusters = k_means(seen, min(_N_POPULATIONS, most), 0, N_CLUSTER_STEPS)
            rows, populations = _populations(seen, samples.of_cell, clusters)
            test = _test(cells[rows], Pairs.of(samples.of_cell[rows], populations))
            # Any pair could have been picked, so each has its share of the level.
            level = SIGNIFICANCE / math.comb(len(testable), 2)

            def are_alike(first: int, second: int) -> bool:
                p_values = test(samples.between(testable[first], testable[second]))
                return bool(p_values) and any_of(p_values) >= level  # what has no test is kept

            distances = _distances(points, conditions, clusters)[np.ix_(testable, testable)]
            groups[testable] = n_conditions + _alike(distances, are_alike)
        has_one_sample = (n_samples == 1) & (n_conditions > 1)
        first_alike = np.equal.outer(groups, groups).argmax(axis=1)
        return cls(np.unique(first_alike, return_inverse=True)[1], has_one_sample)


def _populations(seen: Array, samples: Array, clusters: Array) -> tuple[Array, Array]:
    """Take the same share of each sample's cells around each cluster: their rows, and its number.

    The clusters themselves would not do: a type that responds strongly has one for each condition.
    """
    centers = unit_length(cluster_centers(seen, clusters))
    quota, members = np.bincount(samples) / len(centers), []
    for likeness in centers @ seen.T:
        order = np.argsort(-likeness, kind="stable")
        members.append(order[ranks_within(samples[order]) < quota[samples[order]]])
    return np.concatenate(members), np.repeat(range(len(members)), list(map(len, members)))


def _test(cells: Block, pairs: Pairs) -> Callable[[Contrast], list[float]]:
    """Return what gives a contrast's p-value in each population that can be tested."""
    if not may_be_logged(cells):  # scaled genes, or coordinates
        return Scores.of(np.asarray(densely(cells)), pairs).p_values
    bulk = Pseudobulk.of(open_source(cells, np.arange(cells.shape[1])), pairs)
    return lambda contrast: [each.p_value for each in changed_genes(bulk, contrast).values()]


def _distances(points: Array, conditions: Array, clusters: Array) -> Array:
    """Set conditions apart by their shares of the clusters, and by where they lie in each."""
    sizes = cross_table(conditions, clusters)
    centers = group_means(points, clusters, sizes.shape[1])
    places = np.ravel_multi_index((conditions, clusters), sizes.shape)
    offsets = group_sums(points - centers[clusters], places, sizes.size).reshape(len(sizes), -1)
    profiles = np.c_[offsets, sizes @ centers] / sizes.sum(axis=1, keepdims=True).clip(1)
    return squareform(pdist(profiles))


def _alike(distances: Array, are_alike: Callable[[int, int], bool]) -> Array:
    """Group conditions with few tests: along the shortest tree, and between a group's extremes."""
    tree = minimum_spanning_tree(distances + 1).tocoo()  # to SciPy, a zero is no link
    tree.data = np.array([are_alike(*each) for each in zip(tree.row, tree.col, strict=True)])
    tree.eliminate_zeros()
    groups = connected_components(tree)[1]
    # In a time course each step may be small, and mixing neighbours would erase the whole.
    for group in np.flatnonzero(np.bincount(groups) > 2):
        members = np.flatnonzero(groups == group)
        first, second = divmod(distances[np.ix_(members, members)].argmax(), len(members))
        if not are_alike(members[first], members[second]):
            groups[members] = len(groups) + members
    return groups
