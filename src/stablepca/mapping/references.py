"""Reading a reference's cells, and telling which fit a query was projected with."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData

from .. import _messages
from .._cells.search import place
from .._checks import UnknownKeyError
from .._store.fits import StoredFit, embedding_source
from .._types import Array
from ..moments.sample import sample_rows

# More cells than these hardly change a query's labels, and each one costs time and memory.
REFERENCE_CELLS = 20_000
# A layout is drawn from cells without regard to their labels, so it needs more for its rare ones.
_LAYOUT_CELLS = 100_000
LAYOUTS = ("umap", "tsne")

# Enough for a median, and quick beside the drawing.
_CELLS_CHECKED = 50
# In radii of the reference's layout. An unrelated layout lies 1 or more away.
_FARTHEST_TYPICAL_CELL = 0.5


def thinned(groups: Array, max_cells: int | None) -> Array:
    """Choose at most `max_cells` ascending rows: rare groups whole, and equally many of others."""
    if max_cells is None or len(groups) <= max_cells:
        return np.arange(len(groups))
    groups = np.unique(groups, return_inverse=True)[1]
    rows = sample_rows(groups, max_cells)
    # There is a floor for each group, so very many groups overshoot. Each one's first cell stays.
    turns = np.random.default_rng(0).random(len(rows))
    turns[np.unique(groups[rows], return_index=True)[1]] = -1
    return np.sort(rows[np.argsort(turns, kind="stable")[:max_cells]])


def read_rows(matrix: Any, rows: Array) -> Array:
    """Copy some rows of an `obsm` entry, without loading the rest of a lazy one."""
    return np.asarray((matrix if hasattr(matrix, "dask") else np.asarray(matrix))[rows])


def reference_embedding(fit: StoredFit, rows: Array) -> Array:
    """Return the coordinates of some reference cells, which must be finite."""
    if fit.keys.obsm not in fit.adata.obsm:
        raise UnknownKeyError(
            f"The reference has no `obsm[{fit.keys.obsm!r}]`. Run `stablepca.tl.stable_pca` again."
        )
    embedding = read_rows(fit.adata.obsm[fit.keys.obsm], rows)
    if not np.isfinite(embedding).all():
        raise ValueError(
            f"Some reference cells have NaN or infinity in `obsm[{fit.keys.obsm!r}]`. "
            "Embed them with `stablepca.tl.project`, or leave them out."
        )
    return embedding


def placed_layouts(fit: StoredFit, embedding: Any) -> dict[tuple[str, str], Any]:
    """Return, for `store`, the query's place in each layout that the reference has.

    A lazy embedding gives lazy layouts.
    """
    entries, obsm = {}, fit.adata.obsm
    for name in map(fit.keys.layout, LAYOUTS):
        if name not in obsm or fit.keys.obsm not in obsm or not fit.has_own_embedding:
            continue
        rows = thinned(np.zeros(fit.adata.n_obs, np.int8), _LAYOUT_CELLS)
        reference, layout = read_rows(obsm[fit.keys.obsm], rows), read_rows(obsm[name], rows)
        is_drawn = np.isfinite(reference).all(axis=1) & np.isfinite(layout).all(axis=1)
        if not is_drawn.any() or reference.shape[1] != embedding.shape[1]:
            continue
        function = partial(place, reference=reference[is_drawn], layout=layout[is_drawn])
        if isinstance(embedding, np.ndarray):
            entries["obsm", name] = function(embedding)
        else:
            blocks = embedding.rechunk({0: 50_000, 1: -1})
            shape, meta = (blocks.chunks[0], layout.shape[1:]), np.empty((0, 0), np.float32)
            entries["obsm", name] = blocks.map_blocks(function, chunks=shape, meta=meta)
    return entries


def check_same_fit(query: AnnData, fit: StoredFit) -> None:
    """Refuse a query whose embedding is known not to come from the same fit as the reference's."""
    name, remedy = fit.keys.obsm, "Run `stablepca.tl.project(query, reference)` first."
    if name not in query.obsm:
        raise UnknownKeyError(f"The query has no `obsm[{name!r}]`. {remedy}")
    ours, theirs = (embedding_source(each, fit.keys) for each in (fit.adata, query))
    is_other_shape = query.obsm[name].shape[1:] != fit.adata.obsm[name].shape[1:]
    if is_other_shape or (ours and theirs and ours != theirs):
        raise ValueError(
            f"The query's `obsm[{name!r}]` comes from another fit than the reference's, so its "
            f"cells cannot be compared with the reference's. {remedy}"
        )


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
