"""The replicates of a study: which cells are one sample, and which samples one donor."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._cells.columns import (
    cross,
    cross_table,
)
from .._cells.design import is_measurement, read_covariate, varies_within
from .._cells.neighbors import group_means
from .._types import Array
from .contrast import FEWEST_PER_SAMPLE, ROUNDING, Contrast

DONOR = re.compile(
    r"(donor|patient|subject|ind(iv(idual)?)?|participant|mouse|animal)"
    r"[ _.-]?(id|name|no|num(ber)?)?",
    re.IGNORECASE,
)
# Ages are whole numbers, and are often matched between the conditions, so they look like donors.
_AGE = re.compile(r"(?<![a-z])age(?![a-z])", re.IGNORECASE)
# Of the samples. Numbers that pair fewer may do so by chance.
_LEAST_PAIRED = 0.8


@dataclass(frozen=True)
class Samples:
    """The replicates: a donor's cells of one condition. All but `of_cell` has a row for each."""

    of_cell: Array
    donors: Array
    conditions: Array
    covariates: Mapping[str, Array]
    """Each one's `_predictors`."""
    optional: Mapping[str, Array]
    """The same of columns that may well be the condition, and count only where they can."""
    donor_key: str | None
    """The column that was found to hold the donors."""

    @classmethod
    def of(
        cls,
        origins: Array,
        conditions: Array,
        covariates: Mapping[str, Array],
        parts: Mapping[str, Array],
    ) -> Samples:
        """Take codes or measurements of each cell. `parts` were crossed to give the `origins`."""
        # Parts such as a run and a hashtag name a sample only together, so neither is a donor.
        is_crossing = all(varies_within(origins, each) for each in parts.values())
        named = {x: parts[x] for x in parts if not is_crossing or DONOR.fullmatch(x)}
        named |= covariates
        key = _donor_key(origins, _arms(conditions, origins), named)
        donors = origins if key is None else named[key]
        # More than two doses of one donor would pass for replicates of that donor's own trend.
        of_cell = cross(donors, _arms(conditions, origins, donors))
        examples = np.unique(of_cell, return_index=True)[1]

        def adjusting(columns: Mapping[str, Array]) -> dict[str, Array]:
            """Leave out the donors and their lanes, which would explain everything."""
            return {
                name: _predictors(each, of_cell)
                for name, each in columns.items()
                if key is None or is_measurement(each) or varies_within(donors, each)
            }

        own = conditions[examples]
        if is_measurement(conditions):
            own = np.bincount(of_cell, conditions) / np.bincount(of_cell)
        whole = {name: each for name, each in parts.items() if not varies_within(each, of_cell)}
        return cls(of_cell, donors[examples], own, adjusting(covariates), adjusting(whole), key)

    def lenient(self) -> Samples:
        """Make all covariates optional."""
        return replace(self, covariates={}, optional={**self.optional, **self.covariates})

    def contrast(self, rows: Array, condition: Array, is_treated: Array) -> Contrast:
        """Compare some samples, with the optional columns that leave most of them to test."""
        covariates = {name: each[rows] for name, each in self.covariates.items()}
        contrast = Contrast(rows, condition, is_treated, self.donors[rows], covariates)
        for name, each in self.optional.items():
            wider = replace(contrast, covariates={**contrast.covariates, name: each[rows]})
            left = wider.usable(np.full(len(rows), FEWEST_PER_SAMPLE))
            if left.is_testable and 2 * len(left.rows) > len(rows):
                contrast = wider
        return contrast

    def between(self, control: int, other: int) -> Contrast:
        """Compare two conditions."""
        rows = np.flatnonzero(np.isin(self.conditions, [control, other]))
        is_treated = self.conditions[rows] == other
        return self.contrast(rows, 1.0 * is_treated, is_treated)


def _predictors(values: Array, samples: Array) -> Array:
    """Average a covariate over each sample's cells: a measurement, or the share of each group."""
    sizes = np.bincount(samples)[:, None]
    if not is_measurement(values):
        return cross_table(samples, values) / sizes
    return np.bincount(samples, (values - values.mean()) / (values.std() or 1))[:, None] / sizes


def _arms(conditions: Array, origins: Array, within: Array | None = None) -> Array:
    """Cut a measured condition at the mean of the samples, or at that `within` each donor."""
    if not is_measurement(conditions):
        return conditions
    groups = np.zeros(len(origins), int) if within is None else within
    examples = np.unique(cross(groups, origins, pd.factorize(conditions)[0]), return_index=True)[1]
    means = group_means(conditions[examples, None], groups[examples], groups.max() + 1)[:, 0]
    return 1 * (conditions > means[groups] + ROUNDING * np.ptp(conditions))


def _share_paired(groups: Array, origins: Array, arms: Array) -> float:
    """Return the share of the samples that some groups pair, or 0 if they do anything else."""
    if varies_within(origins, cross(groups, arms)) or varies_within(arms, origins):
        return 0.0
    sizes = np.bincount(groups[np.unique(origins, return_index=True)[1]])
    return float(sizes[sizes > 1].sum() / sizes.sum())


def _are_nested(groups: Array, origins: Array, arms: Array) -> bool:
    """Tell whether most conditions have several groups to themselves, of several samples each."""
    examples = np.unique(groups, return_index=True)[1]
    has_several = np.mean(np.bincount(cross(arms)[examples]) > 1) > 0.5
    are_shared = 4 * len(examples) <= 3 * len(np.unique(origins))
    return bool(has_several and are_shared and not varies_within(arms, groups))


def _donor_key(origins: Array, arms: Array, columns: Mapping[str, Array]) -> str | None:
    """Find the coarsest column whose groups are replicates, and no mere effect to subtract.

    Where donors have several lanes in each condition, only the column's name tells it from a run.
    """
    sizes = {}
    for name, groups in columns.items():
        if is_measurement(groups) or _AGE.search(name):
            continue
        holds_samples = not varies_within(groups, origins)
        is_shown = _are_nested(groups, origins, arms) or _share_paired(groups, origins, arms) > 0
        if DONOR.fullmatch(name) or (holds_samples and is_shown):
            sizes[name] = cross(groups, arms).max(), len(np.unique(groups)), name
    return min(sizes.values())[-1] if sizes else None


def covariate_of_samples(name: str, values: pd.Series, origins: Array, conditions: Array) -> Array:
    """Read a covariate, of which whole numbers that name the donors are groups."""
    if _AGE.search(name) and (ages := pd.to_numeric(values.astype(object), "coerce")).notna().all():
        return read_covariate(name, ages, 0)
    arms = _arms(conditions, origins)
    # As groups, numbers that most samples have to themselves would leave nothing to compare.
    read = read_covariate(name, values, (cross(origins, arms).max() + 1) // 2)
    if not is_measurement(read) or (read % 1).any():
        return read
    groups = pd.factorize(read)[0]
    is_shown = (
        _are_nested(groups, origins, arms) or _share_paired(groups, origins, arms) >= _LEAST_PAIRED
    )
    is_donor = DONOR.fullmatch(name) or (is_shown and not varies_within(groups, origins))
    return groups if is_donor else read
