"""Under the defaults, no name is passed on, and no cell or result is lost."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from counts import KEY, dense, fitted, logged, make_counts, said, with_values
from reference import whole_state
from tissue import atlas, labelled, sample

import stablepca as spc
from stablepca.cli import main


def with_poor_cells(share, kept_genes, depth=1):
    """Cells with 400 genes, of which a share keeps few genes, and `depth` times their counts."""
    counts = np.random.default_rng(0).poisson(2, (400, 400))
    is_poor = np.arange(400) % 20 < 20 * share
    counts[is_poor] *= depth * (np.arange(400) < kept_genes)
    batches = pd.Categorical(np.repeat([f"Secret{i}" for i in range(4)], 100))
    return ad.AnnData(counts.astype(np.float32), {"batch": batches})


@pytest.fixture(scope="module")
def study():
    """One patient was removed before the fit and one after it, and one batch is a lone cell."""
    adata = with_poor_cells(0.1, 5)
    adata.obs_names = "SecretCell" + adata.obs_names
    adata.obs["type"] = pd.Categorical(np.tile(["B", "T"], 200))
    adata.obs["patient"] = adata.obs["batch"].cat.rename_categories(lambda x: f"{x}Patient")
    adata.var["n_cells_Secret1"] = 1
    spc.pp.recipe(adata, 30, batch_key="batch")
    adata = adata[adata.obs["batch"] != "Secret0"].copy()
    adata.obs["batch"] = adata.obs["batch"].cat.add_categories("SecretLone")
    adata.obs.loc[adata.obs_names[0], "batch"] = "SecretLone"
    said(spc.tl.stable_pca, adata, "batch", 3, integrate=True, condition_key="patient")
    return adata[adata.obs["batch"].isin(["Secret2", "Secret3"])].copy()


def names_in(path):
    text = path.read_bytes()
    return {x for x in ("Cell", "Lone", "0", "1", "2", "3") if f"Secret{x}".encode() in text}


@pytest.mark.parametrize(
    ("options", "names"),
    [({}, set()), ({"cell_names": True}, {"Cell"}), ({"batch_names": True}, {"2", "3"})],
    ids=["none", "cells", "batches"],
)
def test_a_reference_names_only_what_it_is_asked_to(study, tmp_path, options, names):
    reference = spc.tl.reference(study, "type", **options)
    reference.write_h5ad(path := tmp_path / "a.h5ad")
    assert names_in(path) == names
    assert not {"dropped", "warnings"} & set(reference.uns["stablepca"])
    assert reference.obs["batch"].nunique() == 2


def test_a_reference_of_a_release_is_made_anew_without_its_extras(request):
    old = ad.read_h5ad(request.path.parent / "fixtures" / "reference_3.h5ad")
    assert "known_cells" in old.uns["stablepca"]["integration"]
    fit = spc.tl.reference(old, "cell_type").uns["stablepca"]
    assert "known_cells" not in fit["integration"]
    assert not set(fit["batches"]) & set(old.uns["stablepca"]["batches"])
    assert all("on_genes" in each for each in fit["classifiers"].values())


def test_a_report_names_only_the_batches_that_are_there(study, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("stablepca.pl._fit.name_rows", lambda _, rows, *__: drawn.extend(rows))
    said(spc.pl.report, study, tmp_path / "a.html")
    assert names_in(tmp_path / "a.html") == {"2", "3"}
    assert {name[:7] for name in drawn if "Secret" in name} == {"Secret2", "Secret3"}


def test_the_recipe_records_only_the_column_that_it_was_given():
    spc.pp.recipe(adata := with_poor_cells(0.1, 5), 30)
    assert adata.n_obs == 360
    assert "Secret" not in repr(dict(adata.uns))


@pytest.mark.parametrize("n_droplets", [0, 2000])
def test_the_recipe_does_not_drop_most_cells_unless_it_is_told_to(n_droplets):
    droplets = np.random.default_rng(1).poisson(0.02, (n_droplets, 400))
    adata = ad.AnnData(np.vstack([with_poor_cells(0.7, 100).X, droplets]))
    before = whole_state(adata)
    with pytest.raises(ValueError, match=r"fewer than 200 genes.*`min_genes=1`"):
        spc.pp.recipe(adata, 30)
    np.testing.assert_equal(whole_state(adata), before)
    assert not said(spc.pp.recipe, adata, 30, min_genes=200)
    assert adata.n_obs == 120


def test_it_drops_any_number_of_empty_droplets():
    assert not said(spc.pp.recipe, adata := with_poor_cells(0.9, 10), 30)
    assert adata.n_obs == 40


def test_only_the_cells_that_are_kept_need_a_batch():
    adata = with_poor_cells(0.5, 5)
    adata.obs.loc[adata.obs_names[::20], "batch"] = np.nan
    assert spc.pp.recipe(adata, 30, batch_key="batch", copy=True).n_obs == 200
    with pytest.raises(ValueError, match="20 of 400 cells have no label"):
        spc.pp.recipe(adata, 30, batch_key="batch", min_genes=0)


def test_the_command_fits_every_cell_of_a_panel(tmp_path):
    with_poor_cells(0.7, 100).write_h5ad(source := tmp_path / "a.h5ad")
    assert main(["fit", str(source), "-b", "batch", "-k", "2", "-o", f"{tmp_path}/o.h5ad"]) == 0
    fit = ad.read_h5ad(tmp_path / "o.h5ad").uns["stablepca"]
    assert (fit["n_cells"].sum(), fit["input"]["kind"]) == (400, "logged")


def test_the_recipe_keeps_what_it_cannot_restore():
    counts = make_counts()
    adata = with_values(counts, residuals := dense(counts.X) - 2.5)
    adata.layers["counts"], adata.var["highly_variable"] = counts.X, np.arange(200) < 7
    for _ in "12":
        spc.pp.recipe(adata, 50, min_genes=10, layer="counts")
        assert adata.var[["highly_variable", "highly_variable_before_recipe"]].sum().tolist() == [
            50,
            7,
        ]
        np.testing.assert_array_equal(dense(adata.layers["X_before_recipe"]), residuals)


CALLS = {
    "fit": lambda x: spc.tl.stable_pca(x, "batch", 2, objective="pooled", key_added="mine"),
    "programs": lambda x: spc.tl.gene_programs(x, "batch", 2, key_added="mine"),
    "evaluate": lambda x: spc.tl.evaluate(x, "batch", 2, n_splits=1, key_added="mine"),
    "audit": lambda x: spc.tl.audit(x, "batch", key_added="mine"),
    "labels": lambda x: spc.tl.transfer_labels(x, x, "batch", key_added="mine", probabilities=True),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_replaces_its_own_entries_and_no_others(name, round_trip):
    start, slots = fitted(logged(make_counts(90)[:, :30])), ("obs", "obsm", "varm", "uns")
    CALLS[name](done := start.copy())
    CALLS[name](round_trip(done, "a.h5ad"))
    places = [(slot, key) for slot in slots for key in getattr(done, slot) if "mine" in key]
    assert places
    for slot, key in places:
        adata = start.copy()
        getattr(adata, slot)[key] = np.ones((30, 1) if slot == "varm" else (90, 1))
        before = whole_state(adata)
        with pytest.raises(ValueError, match=rf"{slot}\['{key}'\]`, which stablepca did not"):
            CALLS[name](adata)
        np.testing.assert_equal(whole_state(adata), before)


def test_joined_queries_are_mapped_and_labelled_again():
    reference = spc.tl.reference(atlas(), "type")
    joined = ad.concat([labelled(sample(name, 60, 10), reference) for name in "xy"])
    assert KEY in joined.obsm
    again = labelled(joined, reference)
    assert (again.obs["type_accepted"].astype(str) == again.obs["type"]).mean() > 0.9


def test_the_command_stores_labels_beside_another_tools(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    spc.tl.reference(atlas(), "type").write_h5ad("ref.h5ad")
    (query := sample("x", 60, 10)).obs["type_predicted"] = "theirs"
    query.write_h5ad("new.h5ad")
    line = ["project", "new.h5ad", "ref.h5ad", "--label-key", "type", "-o", "o.h5ad", "--overwrite"]
    assert main(line) == 1
    assert "`--key-added`" in capsys.readouterr().err
    assert main([*line, "--key-added", "ours"]) == 0
    obs = ad.read_h5ad("o.h5ad").obs
    assert set(obs["type_predicted"]) == {"theirs"}
    assert (obs["ours_predicted"].astype(str) == obs["type"].astype(str)).all()
