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
from .._cells.neighbors import group_means, group_sums
from .._types import Array
from ..moments.blocks import Block, densely
from ..moments.pairs import Pairs
from ..moments.sources import open_source
from ..preprocessing.scale import may_be_logged
from ..statistics.changes import Scores, changed_genes
from ..statistics.moderated import SIGNIFICANCE, any_of
from ..statistics.pseudobulk import Pseudobulk
from ..statistics.samples import Samples
from .counterparts import FEWEST_CELLS


@dataclass(frozen=True)
class Conditions:
    """What was found of each condition."""

    groups: Array
    """Conditions with the same number do not differ, and are mixed."""
    has_one_sample: Array
    """Whether a condition is one sample, so that nothing can tell the two apart."""

    @classmethod
    def tested(
        cls, cells: Block, points: Array, batches: Array, clusters: Array, design: Design
    ) -> Conditions | None:
        """Test the conditions as `tl.compare_conditions` does, with `clusters` as the types."""
        if design.conditions is None or design.condition_names is None:
            return None
        n_conditions = len(design.condition_names)
        table = np.zeros((batches.max() + 1, n_conditions))
        np.add.at(table, (batches, design.conditions), 1)
        has = table >= np.minimum(table.max(axis=1, keepdims=True), FEWEST_CELLS)
        # Within a batch, a difference is surely biology.
        is_alone = ~has[has.sum(axis=1) > 1].any(axis=0)
        conditions = table.argmax(axis=1)[batches]
        samples = Samples.of(batches, conditions, design.covariates, design.batch_columns)
        n_samples = np.bincount(samples.conditions, minlength=n_conditions) * is_alone

        groups = np.arange(n_conditions)
        if len(testable := np.flatnonzero(n_samples > 1)) > 1:
            p_value = _test(cells, samples, clusters)
            # Any pair could have been picked, so each has its share of the level.
            level = SIGNIFICANCE / math.comb(len(testable), 2)
            groups[testable] = n_conditions + _alike(
                _distances(points, conditions, clusters)[np.ix_(testable, testable)],
                lambda first, second: p_value(testable[first], testable[second]) >= level,
            )
        has_one_sample = (n_samples == 1) & (n_conditions > 1)
        first_alike = np.equal.outer(groups, groups).argmax(axis=1)
        return cls(np.unique(first_alike, return_inverse=True)[1], has_one_sample)


def _test(cells: Block, samples: Samples, clusters: Array) -> Callable[[int, int], float]:
    """Return the test of whether two conditions differ in any cluster, or in all cells.

    A type that responds strongly splits into a cluster for each condition, so only all cells
    together show it. The clusters' shares would too, but depth alone can split a cluster.
    """
    groupings = [Pairs.of(samples.of_cell, each) for each in (clusters, 0 * clusters)]
    bulks, scores = [], []
    if may_be_logged(cells):
        source = open_source(cells, np.arange(cells.shape[1]))
        bulks = [Pseudobulk.of(source, each) for each in groupings]
    else:  # scaled genes, or coordinates
        scores = [Scores.of(np.asarray(densely(cells)), each) for each in groupings]

    def p_value(first: int, second: int) -> float:
        contrast = samples.between(first, second)
        found = [x.p_value for each in bulks for x in changed_genes(each, contrast).values()]
        found += [x for each in scores for x in each.p_values(contrast)]
        return any_of(found) if found else 0.0  # what cannot be tested is kept

    return p_value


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
