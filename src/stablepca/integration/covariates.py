"""The columns beside the batch whose effect is removed, and the cell types that they follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._cells.columns import cross
from .._cells.design import Design, is_measurement, varies_within
from .._types import Array
from .counterparts import FEWEST_CELLS, Study, families_of
from .regression import Regression

# A measurement needs as many cells as a column with so many groups beyond the first.
_MEASUREMENT_EFFECTS = 4
# A group of fewer cells may fail to match by chance, so it is not asked to.
_FEWEST_TO_CHECK = 50


@dataclass(frozen=True)
class Covariates:
    """The crossed batch columns, if any, and then the covariates."""

    columns: dict[str, Array]
    inner: dict[str, Array]
    """Those that vary within samples."""
    families: dict[str, Array]
    """For each column, each cell's family. Those of different families are never compared."""
    joint_families: Array
    rough_effect: Array
    """Inner columns hide the batches' populations, so this is taken out before they are matched."""

    @classmethod
    def of(cls, points: Array, samples: Array, batches: Array, design: Design) -> Covariates:
        """Look at each column, among the cells `points` whose `samples` form pools, `batches`."""
        columns = {
            name: each if is_measurement(each) else pd.factorize(each)[0]
            for name, each in {**design.batch_columns, **design.covariates}.items()
        }
        inner = {name: each for name, each in columns.items() if varies_within(each, samples)}
        families = dict.fromkeys(columns, one := 0 * batches)
        for name, column in inner.items():
            # The batches would pass for a pattern that all of the column's values share.
            rest = points - Regression.within(one, points, [batches, column]).of(1)
            if is_measurement(column):
                families[name] = _sides_of_a_step(rest, column)
            else:
                families[name] = _families_of_groups(rest, column, design.guides)
        joint, rough = cross(one, *families.values()), np.zeros((1, points.shape[1]), np.float32)
        if inner:
            rough = Regression.within(joint, points, [*inner.values(), batches]).of(len(inner))
        return cls(columns, inner, families, joint, rough)

    @property
    def n_effects(self) -> int:
        """How many effects the inner columns have in each cluster."""
        return sum(
            _MEASUREMENT_EFFECTS if is_measurement(each) else each.max()
            for each in self.inner.values()
        )


def _families_of_groups(points: Array, column: Array, guides: Array | None) -> Array:
    """Match a column's groups as if they were batches, and give each cell its group's family.

    The largest family has the number 0, and takes the groups that are too small to tell.
    """
    families = np.zeros(len(column), int)
    if (cells := np.bincount(column)[column] >= _FEWEST_TO_CHECK).any():
        groups = pd.factorize(column[cells])[0]
        study = Study(points[cells], groups, None if guides is None else guides[cells])
        found = families_of(study.compared)[groups]
        families[cells] = np.where(found == np.bincount(found).argmax(), 0, found + 1)
    return families


def _sides_of_a_step(points: Array, measurement: Array) -> Array:
    """Cut a measurement in two if one step explains the cells better than a curve does.

    What changes cells does so by degrees. What only marks a type tells nothing more of a cell once
    it is known on which side that lies.
    """
    order, one = np.argsort(measurement, kind="stable"), np.zeros(len(points), int)
    centred, n_below = points[order] - points.mean(axis=0), np.arange(1, len(points))
    steps = np.square(centred.cumsum(axis=0)[:-1]).sum(axis=1) / (n_below * n_below[::-1])
    steps *= np.diff(measurement[order]) > 0
    curve = np.trace(Regression.within(one, points, [measurement]).scatter)
    # By chance a step explains as much as one cell's distance from the centre, or a few times that.
    chance = FEWEST_CELLS * centred.var(axis=0).sum() / len(points)
    if steps.max() <= max(curve, chance):
        return one
    return 1 * (measurement > measurement[order[steps.argmax()]])
