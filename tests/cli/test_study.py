"""`stablepca study`, from a sheet of 10x folders to named cell types."""

import os
import re
import shutil
import signal
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from blood import blood, changed
from numpy.testing import assert_allclose, assert_array_equal
from pages import answers_of, make_quick, text_of
from tenx import write_folder

import stablepca as spc
from stablepca.cli import main

QUICK = "-k 8 --resolution 0.2 --min-genes 10"
STUDY = f"study samples.csv -c arm -s donor {QUICK} -o results"
FILES = ["cells.h5ad", "clusters.csv", "conditions.csv", "genes.csv", "report.html"]
MANUAL = Path(__file__).parents[2] / "docs" / "study.md"


def write_sheet(adata):
    for name, rows in adata.obs.groupby("sample", observed=True).indices.items():
        write_folder(adata[rows].copy(), name)
    ad.AnnData(adata.X[rows], adata.obs.iloc[rows][[]], adata.var).write_h5ad(f"{name}.h5ad")
    sheet = adata.obs.drop(columns="truth").drop_duplicates()
    sheet.assign(path=[*sheet["sample"][:-1], f"{name}.h5ad"]).to_csv("samples.csv", index=False)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("study"))
        make_quick(patch)
        write_sheet(blood())
        assert main(STUDY.split()) == 0
    return folder


@pytest.fixture(autouse=True)
def _after_the_first_run(_in_a_folder_of_inputs, first_run, monkeypatch):
    shutil.copytree(first_run, ".", dirs_exist_ok=True)
    make_quick(monkeypatch)


def table(name, folder="results"):
    return pd.read_csv(f"{folder}/{name}.csv", dtype={"cluster": str, "group": str})


def fill_in(names, path="results/clusters.csv", **columns):
    table("clusters").assign(name=names, **columns).to_csv(path, sep=";", index=False)


def test_the_folder_has_one_set_of_clusters_and_one_test():
    assert sorted(os.listdir("results")) == FILES  # noqa: PTH208
    cells, clusters = ad.read_h5ad("results/cells.h5ad"), table("clusters")
    truth = blood()
    assert (cells.layers["counts"] != truth.X).nnz == 0
    assert list(clusters)[:3] == ["cluster", "markers", "name"]
    assert clusters["name"].isna().all()
    named = clusters.set_index("cluster")["markers"].str[0]
    assert list(named[cells.obs["cluster"]]) == list(truth.obs["truth"])
    assert "cell_type" not in cells.obs

    groups, genes, text = table("conditions"), table("genes"), text_of("results/report.html")
    assert groups.columns[0] == "group"
    expected = spc.tl.compare_conditions(cells, "donor", "arm", "cluster")
    assert_allclose(groups["fdr"], expected["fdr"], rtol=1e-4)
    assert list(named[groups["group"][groups["fdr"] < 0.05]]) == ["M"]
    assert set(genes["gene"][genes["fdr"] < 0.001].str[:3]) == {"ISG"}
    assert all(f"{x.distance:.1f} {x.fdr:.2g}" in text for x in groups.itertuples())
    assert all(f"{x.cluster} {x.n_cells} {x.markers}" in text for x in clusters.itertuples())


def test_names_reuse_the_clusters_and_reach_every_table(run, monkeypatch):
    before = ad.read_h5ad("results/cells.h5ad")
    for name in ("stable_pca", "leiden", "umap"):
        monkeypatch.delattr(spc.tl, name)
    fill_in(["Lymphocytes", "lymphocytes", ""], remark=["sure", "", "ask"], note=["", "hm", ""])
    Path("results/notes.txt").write_text("mine")
    # The options of the first run need not be repeated.
    summary = run("study samples.csv -o results --names results/clusters.csv")
    cells = ad.read_h5ad("results/cells.h5ad")
    assert_array_equal(cells.obsm["X_stablepca"], before.obsm["X_stablepca"])
    assert cells.obs["cluster"].equals(before.obs["cluster"])
    expected = np.where(blood().obs["truth"] == "M", "cluster 2", "Lymphocytes")
    assert list(cells.obs["cell_type"]) == list(expected)
    assert set(table("conditions")["group"]) == set(table("genes")["group"]) == set(expected)
    assert list(table("clusters")["name"].fillna("")) == ["Lymphocytes", "Lymphocytes", ""]
    assert list(table("clusters")["remark"].fillna("")) == ["sure", "", "ask"]
    assert table("clusters")["note"][1] == "hm"
    assert Path("results/notes.txt").read_text() == "mine"
    assert answers_of("results/report.html")["What are my clusters?"].endswith(
        "of 1 named cell type."
    )
    assert (summary["output"], summary["n_clusters"], summary["warnings"]) == ("results", 3, [])


