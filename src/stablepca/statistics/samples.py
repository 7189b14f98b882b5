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
from .._cells.neighbors import group_means
from .._checks import UnknownKeyError, listing, unknown_choice
from .._store.writing import check_has_cells
from .._types import Array
from .contrast import FEWEST_PER_SAMPLE, ROUNDING, Contrast

_CONTROL = re.compile(
    r"(healthy[ _-]?)?(controls?|ctrl|ctl)|healthy|hc|normal|un(treated|stim(ulated)?|infected)|"
    r"wt|wild[ _-]?type|vehicle|dmso|mock|sham|placebo|baseline|before|pre|false",
    re.IGNORECASE,
)
_DONOR = re.compile(
    r"(donor|patient|subject|ind(iv(idual)?)?|participant|mouse|animal|(cell[ _.-]?)?line)"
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
        named = {x: parts[x] for x in parts if not is_crossing or _DONOR.fullmatch(x)}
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
        if _DONOR.fullmatch(name) or (holds_samples and is_shown):
            sizes[name] = cross(groups, arms).max(), len(np.unique(groups)), name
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
        values = _measurement(by_condition, origins.codes) if control is None else None
        if values is None:
            values = (conditions := read_conditions(by_condition)).codes
        n_samples = cross(origins.codes, pd.factorize(values)[0]).max() + 1
        refuse_too_many(by_sample | by_condition, n_samples, "samples")

        arms = _arms(values, origins.codes)
        covariates = {x: _covariate(x, named[x], origins.codes, arms, n_samples) for x in named}
        parts = {name: Batches.crossing([each]).codes for name, each in by_sample.items()}
        samples = Samples.of(origins.codes, values, covariates, parts if len(parts) > 1 else {})
        if is_measurement(values):
            slope, span = _slope(samples, *by_condition)
            contrasts = [slope]
        else:
            labels, span = conditions.labels.tolist(), None
            base = _control(labels, control, by_condition)
            contrasts = [
                replace(samples.between(base, each), names=(labels[base], labels[each]))
                for each in range(len(labels))
                if each != base
            ]

        key = samples.donor_key
        donors = origins if key is None else Batches.crossing([(by_sample | named)[key]])
        slopes = [name for name, each in covariates.items() if is_measurement(each)]
        names = donors.labels[donors.codes[np.unique(samples.of_cell, return_index=True)[1]]]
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


def _slope(samples: Samples, name: str) -> tuple[Contrast, float]:
    """Scale a measured condition so that its halves lie at 0 and 1, and return that unit."""
    values = samples.conditions
    cuts = np.unique(rounded := (values / np.ptp(values)).round(9))[:-1]
    is_upper = rounded > min(cuts, key=lambda cut: abs(np.mean(rounded > cut) - 0.5))
    span = values[is_upper].mean() - (low := values[~is_upper].mean())
    contrast = samples.contrast(np.arange(len(values)), (values - low) / span, is_upper)
    return replace(contrast, names=(f"lower {name}", f"higher {name}")), span


def _covariate(name: str, values: pd.Series, origins: Array, arms: Array, n_samples: int) -> Array:
    """Read a covariate, of which whole numbers that name the donors are groups."""
    if _AGE.search(name) and (ages := pd.to_numeric(values.astype(object), "coerce")).notna().all():
        return read_covariate(name, ages, 0)
    # As groups, numbers that most samples have to themselves would leave nothing to compare.
    read = read_covariate(name, values, n_samples // 2)
    if not is_measurement(read) or (read % 1).any():
        return read
    groups = pd.factorize(read)[0]
    is_shown = (
        _are_nested(groups, origins, arms) or _share_paired(groups, origins, arms) >= _LEAST_PAIRED
    )
    is_donor = _DONOR.fullmatch(name) or (is_shown and not varies_within(groups, origins))
    return groups if is_donor else read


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
