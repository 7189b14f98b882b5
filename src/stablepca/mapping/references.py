"""Setting a query beside its reference: the same fit behind both, and its place in the layouts."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData

from .. import _messages
from .._cells.clusters import nearest
from .._cells.sampling import shuffled
from .._cells.search import place
from .._checks import UnknownKeyError
from .._store.fits import LAYOUTS, Embedded, StoredFit
from .._store.reading import read_rows
from .._store.writing import Entries

# A layout is drawn from cells without regard to their labels, so it needs many for its rare ones.
_LAYOUT_CELLS = 100_000

# Enough for a median, and quick beside the drawing.
_CELLS_CHECKED = 50
# In radii of the reference's layout. An unrelated layout lies 1 or more away.
_FARTHEST_TYPICAL_CELL = 0.5


def placed_layouts(fit: StoredFit, embedding: Any) -> Entries:
    """Return, for `store`, the query's place in each layout that the reference has.

    A lazy embedding gives lazy layouts.
    """
    entries, obsm = {}, fit.adata.obsm
    for name in map(fit.keys.layout, LAYOUTS):
        if name not in obsm or fit.keys.obsm not in obsm or fit.embedded.fit is None:
            continue
        rows = shuffled(fit.adata.obs)[:_LAYOUT_CELLS]
        reference, layout = (read_rows(fit.adata, key, rows) for key in (fit.keys.obsm, name))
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


def check_same_fit(query: AnnData, reference: Embedded) -> Embedded:
    """Return a query, unless its embedding is known to be of another fit than the reference's."""
    name, remedy = reference.keys.obsm, "Run `stablepca.tl.project(query, reference)` first."
    if name not in query.obsm:
        raise UnknownKeyError(f"The query has no `obsm[{name!r}]`. {remedy}")
    cells = Embedded(query, reference.keys, None)
    is_other_shape = query.obsm[name].shape[1:] != reference.adata.obsm[name].shape[1:]
    if is_other_shape or len({reference.source, cells.source} - {""}) > 1:
        raise ValueError(
            f"The query's `obsm[{name!r}]` comes from another fit than the reference's, so its "
            f"cells cannot be compared with the reference's. {remedy}"
        )
    return cells


def warn_if_misplaced(query: Embedded, reference: Embedded, method: str) -> None:
    """Warn if query cells are drawn far from the reference cells that they resemble most."""
    rows, names = (
        shuffled(query.adata.obs)[:_CELLS_CHECKED],
        (query.keys.obsm, query.keys.layout(method)),
    )
    cells, own = (read_rows(query.adata, name, rows) for name in names)
    known, layout = (read_rows(reference.adata, name, slice(None)) for name in names)
    likest = nearest(np.nan_to_num(cells), np.nan_to_num(known))
    typical = np.median(np.linalg.norm(own - layout[likest], axis=1))
    if typical > _FARTHEST_TYPICAL_CELL * np.sqrt(np.nanvar(layout, axis=0).sum()):
        _messages.warn(
            "Do not trust this plot: the query's cells lie far from the reference cells that they "
            f"resemble, as happens when `tl.{method}` ran on either after the projection. "
            "Run `stablepca.tl.project(query, reference)` again."
        )
