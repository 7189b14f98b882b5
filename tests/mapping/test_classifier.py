"""The classifier, what a reference carries of it, and which of its labels are accepted."""

import csv

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from counts import said
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import softmax
from tiers import slow
from tissue import atlas, labelled, sample

import stablepca as spc
from stablepca.cli import main
from stablepca.cli._tables import write_table
from stablepca.mapping.classifier import gene_model

RESULTS = [
    f"type_{name}" for name in ("predicted", "confidence", "probability", "accepted", "reason")
]


@pytest.fixture(scope="module")
def reference():
    return atlas()


@pytest.fixture(scope="module")
def slim(reference):
    return spc.tl.reference(reference, "type")


@pytest.mark.parametrize("n_labels", [2, 3])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_gene_model_minimises_its_loss(monkeypatch, form, n_labels):
    """With labels of equal size, the gradient of log loss + ‖weights‖² / 80 vanishes."""
    monkeypatch.setattr("stablepca.mapping.classifier._TOLERANCE", 1e-6)
    rng, codes = np.random.default_rng(0), np.arange(300) % n_labels
    cells = 100 * rng.poisson(rng.uniform(0.5, 2, (n_labels, 20))[codes]).astype(float)
    model, radius = gene_model(form(cells), codes), np.sqrt(cells.var(axis=0).sum())
    errors = softmax(model.log_odds(cells), axis=1) - np.eye(n_labels)[codes]
    penalty = radius * model.weights / 40
    assert np.abs(penalty).max() > 0.05
    assert_allclose((cells / radius).T @ errors + penalty, 0, atol=0.01)
    assert_allclose(errors.mean(axis=0), 0, atol=2e-3)


def test_the_genes_tell_apart_what_the_embedding_loses():
    def with_subtypes(cells):
        is_marked = np.random.default_rng(cells.n_obs).random(cells.n_obs) < 0.5
        cells.X = np.c_[cells.X.toarray()[:, :-1], 2.5 * is_marked]
        cells.obs["type"] = cells.obs["type"].astype(str) + np.where(is_marked, "+", "-")
        return cells

    reference, query = with_subtypes(atlas()), with_subtypes(sample("x", 200, 10))
    said(spc.tl.stable_pca, reference, "batch", 3, objective="pooled")
    with_genes = labelled(query, spc.tl.reference(reference, "type")).obs
    reference.X = None
    without = labelled(query, reference).obs
    assert (with_genes["type_predicted"] == with_genes["type"]).mean() > 0.9
    assert (without["type_predicted"] == without["type"]).mean() < 0.7


@pytest.mark.parametrize("share_wrong", [slow(0.0), 0.3])
def test_the_probability_is_the_share_of_right_labels(share_wrong):
    def mislabelled(cells):
        rng, labels = np.random.default_rng(cells.n_obs), cells.obs["type"].to_numpy(str)
        cells.obs["type"] = np.where(
            rng.random(len(labels)) < share_wrong, rng.permutation(labels), labels
        )
        return cells

    query = labelled(mislabelled(sample("x", 1000, 10)), mislabelled(atlas()), probabilities=True)
    obs, table = query.obs, query.obsm["type_probabilities"]
    assert (
        abs(obs["type_probability"].mean() - (obs["type_predicted"] == obs["type"]).mean()) < 0.05
    )
    assert_allclose(table.sum(axis=1), 1, atol=1e-5)
    assert_allclose(
        table[np.arange(1000), obs["type_predicted"].cat.codes], obs["type_probability"]
    )
    assert_allclose(table.max(axis=1), obs["type_probability"])


def test_each_unknown_cell_has_a_reason_and_each_cluster_a_label(slim):
    query, blend = sample("x", 500, 10, ["B", "NK", "T", "mono", "new"]), sample("x", 6, 11, ["B"])
    blend.X, blend.obs["type"] = (blend.X + sample("x", 6, 12, ["T"]).X) / 2, None
    query = labelled(ad.concat([query, blend]), slim, cluster_key="type", probabilities=True)
    obs = query.obs.copy()
    assert ((obs["type_accepted"] == "Unknown") == (obs["type_confidence"] < 0.5)).all()
    assert ((obs["type_accepted"] == "Unknown") == (obs["type_reason"] != "accepted")).all()
    assert (obs["type_reason"][obs["type"] == "new"] == "unlike the reference").mean() > 0.9
    assert list(obs["type_majority"][:500]) == list(obs["type"][:500].replace("new", "Unknown"))
    assert obs["type_majority"][500:].isna().all()

    spc.tl.transfer_labels(query, slim, "type", min_confidence=0)
    assert list(query.obs["type_accepted"]) == list(obs["type_predicted"])
    assert "type_majority" not in query.obs
    assert "type_probabilities" not in query.obsm
    spc.tl.transfer_labels(query, slim, "type", min_confidence=0.99)
    assert (query.obs["type_reason"] != "accepted").sum() > (obs["type_reason"] != "accepted").sum()
    with pytest.raises(ValueError, match="min_confidence"):
        spc.tl.transfer_labels(query, slim, "type", min_confidence=50)
    with pytest.raises(KeyError, match="cluster key 'leiden'"):
        spc.tl.transfer_labels(query, slim, "type", cluster_key="leiden")


