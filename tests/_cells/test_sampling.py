"""Whatever samples the cells gives the same result in any order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pages import integrated, study
from scipy.stats import rankdata
from tiers import diagonal, first_quick

import stablepca as spc
from stablepca._cells.sampling import shuffled


def reordered(adata):
    return adata[np.random.default_rng(5).permutation(adata.n_obs)].copy()


@pytest.fixture(scope="module")
def fitted():
    return integrated(study(n_cells=1500, types="BTMNP"))


@diagonal(label_key=["type", None], tool=[spc.tl.compare, spc.tl.audit])
def test_scores(fitted, monkeypatch, tool, label_key):
    monkeypatch.setattr("stablepca.scoring.compare._SCORED_CELLS", 500)
    monkeypatch.setattr("stablepca.scoring.audit._AUDITED_CELLS", 500)
    tables = (tool(each, "batch", label_key) for each in (fitted, reordered(fitted)))
    pd.testing.assert_frame_equal(*tables)


def test_corrected_expression(fitted):
    first, second = (spc.tl.correct_expression(x) for x in (fitted, integrated(reordered(fitted))))
    assert np.abs(first.X - fitted.X).max() > 0.5
    assert_allclose(first.X, second[first.obs_names].X, atol=1e-4)


@pytest.mark.slow
def test_a_query_and_its_labels(fitted):
    query = study(batches="x", types="BTMNP", n_cells=2500, seed=1)
    mapped = {"as given": (query, fitted), "reordered": (reordered(query), reordered(fitted))}
    for cells, known in mapped.values():
        spc.tl.project(cells, reference := spc.tl.reference(known, "type", max_cells=600))
        spc.tl.transfer_labels(cells, reference, "type")
    other = mapped["reordered"][0][query.obs_names]
    assert_allclose(query.obsm["X_stablepca"], other.obsm["X_stablepca"], atol=1e-4)
    assert_allclose(query.obs["type_confidence"], other.obs["type_confidence"], atol=1e-4)


def test_a_guide_whose_labels_tie():
    adata = study()
    adata.obs["rough"] = np.random.default_rng(0).choice(np.array(["u", "v", None]), adata.n_obs)
    renamed = reordered(adata)
    renamed.obs["rough"] = renamed.obs["rough"].map({"u": "z", "v": "a"})
    first, second = (integrated(each, guide_key="rough") for each in (adata, renamed))
    assert_allclose(*(x[adata.obs_names].obsm["X_stablepca"] for x in (first, second)), atol=1e-3)


def test_cells_with_one_name_are_still_shuffled():
    order = shuffled(pd.DataFrame(index=["same"] * 1000))
    assert sorted(order) == list(range(1000))
    assert 400 < order[:200].mean() < 600


@pytest.mark.parametrize("n_genes", first_quick([40, 41, 42]))
def test_cells_that_all_hold_the_same_values_are_sampled(n_genes):
    adata = study(batches="ab", n_cells=16_000)[:, :n_genes].copy()
    adata = adata[np.argsort(adata.obs["type"].cat.codes, kind="stable")].copy()
    adata.X = np.sqrt(rankdata(adata.X, axis=1, method="ordinal"))
    stored = integrated(adata, tol=1e-2).uns["stablepca"]["integration"]
    assert len(stored["factors"])
    assert np.abs(stored["landmarks"]["origin"]).max() < 0.1  # so every type is in the sample
