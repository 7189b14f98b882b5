"""Simulated studies with a known truth, for the audit and for corrected expression."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

TYPES = ["B", "NK", "T", "mono"]


def study(n_cells=900, n_batches=3, effect=0.4, seed=0, types=None):
    """Logged counts of four types. Gene 10 i + j, for j < 5, marks type i.

    `layers["truth"]` has the same cells without the batch effect, and `obsm["ideal"]` is an
    embedding in which only the types differ.
    """
    rng = np.random.default_rng(seed)
    types = rng.integers(4, size=n_cells) if types is None else types
    batches = np.arange(n_cells) % n_batches
    is_marker = (np.arange(60) // 10 == np.arange(4)[:, None]) & (np.arange(60) % 10 < 5)
    rates = np.where(is_marker, 40, 4)
    counts = rng.poisson(rates[types])
    capture = rng.lognormal(0, effect, (n_batches, 60))
    capture /= np.exp(np.log(capture).mean(axis=0))
    obs = pd.DataFrame(
        {
            "batch": pd.Categorical([f"b{each}" for each in batches]),
            "type": pd.Categorical.from_codes(types, TYPES),
        },
        index=[f"cell{i}" for i in range(n_cells)],
    )
    return ad.AnnData(
        sparse.csr_matrix(np.log1p(counts * capture[batches]).astype("float32")),
        obs,
        pd.DataFrame(index=[f"g{i}" for i in range(60)]),
        layers={"truth": np.log1p(counts).astype("float32")},
        obsm={"ideal": 10 * np.eye(4, 8)[types] + rng.normal(size=(n_cells, 8))},
    )


def stored_forms(adata, folder):
    """Yield the same cells as a dense matrix, in a backed file, and as a Dask array."""
    adata.write_h5ad(path := folder / "cells.h5ad")
    dense = adata.copy()
    dense.X = dense.X.toarray()
    yield from (dense, ad.read_h5ad(path, backed="r"), ad.experimental.read_lazy(path))
