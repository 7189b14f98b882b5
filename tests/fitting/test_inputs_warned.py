"""Inputs that work, with exactly one warning that says what to do."""

import re
import warnings

import anndata as ad
import numpy as np
import pytest
from reference import (
    Problem,
    input_state,
    make_adata,
    recorded_warnings,
    top_vectors,
    whole_state,
)
from scipy import sparse
from tiers import diagonal

import stablepca as spc

K = 3


def warns_once(match, function, adata, *args, **options):
    before = input_state(adata)
    caught = recorded_warnings(function, adata, *args, **options)
    assert [each.category for each in caught] == [UserWarning], [each.message for each in caught]
    assert re.search(match, str(caught[0].message)), caught[0].message
    assert "stablepca" not in caught[0].filename.rsplit("tests", 1)[-1], "must point at the caller"
    assert input_state(adata) == before


def true_gap(adata, k):
    uns = adata.uns["stablepca"]
    problem = Problem.of(adata.X, adata.obs["batch"], uns["batches"], k)
    return problem.gap(adata.varm["stablepca"], uns["weights"])


@pytest.mark.parametrize("n_cells", [8, 200])
@pytest.mark.parametrize(
    "options",
    [{}, {"objective": "fair"}, {"shrinkage": "auto"}, {"radius": 0.3}, {"center": "batch"}],
    ids=str,
)
def test_one_batch_is_ordinary_pca(n_cells, options):
    adata = make_adata([n_cells])
    adata.obs["batch"] = adata.obs["batch"].cat.add_categories("unused")
    warns_once("ordinary PCA.*one batch, 'b0'", spc.tl.stable_pca, adata, "batch", K, **options)
    overlap = adata.varm["stablepca"].T @ top_vectors(np.cov(adata.X.T), K)
    np.testing.assert_allclose(np.abs(overlap), np.eye(K), atol=1e-6)
    assert adata.uns["stablepca"]["weights"].tolist() == [1]


def with_flat_batches(sizes, container=np.array):
    """Batch "b0" has identical cells, and "b1" has one cell."""
    adata = make_adata((5, 1, *sizes))
    adata.X[adata.obs["batch"] == "b0"] = adata.X.mean(axis=0)
    adata.X = container(adata.X)
    return adata


@diagonal(
    container=[np.array, sparse.csr_matrix],
    sizes=[(100,), (100, 120, 90)],
    options=[
        {},
        {"center": "batch", "normalize": True},
        {"objective": "fair", "scale": True},
        {"shrinkage": 0.5},
        {"radius": 0.1},
    ],
    ids=str,
)
def test_batches_without_variance_are_left_out(container, sizes, options):
    adata = with_flat_batches(sizes, container)
    warns_once("merge.*'b0', 'b1'.*weight 0", spc.tl.stable_pca, adata, "batch", K, **options)
    uns, components = adata.uns["stablepca"], adata.varm["stablepca"]
    assert not uns["weights"][:2].any()
    assert uns["n_cells"][:2].tolist() == [5, 1]
    assert np.isfinite(uns["batch_variance"]).all()
    rest = Problem.of(adata.X, adata.obs["batch"], uns["batches"][2:], K, **options)
    assert uns["value"] == pytest.approx(rest.value(components), abs=1e-9)
    assert rest.gap(components, uns["weights"][2:]) <= 1e-4
    np.testing.assert_allclose(adata.obsm["X_stablepca"], rest.z @ components, atol=1e-5)


def test_batches_without_variance_are_not_scored():
    adata = with_flat_batches((100, 120, 90))
    warns_once("'b0', 'b1'", spc.tl.evaluate, adata, "batch", K, test_batches=["b0", "b2"])
    assert not {"b0", "b1"} & set(adata.uns["stablepca_eval"]["worst_batch"])


