"""Which conditions differ by more than the samples of one condition do.

Whatever separates two groups of samples is spared if they are named as conditions. With an idle
condition that would be the samples' own differences, and the groups would come apart.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import false_discovery_control

from .._cells.columns import cross_table
from .._cells.neighbors import group_sums
from .._cells.sampling import ranks_within
from .._types import Array
from ..statistics.replicates import (
    FEWEST_PER_SAMPLE,
    SIGNIFICANCE,
    Change,
    Contrast,
    Population,
    predictors,
)
from .counterparts import FEWEST_CELLS

# Of each batch's cells. A larger population would dilute the response of a rare type.
_POPULATION_SHARE = 0.025


@dataclass(frozen=True)
class Conditions:
    """What was found of each condition."""

    groups: Array
    """Conditions with the same number do not differ, and are mixed."""
    has_one_sample: Array
    """Whether a condition is one batch, so that nothing can tell the two apart."""

    @classmethod
    def tested(
        cls,
        populations: list[Population],
        batches: Array,
        clusters: Array,
        conditions: Array,
        n_conditions: int,
        covariates: Mapping[str, Array],
    ) -> Conditions:
        """Test each pair of conditions with the batches as the samples."""
        table = np.zeros((batches.max() + 1, n_conditions))
        np.add.at(table, (batches, conditions), 1)
        has = table >= np.minimum(table.max(axis=1, keepdims=True), FEWEST_CELLS)
        # Within a batch, a difference is surely biology.
        is_alone = ~has[has.sum(axis=1) > 1].any(axis=0)
        testable = np.flatnonzero(is_alone & (has.sum(axis=0) > 1))
        is_same = np.eye(n_conditions, dtype=bool)
        if pairs := list(combinations(testable, 2)):
            filled = cross_table(batches, clusters)
            columns = {name: predictors(each, batches) for name, each in covariates.items()}
            for pair in pairs:
                rows = np.flatnonzero(has[:, pair].any(axis=1))
                contrast = _adjusted(Contrast(rows, has[rows, pair[1]]), columns)
                differ = _differ(populations, filled, contrast, SIGNIFICANCE / len(pairs))
                is_same[pair] = is_same[pair[::-1]] = not differ
        # In a time course each step may be small, and mixing neighbours would erase the whole.
        # So conditions are mixed only where none of them differs from any other.
        chains = connected_components(is_same)[1]
        is_broken = np.isin(chains, chains[((chains[:, None] == chains) & ~is_same).any(axis=1)])
        groups = np.where(is_broken, n_conditions + np.arange(n_conditions), chains)
        has_one_sample = is_alone & (has.sum(axis=0) == 1) & (n_conditions > 1)
        return cls(np.unique(groups, return_inverse=True)[1], has_one_sample)


def populations_around(
    centers: Array, seen: Array, points: Array, batches: Array
) -> list[Population]:
    """Sum up the `points` of each batch's cells that lie, as they are `seen`, nearest each centre.

    Clusters would not do: a type that responds strongly splits into one for each condition.
    """
    sizes = np.bincount(batches)
    quota = sizes * max(_POPULATION_SHARE, 2 * FEWEST_PER_SAMPLE / np.median(sizes))
    populations = []
    for likeness in centers @ seen.T:
        order = np.argsort(-likeness, kind="stable")
        chosen = order[ranks_within(batches[order]) < quota[batches[order]]]
        own, values = batches[chosen], points[chosen].astype(float)
        sums = (group_sums(each, own, len(sizes)) for each in (values, values**2))
        populations.append(Population.of(np.bincount(own), *sums))
    return populations


def _adjusted(contrast: Contrast, covariates: Mapping[str, Array]) -> Contrast:
    """Add the covariates that leave most samples to test. One may well be the condition itself."""
    for name, each in covariates.items():
        wider = replace(contrast, covariates={**contrast.covariates, name: each})
        wider = wider.among(np.ones(len(each), bool))
        if wider.is_testable and 2 * len(wider.rows) > len(contrast.rows):
            contrast = wider
    return contrast


def _differ(populations: list[Population], filled: Array, contrast: Contrast, level: float) -> bool:
    """Tell whether the conditions differ in any population, or in the clusters that they fill."""
    usable = (contrast.among(each.sizes >= FEWEST_PER_SAMPLE) for each in populations)
    p_values = [
        each.change(own).p_value()
        for each, own in zip(populations, usable, strict=True)
        if own.is_testable
    ]
    if not p_values:  # what cannot be tested is kept
        return True
    # Counting makes the root of any share equally noisy.
    sizes = filled.sum(axis=1)
    roots = Change(contrast, 2 * np.sqrt(filled / sizes[:, None]), sizes, np.ones(filled.shape[1]))
    either = [false_discovery_control(p_values).min(), roots.p_value()]
    return bool(false_discovery_control(either).min() < level)
