"""Whether a query's layout is a place on its reference's layout."""

from __future__ import annotations

import numpy as np

from .. import _messages
from .._anndata.stored import StoredFit

_CELLS_CHECKED = 50
# In root mean square radii of the reference's layout. An unrelated layout lies 1 or more away.
_FARTHEST_TYPICAL_CELL = 0.5


def warn_if_misplaced(query: StoredFit, reference: StoredFit, method: str) -> None:
    """Warn if query cells are drawn far from the reference cells that they resemble most."""
    from sklearn.metrics import pairwise_distances_argmin

    rows = np.unique(np.linspace(0, query.adata.n_obs - 1, _CELLS_CHECKED).astype(int))
    cells, own = (
        np.asarray(query.adata.obsm[name][rows])
        for name in (query.keys.obsm, query.keys.layout(method))
    )
    layout = np.asarray(reference.adata.obsm[reference.keys.layout(method)])
    nearest = pairwise_distances_argmin(np.nan_to_num(cells), np.nan_to_num(reference.embedding()))
    radius = np.sqrt(np.nanvar(layout, axis=0).sum())
    if np.median(np.linalg.norm(own - layout[nearest], axis=1)) > _FARTHEST_TYPICAL_CELL * radius:
        _messages.warn(
            "Do not trust this plot: the query's cells lie far from the reference cells that they "
            f"resemble, as happens when `tl.{method}` ran on either after the projection. "
            "Run `stablepca.tl.project(query, reference)` again."
        )
