"""Further columns whose effect an integrated fit removes, and several batch columns."""

import anndata as ad
import numpy as np
import pytest
from sklearn.neighbors import NearestNeighbors
from studies import KEY, K, alike, integrated, make_cells
from tiers import slow

import stablepca as spc
from stablepca.cli import main
from stablepca.integration.regression import Regression


def with_libraries(adata, n_libraries=4, size=1.0):
    rng = np.random.default_rng(3)
    adata.obs["library"] = rng.integers(n_libraries, size=adata.n_obs)
    adata.X += rng.normal(0, size, (n_libraries, adata.n_vars))[adata.obs["library"]]
    return adata


def with_damage(adata):
    rng = np.random.default_rng(4)
    adata.obs["damage"] = rng.random(adata.n_obs)
    adata.X += np.outer(adata.obs["damage"], rng.normal(0, 3, adata.n_vars))
    return adata


def damage_left(adata):
    neighbors = NearestNeighbors(n_neighbors=15).fit(adata.obsm[KEY]).kneighbors()[1]
    damage = adata.obs["damage"].to_numpy(float)
    return np.corrcoef(damage[neighbors].mean(axis=1), damage)[0, 1] ** 2


@pytest.mark.parametrize(("n_columns", "n_predictors"), [(1, 3), (3, 8)])
def test_the_regression_is_weighted_least_squares_in_each_cluster(n_columns, n_predictors):
    rng = np.random.default_rng(0)
    clusters, first, second = rng.integers(3, size=(3, 3000))
    measured, weights = rng.normal(size=3000), rng.uniform(0.5, 1.5, 3000)
    columns = np.c_[np.eye(3)[first], np.eye(3)[second], measured, measured**2]
    points = columns @ rng.normal(size=(8, 5)) * (1 + clusters[:, None]) + rng.normal(
        size=(3000, 5)
    )
    expected, columns = np.zeros((5, 5)), columns[:, :n_predictors]
    for rows in (clusters == each for each in range(3)):
        roots = np.sqrt(weights[rows])[:, None]
        fitted = columns[rows] @ np.linalg.lstsq(columns[rows] * roots, points[rows] * roots)[0]
        expected += np.cov(fitted.T, aweights=weights[rows], ddof=0) * weights[rows].sum()
    found = Regression.within(
        clusters, points, [first, second, measured][:n_columns], weights
    ).scatter
    np.testing.assert_allclose(found, expected / weights.sum(), rtol=0.01, atol=0.01)


@pytest.mark.slow
def test_groups_and_a_measurement_are_removed_together():
    adata = with_damage(with_libraries(make_cells((500, 500, 500))))
    integrated(adata)
    assert alike(adata, "library").mean() > 0.9
    assert damage_left(adata) > 0.5
    assert not integrated(adata, covariate_keys=["library", "damage"])
    assert alike(adata, "library").mean() < 0.35
    assert alike(adata, "batch").mean() < 0.45
    assert damage_left(adata) < 0.15
    assert alike(adata, "type").mean() > 0.99


@pytest.mark.parametrize("unit", [slow(1), 1e-200, 1e200])
def test_a_measurement_is_removed_from_one_batch_in_any_unit(unit):
    adata = with_damage(make_cells([600]))
    adata.obs["measured"] = unit * adata.obs["damage"]
    assert not integrated(adata, covariate_keys="measured")
    assert damage_left(adata) < 0.15
    assert len(spc.tl.batch_genes(adata)) > 40


def test_a_covariate_is_removed_within_batches_that_stay_apart():
    adata = with_damage(make_cells([300] * 2, types_of=lambda batch: [batch]))
    (message,) = integrated(adata, covariate_keys="damage")
    assert "left apart: 'b0'; 'b1'" in message
    assert damage_left(adata) < 0.15
    assert alike(adata, "type").mean() > 0.99


def test_batch_columns_add_up_where_their_combinations_have_few_cells():
    adata = with_libraries(make_cells([60] * 16, shift=0.3), 12).copy()
    spc.tl.stable_pca(adata, ["batch", "library"], K, integrate=True)
    assert adata.uns["stablepca"]["n_cells"].min() == 1
    assert not list(adata.uns["stablepca"].get("warnings", ()))
    assert alike(adata, "library").mean() < 0.2
    assert alike(adata, "batch").mean() < 0.12
    assert alike(adata, "type").mean() > 0.99


def test_a_covariate_that_is_the_cell_type_is_warned_of_and_left():
    adata = make_cells()
    adata.obs["gate"] = np.where(adata.obs["type"] == 0, "sorted", "rest")
    (message,) = integrated(adata, covariate_keys="gate")
    assert "groups or values of 'gate' were left apart" in message
    assert alike(adata, "type").mean() > 0.99
    assert alike(adata, "batch").mean() < 0.45


@pytest.mark.parametrize("noise", [0.1, slow(0.2)])
def test_a_measurement_that_marks_a_cell_type_spares_it(noise):
    adata = make_cells()
    adata.obs["score"] = np.random.default_rng(5).normal(adata.obs["type"] == 0, noise)
    (message,) = integrated(adata, covariate_keys="score")
    assert "groups or values of 'score' were left apart" in message
    assert alike(adata, "type").mean() > 0.99
    assert alike(adata, "batch").mean() < 0.45


@pytest.mark.parametrize(
    "values", [1, slow(0.5), "same", slow(True), np.random.default_rng(0).random(900)]
)
def test_an_idle_covariate_is_named_and_does_no_harm(scanpy_log, values):
    adata, log = make_cells(), scanpy_log(1)
    adata.obs["idle"] = values
    assert not integrated(adata, covariate_keys="idle")
    assert "Nothing was removed for 'idle'" in log.getvalue()
    assert alike(adata, "batch").mean() < 0.45
    assert alike(adata, "type").mean() > 0.99


def test_a_covariate_is_no_evidence_of_a_batch_effect(scanpy_log):
    adata, log = with_damage(make_cells(shift=0)), scanpy_log(1)
    assert not integrated(adata, covariate_keys="damage")
    assert "No batch effect was found, so only the effect of the covariates" in log.getvalue()
    assert not adata.uns["stablepca"]["integration"]["own_shifts"].any()
    assert damage_left(adata) < 0.15


def test_a_condition_stays_while_a_covariate_goes():
    adata = with_libraries(make_cells([250] * 4, shift=0.3))
    adata.obs["treated"] = adata.obs["batch"] > "b1"
    adata.X[500:] += np.random.default_rng(8).normal(0, 0.7, adata.n_vars)
    assert not integrated(adata, covariate_keys="library", condition_key="treated")
    assert alike(adata, "treated").mean() > 0.97
    assert alike(adata, "library").mean() < 0.35


def test_the_command_removes_covariates_and_a_query_needs_none(tmp_path):
    adata = with_damage(make_cells([300] * 3))
    query = ad.AnnData(adata.X[600:], adata.obs[600:][["damage"]].rename(columns=str.upper))
    adata[:600].copy().write_h5ad(file := tmp_path / "cells.h5ad")
    common = [str(file), "-b", "batch", "-k", str(K), "--integrate", "--covariate-key", "damage"]
    assert main(["evaluate", *common, "--n-splits", "1", "-o", str(tmp_path / "scores.csv")]) == 0
    assert main(["fit", *common, "-o", str(tmp_path / "fitted.h5ad")]) == 0
    spc.tl.project(query, ad.read_h5ad(tmp_path / "fitted.h5ad"))
    query.obs["damage"] = query.obs["DAMAGE"]
    assert damage_left(query) < 0.15
