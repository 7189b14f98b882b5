"""Placing the cells that the recipe left out of a fit, among those of their own batches."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._cells.columns import read_batches
from .._store.fits import StoredFit
from .._store.writing import Entries
from ..integration.landmarks import without_own_shifts
from ..moments.embedding import embed
from ..moments.sources import open_source
from .projection import batch_centers, placed_layouts


def place_left_out(cells: AnnData, fit: StoredFit) -> Entries:
    """Return the embedding and the layouts of cells that have the fitted object's genes and scale.

    `tl.project` would take such poor cells for batches of their own.
    """
    columns, names = fit.gene_positions, fit.params.batch_columns
    source = open_source(cells.X, columns)
    codes, centers = np.zeros(cells.n_obs, np.int32), fit.mean[None]
    if fit.params.center == "batch":  # on the mean of its fitted cells, if it has any
        own, batches = (read_batches(each, names, np.inf) for each in (fit.adata, cells))
        means = batch_centers(open_source(fit.adata.X, columns), own, fit.genes, fitted={})
        fitted = dict(zip(own.labels, means, strict=True))
        codes, centers = batches.codes, batch_centers(source, batches, fit.genes, fitted=fitted)
    embedding = np.array(embed(source, codes, centers, fit.scaled_loadings, float, fit.genes))
    codes = replace(fit, adata=cells).batch_codes()
    embedding = without_own_shifts(embedding, codes, fit.integration)
    return {("obsm", fit.keys.obsm): embedding} | placed_layouts(fit.embedded, embedding)
