"""Small data, and small limits, with which to walk the routes meant for large data."""

from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from stablepca.fitting import route
from stablepca.moments import batch_moments, products, statistics
from stablepca.moments.sources import base, disk

K = 4


@cache
def _cells(n_cells, n_genes, n_batches):
    rng = np.random.default_rng(0)
    batches = rng.integers(n_batches, size=n_cells)
    programmes = rng.normal(size=(n_cells, K)) @ rng.normal(0, 0.5, (K, n_genes))
    rates = np.exp(programmes + rng.normal(-1.5, 0.3, (n_batches, n_genes))[batches])
    return ad.AnnData(
        sparse.csr_matrix(np.log1p(rng.poisson(rates)).astype(np.float32)),
        pd.DataFrame({"batch": pd.Categorical([f"b{i}" for i in batches])}).rename(index=str),
        pd.DataFrame({"highly_variable": rng.random(n_genes) < 0.8}).rename(index=str),
    )


def make_cells(n_cells=1200, n_genes=150, n_batches=4):
    """Sparse cells in shuffled order, with variable genes flagged but not subset."""
    return _cells(n_cells, n_genes, n_batches).copy()


def shrink_slabs(monkeypatch):
    for module in (base, disk):
        monkeypatch.setattr(module, "SLAB_BYTES", 2**17)
    monkeypatch.setattr(disk, "_READ_BYTES", 2**15)


def take_route(monkeypatch, name):
    if name != "stacked":
        for limit in ("STACK_BYTES", "SHARED_STACK_BYTES"):
            monkeypatch.setattr(route, limit, 0)
    if name == "operator":
        for module in (batch_moments, products, route, statistics):
            monkeypatch.setattr(module, "MAX_EXPLICIT_GENES", 0)


def assert_same_fit(adata, expected):
    fit, other = adata.uns["stablepca"], expected.uns["stablepca"]
    assert fit["converged"]
    assert list(fit["batches"]) == list(other["batches"])
    for field in ("value", "upper_bound"):
        assert fit[field] == pytest.approx(other[field], abs=1e-4 * other["variance"].sum())
    cells = expected.X[:, other["gene_positions"]].toarray().astype(float)
    if other["params"]["center"] == "batch":
        cells -= (
            pd.DataFrame(cells).groupby(expected.obs["batch"].cat.codes.values).transform("mean")
        )
    else:
        cells -= other["mean"]
    embedding = cells / other["scale"] @ adata.varm["stablepca"][other["gene_positions"]]
    np.testing.assert_allclose(adata.obsm["X_stablepca"], embedding, atol=1e-4)
