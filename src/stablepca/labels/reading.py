"""Reading a reference's labels."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.reading import column
from .._checks import listing
from ..fitting.batches import is_placeholder

# Beyond this many values, a column of fractions is taken for a measurement.
_MOST_FRACTIONAL_LABELS = 50


def read_labels(reference: AnnData, label_key: str) -> tuple[pd.Categorical, list[str]]:
    """Return the labels, with placeholders such as "Unknown" missing, and the warnings."""
    if not isinstance(label_key, str):
        raise TypeError(
            f"`label_key` must be the name of one `obs` column, not {label_key!r:.80}. "
            "Transfer several columns one at a time."
        )
    values = column(reference.obs, label_key, "label")
    given = pd.Categorical(values)
    is_blank = np.append(is_placeholder(given.categories), False)[given.codes]
    labels = pd.Categorical.from_codes(np.where(is_blank, -1, given.codes), dtype=given.dtype)
    if not (labels.codes >= 0).any():
        raise ValueError(
            f"No cell of the reference has a label in {label_key!r}. "
            f"Use a reference with labelled cells: `stablepca.tl.reference(adata, {label_key!r})`."
        )
    if (
        pd.api.types.is_float_dtype(values.dtype)
        and len(labels.categories) > _MOST_FRACTIONAL_LABELS
        and (labels.categories.to_numpy(float) % 1).any()
    ):
        raise ValueError(
            f"{label_key!r} has {len(labels.categories):,} distinct values, so it looks like a "
            "measurement and not like labels. Cut it into classes with `pandas.cut`, or, if these "
            "are labels, convert them to categories."
        )
    if not is_blank.any():
        return labels, []
    return labels, [
        f"{is_blank.sum():,} reference cells have {listing(given[is_blank].unique())} in "
        f"{label_key!r}, which is taken to mean that their type is not known. They were left out, "
        "and no query cell gets that label. If it is a real label, rename it."
    ]
