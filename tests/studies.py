"""Simulated cells whose types and batch effects are known."""

import anndata as ad
import numpy as np
import pandas as pd
from reference import recorded_warnings
from sklearn.neighbors import NearestNeighbors

import stablepca as spc

K, KEY = 8, "X_stablepca"


def make_cells(
    sizes=(300, 300, 300), n_genes=80, shift=1.0, types_of=lambda batch: range(4), seed=0
):
    rng = np.random.default_rng(seed)
    centers, shifts = rng.normal(size=(8, n_genes)), rng.normal(size=(len(sizes), n_genes))
    batches = np.repeat(np.arange(len(sizes)), sizes)
    types = np.concatenate([rng.choice(types_of(batch), size) for batch, size in enumerate(sizes)])
    x = centers[types] + shift * shifts[batches] + rng.normal(size=(len(types), n_genes))
    obs = pd.DataFrame({"batch": [f"b{each}" for each in batches], "type": types})
    return ad.AnnData(x, obs.rename(index=str))


def integrated(adata, k=K, **options):
    """Fit, and return the warnings."""
    options = {"integrate": True, **options}
    return [
        str(w.message) for w in recorded_warnings(spc.tl.stable_pca, adata, "batch", k, **options)
    ]


def alike(adata, column):
    """Give each cell the share of its neighbours that have its value in a column."""
    neighbors = NearestNeighbors(n_neighbors=15).fit(adata.obsm[KEY]).kneighbors()[1]
    values = adata.obs[column].to_numpy()
    return (values[neighbors] == values[:, None]).mean(axis=1)
