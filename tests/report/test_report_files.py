"""`pl.report` on every form of a result, and the file that it leaves."""

import copy
import os
import re
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest
from counts import make_counts, said, with_values
from numpy.testing import assert_allclose
from pages import code_of, integrated, make_quick, study, text_of
from reference import recorded_warnings
from stores import assert_contains

import stablepca as spc

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def quickly_and_in_an_empty_folder(request, monkeypatch, tmp_path):
    """Pictures take most of the time, so only tests that ask for them get them, and small."""
    monkeypatch.chdir(tmp_path)
    make_quick(monkeypatch, pictures="pictures" in request.fixturenames)


@pytest.fixture
def pictures():
    """Have the pictures drawn."""


@pytest.fixture(scope="module")
def fitted():
    return integrated(study(n_cells=300))


def parts(adata):
    return {name: dict(getattr(adata, name)) for name in ("obs", "obsm", "varm", "uns")}


def test_the_page_has_the_scores_and_the_object_is_left_alone(fitted, pictures):
    before = copy.deepcopy(parts(fitted))
    plt.close("all")
    expected = text_of(spc.pl.report(fitted, "new/a.html", label_key="type"))
    assert not plt.get_fignums()
    assert_contains(parts(fitted), before)
    assert_contains(before, parts(fitted))
    scores = spc.tl.compare(fitted, "batch", "type")
    assert "integrated fit {:.2f} {:.2f} {:.2f}".format(*scores.iloc[1]) in expected

    genes = spc.tl.batch_genes(fitted)["variance_removed"]
    assert f"{genes.index[0]} {genes.iloc[0]:.0%}" in expected


