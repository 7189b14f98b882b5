"""What each command does with good input."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.decomposition import PCA
from stores import (
    FORMATS,
    LABELS,
    RECIPE,
    assert_contains,
    elements,
    load,
    make_counts,
    make_logged,
    save,
    snapshot,
)
from tiers import first_quick, slow

import stablepca as spc
from stablepca.cli import main
from stablepca.cli._tables import write_table

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:(anndata|zarr)", "ignore:.*(zarr|Zarr|names are not unique)"
)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "stablepca", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--batch-key" in done.stdout
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "anndata", "h5py", "matplotlib"}


@pytest.mark.usefixtures("in_zarr")
@pytest.mark.parametrize(("source", "target"), [("zarr", "h5ad"), slow("h5ad", "zarr")])
def test_fit_adds_the_result_and_loses_nothing(run, source, target):
    source, target = f"in.{source}", f"out.{target}"
    before = snapshot()
    summary = run(f"fit {source} -b batch -k 3 --shrinkage 0.5 -o {target}")
    assert before.items() <= snapshot().items()
    assert_contains(elements(target), elements(source))

    ours, expected = load(target), load("fitted.h5ad")
    assert_allclose(ours.obsm["X_stablepca"], expected.obsm["X_stablepca"], atol=1e-5)
    assert_allclose(ours.varm["stablepca"], expected.varm["stablepca"], atol=1e-6)
    stored = ours.uns["stablepca"]
    assert (summary["gap"], summary["n_genes"]) == (stored["gap"], 20)
    weights = {each["batch"]: each["weight"] for each in summary["batches"]}
    assert weights == dict(zip(stored["batches"], stored["weights"], strict=True))


@pytest.mark.slow
def test_a_refit_removes_the_layout_that_it_outdates(run):
    adata = load("fitted.h5ad")
    adata.obsm["X_stablepca_umap"] = adata.obsm["X_stablepca"][:, :2].copy()
    save(adata, "drawn.h5ad")
    run("fit in.h5ad -b batch -k 3 -o other.h5ad")
    fit = "fit drawn.h5ad -b batch -k 2"
    for line in (fit, f"{fit} {RECIPE} --use-raw", "project drawn.h5ad other.h5ad"):
        run(f"{line} -o o.h5ad --overwrite")
        assert "X_stablepca_umap" not in load("o.h5ad").obsm


@pytest.mark.parametrize("suffix", first_quick(FORMATS))
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_matrix])
@pytest.mark.slow
def test_pooled_fit_of_a_layer_is_pca(run, suffix, container):
    logged = make_logged()
    dense = logged.X.toarray().astype(float)
    save(ad.AnnData(obs=logged.obs, var=logged.var, layers={"x": container(dense)}), f"l.{suffix}")
    run(f"fit l.{suffix} -b batch -k 3 --objective pooled --layer x --all-genes -o o.h5ad")
    assert_allclose(load("o.h5ad").obsm["X_stablepca"], PCA(3).fit_transform(dense), atol=1e-5)


def test_options_reach_the_fit(run):
    run(
        "fit in.h5ad -b batch -b site -k 2 -o o.h5ad --center batch --scale --normalize "
        "--radius 0.2 --solver newton --tol 1e-6 --max-iter 99 --dtype float64 --objective fair "
        "--prior =1+1|0=3 --prior=-2|1=1"
    )
    stored = load("o.h5ad").uns["stablepca"]
    prior = dict(zip(stored["batches"], stored["params"]["prior"], strict=True))
    assert (len(prior), prior["=1+1|0"], prior["-2|1"]) == (8, 0.75, 0.25)
    expected = {"center": "batch", "scale": True, "normalize": True, "radius": 0.2, "tol": 1e-6}
    expected |= {"solver": "newton", "max_iter": 99, "dtype": "float64", "objective": "fair"}
    assert_contains(stored["params"], expected)


def test_words_go_to_stdout_and_warnings_to_stderr(capsys):
    assert (
        main(["fit", "counts.h5ad", "-b", "batch", "-k", "2", "--no-recipe", "-o", "o.h5ad"]) == 0
    )
    out, err = capsys.readouterr()
    assert out.startswith("This fit does not try to mix the batches.")
    assert all(text in out for text in [*LABELS, "gap", "tau", "weight 0.000 is not"])
    assert "hrinkage" not in out
    (warning,) = [line for line in err.splitlines() if "raw counts" in line]
    assert warning.startswith("stablepca: warning: ")
    assert "`--recipe`" in warning
    assert "`--layer`" in warning


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--shrinkage 0.7",
        *map(slow, ["--radius 0.05", "--objective fair", "--objective pooled"]),
    ],
)
def test_the_summary_gives_the_worst_batchs_own_variance(capsys, options):
    assert main(f"fit in.h5ad -b batch -k 2 -o o.h5ad {options}".split()) == 0
    result, out = load("o.h5ad"), capsys.readouterr().out
    squares = pd.Series((result.obsm["X_stablepca"].astype(float) ** 2).sum(axis=1))
    variance = squares.groupby(list(result.obs["batch"])).mean()
    assert f", with {variance.min():#.5g}." in out
    assert ("No fit can" in out) == (not options)
    assert not options or f"{result.uns['stablepca']['value']:#.5g}" not in out.split("\n\n")[2]
    assert ("Shrinkage is 0.7: at 0" in out) == ("shrinkage" in options)


def test_of_many_batches_the_summary_lists_the_worst(capsys):
    adata = make_logged()
    adata.obs["well"] = [f"well{index % 16:02}" for index in range(160)]
    save(adata, "wells.h5ad")
    line = "fit wells.h5ad -b well -k 2 --objective pooled -o o.h5ad --json"
    assert main(line.split()) == 0
    printed, out = capsys.readouterr()
    batches = pd.DataFrame(json.loads(printed)["batches"]).sort_values("explained_variance")
    assert [f"\n{name} " in out for name in batches["batch"]] == [True] * 12 + [False] * 4


@pytest.mark.usefixtures("in_zarr")
@pytest.mark.parametrize(
    ("center", "suffix"), [slow("global", "h5ad"), ("batch", "h5ad"), slow("batch", "zarr")]
)
def test_recipe_fits_as_in_python_but_keeps_everything(run, center, suffix):
    run(f"fit in.{suffix} -b batch -k 3 --layer counts {RECIPE} --center {center} -o o.{suffix}")
    assert_contains(elements(f"o.{suffix}"), elements(f"in.{suffix}"))
    ours, expected = load(f"o.{suffix}"), make_counts()
    spc.pp.recipe(expected, 12, min_genes=8, batch_key="batch")
    spc.tl.stable_pca(expected, "batch", 3, center=center)
    assert expected.shape == (157, 29)

    kept = ours[expected.obs_names, expected.var_names]
    assert list(ours.obs_names[ours.obs["stablepca_fitted"]]) == list(expected.obs_names)
    assert_array_equal(kept.var["stablepca_fitted"], expected.var["highly_variable"])
    assert_allclose(kept.layers["stablepca_lognorm"].toarray(), expected.X.toarray(), atol=1e-5)
    assert_allclose(kept.obsm["X_stablepca"], expected.obsm["X_stablepca"], atol=1e-2)
    # The filtered cells lie in the same frame as the fitted ones.
    z, fitted = ours.layers["stablepca_lognorm"].toarray(), ours.obs["stablepca_fitted"].to_numpy()
    for cell in range(3):
        peers = fitted & ((np.arange(160) % 4 == cell) | (center == "global"))
        coordinates = (z[cell] - z[peers].mean(axis=0)) @ ours.varm["stablepca"]
        assert_allclose(ours.obsm["X_stablepca"][cell], coordinates, atol=1e-4)


@pytest.mark.slow
def test_recipe_on_dense_integers_with_repeated_names(run, foreign_warnings):
    adata = make_counts()
    run(f"fit counts.h5ad -b batch -k 3 {RECIPE} -o plain.h5ad")
    adata.X = adata.X.toarray().astype(np.int16)
    adata.obs_names, adata.var_names = ["cell"] * 160, ["gene"] * 30
    save(adata, "odd.h5ad")
    summary = run(f"fit odd.h5ad -b batch -k 3 {RECIPE} -o o.h5ad")
    assert not [line for line in summary["warnings"] + foreign_warnings if "unique" in line]
    ours, plain = (load(name).obsm["X_stablepca"] for name in ("o.h5ad", "plain.h5ad"))
    assert_allclose(ours, plain, atol=1e-2)


@pytest.mark.slow
def test_project_treats_counts_as_the_reference_did(run, fail):
    run(f"fit counts.h5ad -b batch -k 3 {RECIPE} --target-sum 500 --key-added k -o ref.h5ad")
    save(make_counts()[:40, ::-1].copy(), "query.h5ad")
    assert run("project query.h5ad ref.h5ad --key k -o o.h5ad")["recipe"]
    assert_allclose(load("o.h5ad").obsm["k"], load("ref.h5ad").obsm["k"][:40], atol=1e-4)
    assert_contains(elements("o.h5ad"), elements("query.h5ad"))
    assert "not hold counts" in fail("project in.h5ad ref.h5ad --key k -o p.h5ad --recipe")
    assert "`--key`" in fail("project query.h5ad ref.h5ad -o p.h5ad")


def test_project(run, fail):
    assert run("project in.h5ad fitted.h5ad -o o.h5ad")["warnings"] == []
    expected = load("fitted.h5ad").obsm["X_stablepca"]
    assert_allclose(load("o.h5ad").obsm["X_stablepca"], expected, atol=1e-5)
    assert "`--no-recipe`" in fail("project counts.h5ad fitted.h5ad -o c.h5ad")

    save(make_logged()[:, :-2].copy(), "few.h5ad")
    assert "`--missing-genes mean`" in fail("project few.h5ad fitted.h5ad -o f.h5ad")
    summary = run("project few.h5ad fitted.h5ad -o f.h5ad --missing-genes mean")
    assert summary["n_missing_genes"] == 2


@pytest.mark.parametrize(("name", "separator"), [("t.tsv", "\t"), slow("t.csv", ",")])
def test_evaluate(run, drawn, name, separator):
    options = "-k 2 3 --methods stable auto pooled --n-splits 3 --seed 5"
    summary = run(f"evaluate in.h5ad -b batch {options} -o {name}")
    expected = spc.tl.evaluate(
        make_logged(), "batch", [2, 3], methods=["stable", "auto", "pooled"], n_splits=3, rng=5
    )
    table = pd.read_csv(name, sep=separator)
    assert list(table.pop("worst_batch")) == [f"'{each}" for each in expected.pop("worst_batch")]
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    worst = min(row["worst"] for row in summary["explained_variance"])
    assert worst == pytest.approx(expected["explained_variance"].min())
    assert imread("t.png").std() > 0


@pytest.mark.slow
def test_evaluate_from_counts(run, drawn):
    run(f"evaluate counts.h5ad -b batch -k 2 {RECIPE} --test-batches =1+1 -o t.csv --plot p.pdf")
    adata = make_counts()
    spc.pp.recipe(adata, 12, min_genes=8, batch_key="batch")
    expected = spc.tl.evaluate(adata, "batch", 2, test_batches=["=1+1"])["explained_variance"]
    assert_allclose(pd.read_csv("t.csv")["explained_variance"], expected, rtol=1e-3)
    assert Path("p.pdf").read_bytes().startswith(b"%PDF")


def test_any_label_stays_one_cell_of_text():
    risky = ["=1+1", " =1", "\t1", "\r=1", "-1", "+1", "@a", "＝1", "'quoted"]
    harmless = ["a=1", 'a,"b"', "a\n=1", "a;=1", "größe", "007"]
    write_table(pd.DataFrame({"label": risky + harmless, "value": -1.5}), Path("t.csv"))
    assert Path("t.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with Path("t.csv").open(encoding="utf-8-sig", newline="") as stream:
        _, *rows = csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC)
    assert rows == [[label, -1.5] for label in [f"'{each}" for each in risky] + harmless]


def test_a_category_that_is_a_number_stays_a_number(run):
    adata = make_logged()
    adata.obs["cluster"] = pd.Categorical([-1, 2, None, -1] * 40)
    adata.obs["dose"] = pd.Categorical([-0.5, 1.0] * 80)
    save(adata, "numbers.h5ad")
    run("fit numbers.h5ad -b batch -k 2 -o o.h5ad --csv t.csv")
    for name in ("cluster", "dose"):
        assert_array_equal(pd.read_csv("t.csv")[name], adata.obs[name].astype(float))


def test_the_recipes_cells_keep_the_notes_on_their_columns(fail, monkeypatch):
    adata, seen = make_counts(), {}
    adata.uns.update(site={"params": {"resolution": 0.5}}, batch_colors=["red"] * 4, other=1)
    save(adata, "in.h5ad")

    def look(adata, *_, **__):
        seen.update(adata.uns)
        raise ValueError("Seen.")

    monkeypatch.setattr(spc.tl, "stable_pca", look)
    fail(f"fit in.h5ad -b batch {RECIPE} -o o.h5ad", one_line=False)
    assert seen.keys() == {"site", "batch_colors", "stablepca_recipe"}


def test_demo_shows_a_batch_effect_and_never_overwrites(capsys, drawn):
    for name in ("stablepca_demo.png", "stablepca_demo_2.html"):
        Path(name).write_text("mine")
    assert main(["demo", "--json"]) == 0
    printed, out = capsys.readouterr()
    summary = json.loads(printed)
    assert all(word in out for word in ("simulated", "weight", "tau", "gap", "training batches"))
    assert out.index("mixing") < out.index("weight")
    assert summary["warnings"] == []
    titles = [ax.get_title().splitlines()[0] for ax in drawn[0].axes]
    assert titles[:2] == ["PCA", "integrated fit"]
    assert drawn[0].axes[0].get_ylabel() == "simulated protocol"
    assert Path("stablepca_demo.png").read_text() == Path("stablepca_demo_2.html").read_text()
    assert "The batches are mixed" in Path(summary["report"]).read_text(encoding="utf-8")
    assert imread(summary["output"]).std() > 0
    assert (summary["solver"], summary["gap"] <= 1e-4) == ("mirror_prox", True)
    mixing = {each["embedding"]: each["mixing"] for each in summary["scores"]}
    assert mixing["integrated fit"] > max(mixing["PCA"], mixing["StablePCA"]) + 0.3

    adata = spc.datasets.pbmc68k_protocols()
    scores = PCA(50, svd_solver="full").fit_transform(adata.X.toarray().astype(float))
    expected = pd.Series((scores**2).sum(axis=1)).groupby(list(adata.obs["batch"])).mean()
    assert_allclose([each["pca_explained_variance"] for each in summary["batches"]], expected, 1e-5)
    assert f"PCA {expected.min():.2f}" in out
