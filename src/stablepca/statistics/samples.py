"""The design of a study: which cells are one replicate, and what is compared with what."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import (
    Batches,
    column,
    column_names,
    cross,
    cross_table,
    label_text,
    n_alike,
    refuse_too_many,
)
from .._cells.design import is_measurement, read_conditions, read_covariate, varies_within
from .._checks import UnknownKeyError, listing, unknown_choice
from .._store.writing import check_has_cells
from .._types import Array
from .contrast import FEWEST_PER_SAMPLE, Contrast

_CONTROL = re.compile(
    r"(healthy[ _-]?)?(controls?|ctrl|ctl)|healthy|hc|normal|un(treated|stim(ulated)?|infected)|"
    r"wt|wild[ _-]?type|vehicle|dmso|mock|sham|placebo|baseline|before|pre|false",
    re.IGNORECASE,
)
_DONOR = re.compile(
    r"(donor|patient|subject|individual|participant|mouse|animal)[ _.-]?(id|name|no|number)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Samples:
    """The replicates: a donor's cells of one condition. All but `of_cell` has a row for each."""

    of_cell: Array
    donors: Array
    conditions: Array
    covariates: Mapping[str, Array]
    """Each one's `_predictors`."""
    parts: Mapping[str, Array]
    """The same of the columns that were crossed to name the samples."""
    donor_key: str | None
    """The column that was found to hold the donors."""

    @classmethod
    def of(
        cls,
        origins: Array,
        conditions: Array,
        covariates: Mapping[str, Array],
        parts: Mapping[str, Array],
        arms: Array | None = None,
    ) -> Samples:
        """Take codes or measurements of each cell. `arms` cut a measured condition in two."""
        named = {**parts, **covariates}
        key = _donor_key(origins, conditions if arms is None else arms, named)
        donors = origins if key is None else named[key]
        of_cell = cross(donors, conditions)
        examples = np.unique(of_cell, return_index=True)[1]

        def adjusting(columns: Mapping[str, Array]) -> dict[str, Array]:
            """Leave out the donors and their lanes, which would explain everything."""
            return {
                name: _predictors(each, of_cell)
                for name, each in columns.items()
                if is_measurement(each) or varies_within(donors, each)
            }

        whole = {name: each for name, each in parts.items() if not varies_within(each, of_cell)}
        known = donors[examples], conditions[examples], adjusting(covariates), adjusting(whole)
        return cls(of_cell, *known, key)

    def contrast(self, rows: Array, condition: Array, is_treated: Array) -> Contrast:
        """Compare some samples. A part may well be the condition, so it counts only if it can."""
        covariates = {name: each[rows] for name, each in self.covariates.items()}
        contrast = Contrast(rows, condition, is_treated, self.donors[rows], covariates)
        for name, each in self.parts.items():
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


def _pairs(groups: Array, origins: Array, arms: Array) -> bool:
    """Tell whether no group has two samples of one condition."""
    return not varies_within(origins, cross(groups, arms))


def _donor_key(origins: Array, arms: Array, columns: Mapping[str, Array]) -> str | None:
    """Find the coarsest column whose groups are replicates, and no mere effect to subtract.

    Such a column pairs the samples, or has several groups of its own in each condition. Where
    donors have several lanes in each condition, only its name can tell it from a run.
    """
    sizes = {}
    for name, groups in columns.items():
        if is_measurement(groups) or varies_within(groups, origins):
            continue
        n_groups = len(np.unique(groups))
        is_nested = not varies_within(arms, groups) and n_groups >= 2 * len(np.unique(arms))
        if is_nested or _pairs(groups, origins, arms) or _DONOR.fullmatch(name):
            sizes[name] = cross(groups, arms).max(), n_groups, name
    return min(sizes.values())[-1] if sizes else None