@pytest.mark.parametrize("form", ["backed", pytest.param("lazy", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_an_object_on_disk_gives_the_same_page(fitted, form):
    fitted.write_h5ad(file := "a.h5ad")
    adata = ad.experimental.read_lazy(file) if form == "lazy" else ad.read_h5ad(file, backed="r")
    found, expected = (
        text_of(spc.pl.report(x, "a.html", label_key="type")) for x in (adata, fitted)
    )
    assert found == expected


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"integrate": 2, "mask_var": np.arange(60) > 5, "key_added": "mine", "scale": True},
        pytest.param(
            {"prior": {"a": 3, "b": 1}, "shrinkage": 0.5, "center": "batch", "mask_var": None},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["integrated", "plain"],
)
def test_the_call_on_the_page_repeats_the_fit(options):
    adata, key = study(n_cells=240), options.get("key_added")
    adata.var["highly_variable"] = np.arange(60) < 30
    spc.tl.stable_pca(adata, "batch", 6, **options)
    *fitting, reporting = code_of(spc.pl.report(adata, "a.html", key=key)).splitlines()
    assert reporting.startswith("spc.pl.report(adata")
    expected = adata.obsm.pop(key or "X_stablepca")
    exec("\n".join(fitting), {"adata": adata})
    assert_allclose(adata.obsm[key or "X_stablepca"], expected, atol=1e-4)


@pytest.mark.parametrize("name", [pytest.param("format_1", marks=pytest.mark.slow), "format_2"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_of_a_release(name):
    adata = ad.read_h5ad(FIXTURES / f"{name}.h5ad")
    keys = [key for key, entry in adata.uns.items() if "format_version" in entry]
    assert keys
    for key in keys:
        text = text_of(spc.pl.report(adata, "a.html", key=key))
        assert "To repeat it" in text
        assert ("does not try to mix" in text) == ("integration" not in adata.uns[key])


def test_an_object_without_expression_says_that_it_cannot_be_checked(fitted):
    text = text_of(spc.pl.report(spc.tl.reference(fitted), "a.html"))
    assert "the result cannot be checked" in text
    assert "Before" not in text


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("n", [130, pytest.param(500, marks=pytest.mark.slow)])
def test_many_batches_are_all_listed(n):
    adata = study(batches=[f"donor {index}" for index in range(n)], n_cells=4 * n)
    spc.tl.stable_pca(adata, "batch", 4, objective="pooled")
    text = text_of(file := spc.pl.report(adata, "a.html", label_key="type"))
    assert len(set(re.findall(r"donor \d+", text))) == n
    assert f"{n} groups, too many for a legend" in text
    assert file.stat().st_size < 500_000


def test_a_failure_leaves_the_earlier_report(fitted, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    Path("a.html").write_text("earlier")
    for path, options, message in [
        ("a.h5ad", {}, "ends in .html"),
        ("a.html", {"label_key": "typ"}, "Did you mean 'type'"),
        ("a.html", {"key": "other"}, "no fit in"),
    ]:
        with pytest.raises(ValueError, match=message):
            spc.pl.report(fitted, path, **options)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        spc.pl.report(fitted, "a.html", label_key="type")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"a.html": "earlier"}


def test_a_query_with_a_type_that_the_reference_lacks(fitted):
    query = study(batches="xy", types="BTMN", seed=1)
    spc.tl.project(query, fitted)
    assert "No labels were transferred" in text_of(spc.pl.report(query, "a.html"))
    spc.tl.transfer_labels(query, fitted, "type")
    query.obs["mine"] = query.obs["type"]
    text = text_of(spc.pl.report(query, "a.html", label_key="mine"))
    n_unknown = (query.obs["type_accepted"] == "Unknown").sum()
    assert n_unknown > 100
    assert f"'Unknown' was given to {n_unknown} cells" in text
    assert all(f"{batch} 300 aligned" in text for batch in "xy")


@pytest.mark.slow
def test_a_lazy_query_gives_the_same_page(fitted):
    query = study(batches="xy", types="BTMN", n_cells=200, seed=1)
    spc.tl.project(query, fitted)
    spc.tl.transfer_labels(query, fitted, "type")
    query.obs["mine"] = query.obs["type"]
    text = text_of(spc.pl.report(query, "a.html", label_key="mine"))
    query.write_h5ad("q.h5ad")
    lazy = ad.experimental.read_lazy("q.h5ad")
    assert text_of(spc.pl.report(lazy, "b.html", label_key="mine")) == text


def test_a_query_that_does_not_fit(fitted):
    query = study(batches="x", seed=1)
    query.X = query.X[:, ::-1].copy()
    caught = recorded_warnings(spc.tl.project, query, fitted)
    text = text_of(spc.pl.report(query, "a.html"))
    assert "These cells do not fit the reference." in text
    assert str(caught[-1].message).replace("`", "") in text


def test_a_stored_fit_shows_the_cells_that_each_batch_lost():
    reference = ad.read_h5ad(FIXTURES / "reference_3.h5ad")
    dropped = reference.uns["stablepca"]["dropped"]
    text = text_of(spc.pl.report(reference, "a.html"))
    assert "dropped 3 of 180 cells" in text
    for row in zip(
        *(dropped[x] for x in ("labels", "cells_by_label", "dropped_by_label")), strict=True
    ):
        assert "{} {} {}".format(*row) in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("depth", "is_told"), [(0.25, True), (0.01, False)], ids=["cells", "droplets"]
)
def test_the_cells_that_the_recipe_dropped_are_shown_by_batch(depth, is_told):
    adata = make_counts(900)
    is_thin = (adata.obs["batch"] == "c").to_numpy() | (np.arange(900) >= 450)
    shares = np.where(is_thin, depth, 1)[:, None]
    adata = with_values(
        adata, np.random.default_rng(0).binomial(adata.X.toarray().astype(int), shares)
    )
    limit = int(adata[is_thin].X.getnnz(axis=1).max()) + 1
    assert not said(spc.pp.recipe, adata, 50, min_genes=limit, batch_key="batch")
    text = text_of(spc.pl.report(integrated(adata), "a.html"))
    assert f"a 300 {300 - (adata.obs['batch'] == 'a').sum()} " in text
    assert "c 300" not in text  # which lost all its cells, and so is not in the object
    assert f"dropped {900 - adata.n_obs} of 900 cells" in text
    assert ("Most cells were dropped before the fit" in text) == is_told


def test_a_fit_with_a_condition_is_not_advised_to_name_one():
    adata = study(batches="abcd", n_cells=320)
    adata.obs["treated"] = adata.obs["batch"].isin(["a", "b"])
    text = text_of(spc.pl.report(integrated(adata, condition_key="treated"), "a.html"))
    assert "Variance removed" in text
    assert "with condition_key" not in text
