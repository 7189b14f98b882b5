"""Integrating, comparing and mapping give in the shell what they give in Python."""

import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from pages import study, text_of
from scipy import sparse
from stores import LABELS, RECIPE, assert_contains, elements, load, make_counts, save
from tiers import first_quick, slow

import stablepca as spc
from stablepca.cli import main

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:(anndata|zarr)", "ignore:.*(zarr|Zarr)"
)
KEY, UMAP = "X_stablepca", "X_stablepca_umap"
FIT = "fit known.h5ad -b batch -k 8 --recipe --min-genes 100 --n-top-genes 150"


@pytest.fixture(scope="module")
def protocols():
    return spc.datasets.pbmc68k_protocols(counts=True)


@pytest.fixture
def cells(protocols):
    """Write two protocols as known.h5ad and the third as new.h5ad, and return both."""
    is_new = protocols.obs["batch"] == "simulated C"
    known, new = protocols[~is_new].copy(), protocols[is_new].copy()
    save(known, "known.h5ad")
    save(new, "new.h5ad")
    return known, new


def test_an_integrated_fit(run, capsys, cells):
    options = "--genes-by-batch --integrate 2 --order worst_case --label-key cell_type"
    assert main(f"{FIT} {options} -o o.h5ad".split()) == 0
    out, (known, _) = capsys.readouterr().out, cells
    spc.pp.recipe(known, 150, min_genes=100, batch_key="batch")
    spc.tl.stable_pca(known, "batch", 8, integrate=2, order="worst_case")
    assert_allclose(load("o.h5ad").obsm[KEY], known.obsm[KEY], atol=1e-3)
    assert out.startswith("The batches are ")
    assert not any(word in out for word in ("variance", "weight", "tau", "hrinkage"))
    assert f"{known.uns['stablepca']['integration']['counterpart_share'][0]:.0%}" in out
    for mixing in spc.tl.compare(known, "batch", "cell_type")["mixing"]:
        assert f"{mixing:.2f}" in out
    summary = run(f"{FIT} --integrate -o o.h5ad --overwrite")
    assert summary["integrate"] == 1
    assert [each["embedding"] for each in summary["scores"]] == ["PCA", "integrated fit"]


@pytest.mark.parametrize("container", first_quick([np.asarray, sparse.csr_matrix, pd.DataFrame]))
def test_a_fit_of_obsm_replaces_a_fit_of_genes(run, drawn, container):
    adata = load("fitted.h5ad")
    matrix = container(np.random.default_rng(0).normal(size=(160, 6)))
    if container is pd.DataFrame:
        matrix = matrix.set_axis(adata.obs_names).set_axis(list("abcdef"), axis=1)
    adata.obsm["lsi"], adata.X = matrix, None
    save(adata, "lsi.h5ad")
    run("fit lsi.h5ad -b batch -k 3 --obsm lsi -o o.h5ad --overwrite --reference ref.h5ad")
    spc.tl.stable_pca(adata, "batch", 3, obsm="lsi")
    assert_allclose(load("o.h5ad").obsm[KEY], adata.obsm[KEY], atol=1e-5)
    assert "stablepca" not in load("o.h5ad").varm
    run("project lsi.h5ad ref.h5ad -o p.h5ad --overwrite")
    assert_allclose(load("p.h5ad").obsm[KEY], adata.obsm[KEY], atol=1e-5)
    run("evaluate lsi.h5ad -b batch -k 2 --obsm lsi --n-splits 1 --methods pooled -o t.csv")
    expected = spc.tl.evaluate(adata, "batch", 2, obsm="lsi", n_splits=1, methods="pooled")
    assert_allclose(pd.read_csv("t.csv")["explained_variance"], expected["explained_variance"])


@pytest.mark.slow
def test_evaluate_with_labels(run, drawn):
    adata = spc.datasets.pbmc68k_protocols()[:, :120].copy()
    save(adata, "three.h5ad")
    options = "--methods pooled integrated --integrate 2 --label-key cell_type --n-splits 1"
    summary = run(f"evaluate three.h5ad -b batch -k 5 {options} -o t.csv")
    keywords = {"integrate": 2, "label_key": "cell_type", "n_splits": 1}
    expected = spc.tl.evaluate(adata, "batch", 5, methods=["pooled", "integrated"], **keywords)
    for score in ("mixing", "transfer"):
        assert_allclose(pd.read_csv("t.csv")[score], expected[score])
        medians = [each["median"] for each in summary[score] if each["median"] is not None]
        assert_allclose(medians, expected[score].dropna())


@pytest.mark.parametrize(("suffix", "label"), [("h5ad", "cell_type"), slow("zarr", None)])
def test_compare(run, cells, drawn, suffix, label):
    cells[0].obsm["X_other"] = np.random.default_rng(0).normal(size=(cells[0].n_obs, 5))
    save(cells[0], "known.h5ad")
    run(f"{FIT} --integrate -o o.{suffix}")
    line = f"compare o.{suffix} -b batch" + (f" --label-key {label}" if label else "")
    summary = run(f"{line} -o scores.tsv --plot side.png")
    expected = spc.tl.compare(load(f"o.{suffix}"), "batch", label)
    assert list(expected.index) == ["PCA", KEY, "X_other"]
    assert_allclose(pd.read_csv("scores.tsv", sep="\t", index_col=0), expected)
    assert_allclose(pd.DataFrame(summary["scores"]).set_index("embedding"), expected)
    assert len(drawn[0].axes) == (6 if label else 3)
    assert len(run(f"{line} --embeddings X_other")["scores"]) == 2


