"""Cells with known gene programs."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

SHARED = [{f"gene{i}" for i in range(start, start + 8)} for start in (0, 8, 16)]
PRIVATE = {f"gene{i}" for i in range(24, 32)}


def planted(sizes=(150,) * 6, *, private=True, seed=0):
    """Three programs are in some cells of every batch, and a fourth in half of the batch "b0"."""
    rng, batch = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    active = rng.random((len(batch), 4)) < [0.3, 0.2, 0.15, 0.5 * private]
    active[batch > 0, 3] = False
    rates = np.ones((len(batch), 120))
    rates[:, :32] = 0.3 + np.repeat(active * [4, 4, 4, 12], 8, axis=1)
    counts = rng.poisson(rates).astype(np.float32)
    obs = pd.DataFrame(
        {"batch": [f"b{each}" for each in batch], "type": np.where(active[:, 0], "$on^$", "off")},
        [f"cell{seed}-{each}" for each in range(len(batch))],
        dtype="category",
    )
    logged = np.log1p(100 * counts / counts.sum(axis=1, keepdims=True))
    var = pd.DataFrame(index=[f"gene{each}" for each in range(120)])
    layers = {"counts": sparse.csr_matrix(counts)}
    return ad.AnnData(sparse.csr_matrix(logged), obs, var, layers=layers)


def tumours(n_patients, *, n_treated=0, seed=0):
    """Cells of `planted`, in which each patient has a baseline for every gene.

    The first `n_treated` also have the genes of `PRIVATE` raised in all of their cells.
    """
    adata, rng = planted((150,) * n_patients, private=False, seed=seed), np.random.default_rng(seed)
    shifts = rng.normal(0, 0.3, (n_patients, adata.n_vars))
    shifts[:n_treated, 24:32] += 1.5
    adata.X = adata.X.toarray() + np.repeat(shifts, 150, axis=0)
    return adata


def row_of(table, genes):
    """Return the program whose first genes are these."""
    [name] = table.index[[set(each.split(", ")[:8]) == genes for each in table["genes"]]]
    return table.loc[name]
