"""Results for the cells that `fit --recipe` keeps out of the fit, but not out of the output."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._store.fits import StoredFit
from .._store.reading import read_batches
from .._types import Array
from ..mapping.projection import batch_centers, scaled_loadings
from ..mapping.recipe import Preprocessed
from ..mapping.references import placed_layouts
from ..moments.embedding import embed
from ..moments.sources import open_source


def for_all_cells(
    full: Preprocessed, fit: StoredFit, clusters: list[str]
) -> dict[tuple[str, str], Any]:
    """Return entries that give the left-out cells coordinates, but no cluster."""
    kept = full.kept_cells
    if kept.all():
        return {}
    embedding = _embedding(full, fit)[~kept]
    left_out, entries = placed_layouts(fit, embedding) | {("obsm", fit.keys.obsm): embedding}, {}
    for key in fit.adata.obsm:
        fitted = np.asarray(fit.adata.obsm[key])
        entries["obsm", key] = whole = np.empty((len(kept), fitted.shape[1]), fitted.dtype)
        whole[kept], whole[~kept] = fitted, left_out["obsm", key]
    for name in clusters:
        rows = np.where(kept, kept.cumsum() - 1, -1)
        entries["obs", name] = fit.adata.obs[name].array.take(rows, allow_fill=True)
    return entries


def _embedding(full: Preprocessed, fit: StoredFit) -> Array:
    columns = np.flatnonzero(full.variable_genes)
    source = open_source(full.adata.X, columns)
    codes, centers = np.zeros(full.adata.n_obs, np.int32), fit.uns["mean"][None]
    if fit.uns["params"]["center"] == "batch":  # on the mean of its fitted cells, if it has any
        own, batches = (
            read_batches(each, fit.batch_key, to_fit=False) for each in (fit.adata, full.adata)
        )
        means = batch_centers(open_source(fit.adata.X, columns), own, fit.genes, fitted={})
        fitted = dict(zip(own.labels, means, strict=True))
        codes, centers = batches.codes, batch_centers(source, batches, fit.genes, fitted=fitted)
    return embed(source, codes, centers, scaled_loadings(fit), float, fit.genes)