@pytest.mark.parametrize(("suffix", "align"), [("h5ad", True), slow("zarr", False)])
def test_mapping(run, fail, cells, drawn, suffix, align):
    known, new = cells
    run(f"{FIT} --integrate --umap --label-key cell_type -o o.h5ad --reference ref.{suffix}")
    assert load(f"ref.{suffix}").X is None
    line = f"project new.h5ad ref.{suffix} -o p.{suffix} --umap {'' if align else '--no-align'}"
    assert "Did you mean 'cell_type'" in fail(f"{line} --label-key celltype")
    summary = run(f"{line} --label-key cell_type")
    assert (summary["recipe"], summary["warnings"]) == (True, [])

    spc.pp.recipe(known, 150, min_genes=100, batch_key="batch")
    spc.tl.stable_pca(known, "batch", 8, integrate=True)
    spc.tl.umap(known)
    spc.tl.project(new, known, align=align)
    spc.tl.transfer_labels(new, known, "cell_type")
    ours = load(f"p.{suffix}")
    for key in (KEY, UMAP):
        assert_allclose(ours.obsm[key], new.obsm[key], atol=1e-3)
    assert list(ours.obs["cell_type_predicted"]) == list(new.obs["cell_type_predicted"])
    assert_allclose(ours.obs["cell_type_confidence"], new.obs["cell_type_confidence"], atol=1e-3)
    tally = {each["label"]: each["n_cells"] for each in summary["labels"]["cell_type"]}
    assert tally == new.obs["cell_type_predicted"].astype(str).value_counts().to_dict()
    assert_contains(elements(f"p.{suffix}"), elements("new.h5ad"))
    assert "Predicted cell type" in [ax.get_title() for ax in drawn[-1].axes]
    assert all(imread(name).std() > 0 for name in ("o.png", "p.png"))


@pytest.mark.parametrize("form", [slow("counts"), slow("recipe"), "raw", "symbols"])
@pytest.mark.slow
def test_a_reference_from_python_and_a_query_in_any_form(run, cells, form):
    known, new = cells
    spc.pp.recipe(known, 150, min_genes=100, min_cells=0, target_sum=1e6)
    spc.tl.stable_pca(known, "batch", 8)
    save(spc.tl.reference(known), "ref.h5ad")
    counts = new.X.toarray().astype(float)
    logged = np.log1p(1e6 * counts / counts.sum(axis=1, keepdims=True))
    expected = (logged - known.X.toarray().mean(axis=0)) @ known.varm["stablepca"]
    if form == "recipe":
        spc.pp.recipe(new, 20, min_genes=100, min_cells=1)
    elif form == "raw":
        new.raw = new
        new = new[:, :5].copy()
    elif form == "symbols":
        new.var["symbol"], new.var_names = new.var_names, [f"id{i}" for i in range(new.n_vars)]
    save(new, "query.h5ad")
    flags = {"raw": "--use-raw", "symbols": "--gene-symbols symbol"}.get(form, "")
    assert run(f"project query.h5ad ref.h5ad -o p.h5ad {flags}")["warnings"] == []
    assert_allclose(load("p.h5ad").obsm[KEY], expected, atol=1e-3)


def test_cells_that_the_recipe_left_out_are_on_the_umap_but_not_in_the_reference(run, drawn):
    reference = "--reference ref.h5ad --cell-names"
    run(f"fit counts.h5ad -b batch -k 3 {RECIPE} -o o.h5ad --plot u.pdf {reference}")
    ours, reference = load("o.h5ad"), load("ref.h5ad")
    assert list(reference.obs_names) == list(ours.obs_names[3:])
    assert_array_equal(ours.obsm[UMAP][3:], reference.obsm[UMAP])
    assert (np.abs(ours.obsm[UMAP][:3]) <= np.abs(reference.obsm[UMAP]).max()).all()