def test_two_labels_for_one_population_put_its_cells_between_types(reference):
    reference = reference.copy()
    parts = np.random.default_rng(0).choice(list("123"), reference.n_obs)
    reference.obs["type"] = np.where(reference.obs["type"] == "T", parts, reference.obs["type"])
    obs = labelled(sample("x", 200, 10), reference, min_confidence=0.7).obs
    assert (obs["type_reason"][obs["type"] == "T"] == "between types").mean() > 0.8


def test_a_type_with_four_reference_cells_is_found():
    reference = ad.concat([atlas(), sample("a", 4, 20, ["new"])])
    said(spc.tl.stable_pca, reference, "batch", 10, integrate=True, objective="pooled")
    obs = labelled(ad.concat([sample("x", 300, 10), sample("x", 30, 11, ["new"])]), reference).obs
    assert (obs["type_predicted"] == obs["type"]).all()


def test_placeholders_are_no_labels(reference, scanpy_log):
    marked, blank, query = reference.copy(), reference.copy(), sample("x", 60, 10)
    turns, labels = np.arange(reference.n_obs) % 5, reference.obs["type"].astype(object)
    marked.obs["type"] = np.select([turns < 2, turns < 3], ["Unknown", "nan"], labels)
    blank.obs["type"] = labels.where(turns >= 3)
    log = scanpy_log(1)
    found = labelled(query, spc.tl.reference(marked, "type")).obs[RESULTS]
    assert "cells with 'Unknown', 'nan' count as not labelled" in log.getvalue()
    pd.testing.assert_frame_equal(
        found.astype(str), labelled(query, blank).obs[RESULTS].astype(str)
    )


def test_a_carried_classifier_follows_a_renaming_but_not_a_regrouping(slim):
    slim, query = slim.copy(), sample("x", 60, 10)
    slim.obs["type"] = slim.obs["type"].astype(str).replace({"B": "z", "T": "a"})
    found = labelled(query, slim)
    assert found.uns["type_transfer"]["uses_genes"]
    assert list(found.obs["type_predicted"]) == list(
        query.obs["type"].replace({"B": "z", "T": "a"})
    )
    found = labelled(query, slim[slim.obs["type"] != "NK"].copy())
    assert not found.uns["type_transfer"]["uses_genes"]
    assert "NK" not in set(found.obs["type_predicted"])


@pytest.mark.filterwarnings("ignore:.*densifies")
def test_only_the_values_that_were_embedded_are_trusted(reference, slim, tmp_path, scanpy_log):
    log, query = scanpy_log(1), sample("x", 120, 10)
    expected = labelled(query, slim)
    expected.write_h5ad(path := tmp_path / "a.h5ad")
    lazy, scaled, changed = expected.copy(), expected.copy(), reference.copy()
    lazy.X = da.from_array(lazy.X.toarray(), chunks=(50, -1))
    for cells in (scaled, changed):
        sc.pp.scale(cells)
    (converted := expected.copy()).X = (10 * expected.X.expm1()).log1p()
    for cells in (ad.read_h5ad(path, "r"), lazy, converted):
        spc.tl.transfer_labels(cells, slim, "type")
        assert_allclose(cells.obs["type_probability"], expected.obs["type_probability"], atol=1e-4)
    assert not log.getvalue()

    spc.tl.transfer_labels(scaled, slim, "type")
    assert "the query no longer holds the values" in log.getvalue()
    assert (scaled.obs["type_predicted"] == scaled.obs["type"]).all()
    assert not labelled(query, spc.tl.reference(changed, "type")).uns["type_transfer"]["uses_genes"]
    assert "this object no longer holds the values" in log.getvalue()


