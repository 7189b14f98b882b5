"""A hundred batches of twenty cells, as in a pooled screen."""

import numpy as np
import pytest
from studies import K, alike, integrated, make_cells
from tiers import first_quick

import stablepca as spc


def in_twenties(adata, columns):
    adata.obs["run"] = adata.obs["batch"]
    within = adata.obs.groupby(columns, observed=True)
    adata.obs["batch"] = (within.ngroup() * 1000 + within.cumcount() // 20).astype("category")
    return adata


@pytest.mark.parametrize("seed", first_quick(range(3)))
def test_they_mix_as_the_runs_that_they_come_from_do(seed):
    adata = in_twenties(make_cells([500] * 4, shift=0.6, seed=seed), ["run"])
    assert not integrated(adata)
    assert alike(adata, "run").mean() < 0.35  # a quarter by chance
    assert alike(adata, "type").mean() > 0.99


def test_without_a_batch_effect_none_is_found_and_no_batch_is_the_worst():
    adata = in_twenties(make_cells([2000], shift=0), ["run"])
    assert not integrated(adata, 30)
    fit = adata.uns["stablepca"]
    assert not len(fit["integration"]["factors"])
    np.testing.assert_allclose(fit["weights"], 0.01)


def test_sorted_ones_keep_their_cell_types_apart():
    adata = in_twenties(make_cells([500] * 4, shift=0.3), ["run", "type"])
    integrated(adata)
    assert alike(adata, "type").mean() > 0.99


def test_a_condition_is_kept():
    adata = in_twenties(make_cells([500] * 4, shift=0.6), ["run"])
    is_treated = adata.obs["batch"].cat.codes.to_numpy() % 2 == 0
    adata.obs["condition"] = np.where(is_treated, "treated", "control")
    adata.X[is_treated] += np.random.default_rng(1).normal(0, 0.6, adata.n_vars)
    spc.tl.stable_pca(adata, "batch", K, integrate=True, condition_key="condition")
    assert alike(adata, "condition").mean() > 0.9
    assert alike(adata, "run").mean() < 0.4
