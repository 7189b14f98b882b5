"""What is compared with what, as the user's columns say."""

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
    label_text,
    n_alike,
    refuse_too_many,
)
from .._cells.design import is_measurement, read_conditions
from .._checks import UnknownKeyError, listing, unknown_choice
from .._store.writing import check_has_cells
from .._types import Array
from .contrast import FEWEST_PER_SAMPLE, Contrast
from .samples import DONOR, Samples, covariate_of_samples

_CONTROL = re.compile(
    r"(healthy[ _-]?)?(controls?|ctrl|ctl)|healthy|hc|normal|un(treated|stim(ulated)?|infected)|"
    r"wt|wild[ _-]?type|vehicle|dmso|mock|sham|placebo|baseline|before|pre|false",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Plan:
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
    ) -> Plan:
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

        covariates = {x: covariate_of_samples(x, named[x], origins.codes, values) for x in named}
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


def presumed_samples(
    adata: AnnData, batch_columns: Sequence[str], condition_columns: Sequence[str]
) -> list[str]:
    """Choose a `sample_key` where none is named: a column of donors, or else the batches.

    A donor's several batches would be pseudoreplicates.
    """
    for name in filter(DONOR.fullmatch, map(str, adata.obs.columns)):
        if name not in batch_columns and column(adata.obs, name, "column").nunique() > 1:
            return [name]
    # Without the condition among them, the batch columns tell which samples are paired.
    return [name for name in batch_columns if name not in condition_columns] or list(batch_columns)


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