@pytest.mark.parametrize("is_slim", [True, slow(False)])
def test_the_shell_gives_the_same_labels_and_a_safe_table(reference, tmp_path, is_slim):
    reference, query = reference.copy(), sample("x", 100, 10, ["B", "T", "mono", "new"])
    reference.obs["type"] = reference.obs["type"].cat.rename_categories({"B": "=B/1", "T": "-T"})
    reference.uns["type_colors"] = ["red", "green", "blue", "pink"]
    (spc.tl.reference(reference, "type") if is_slim else reference).write_h5ad(tmp_path / "r.h5ad")
    query.obs.index = pd.Index([f"@{i}" for i in range(100)], dtype="string")
    query.obs = query.obs.astype("string")
    with ad.settings.override(allow_write_nullable_strings=True):
        query.write_h5ad(tmp_path / "q.h5ad", convert_strings_to_categoricals=False)
    q, r, output, table = (str(tmp_path / name) for name in ("q.h5ad", "r.h5ad", "o.h5ad", "o.csv"))
    options = [
        "--cluster-key",
        "type",
        "--min-confidence",
        "0.6",
        "--probabilities",
        "--csv",
        table,
    ]
    assert main(["project", q, r, "-o", output, "--label-key", "type", *options]) == 0

    expected = labelled(
        query, reference, cluster_key="type", min_confidence=0.6, probabilities=True
    )
    found, columns = ad.read_h5ad(output), [*RESULTS, "type_majority"]
    assert found.obs[columns].to_numpy().tolist() == expected.obs[columns].to_numpy().tolist()
    assert_allclose(found.obsm["type_probabilities"], expected.obsm["type_probabilities"])
    assert list(found.uns["type_accepted_colors"]) == ["red", "green", "blue", "pink", "#8c8c8c"]
    written = pd.read_csv(table)
    assert list(written) == ["cell", *columns, "type_unknown_group"]
    assert written["cell"][0] == "'@0"
    assert set(written["type_majority"]) == {"'=B/1", "'-T", "mono", "Unknown"}
    assert_allclose(written["type_confidence"], expected.obs["type_confidence"], rtol=1e-6)

    assert main(["project", output, r, "-o", output, "--label-key", "type", "--overwrite"]) == 0
    again = ad.read_h5ad(output)
    assert "type_majority" not in again.obs
    assert "type_probabilities" not in again.obsm


def test_a_table_keeps_text_as_text_and_gaps_empty(tmp_path):
    columns = {
        "=name": pd.Categorical(["+a", None]),
        "count": pd.array([None, -2], "Int64"),
        "share": np.array([0.1, np.nan], np.float32),
    }
    write_table(pd.DataFrame(columns), path := tmp_path / "a.csv")
    rows = list(csv.reader(path.read_text().splitlines()))
    assert rows == [["'=name", "count", "share"], ["'+a", "", "0.1"], ["", "-2", ""]]


def test_evaluate_scores_the_classifier_that_labels_a_query():
    from sklearn.metrics import f1_score

    cells = spc.datasets.pbmc68k_channels()[:, :200].copy()
    is_new = cells.obs["batch"].isin(["6", "7", "8"])
    reference, query = cells[~is_new].copy(), cells[is_new].copy()
    said(spc.tl.stable_pca, reference, "batch", 5, objective="pooled")
    spc.tl.project(query, reference)
    spc.tl.transfer_labels(query, reference, "cell_type")
    sizes = reference.obs["cell_type"].value_counts()
    obs = query.obs[query.obs["cell_type"].isin(sizes.index[sizes >= 10])]
    truth, predicted = (obs[name].astype(str) for name in ("cell_type", "cell_type_predicted"))
    scored = truth.value_counts().loc[lambda n: n >= 10].index
    options = {"label_key": "cell_type", "test_batches": ["6", "7", "8"], "holdout": 0}
    table = spc.tl.evaluate(cells, "batch", 5, methods=["pooled"], **options)
    expected = f1_score(truth, predicted, labels=scored, average="macro")
    assert table["transfer"].dropna().item() == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_a_sorted_sample_of_a_rare_type_keeps_its_label():
    reference = ad.concat([atlas(2000), sample("a", 20, 20, ["new"], effect=0)])
    said(spc.tl.stable_pca, reference, "batch", 10, integrate=True, objective="pooled")
    query = sample("x", 60, 10, ["new"], effect=0)
    said(spc.tl.project, query, reference)
    spc.tl.transfer_labels(query, reference, "type")
    assert (query.obs["type_accepted"] == "new").mean() > 0.9
