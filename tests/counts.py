"""Counts of four cell types, and their normalisation in dense NumPy."""

import anndata as ad
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from reference import recorded_warnings
from scipy import sparse

import stablepca as spc

KEY, N_GENES = "X_stablepca", 200


def make_counts(n_cells=240, seed=0):
    genes, rng = np.random.default_rng(7), np.random.default_rng(seed)
    rates = genes.lognormal(0.2, 0.9, N_GENES) * genes.lognormal(0, 0.7, (4, N_GENES))
    counts = rng.poisson(rates[rng.integers(4, size=n_cells)] * rng.lognormal(0, 0.3, (n_cells, 1)))
    return ad.AnnData(
        sparse.csr_matrix(counts.astype(np.float32)),
        obs=pd.DataFrame(
            {"batch": pd.Categorical(np.array(list("abc"))[np.arange(n_cells) % 3])},
            index=[f"cell{seed}_{i}" for i in range(n_cells)],
        ),
        var=pd.DataFrame(index=[f"G{i}" for i in range(N_GENES)]),
    )


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def with_values(adata, values):
    result = adata.copy()
    result.X = sparse.csr_matrix(values, dtype=np.float32)
    return result


def normalized(adata, total=1e4, counted=slice(None)):
    counts = dense(adata.X).astype(float)
    totals = counts[:, counted].sum(axis=1, keepdims=True)
    return with_values(adata, counts / totals * (total or np.median(totals)))


def logged(adata, total=1e4, base=np.e, counted=slice(None)):
    return with_values(adata, np.log1p(dense(normalized(adata, total, counted).X)) / np.log(base))


def fitted(adata, **options):
    spc.tl.stable_pca(adata, "batch", 4, **{"objective": "pooled", **options})
    return adata


def by_recipe(adata, **options):
    spc.pp.recipe(adata, 50, min_genes=10, **options)
    return adata


def expected_embedding(query, reference):
    fit = reference.uns["stablepca"]
    values = dense(query[:, fit["genes"]].X)
    return (values - fit["mean"]) / fit["scale"] @ reference[:, fit["genes"]].varm["stablepca"]


def said(function, *args, **kwargs):
    return [str(each.message) for each in recorded_warnings(function, *args, **kwargs)]


def assert_projects_to(expected, query, reference, **options):
    assert not said(spc.tl.project, query, reference, **options)
    assert_allclose(query.obsm[KEY], expected, atol=2e-4)