@dataclass(frozen=True)
class Study:
    """The samples as the user named them, and the comparisons to make."""

    samples: Samples
    contrasts: list[Contrast]
    donor_key: str
    donor_names: Array
    """For each sample."""
    measurements: Sequence[str]
    """The covariates that get a slope."""
    span: float | None
    """Of a measured condition: how far its upper half lies above its lower half."""

    @classmethod
    def read(
        cls,
        adata: AnnData,
        sample_key: str | Sequence[str],
        condition_key: str | Sequence[str],
        covariate_keys: str | Sequence[str] | None,
        control: object,
    ) -> Study:
        """Read the columns."""

        def read(argument: str, key: str | Sequence[str] | None, what: str) -> dict[str, pd.Series]:
            names = [] if key is None else column_names(argument, key)
            return {name: column(adata.obs, name, what) for name in names}

        check_has_cells(adata)
        by_sample = read("sample_key", sample_key, "sample key")
        by_condition = read("condition_key", condition_key, "condition key")
        named = read("covariate_keys", covariate_keys, "covariate")
        if not (by_sample and by_condition):
            raise ValueError("`sample_key` and `condition_key` must each name an `obs` column.")
        origins = Batches.checked(by_sample, "samples")
        measured = _measurement(by_condition, origins.codes) if control is None else None
        if measured is None:
            conditions = read_conditions(by_condition)
            codes = arms = conditions.codes
        else:
            codes, arms = np.unique(measured, return_inverse=True)[1], _is_upper(measured, origins)
        n_samples = cross(origins.codes, codes).max() + 1
        refuse_too_many(by_sample | by_condition, n_samples, "samples")

        covariates = {x: _covariate(x, named[x], origins.codes, arms, n_samples) for x in named}
        parts = {name: Batches.crossing([each]).codes for name, each in by_sample.items()}
        samples = Samples.of(
            origins.codes, codes, covariates, parts if len(parts) > 1 else {}, arms
        )
        examples, span = np.unique(samples.of_cell, return_index=True)[1], None
        if measured is None:
            labels = conditions.labels.tolist()
            base = _control(labels, control, by_condition)
            others = (each for each in range(len(labels)) if each != base)
            contrasts = [
                replace(samples.between(base, each), names=(labels[base], labels[each]))
                for each in others
            ]
        else:
            values, is_upper, (name,) = measured[examples], arms[examples], by_condition
            span = values[is_upper].mean() - (low := values[~is_upper].mean())
            slope = samples.contrast(np.arange(len(values)), (values - low) / span, is_upper)
            contrasts = [replace(slope, names=(f"lower {name}", f"higher {name}"))]

        key = samples.donor_key
        donors = origins if key is None else Batches.crossing([(by_sample | named)[key]])
        slopes = [name for name, each in covariates.items() if is_measurement(each)]
        names = donors.labels[donors.codes[examples]]
        return cls(samples, contrasts, key or " × ".join(by_sample), names, slopes, span)


def _measurement(columns: Mapping[str, pd.Series], origins: Array) -> Array | None:
    """Return the condition's values if they are numbers, and more than two."""
    (name, values), *others = columns.items()
    values = values.infer_objects()
    if others or values.dtype.kind not in "fiu" or values.nunique() <= 2:
        return None
    numbers = values.to_numpy(float, na_value=np.nan)
    if not np.isfinite(numbers).all():
        raise ValueError(f"Some cells have no finite number in {name!r}. Leave their samples out.")
    if np.median(n_alike(origins, pd.factorize(numbers)[0])) < FEWEST_PER_SAMPLE:
        raise ValueError(
            f"{name!r} is a continuous measurement that differs between the cells of one sample. "
            "A condition describes whole samples, as an age or a dose does."
        )
    return numbers


def _is_upper(measured: Array, origins: Batches) -> Array:
    """Cut a measurement where the two halves have most nearly the same number of samples."""
    values, codes = np.unique(measured, return_inverse=True)
    examples = np.unique(cross(origins.codes, codes), return_index=True)[1]
    below = np.bincount(codes[examples]).cumsum()
    return measured > values[np.abs(2 * below[:-1] - below[-1]).argmin()]


def _covariate(name: str, values: pd.Series, origins: Array, arms: Array, n_samples: int) -> Array:
    """Read a covariate, of which whole numbers that name the donors are groups."""
    # As groups, numbers that most samples have to themselves would leave nothing to compare.
    read = read_covariate(name, values, n_samples // 2)
    if not is_measurement(read) or (read % 1).any():
        return read
    groups = pd.factorize(read)[0]
    are_pairs = _pairs(groups, origins, arms) and 3 * (groups.max() + 1) <= 2 * n_samples
    return groups if are_pairs or _DONOR.fullmatch(name) else read


def _control(labels: list[str], control: object, columns: Mapping[str, pd.Series]) -> int:
    """Find the control: the one named, or so called, or the first in a meaningful order."""
    if len(labels) < 2:
        raise ValueError(
            f"All cells have the condition {listing(labels)}, so there is nothing to compare. "
            "Name a column with at least two in `condition_key`."
        )
    numbers = pd.to_numeric(labels, errors="coerce")
    if control is not None:
        if (text := label_text(control)) in labels:
            return labels.index(text)
        if (is_same := numbers == pd.to_numeric(text, errors="coerce")).sum() != 1:  # 0 is 0.0
            raise UnknownKeyError(unknown_choice("control", text, labels))
        return int(is_same.argmax())
    if len(called := list(filter(_CONTROL.fullmatch, labels))) == 1:
        return labels.index(called[0])
    if all(getattr(each.dtype, "ordered", False) for each in columns.values()):
        return 0
    if len(labels) == 2 and np.isfinite(numbers).all():
        return int(numbers.argmin())
    raise ValueError(
        f"Which of {listing(labels)} is the control? It sets the sign of every change, so name it "
        "with `control`."
    )