def test_clusters_and_the_cells_table(run, cells, drawn):
    known, _ = cells
    known.obs_names = [f"={name}" for name in known.obs_names]
    known.obs["cell"] = np.resize(["@a", "+b", None], known.n_obs)
    known.X = sparse.diags([0.0] + [1.0] * (known.n_obs - 1)) @ known.X  # for the recipe to drop
    save(known, "known.h5ad")
    summary = run(f"{FIT} --leiden 0.5 --umap --csv cells.csv -o o.h5ad")
    ours, table = load("o.h5ad"), pd.read_csv("cells.csv")
    clusters = ours.obs["stablepca_leiden"]
    assert list(clusters.isna()) == list(~ours.obs["stablepca_fitted"]) != [False] * ours.n_obs
    assert summary["n_clusters"] == clusters.nunique() > 2
    assert drawn[0].axes[-1].get_title() == "stablepca_leiden"

    assert list(table["cell_name"]) == [f"'{name}" for name in known.obs_names]
    assert list(table["cell"][:3].fillna("")) == ["'@a", "'+b", ""]
    assert_array_equal(table["stablepca_leiden"], clusters.astype(float))
    assert_allclose(table[["stablepca_umap_1", "stablepca_umap_2"]], ours.obsm[UMAP], rtol=1e-6)
    run(f"{FIT} --leiden 0.5 -o again.h5ad")
    assert_array_equal(load("again.h5ad").obs["stablepca_leiden"].cat.codes, clusters.cat.codes)
    assert run(f"{FIT} --leiden 3 -o finer.h5ad")["n_clusters"] > summary["n_clusters"]
    refit = run(f"{FIT.replace('known', 'again')} -o again.h5ad --overwrite")
    assert "still holds the clusters of the earlier fit" in refit["warnings"][-1]


@pytest.mark.slow
def test_a_condition_is_drawn_and_scores_on_the_guide_are_called_flattered(capsys, run, drawn):
    adata = study(batches="abcd")
    adata.obs["treated"] = np.where(adata.obs["batch"].isin(["a", "b"]), "yes", "no")
    save(adata, "study.h5ad")
    options = "--integrate --condition-key treated --guide-key type --label-key type --umap"
    assert main(f"fit study.h5ad -b batch -k 5 {options} -o o.h5ad".split()) == 0
    assert "are flattered" in capsys.readouterr().out
    assert [ax.get_title() for ax in drawn[0].axes] == ["batch", "treated", "type"]
    assert "are flattered" in run("compare o.h5ad -b batch --label-key type")["notes"][0]
    run("report o.h5ad --label-key type -o o.html")
    words = ("are flattered", "Before and after, by treated", "guide_key='type'")
    assert all(each in text_of("o.html") for each in words)


@pytest.mark.slow
def test_a_fit_and_its_query_are_reported_as_in_python(run, fail, cells, drawn):
    label = "--label-key cell_type"
    fitted = run(
        f"{FIT} --integrate {label} --key-added k -o o.h5ad --reference r.h5ad --no-cell-names"
    )
    assert not set(load("r.h5ad").obs_names) & set(cells[0].obs_names)
    run(f"project new.h5ad r.h5ad --key k {label} -o p.h5ad")
    for name in ("p.h5ad", "o.h5ad"):
        run(f"report {name} --key k {label} -o shell.html --overwrite")
        spc.pl.report(load(name), "python.html", key="k", label_key="cell_type", title=name)
        assert text_of("shell.html") == text_of("python.html")
    assert fitted["verdict"][0] in text_of("shell.html")
    assert "`--key`" in fail("report o.h5ad -o other.html")


@pytest.mark.parametrize("suffix", ["h5ad", slow("zarr")])
@pytest.mark.slow
def test_the_report_shows_the_cells_that_the_recipe_dropped(run, drawn, suffix):
    run(f"fit counts.h5ad -b batch -k 3 {RECIPE} -o o.{suffix}")
    run(f"report o.{suffix} -o o.html")
    assert list(load(f"o.{suffix}").obs["stablepca_fitted"]) == [False] * 3 + [True] * 157
    text = text_of("o.html")
    section = text.rpartition("Are my samples sound?")[2]
    assert "dropped 3 of 160 cells" in section
    assert all(f"{batch} 40 1 " in section for batch in LABELS[:3])
    assert f"{LABELS[3]} 40 0 " in section
    assert "fitted on 157 cells" in text
    assert "no record of" not in text


def test_no_figure_without_the_references_umap(fail):
    assert "has no UMAP" in fail("project in.h5ad fitted.h5ad -o o.h5ad --umap")


@pytest.mark.slow
def test_counts_are_never_loaded_whole(run, monkeypatch):
    from stablepca.moments.sources import dask, disk

    monkeypatch.setattr(dask, "_CHUNK_BYTES", 2**20)
    monkeypatch.setattr(disk, "_READ_BYTES", 2**18)
    monkeypatch.setattr(disk, "SLAB_BYTES", 2**20)
    run(f"fit counts.h5ad -b batch -k 3 {RECIPE} -o ref.h5ad")
    X = np.ones((4000, 3000), np.float32)
    X[:, :30] = np.tile(make_counts().X.toarray(), (25, 1))
    var = pd.DataFrame(index=[f"gene{i}" for i in range(3000)])
    ad.AnnData(X, {"site": np.arange(4000) % 2}, var).write_h5ad("big.h5ad")
    tracemalloc.start()
    try:
        assert run("project big.h5ad ref.h5ad -o o.h5ad --label-key batch")["recipe"]
        run(f"fit big.h5ad -b site -k 3 {RECIPE} -o fit.h5ad")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes / 2
    assert_allclose(load("o.h5ad").obsm[KEY][:160], load("ref.h5ad").obsm[KEY], atol=1e-4)
