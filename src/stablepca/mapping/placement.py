"""Whether a query's layout is a place on its reference's layout."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _messages
from .._anndata.stored import StoredFit


@dataclass(frozen=True)
class _Settings:
    cells_checked: int = 50
    """Enough for a median, and quick beside the drawing."""
    farthest_typical_cell: float = 0.5
    """In radii of the reference's layout. An unrelated layout lies 1 or more away."""


_SETTINGS = _Settings()


def warn_if_misplaced(query: StoredFit, reference: StoredFit, method: str) -> None:
    """Warn if query cells are drawn far from the reference cells that they resemble most."""
    from sklearn.metrics import pairwise_distances_argmin

    rows = np.unique(np.linspace(0, query.adata.n_obs - 1, _SETTINGS.cells_checked).astype(int))
    cells, own = (
        np.asarray(query.adata.obsm[name][rows])
        for name in (query.keys.obsm, query.keys.layout(method))
    )
    layout = np.asarray(reference.adata.obsm[reference.keys.layout(method)])
    nearest = pairwise_distances_argmin(np.nan_to_num(cells), np.nan_to_num(reference.embedding()))
    radius = np.sqrt(np.nanvar(layout, axis=0).sum())
    if (
        np.median(np.linalg.norm(own - layout[nearest], axis=1))
        > _SETTINGS.farthest_typical_cell * radius
    ):
        _messages.warn(
            "Do not trust this plot: the query's cells lie far from the reference cells that they "
            f"resemble, as happens when `tl.{method}` ran on either after the projection. "
            "Run `stablepca.tl.project(query, reference)` again."
        )