@pytest.mark.slow
def test_names_follow_a_corrected_sheet_into_another_folder(run):
    sheet = Path("samples.csv")
    sheet.write_text(sheet.read_text().replace("treated", "drug"))
    fill_in(list("TBM"))
    run(f"{STUDY} --names results/clusters.csv -o named")
    assert set(table("conditions", "named")["condition"]) == {"drug"}
    assert "cell_type" not in ad.read_h5ad("results/cells.h5ad").obs


@pytest.mark.slow
def test_names_without_the_earlier_folder_find_the_same_clusters(run, fail):
    fill_in(list("TBM"), "names.csv")
    shutil.rmtree("results")
    Path("part.csv").write_text("cluster,name\n0,T\n")
    assert "lists 1 of 3 clusters" in fail(f"{STUDY} --names part.csv", one_line=False)
    run(f"{STUDY} --names names.csv")
    assert list(ad.read_h5ad("results/cells.h5ad").obs["cell_type"]) == list(blood().obs["truth"])


def test_names_of_other_clusters_are_refused_and_nothing_changes(fail):
    Path("names.csv").write_text("cluster,name\n0,T\n9,NK\n")
    line = f"{STUDY} --names names.csv"
    assert "does not have: '9'" in fail(line, one_line=False)
    assert "came from another --resolution" in fail(f"{line} --resolution 2", one_line=False)
    fill_in(["Typed", "", ""])
    assert "has names that names.csv lacks: 'Typed'" in fail(line)


@pytest.mark.slow
def test_names_of_other_counts_or_cells_are_refused(fail):
    fill_in(list("TBM"))
    line = f"{STUDY} --names results/clusters.csv"
    write_sheet(changed(adata := blood(), adata.obs["sample"] == "s2", kept=0.9))
    assert "came from other cells or counts" in fail(line, one_line=False)
    write_sheet(blood())
    sheet = Path("samples.csv")
    sheet.write_text("".join(sheet.read_text().splitlines(keepends=True)[:-2]))
    assert "came from other cells" in fail(line, one_line=False)


def test_a_reference_fills_in_the_names_that_it_knows(run):
    known = blood(seed=1)
    known = spc.pp.recipe(known[known.obs["truth"] != "M"].copy(), min_genes=1, copy=True)
    spc.tl.stable_pca(known, "sample", 8, integrate=True)
    spc.tl.reference(known, "truth").write_h5ad("known.h5ad")
    run(f"study samples.csv {QUICK} --reference known.h5ad --label-key truth -o labelled")
    clusters, obs = table("clusters", "labelled"), ad.read_h5ad("labelled/cells.h5ad").obs
    assert list(clusters["name"].fillna("")) == ["T", "B", ""]
    share = (obs["reference_accepted"][obs["cluster"] == "0"] == "T").mean()
    assert clusters["agreement"][0] == pytest.approx(share)
    assert f"0 T T {share:.0%}" in text_of("labelled/report.html")
    assert "'Unknown' was given to" in text_of("labelled/report.html")
    assert "transferred from a reference" in text_of("labelled/report.html")
    assert not Path("labelled/conditions.csv").exists()


def test_wrong_requests_are_refused_before_the_work(fail, monkeypatch):
    monkeypatch.delattr(spc.pp, "recipe")
    assert "--overwrite" in fail(STUDY)
    assert "is a file" in fail(f"{STUDY} -o in.h5ad")
    assert "is the input" in fail("study results/cells.h5ad -o results --overwrite")
    assert "go together" in fail(f"{STUDY} --label-key truth", status=2)
    assert "need --condition-key" in fail("study samples.csv -s donor -o new", status=2)
    for line, words in {
        f"{STUDY} -o new --control placebo": "Unknown control 'placebo'",
        f"{STUDY} -o new -c dose": "Unknown condition key 'dose'",
        "study counts.h5ad -o new": "--batch-key",
    }.items():
        assert words in fail(line, one_line=False)
    # Without all donors, the lanes would be taken for the replicates.
    sheet = Path("samples.csv")
    sheet.write_text(sheet.read_text().replace(",d2,", ",,", 1))
    assert "no label in 'donor'" in fail("study samples.csv -c arm -o new", one_line=False)


