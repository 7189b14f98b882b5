"""What is known of each cell beside its batch: its condition, its rough type, and covariates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .columns import FEW_TO_FIT, Batches, cell_types, cross

# A few numbers may be doses, time points or libraries. More are taken for a measurement.
_MOST_NUMERIC_GROUPS = 20


@dataclass(frozen=True)
class Design:
    """Columns with a row for each cell. Groups are codes from 0, and measurements are floats."""

    conditions: Array | None = None
    """Differences between these are biology."""
    condition_names: Array | None = None
    guides: Array | None = None
    """Rough cell types, with −1 for a cell that has none."""
    batch_columns: Mapping[str, Array] = field(default_factory=dict)
    """Those that were crossed to give the batches, if there are several."""
    covariates: Mapping[str, Array] = field(default_factory=dict)

    def __getitem__(self, rows: Array) -> Design:
        conditions, guides = (
            None if each is None else each[rows] for each in (self.conditions, self.guides)
        )
        return replace(
            self,
            conditions=conditions,
            guides=guides,
            batch_columns={name: each[rows] for name, each in self.batch_columns.items()},
            covariates={name: each[rows] for name, each in self.covariates.items()},
        )


def is_measurement(values: Array) -> bool:
    """Tell a column of a `Design` that holds measurements from one that holds groups."""
    return values.dtype.kind == "f"


def varies_within(values: Array, groups: Array) -> bool:
    """Tell whether any group has more than one value."""
    return bool(cross(groups, pd.factorize(values)[0]).max() > cross(groups).max())


def design_of(
    conditions: Mapping[str, Any], guides: Mapping[str, Any], covariates: Mapping[str, Any]
) -> Design:
    """Read named columns: `conditions` are crossed, and `guides` has one. Each may be empty."""
    types = next((cell_types(*each, FEW_TO_FIT).codes.astype(int) for each in guides.items()), None)
    read = {name: read_covariate(name, values) for name, values in covariates.items()}
    if not conditions:
        return Design(guides=types, covariates=read)
    crossed = read_conditions(conditions)
    for name, values in read.items():
        if np.ptp(values) and not varies_within(values, crossed.codes):
            raise ValueError(
                f"The covariate {name!r} is the same in all cells of each condition, so its effect "
                "cannot be removed while the conditions are kept. Name it as only one of the two."
            )
    return Design(crossed.codes, crossed.labels, types, covariates=read)


def read_conditions(columns: Mapping[str, Any]) -> Batches:
    """Cross named columns of conditions."""
    return Batches.checked(columns, "conditions", few_numbers=_MOST_NUMERIC_GROUPS)


def read_covariate(name: str, values: Any, most_groups: int = _MOST_NUMERIC_GROUPS) -> Array:
    """Take numbers for a measurement, unless they are a few whole ones."""
    values = pd.Series(values).infer_objects()
    if values.dtype.kind in "fiu":
        numbers = values.to_numpy(float, na_value=np.nan)
        if n_bad := np.count_nonzero(~np.isfinite(numbers)):
            raise ValueError(
                f"{n_bad:,} of {len(numbers):,} cells have a missing or infinite value in the "
                f"covariate {name!r}. Give them one, such as the median, or leave them out."
            )
        if (numbers % 1).any() or len(np.unique(numbers)) > min(most_groups, _MOST_NUMERIC_GROUPS):
            return numbers
    return Batches.checked({name: values}, "a covariate").codes
