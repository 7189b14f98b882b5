"""From columns of conditions and of cell types to a study's design."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..integration.design import Design
from .batches import Batches, is_placeholder, label_text

# A few numbers may be doses or time points. More are taken for a measurement, such as age.
_MOST_NUMERIC_CONDITIONS = 20


def design_of(conditions: Mapping[str, Any], guides: Mapping[str, Any]) -> Design:
    """Cross the named columns of `conditions`, and read the one of `guides`. Both may be empty."""
    guide_codes = next((_guide_codes(*each) for each in guides.items()), None)
    if not conditions:
        return Design(guides=guide_codes)
    for name, values in conditions.items():
        _refuse_non_groups(name, values, "conditions", _MOST_NUMERIC_CONDITIONS)
    crossed = Batches.from_columns(conditions, to_fit=False)
    return Design(crossed.codes, crossed.labels, guide_codes)


def _guide_codes(name: str, values: Any) -> Array:
    _refuse_non_groups(name, values, "cell types", np.inf)
    codes, kinds = pd.factorize(pd.Series(values))
    texts = np.array([label_text(each) for each in kinds], dtype=object)
    merged = np.where(is_placeholder(texts), -1, pd.factorize(texts)[0])
    codes = np.append(merged, -1)[codes]
    if (codes < 0).all():
        raise ValueError(
            f"No cell has a label in {name!r}, so it can guide nothing. Name a column of cell "
            "types, or leave the guide out."
        )
    return codes.astype(np.int32)


def _refuse_non_groups(name: str, values: Any, what: str, most_whole_numbers: float) -> None:
    column = pd.Series(values).infer_objects()
    sizes = column.value_counts().loc[lambda n: n > 0]
    is_measured = column.dtype.kind in "fiu" and len(sizes) > (
        _MOST_NUMERIC_CONDITIONS if (sizes.index.to_numpy(float) % 1).any() else most_whole_numbers
    )
    if is_measured or (len(sizes) > 10 and (sizes == 1).mean() > 0.5):
        looks_like = "a continuous measurement" if column.dtype.kind in "fiu" else "barcodes"
        raise ValueError(
            f"{name!r} has {len(sizes):,} distinct values, so it looks like {looks_like} and not "
            f"like {what}. Name a column of groups. `pandas.cut` turns a measurement into groups, "
            'and `.astype("category")` says that numbers are groups already.'
        )
