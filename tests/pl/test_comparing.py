"""`tl.compare`, `pl.compare` and `pl.batch_effect`."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from figures import assert_legible, legend_colors, strings
from scipy import sparse
from sklearn.decomposition import PCA

import stablepca as spc
from stablepca.pl import _layouts

pytestmark = pytest.mark.filterwarnings("error:.*(Glyph|constrained_layout|scores are missing)")


def shifted_cells(n_cells):
    """Three types, in three batches that are sorted and shifted."""
    rng = np.random.default_rng(0)
    types, batches = rng.integers(3, size=n_cells), np.arange(n_cells) * 3 // n_cells
    clean = 1.5 * rng.normal(size=(3, 60))[types] + rng.normal(size=(n_cells, 60))
    adata = ad.AnnData(clean + rng.normal(size=(3, 60))[batches], obsm={"clean": clean})
    adata.obs["batch"] = pd.Categorical.from_codes(batches, ["a", "b", "c"])
    adata.obs["type"] = pd.Categorical.from_codes(types, ["B", "T", "NK"])
    return adata


@pytest.fixture(scope="module")
def original():
    spc.tl.stable_pca(adata := shifted_cells(450), "batch", 8, integrate=True, solver="newton")
    return adata


def test_scores_tell_mixed_from_apart_and_from_scrambled(adata):
    adata.obsm["noise"] = np.random.default_rng(1).normal(size=(450, 5))
    before = adata.copy()
    table = spc.tl.compare(adata, "batch", "type", embeddings=["clean", "noise"])
    assert list(table.index) == ["PCA", "clean", "noise"]
    assert list(table.columns) == ["mixing", "purity", "transfer"]
    np.testing.assert_allclose(table, [[0, 1, 1], [1, 1, 1], [1, 1 / 3, 1 / 3]], atol=0.08)
    blind = spc.tl.compare(adata, "batch", embeddings={"Same": "clean", "Lost": "noise"})
    assert list(blind.columns) == ["mixing", "neighbors_kept"]
    np.testing.assert_allclose(blind.loc[["PCA", "Lost"]], [[0, 1], [1, 0]], atol=0.08)
    assert blind.loc["Same", "neighbors_kept"] > 0.2  # within a type, noise decides who is nearest
    assert (set(adata.obsm), set(adata.uns)) == (set(before.obsm), set(before.uns))


@pytest.mark.parametrize("source", ["X", "layer", "obsm"])
def test_the_computed_pca_reads_what_the_fit_read(adata, source):
    values = np.random.default_rng(1).normal(size=adata.shape) + 0.2 * adata.X
    options = {
        "X": {"mask_var": np.arange(60) < 20},
        "layer": {"layer": "other"},
        "obsm": {"obsm": "other"},
    }[source]
    adata.layers["other"], adata.obsm["other"] = sparse.csr_matrix(values), values
    spc.tl.stable_pca(adata, "batch", 4, solver="newton", **options)
    read = adata.X[:, :20] if source == "X" else values
    adata.obsm["sklearn"] = PCA(4, svd_solver="full").fit_transform(read)
    table = spc.tl.compare(adata, "batch", "type", embeddings="sklearn")
    np.testing.assert_allclose(table.loc["PCA"], table.loc["sklearn"], atol=0.005)


def test_scanpys_pca_is_used_unless_it_is_a_copy_of_a_fit(adata):
    computed = spc.tl.compare(adata, "batch", "type")
    assert list(computed.index) == ["PCA", "X_stablepca"]
    adata.obsm["X_pca"] = adata.obsm["X_pca_harmony"] = adata.obsm["clean"]
    adata.obsm["X_umap"] = adata.obsm["clean"][:, :2]
    table = spc.tl.compare(adata, "batch", "type")
    assert list(table.index) == ["PCA", "X_stablepca", "X_pca_harmony"]
    assert table.loc["PCA", "mixing"] > 0.9
    assert list(spc.tl.compare(adata, "batch", embeddings=["X_pca"]).index) == ["X_pca"]

    def pca_mixing():
        return spc.tl.compare(adata, "batch", "type").loc["PCA", "mixing"]

    adata.obsm["X_pca"] = adata.obsm["X_stablepca"]
    assert pca_mixing() == computed.loc["PCA", "mixing"]
    spc.tl.use_as_pca(adata)
    spc.tl.stable_pca(adata, "batch", 8, solver="newton")
    assert pca_mixing() == computed.loc["PCA", "mixing"]


def test_cells_without_a_label_are_left_out(adata):
    sc.pp.pca(adata, 8)
    adata.obs.loc[adata.obs_names[::3], "type"] = np.nan
    expected = spc.tl.compare(adata[adata.obs["type"].notna()], "batch", "type")
    pd.testing.assert_frame_equal(spc.tl.compare(adata, "batch", "type"), expected)
    adata.obs.loc[adata.obs["batch"] != "a", "type"] = np.nan
    with pytest.warns(UserWarning, match="`mixing` needs a label with 10 cells in other batches"):
        table = spc.tl.compare(adata, "batch", "type")
    assert list(table.dropna(axis=1)) == ["purity"]


def test_large_data_are_sampled_and_rare_labels_are_all_scored():
    adata = shifted_cells(24_000)
    adata.obs.loc[np.arange(adata.n_obs) % 80 > 0, "type"] = np.nan
    table = spc.tl.compare(adata, "batch", "type", embeddings="clean")
    expected = spc.tl.compare(adata[::80], "batch", "type", embeddings="clean")
    np.testing.assert_allclose(table, expected, atol=0.02)


@pytest.mark.slow
def test_the_same_table_from_disk(adata, tmp_path):
    adata.write_h5ad(path := tmp_path / "cells.h5ad")
    expected = spc.tl.compare(adata, "batch", "type")
    for opened in [ad.read_h5ad(path, backed="r"), ad.experimental.read_lazy(path)]:
        pd.testing.assert_frame_equal(spc.tl.compare(opened, "batch", "type"), expected)


def test_refusals(adata):
    adata.obsm["gaps"], adata.obs["empty"] = np.full((450, 4), np.nan), np.nan
    for options, message in [
        ({"label_key": "typo"}, "Did you mean 'type'"),
        ({"label_key": "empty"}, "No cell has a label"),
        ({"embeddings": ["clear"]}, "Did you mean 'clean'"),
        ({"embeddings": "gaps"}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            spc.tl.compare(adata, "batch", **options)
    with pytest.raises(ValueError, match="stable_pca` first"):
        spc.tl.compare(shifted_cells(30), "batch")
    with pytest.raises(ValueError, match="no PCA to compare with"):
        spc.tl.compare(spc.tl.reference(adata), "batch")


def test_each_panel_has_its_embedding_and_its_scores(adata, monkeypatch, figdir):
    monkeypatch.setattr(_layouts, "quick_umap", lambda points: points[:, :2])
    table = spc.tl.compare(adata, "batch", "type")
    figure = spc.pl.compare(adata, "batch", "type", save=".png", return_fig=True)
    assert_legible(figure)
    assert [ax.get_title() for ax in figure.axes] == [
        *(f"{name}\nmixing {row.mixing:.2f}" for name, row in table.iterrows()),
        *(
            f"{n}\npurity {row.purity:.2f}, transfer {row.transfer:.2f}"
            for n, row in table.iterrows()
        ),
    ]
    drawn = np.sort(figure.axes[3].collections[0].get_offsets(), axis=0)
    np.testing.assert_allclose(drawn, np.sort(adata.obsm["X_stablepca"][:, :2], axis=0))
    assert list(legend_colors(figure.axes[3])) == ["B", "T", "NK"]
    assert (figdir / "compare.png").exists()
    assert len(spc.pl.compare(adata, "batch", groups="a", title="Blood", show=False)) == 2


def test_batch_effect_ranks_genes_and_shows_the_batches_left_apart_first(adata, figdir):
    adata.var["symbol"] = "gene " + adata.var_names
    stored = adata.uns["stablepca"]["integration"]
    stored["counterpart_share"], stored["family"] = np.array([0.9, 0.2, 0.5]), np.array([0, 1, 0])
    options = {"n_genes": 5, "gene_symbols": "symbol", "max_batches": 2, "save": ".png"}
    genes, batches = spc.pl.batch_effect(adata[:, ::-1], return_fig=True, **options).axes
    top = pd.Series(stored["gene_damping"], adata.var["symbol"]).nlargest(5)
    assert strings(genes.get_yticklabels()) == list(top.index)
    np.testing.assert_array_equal(genes.containers[0].datavalues, top)
    assert strings(batches.get_yticklabels()) == ["b (20%)", "c (50%)"]
    assert "2 of 3 batches" in batches.get_xlabel()
    assert (figdir / "batch_effect.png").exists()
