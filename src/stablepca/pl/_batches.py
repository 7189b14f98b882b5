"""Which of a fit's batches a plot names, and in which colours."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._anndata.stored import StoredFit
from .._types import Array
from ._coloring import read_groups, stored_colors
from ._colors import default_colors

# An entropic solver leaves traces of weight on every batch. Below this share of the largest, a
# weight would be less than a hair's width on the plot.
_NEGLIGIBLE = 1e-3


def heaviest_batches(fit: StoredFit, limit: int | None) -> Array:
    """Rank the batches by weight, then by size. Past `limit`, keep only those that matter."""
    weight = np.asarray(fit.uns["weights"])
    weight = np.where(weight < _NEGLIGIBLE * weight.max(), 0, weight)
    order = np.lexsort([-np.asarray(fit.uns["n_cells"]), -weight])
    return order if limit is None or len(order) <= limit else order[weight[order] > 0][:limit]


def batch_colors(fit: StoredFit, labels: list[str]) -> list[Any]:
    """Give batches the colours that they have in the scatter plots, where that is possible."""
    if set(fit.batch_key) <= set(fit.adata.obs.columns):
        groups = read_groups(fit.adata, fit.batch_key)
        known = groups.labels or []
        # A few of very many default colours may look alike, so those few get their own.
        is_stored = stored_colors(fit.adata, groups.title, len(known)) is not None
        if set(labels) <= set(known) and (is_stored or len(labels) == len(known)):
            return [(groups.colors or [])[known.index(label)] for label in labels]
    return default_colors(len(labels))
