"""`tl.reference`."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from tiers import first_quick, slow

import stablepca as spc

EMBEDDING, UMAP = "X_stablepca", "X_stablepca_umap"


@pytest.fixture(scope="module")
def cells():
    adata = spc.datasets.pbmc68k_protocols()[::2, :300].copy()
    adata.var["highly_variable"] = np.arange(adata.n_vars) % 6 == 1
    adata.var["id"] = [f"id{number}" for number in range(adata.n_vars)]
    return adata


def fitted(cells, **options):
    adata = cells[cells.obs["batch"] != "simulated C"].copy()
    with warnings.catch_warnings(action="ignore"):
        spc.tl.stable_pca(adata, "batch", 8, shrinkage=1, **options)
    return adata


def mapped(cells, reference, **options):
    query = cells[cells.obs["batch"] == "simulated C"].copy()
    spc.tl.project(query, reference, **options)
    spc.tl.transfer_labels(query, reference, "cell_type", **options)
    return query


@pytest.mark.parametrize("name", ["a.h5ad", slow("a.zarr")])
@pytest.mark.parametrize(
    "options", first_quick([{"integrate": True, "scale": True, "key_added": "k"}, {}])
)
@pytest.mark.slow
def test_a_saved_reference_maps_as_the_whole_object_does(cells, round_trip, name, options):
    adata, key = fitted(cells, **options), options.get("key_added")
    slim = round_trip(spc.tl.reference(adata, ["cell_type"], key=key), name)
    assert slim.X is None
    assert list(slim.obs) == ["batch", "cell_type"]
    assert list(slim.var["id"]) == list(adata.var["id"][adata.var["highly_variable"]])
    ours, whole = mapped(cells, slim, key=key), mapped(cells, adata, key=key)
    np.testing.assert_array_equal(ours.obsm[key or EMBEDDING], whole.obsm[key or EMBEDDING])
    pd.testing.assert_frame_equal(ours.obs, whole.obs, check_categorical=False)


def test_a_reference_shares_nothing_with_its_source(cells):
    adata = fitted(cells)
    before = adata.copy()
    slim = spc.tl.reference(adata, "cell_type")
    slim.obsm[EMBEDDING][:] = slim.varm["stablepca"][:] = slim.uns["stablepca"]["mean"][:] = 0
    np.testing.assert_array_equal(adata.obsm[EMBEDDING], before.obsm[EMBEDDING])
    np.testing.assert_array_equal(adata.varm["stablepca"], before.varm["stablepca"])
    for name in ("mean", "gene_positions"):
        np.testing.assert_array_equal(adata.uns["stablepca"][name], before.uns["stablepca"][name])


@pytest.mark.slow
def test_a_reference_can_be_plotted(cells, round_trip):
    import matplotlib.pyplot as plt

    adata = fitted(cells)
    adata.obsm[UMAP] = adata.obsm[EMBEDDING][:, :2].copy()
    slim = round_trip(spc.tl.reference(adata, "cell_type"), "a.h5ad")
    for plot in (spc.pl.weights, spc.pl.loadings, spc.pl.variance_ratio):
        assert plot(slim, show=False) is not None
    points = spc.pl.umap(slim, "cell_type", show=False).collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(points, axis=0), np.sort(adata.obsm[UMAP], axis=0))
    plt.close("all")


def test_a_large_reference_is_thinned_and_keeps_its_rare_labels(cells, tmp_path):
    adata = fitted(cells)
    rng, n_cells = np.random.default_rng(0), 50_000
    labels = rng.choice(["common", "usual", "rare"], n_cells, p=[0.9, 0.0995, 0.0005])
    obs = pd.DataFrame({"type": pd.Categorical(labels)}, np.arange(n_cells).astype(str))
    embedding = rng.standard_normal((n_cells, 8), np.float32)
    large = ad.AnnData(
        obs=obs, var=adata.var, obsm={EMBEDDING: embedding}, varm=adata.varm, uns=adata.uns
    )
    slim = spc.tl.reference(large, "type", cell_names=True)
    assert 19_000 < slim.n_obs <= 20_000
    assert (slim.obs["type"] == "rare").sum() == (labels == "rare").sum()
    np.testing.assert_array_equal(slim.obsm[EMBEDDING], embedding[slim.obs_names.astype(int)])
    slim.write_h5ad(tmp_path / "a.h5ad")
    assert (tmp_path / "a.h5ad").stat().st_size < 3e6
    assert spc.tl.reference(large, "type", max_cells=None).n_obs == n_cells
    assert set(spc.tl.reference(large, "type", max_cells=3).obs["type"]) == set(labels)


@pytest.mark.parametrize("how", [slow("backed"), "lazy", slow("view")])
def test_a_reference_is_made_without_loading_the_object(cells, tmp_path, round_trip, how):
    adata = fitted(cells, integrate=True)
    adata.write_h5ad(path := tmp_path / "whole.h5ad")
    if how == "lazy":
        pytest.importorskip("xarray")
        opened = ad.experimental.read_lazy(path)
    else:
        opened = ad.read_h5ad(path, backed="r") if how == "backed" else adata[:]
    slim = round_trip(spc.tl.reference(opened, "cell_type", cell_names=True), "a.h5ad")
    assert list(slim.obs_names) == list(adata.obs_names)
    np.testing.assert_array_equal(
        mapped(cells, slim).obsm[EMBEDDING], mapped(cells, adata).obsm[EMBEDDING]
    )


@pytest.mark.filterwarnings("ignore:.* names are not unique")
def test_repeated_gene_names_are_still_matched_by_position(cells):
    cells = cells.copy()
    cells.var_names = ["twin", "twin", *cells.var_names[2:]]
    adata = fitted(cells)
    slim = spc.tl.reference(adata, "cell_type")
    np.testing.assert_array_equal(
        mapped(cells, slim).obsm[EMBEDDING], mapped(cells, adata).obsm[EMBEDDING]
    )


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"labels": "celltype"}, KeyError, "cell_type"),
        ({"labels": 3}, TypeError, "name of an `obs` column"),
        ({"key": "other"}, KeyError, "stable_pca"),
        ({"max_cells": 0}, ValueError, "max_cells"),
    ],
)
def test_bad_arguments_are_refused(cells, arguments, error, message):
    with pytest.raises(error, match=message):
        spc.tl.reference(fitted(cells), **arguments)