@pytest.mark.parametrize("n_train", [None, 1])
def test_random_splits_always_train_and_test_on_some_variance(n_train):
    adata = with_flat_batches((100, 120))
    caught = recorded_warnings(spc.tl.evaluate, adata, "batch", K, n_splits=30, n_train=n_train)
    *too_few, left_out = (str(each.message) for each in caught)
    assert ["trained on one batch" in each for each in too_few] == [True] * bool(n_train)
    assert "'b0', 'b1'" in left_out
    # Without `n_train`, both usable batches train, so there is one split and one worst batch.
    worst = set(adata.uns["stablepca_eval"]["worst_batch"])
    assert worst == ({"b2", "b3"} if n_train else {"b2"})


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("dtype", [np.int32, np.float32])
def test_raw_counts_are_used_as_given(container, dtype):
    adata = make_adata()
    adata.X = container(np.round(5 * adata.X).astype(dtype))
    warns_once("raw counts.*recipe", spc.tl.stable_pca, adata, "batch", K)
    assert true_gap(adata, K) <= 1e-4
    warns_once("raw counts.*recipe", spc.tl.evaluate, adata, "batch", K, n_splits=3)


def test_a_mixture_on_few_cells():
    adata = make_adata((300, 10, 300), 40)
    adata.X[adata.obs["batch"] == "b1"] *= 0.2
    match = r"^The result is usable.*shrinkage='auto'.*40 genes, mostly from 'b1',"
    warns_once(match, spc.tl.stable_pca, adata, "batch", K, center="batch")
    uns = adata.uns["stablepca"]
    assert 1 / (uns["weights"] ** 2 / uns["n_cells"]).sum() < 40

    options = {"center": "batch", "shrinkage": 0.9}
    assert not recorded_warnings(spc.tl.stable_pca, adata, "batch", K, **options)
    uns = adata.uns["stablepca"]
    assert 1 / (uns["weights"] ** 2 / uns["n_cells"]).sum() > 40


@pytest.mark.parametrize("solver", ["mirror_prox", "newton", "mirror_prox_fixed", "mirror_descent"])
def test_running_out_of_iterations(solver):
    adata = spc.datasets.simulate_shared_subspace(6, n_cells=300, n_genes=80)
    options = {"solver": solver, "max_iter": 1, "tol": 1e-9}
    match = f"did not converge.*`max_iter`.*solver='(?!{solver}')"
    warns_once(match, spc.tl.stable_pca, adata, "batch", K, **options)
    uns = adata.uns["stablepca"]
    assert not uns["converged"]
    assert uns["n_iter"] == 1
    assert uns["gap"] == pytest.approx(true_gap(adata, K))
    warns_once("did not converge", spc.tl.evaluate, adata, "batch", K, n_splits=2, **options)


@pytest.mark.parametrize("solver", ["mirror_prox", "newton"])
def test_a_relaxation_that_is_not_tight(solver):
    """Three lines at 60°: the relaxation explains half of each, and the best line a quarter."""
    angles = np.radians([0, 60, 120]).repeat(10)
    cells = np.column_stack([np.cos(angles), np.sin(angles)]) * np.tile([1, -1], 15)[:, None]
    adata = ad.AnnData(cells, obs={"batch": np.repeat(list("abc"), 10)})
    warns_once("only proven.*`n_comps`", spc.tl.stable_pca, adata, "batch", 1, solver=solver)
    uns = adata.uns["stablepca"]
    assert uns["converged"]
    assert uns["gap"] == pytest.approx(true_gap(adata, 1))
    assert [uns["value"], uns["tau"]] == pytest.approx([0.25, 0.25], abs=2e-3)


def test_auto_says_when_it_chose_ordinary_pca(scanpy_log):
    adata = make_adata([400], 30)
    adata.obs["batch"] = np.minimum(np.arange(400) // 12, 5)  # alike, and all but one small
    log = scanpy_log(1)
    assert not recorded_warnings(spc.tl.stable_pca, adata, "batch", K, shrinkage="auto")
    assert "chose ordinary PCA" in log.getvalue()
    overlap = adata.varm["stablepca"].T @ top_vectors(np.cov(adata.X.T), K)
    np.testing.assert_allclose(np.abs(overlap), np.eye(K), atol=1e-6)


def test_a_warning_set_to_raise_leaves_no_result():
    adata = make_adata([50])
    before = whole_state(adata)
    with warnings.catch_warnings(action="error", category=UserWarning), pytest.raises(UserWarning):
        spc.tl.stable_pca(adata, "batch", K)
    np.testing.assert_equal(whole_state(adata), before)
