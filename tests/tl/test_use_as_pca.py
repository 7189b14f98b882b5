"""`tl.use_as_pca`, and what scanpy does afterwards."""

from importlib.metadata import version

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc
from tiers import diagonal

import stablepca as spc


@pytest.fixture
def adata():
    adata = spc.datasets.simulate_shared_subspace(3, n_cells=100, n_genes=60)
    adata.var["highly_variable"] = np.arange(60) >= 5
    spc.tl.stable_pca(adata, "batch", 4, solver="newton")
    yield adata
    plt.close("all")


def harmony(adata):
    if hasattr(sc.pp, "harmony_integrate"):
        return sc.pp.harmony_integrate(adata, "obs.batch")
    pytest.importorskip("harmonypy")
    if not version("harmonypy").startswith("0.0."):
        pytest.skip("this scanpy fails with this harmonypy on any input")
    return sc.external.pp.harmony_integrate(adata, "batch")


def test_neighbours_and_plots_use_the_fit(adata, round_trip):
    sc.pp.neighbors(expected := ad.AnnData(adata.obsm["X_stablepca"]), method="gauss")
    spc.tl.use_as_pca(adata)
    assert not np.shares_memory(adata.obsm["X_pca"], adata.obsm["X_stablepca"])
    adata = round_trip(adata, "cells.h5ad")
    sc.pp.neighbors(adata, method="gauss")  # which spares compiling umap-learn
    assert (adata.obsp["distances"] != expected.obsp["distances"]).nnz == 0

    ax = sc.pl.pca(adata, annotate_var_explained=True, show=False)
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), adata.obsm["X_stablepca"][:, :2])
    ratios = adata.uns["stablepca"]["variance_ratio"]
    assert ax.get_xlabel() == f"PC1 ({round(100 * ratios[0], 2)}%)"
    sc.pl.pca_loadings(adata, show=False)
    top = adata.var_names[adata.varm["stablepca"][:, 0].argmax()]
    assert plt.gcf().axes[0].texts[0].get_text() == top
    plt.close("all")
    sc.pl.pca_variance_ratio(adata, show=False)
    np.testing.assert_allclose([text.get_position()[1] for text in plt.gca().texts], ratios)


@pytest.mark.slow
def test_harmony_starts_from_the_fit(adata):
    spc.tl.use_as_pca(adata)
    harmony(adata)
    [corrected] = (matrix for key, matrix in adata.obsm.items() if "harmony" in key)
    assert np.corrcoef(corrected[:, 0], adata.obsm["X_stablepca"][:, 0])[0, 1] > 0.9


def test_the_keys_follow_scanpys_preset(adata, monkeypatch):
    sc.pp.pca(adata, 3)
    # The real preset needs four packages that nothing else here does.
    monkeypatch.setattr("stablepca._store.pca.previews_scanpy_2", lambda: True)
    spc.tl.use_as_pca(adata, overwrite=True)
    assert set(adata.obsm) == {"X_stablepca", "pca"}
    assert {"PCs", "pca"} & set(adata.varm) == {"pca"}


def test_replacing_a_pca_needs_the_flag(adata):
    sc.pp.pca(adata, 3)
    with pytest.raises(ValueError, match="overwrite=True"):
        spc.tl.use_as_pca(adata)
    assert adata.obsm["X_pca"].shape[1] == len(adata.uns["pca"]["variance"]) == 3
    spc.tl.use_as_pca(adata, overwrite=True)
    spc.tl.use_as_pca(adata)  # which replaces nothing
    np.testing.assert_array_equal(adata.varm["PCs"], adata.varm["stablepca"])


@pytest.mark.parametrize("name", ["X_pca", "pca"])
def test_a_corrected_copy_is_the_users_even_if_its_first_cells_did_not_move(adata, name):
    spc.tl.use_as_pca(adata)
    corrected = adata.obsm["X_pca"].copy()
    corrected[100:] += 1  # as a method does that moves the other batches onto the first
    adata.obsm[name] = corrected.copy()
    with pytest.raises(ValueError, match="overwrite=True"):
        spc.tl.use_as_pca(adata)
    spc.tl.stable_pca(adata, "batch", 3)
    np.testing.assert_array_equal(adata.obsm[name], corrected)


@pytest.mark.parametrize("kind", ["projected", "obsm"])
def test_no_part_of_the_old_pca_is_left(adata, kind):
    cells = ad.AnnData(adata.X, obs=adata.obs, var=adata.var, obsm={"model": adata.X[:, :8]})
    sc.pp.pca(cells, 3)
    if kind == "projected":
        spc.tl.project(cells, adata)
    else:
        spc.tl.stable_pca(cells, "batch", 4, obsm="model")
    spc.tl.use_as_pca(cells, overwrite=True)
    np.testing.assert_array_equal(cells.obsm["X_pca"], cells.obsm["X_stablepca"])
    assert "PCs" not in cells.varm
    assert len(cells.uns["pca"].get("variance", [])) == (4 if kind == "obsm" else 0)


def test_keys_and_few_genes(adata):
    spc.tl.stable_pca(few := adata[:, :20].copy(), "batch", 2, key_added="two")
    with pytest.warns(UserWarning, match="use_rep='X_pca'"):
        spc.tl.use_as_pca(few, key="two")
    np.testing.assert_array_equal(few.obsm["X_pca"], few.obsm["two"])
    spc.tl.stable_pca(few, "batch", 2, key_added="pca")
    with pytest.raises(ValueError, match="another `key_added`"):
        spc.tl.use_as_pca(few, key="pca", overwrite=True)


@diagonal(scale=[False, True], center=["global", "none"])
def test_ingest_would_put_the_cells_where_they_are(adata, center, scale):
    adata.X = adata.X * np.linspace(0.5, 3, 60) + 2
    spc.tl.stable_pca(adata, "batch", 4, center=center, scale=scale, objective="pooled")
    adata = adata[:, ::-1].copy()
    spc.tl.use_as_pca(adata)
    # What `sc.tl.ingest` computes, after a minute of compiling.
    values = adata.X - adata.X.mean(axis=0) * adata.uns["pca"]["params"]["zero_center"]
    np.testing.assert_allclose(values @ adata.varm["PCs"], adata.obsm["X_pca"], atol=1e-3)


def test_own_loadings_are_not_paired_with_a_projection(adata):
    other = spc.tl.stable_pca(adata[::2].copy(), "batch", 4, solver="newton", copy=True)
    spc.tl.project(adata, other)
    spc.tl.use_as_pca(adata)
    assert "PCs" not in adata.varm
    assert "variance" not in adata.uns["pca"]


def test_the_copy_follows_its_own_embedding_and_no_other(adata):
    other = spc.tl.stable_pca(adata[::2].copy(), "batch", 2, solver="newton", copy=True)
    spc.tl.use_as_pca(adata)
    spc.tl.stable_pca(adata, "batch", 3, objective="pooled")
    spc.tl.stable_pca(adata, "batch", 5, objective="pooled", key_added="second")
    np.testing.assert_array_equal(adata.obsm["X_pca"], adata.obsm["X_stablepca"])
    np.testing.assert_array_equal(adata.varm["PCs"], adata.varm["stablepca"])
    spc.tl.project(adata, other)
    assert (adata.obsm["X_pca"].shape[1], "PCs" in adata.varm) == (2, False)
    spc.tl.use_as_pca(adata, key="second")
    adata.obsm["X_pca"] = mine = adata.X[:, :5].copy()
    spc.tl.stable_pca(adata, "batch", 4, objective="pooled", key_added="second")
    np.testing.assert_array_equal(adata.obsm["X_pca"], mine)
