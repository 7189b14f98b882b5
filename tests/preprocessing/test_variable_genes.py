"""Choosing the variable genes batch by batch."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from sklearn.neighbors import NearestNeighbors
from tiers import slow

import stablepca as spc
from stablepca.preprocessing.variable_genes import rank_genes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
N_MARKERS = 10


def study(n_batches=8, n_cells=100, n_rare=20):
    """Interleaved batches. The last genes mark some cells of batch 0, and are silent elsewhere."""
    rng, batches = np.random.default_rng(0), np.arange(n_batches * n_cells) % n_batches
    types = rng.lognormal(-1, 1.2, 600) * rng.lognormal(0, rng.uniform(0, 0.8, 600), (4, 600))
    rates = np.c_[types[rng.integers(4, size=len(batches))], np.zeros((len(batches), N_MARKERS))]
    rates[np.flatnonzero(batches == 0)[:n_rare], -N_MARKERS:] = 3
    counts = rng.poisson(rates)
    logged = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    return logged.astype(np.float32), batches


def scanpys(values, n_top_genes, batches):
    adata = ad.AnnData(values.astype(float))
    adata.obs["batch"] = pd.Categorical(batches.astype(str))
    sc.pp.highly_variable_genes(adata, n_top_genes=n_top_genes, batch_key="batch")
    return adata.var.reset_index(drop=True)


@pytest.mark.filterwarnings("ignore:The argument batch_key is deprecated")
@pytest.mark.parametrize("n_batches", [1, 8])
def test_the_statistics_and_most_places_are_scanpys(n_batches):
    values, batches = study(n_batches)
    ours, theirs = rank_genes(values, 100, batches), scanpys(values, 100, batches)
    assert (ours.pop("highly_variable") & theirs.pop("highly_variable")).sum() >= 75
    pd.testing.assert_frame_equal(ours, theirs, check_like=True, atol=1e-5)


@pytest.mark.parametrize("n_batches", [2, 8, slow(100)])
def test_the_markers_of_one_batch_get_places(n_batches):
    values, batches = study(n_batches)
    flags = rank_genes(values, 60, batches)["highly_variable"]
    assert flags.sum() == 60
    assert flags[-N_MARKERS:].all()


def test_a_few_cells_make_no_claim():
    values, batches = study(n_rare=3)
    assert not rank_genes(values, 60, batches)["highly_variable"][-N_MARKERS:].any()


def test_a_gene_that_is_on_throughout_one_batch_makes_no_claim():
    values, batches = study(n_rare=100)
    assert not rank_genes(values, 60, batches)["highly_variable"][-N_MARKERS:].any()


STORAGE = {
    "dense": np.asarray,
    "csc": sparse.csc_matrix,
    "dask": lambda x: da.from_array(x, (70, 250)),
    "sparse dask": lambda x: da.from_array(x, (70, -1)).map_blocks(sparse.csr_matrix),
}


@pytest.mark.parametrize("storage", STORAGE)
def test_neither_order_nor_storage_matters(storage):
    values, batches = study(20, 15, 12)  # so few cells that many genes tie
    values[:, 0] = 1.7  # a constant, whose variance is all rounding
    expected = rank_genes(sparse.csr_matrix(values), 100, batches)
    order = np.random.default_rng(0).permutation(len(values))
    found = rank_genes(STORAGE[storage](values[order]), 100, batches[order])
    pd.testing.assert_frame_equal(found, expected)
    assert np.isnan(found["dispersions"][0])


def test_batches_of_under_two_cells_take_no_part(silence):
    values, batches = study()
    others = batches.copy()
    others[0] = 9
    expected = rank_genes(values[1:], 60, batches[1:])
    pd.testing.assert_frame_equal(rank_genes(values, 60, others), expected)
    with pytest.raises(ValueError, match="no batch with 2 cells"):
        rank_genes(values[:8], 60, batches[:8])


@pytest.mark.parametrize("n_top_genes", [1, 605, 610, 1000])
def test_exactly_so_many_are_flagged_whatever_the_batches_hold(n_top_genes, silence):
    values, batches = study()
    values[:, :20], values[batches == 1], values[batches == 2] = 0, 0, values[2]
    flags = rank_genes(values, n_top_genes, batches)["highly_variable"]
    assert flags.sum() == min(n_top_genes, 610)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n_genes"), [("covid_liu", 200), ("pbmc_10studies", 2000)])
def test_a_type_of_one_real_sample_stays_itself(real_data_dir, name, n_genes):
    cells, rng = ad.read_h5ad(real_data_dir / f"{name}.h5ad"), np.random.default_rng(0)
    cells = cells[rng.permutation(cells.n_obs)[:4000]]  # among more, 40 cells earn no component
    groups = cells.obs.groupby(["batch", "cell_type"], observed=True).indices
    is_rare = np.isin(np.arange(cells.n_obs), max(groups.values(), key=len)[:40])
    markers = rng.poisson(np.where(is_rare, 3, 0.002)[:, None], (cells.n_obs, 20))
    adata = ad.AnnData(sparse.hstack([cells.X, markers], "csr", "f4"), cells.obs)
    spc.pp.recipe(adata, n_genes, batch_key="batch", min_genes=1)
    spc.tl.stable_pca(adata, "batch", 30, integrate=True)
    near = NearestNeighbors(n_neighbors=15).fit(adata.obsm["X_stablepca"]).kneighbors()[1]
    assert is_rare[near[is_rare]].mean() >= 0.8