@pytest.mark.parametrize("output", ["new", pytest.param("results", marks=pytest.mark.slow)])
def test_a_failure_at_the_end_leaves_no_half_written_folder(fail, monkeypatch, output):
    monkeypatch.setattr(
        "stablepca.cli._study.save_anndata", lambda *_: signal.raise_signal(signal.SIGTERM)
    )
    fill_in(list("TBM"))
    fail(f"{STUDY} --names results/clusters.csv -o {output}", status=143, one_line=False)


@pytest.mark.slow
def test_an_h5ad_keeps_its_own_columns_and_its_donors_are_the_replicates(run):
    adata = blood()
    adata.obs["cell_type"] = adata.obs["cluster"] = adata.obs["truth"]
    adata.var["symbol"], adata.var_names = adata.var_names, list(adata.var.pop("gene_ids"))
    adata.obs = adata.obs.rename(columns={"sample": "lane"})
    adata.obsm["X_umap"] = np.zeros((adata.n_obs, 2))
    adata.write_h5ad("own.h5ad")
    run(f"study own.h5ad -b lane -c arm {QUICK} -o own")
    obs = ad.read_h5ad("own/cells.h5ad").obs
    assert list(obs["cell_type_in_file"]) == list(obs["cluster_in_file"]) == list(obs["truth"])
    pd.testing.assert_frame_equal(table("conditions", "own"), table("conditions"), rtol=1e-4)
    run(f"study own/cells.h5ad --layer counts -b lane {QUICK} -o again")
    again = ad.read_h5ad("again/cells.h5ad")
    assert list(again.obs["cluster_in_file_in_file"]) == list(obs["cluster"])
    assert_array_equal(again.obsm["X_umap"], again.obsm["X_stablepca_umap"])
    assert not again.obsm["X_umap_in_file"].any()


@pytest.mark.slow
def test_a_sample_that_lost_all_its_cells_is_named_and_no_old_table_stays(run):
    write_sheet(changed(adata := blood(), adata.obs["sample"] == "s2", kept=0.1))
    run(f"study samples.csv {QUICK} --min-genes 40 -b donor -o results --overwrite")
    assert "'s2' has lost all of its cells" in text_of("results/report.html")
    assert not list(Path("results").glob("[g.]*")) + list(Path("results").glob("conditions*"))


@pytest.mark.slow
def test_the_manuals_lines_of_python_do_the_same(run):
    sheet = Path("samples.csv")
    sheet.write_text(sheet.read_text().replace("arm", "treatment"))
    code = re.search("```python\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)[1]
    # These cells have fewer genes than the filter asks for, and the command then keeps them.
    exec(code.replace("2000,", "2000, min_genes=1,"), found := {})
    run("study samples.csv --condition-key treatment --sample-key donor -o same")
    assert list(table("clusters", "same")["markers"]) == list(found["clusters"]["markers"])
    assert_allclose(table("conditions", "same")["fdr"], found["types"]["fdr"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("left_out", [None, "1015"])
def test_monocytes_respond_to_interferon_and_keep_their_share(run, real_data_dir, left_out):
    adata = ad.read_h5ad(real_data_dir / "kang_stim_4donors.h5ad")
    adata = adata[adata.obs["donor"].astype(str) != left_out].copy()
    truth = adata.obs.pop("cell_type")
    adata.write_h5ad("kang.h5ad")
    run(line := "study kang.h5ad -b batch -c condition -s donor -o kang")
    clusters = table("clusters", "kang")
    types = pd.crosstab(ad.read_h5ad("kang/cells.h5ad").obs["cluster"], truth).idxmax(axis=1)
    markers = clusters["markers"].str.split(", ").groupby(types.to_numpy(str)).sum()
    known = {"CD14 Mono": "CD14", "CD16 Mono": "FCGR3A", "B": "MS4A1", "NK": "GNLY"}
    assert all(gene in markers[kind] for kind, gene in (known | {"CD8 T": "CD3D"}).items())
    clusters.assign(name=types.to_numpy()).to_csv("kang/clusters.csv", index=False)
    run(f"{line} --names kang/clusters.csv")
    monocytes = table("conditions", "kang").set_index("group").loc["CD14 Mono"]
    assert monocytes["fdr"] < 0.001
    assert "ISG15" in monocytes["genes_up"]
    assert monocytes["share_fdr"] > 0.05
