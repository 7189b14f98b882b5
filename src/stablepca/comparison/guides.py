"""Telling when a fit is scored on the labels that guided it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import reading
from .._anndata.stored import StoredFit

# The adjusted Rand index of a renamed copy is 1, and about 0.9 if one label in twenty was changed.
_AGREEMENT_OF_A_COPY = 0.8
_CELLS_COMPARED = 20_000


def flattery(
    adata: AnnData, keys: Mapping[str, str], fits: Mapping[str, StoredFit], label_key: str | None
) -> dict[str, Any]:
    """Name those of `{name: obsm key}` that `label_key` flatters, with a sentence for each."""
    notes = {}
    for name, key in keys.items():
        guide = fits[key].uns["params"].get("guide_key") if key in fits else None
        if guide is None or label_key is None or not fits[key].has_own_embedding:
            continue
        if guide == label_key:
            cause = "the labels that score it"
        elif _is_a_copy(adata, guide, label_key):
            cause = f"which agrees closely with {label_key!r}, the labels that score it"
        else:
            continue
        notes[name] = (
            f"The scores of {name!r} are flattered: that fit was guided by {guide!r}, {cause}. "
            "Check it with marker genes, or with labels that it has not seen."
        )
    return {"flattered": list(notes), "notes": list(notes.values())}


def _is_a_copy(adata: AnnData, guide_key: str, label_key: str) -> bool:
    """Tell whether two columns group the cells that have both alike, under whatever names."""
    from sklearn.metrics import adjusted_rand_score

    if guide_key not in list(adata.obs.columns):
        return False
    guides, labels = (
        pd.factorize(reading.column(adata.obs, key, "label key"))[0]
        for key in (guide_key, label_key)
    )
    rows = np.flatnonzero((guides >= 0) & (labels >= 0))
    rows = np.random.default_rng(0).permutation(rows)[:_CELLS_COMPARED]
    return len(rows) > 0 and adjusted_rand_score(labels[rows], guides[rows]) >= _AGREEMENT_OF_A_COPY
