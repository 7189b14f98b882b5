"""`tl.stable_pca` on clean input, against dense NumPy and scanpy."""

import io

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from reference import (
    Problem,
    explained,
    input_state,
    make_adata,
    recorded_warnings,
    second_moments,
    top_vectors,
    whole_state,
)
from scipy import sparse
from tiers import diagonal, slow

import stablepca as spc

K = 3
PRIOR = {"b2": 1, "b0": 3}


@pytest.fixture
def adata():
    return make_adata()


def assert_fields_follow_from_the_data(adata, k, options):
    uns, components = adata.uns["stablepca"], adata.varm["stablepca"]
    labels, weights = adata.obs["batch"], uns["weights"]
    problem = Problem.of(adata.X, labels, uns["batches"], k, **options)
    mixture = problem.mixture(weights)
    spectrum = np.linalg.eigvalsh(mixture)[::-1]
    variance = np.diag(components.T @ mixture @ components)
    expected = {
        "n_cells": [(labels == batch).sum() for batch in uns["batches"]],
        "value": problem.value(components),
        "upper_bound": problem.upper_bound(weights),
        "gap": problem.gap(components, weights),
        "eigengap": spectrum[k - 1] - spectrum[k],
        "variance": variance,
        "variance_ratio": variance / np.trace(mixture),
        "batch_variance": (components.T @ problem.moments @ components).diagonal(0, 1, 2),
        "batch_total_variance": problem.moments.trace(0, 1, 2),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(uns[name], value, rtol=1e-6, atol=1e-8, err_msg=name)
    assert problem.allows(weights)
    assert (np.diff(variance) <= 1e-12).all()
    assert (components.max(axis=0) >= -components.min(axis=0)).all()
    np.testing.assert_allclose(components.T @ components, np.eye(k), atol=1e-10)
    np.testing.assert_allclose(adata.obsm["X_stablepca"], problem.z @ components, atol=1e-5)
    return expected["gap"]


@diagonal(
    objective=["stable", "squared", "fair", "pooled"],
    options=[
        {},
        {"center": "batch"},
        {"center": "none"},
        {"scale": True},
        {"normalize": True},
        {"center": "batch", "scale": True, "normalize": True},
        {"center": "none", "scale": True},
        {"shrinkage": 0.5},
        {"shrinkage": 1},
        {"shrinkage": 0.3, "prior": PRIOR},
        {"radius": 0.1},
        {"radius": 0.2, "prior": "uniform"},
        {"radius": 0, "prior": PRIOR},
    ],
    ids=str,
)
def test_every_field_follows_from_loadings_and_weights(adata, objective, options):
    options = {"objective": objective, **options}
    assert not recorded_warnings(spc.tl.stable_pca, adata, "batch", K, **options)
    assert assert_fields_follow_from_the_data(adata, K, options) <= 1e-4
    assert adata.uns["stablepca"]["converged"]


@diagonal(
    solver=["mirror_prox", "newton"],
    options=[{}, {"objective": "fair", "scale": True}, {"objective": "squared"}, {"radius": 0.1}],
    ids=str,
)
def test_many_more_genes_than_components(solver, options):
    adata = make_adata((250, 300, 350, 400), 150)
    adata.X = sparse.csr_matrix(adata.X)
    spc.tl.stable_pca(adata, "batch", K, solver=solver, tol=1e-6, **options)
    assert assert_fields_follow_from_the_data(adata, K, options) <= 1e-6


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("solver", ["mirror_prox_fixed", "mirror_descent"])
def test_the_printed_algorithms_report_their_true_gap(adata, solver):
    spc.tl.stable_pca(adata, "batch", K, solver=solver, max_iter=20)
    gap = assert_fields_follow_from_the_data(adata, K, {})
    assert adata.uns["stablepca"]["converged"] == (gap <= 1e-4)


def test_auto_stores_the_shrinkage_that_it_used():
    adata = spc.datasets.simulate_shared_subspace(6, n_cells=300)
    spc.tl.stable_pca(adata, "batch", K, shrinkage="auto")
    uns = adata.uns["stablepca"]
    assert uns["params"]["shrinkage"] == uns["auto_shrinkage"]["chosen"]
    options = {"shrinkage": uns["params"]["shrinkage"]}
    assert assert_fields_follow_from_the_data(adata, K, options) <= 1e-4


@pytest.mark.filterwarnings("ignore:.*only one batch")
@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize(("key", "objective"), [("batch", "pooled"), ("same", "stable")])
def test_pooled_and_one_batch_equal_scanpy(container, key, objective):
    adata = make_adata(n_genes=80)
    adata.X, adata.obs["same"] = container(adata.X), "all"
    adata.var["highly_variable"] = np.arange(80) % 8 > 0
    sc.pp.pca(adata, 5, dtype="float64")
    spc.tl.stable_pca(adata, key, 5, objective=objective)

    signs = np.sign((adata.varm["PCs"] * adata.varm["stablepca"]).sum(axis=0))
    np.testing.assert_allclose(adata.varm["stablepca"], adata.varm["PCs"] * signs, atol=1e-6)
    np.testing.assert_allclose(adata.obsm["X_stablepca"], adata.obsm["X_pca"] * signs, atol=1e-4)
    ours, theirs = adata.uns["stablepca"], adata.uns["pca"]
    np.testing.assert_allclose(ours["variance_ratio"], theirs["variance_ratio"], rtol=1e-6)
    unbiased = ours["variance"] * adata.n_obs / (adata.n_obs - 1)
    np.testing.assert_allclose(unbiased, theirs["variance"], rtol=1e-6)


@pytest.mark.parametrize("setting", [1, 2, 3])
def test_the_shared_direction_is_recovered(setting):
    adata = spc.datasets.simulate_shared_direction(setting)
    spc.tl.stable_pca(adata, "batch", 1)
    spc.tl.stable_pca(adata, "batch", 1, objective="pooled", key_added="pca")
    angle, pca_angle = (
        np.degrees(np.arccos(adata.varm[key][0, 0])) for key in ("stablepca", "pca")
    )
    # Along any other line some batch explains less; sampling noise leaves a few degrees.
    assert angle < 10
    assert angle < pca_angle / 2


@pytest.mark.parametrize("n_draws", [2, slow(8)])
def test_the_shared_subspace_is_recovered_best_by_stable(n_draws):
    objectives, errors, worst = ["stable", "pooled", "squared", "fair"], [], []
    for seed in range(n_draws):
        train = spc.datasets.simulate_shared_subspace(10, rng=seed)
        shared = train.varm["shared"]
        test = spc.datasets.simulate_shared_subspace(30, n_cells=500, shared=shared, rng=seed)
        labels = test.obs["batch"].to_numpy(dtype=str)
        moments = second_moments(test.X, labels, np.unique(labels))
        for objective in objectives:
            recorded_warnings(spc.tl.stable_pca, train, "batch", 3, objective=objective)
            components = train.varm["stablepca"]
            errors.append(np.linalg.norm(components @ components.T - shared @ shared.T))
            in_dist = train.uns["stablepca"]["batch_variance"].sum(axis=1).min()
            worst.append([in_dist, explained(moments, components).min()])
    errors, worst = np.reshape(errors, (-1, 4)), np.reshape(worst, (-1, 4, 2))
    assert errors[:, 0].mean() < 0.4
    assert (errors[:, 1:].mean(axis=0) > 1).all()
    assert not worst.mean(axis=0).argmax(axis=0).any()


def test_two_orthogonal_batches_share_one_component_equally():
    adata = make_adata((2, 2), 2)
    adata.X, adata.obs["batch"] = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]]), list("aabb")
    spc.tl.stable_pca(adata, "batch", 1)
    np.testing.assert_allclose(adata.uns["stablepca"]["batch_variance"], 0.5, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, slow({"solver": "newton"}), {"shrinkage": "auto"}], ids=str
)
def test_results_repeat_exactly(options):
    adata = make_adata((300, 400), 120)
    first, second = (spc.tl.stable_pca(adata, "batch", 4, copy=True, **options) for _ in range(2))
    np.testing.assert_equal(whole_state(first), whole_state(second))


@pytest.mark.filterwarnings("ignore:.*learnt their noise")
@pytest.mark.parametrize(
    ("sizes", "n_genes", "expected"), [((80, 80), 60, 50), ((80, 80), 12, 11), ((4, 5), 30, 8)]
)
def test_default_number_of_components(sizes, n_genes, expected):
    adata = make_adata(sizes, n_genes)
    spc.tl.stable_pca(adata, "batch")
    assert adata.obsm["X_stablepca"].shape[1] == expected


@pytest.mark.filterwarnings("ignore:.*learnt their noise")
@pytest.mark.parametrize(("sizes", "n_genes"), [((30, 30), 1), ((30, 30), 6), ((3, 4), 60)])
def test_as_many_components_as_allowed_lose_nothing(sizes, n_genes):
    adata = make_adata(sizes, n_genes)
    spc.tl.stable_pca(adata, "batch", min(adata.shape))
    rebuilt = adata.obsm["X_stablepca"] @ adata.varm["stablepca"].T + adata.X.mean(axis=0)
    np.testing.assert_allclose(rebuilt, adata.X, atol=1e-4)


def test_copy_leaves_the_input_alone(adata):
    before = whole_state(adata)
    result = spc.tl.stable_pca(adata, "batch", K, copy=True)
    np.testing.assert_equal(whole_state(adata), before)
    assert spc.tl.stable_pca(adata, "batch", K) is None
    np.testing.assert_equal(whole_state(adata), whole_state(result))
    assert input_state(adata) == {name: before[name] for name in ("matrices", "obs", "var")}


def test_key_added_is_used_verbatim(adata):
    spc.tl.stable_pca(adata, "batch", K, key_added="my fit")
    assert list(adata.obsm) == list(adata.varm) == list(adata.uns) == ["my fit"]


@pytest.mark.parametrize(
    ("options", "expected"), [({}, np.float32), ({"dtype": float}, np.float64)], ids=str
)
def test_dtype_of_the_embedding(adata, options, expected):
    spc.tl.stable_pca(adata, "batch", K, **options)
    assert type(adata.obsm["X_stablepca"]) is np.ndarray
    assert adata.obsm["X_stablepca"].dtype == expected


def test_columns_are_crossed_and_kept_apart(adata):
    half = np.arange(adata.n_obs) % 2
    adata.obs["left"], adata.obs["right"] = np.array([["a|b", "c"], ["a", "b|c"]])[half].T
    adata.obs["by hand"] = [f"{a}{b}" for a, b in zip(adata.obs["batch"], half, strict=True)]
    spc.tl.stable_pca(adata, "by hand", K, tol=1e-8, key_added="expected")
    spc.tl.stable_pca(adata, ["batch", "left", "right"], K, tol=1e-8)
    assert len(set(adata.uns["stablepca"]["batches"])) == 6
    assert adata.uns["stablepca"]["value"] == pytest.approx(adata.uns["expected"]["value"])


@pytest.mark.parametrize(
    ("key", "prior"),
    [
        (["batch", "site"], {("b1", 7): 2}),
        (["batch", "site"], {"b1|7": 2}),
        ("number", {1: 2}),
        ("fraction", {0.1: 2}),
        ("batch", pd.Series({"b1": 2})),
    ],
)
def test_a_prior_names_batches_as_the_user_does(adata, key, prior):
    adata.obs["site"], adata.obs["number"] = 7, adata.obs["batch"].cat.codes
    adata.obs["fraction"] = (adata.obs["number"] / 10).astype(np.float32)
    spc.tl.stable_pca(adata, key, K, objective="pooled", prior=prior)
    z = (adata.X - adata.X.mean(axis=0))[adata.obs["batch"] == "b1"]
    overlap = adata.varm["stablepca"].T @ top_vectors(z.T @ z, K)
    np.testing.assert_allclose(np.abs(overlap), np.eye(K), atol=1e-8)


@pytest.mark.filterwarnings("ignore:The argument use_rep is deprecated")
def test_scanpy_builds_a_graph_from_the_embedding(adata):
    spc.tl.stable_pca(adata, "batch", K)
    # The Gaussian kernel spares the compilation of UMAP's.
    sc.pp.neighbors(adata, use_rep="X_stablepca", method="gauss")
    embedding = adata.obsm["X_stablepca"]
    nearest = np.linalg.norm(embedding - embedding[0], axis=1).argsort()[1:15]
    assert set(nearest) <= set(adata.obsp["distances"][[0]].nonzero()[1])


def test_harmony_takes_the_embedding(adata):
    harmonypy = pytest.importorskip("harmonypy")
    adata.X[adata.obs["batch"] == "b0"] += 0.5
    spc.tl.stable_pca(adata, "batch", K)
    before = adata.obsm["X_stablepca"]
    after = np.asarray(harmonypy.run_harmony(before, adata.obs, "batch", verbose=False).Z_corr)
    after = after if after.shape == before.shape else after.T  # releases differ

    def spread_of_batch_means(embedding):
        return pd.DataFrame(embedding).groupby(adata.obs["batch"].to_numpy()).mean().var().sum()

    assert spread_of_batch_means(after) < spread_of_batch_means(before)


@pytest.mark.parametrize("verbosity", range(5))
def test_logging_follows_scanpy(adata, scanpy_log, capsys, verbosity):
    log = scanpy_log(verbosity)
    spc.tl.stable_pca(adata, "batch", K)
    text = log.getvalue()
    assert bool(text) == ("finished with gap" in text) == (verbosity >= 2)
    assert ("obsm['X_stablepca']" in text) == (verbosity >= 3)
    assert ("dimensions" in text) == (verbosity >= 4)
    assert capsys.readouterr().out == ""


def test_a_log_that_cannot_spell_tau_does_not_stop_the_fit(adata, scanpy_log):
    log = scanpy_log(2, io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    spc.tl.stable_pca(adata, "batch", K)
    assert b"finished with gap" in log.buffer.getvalue()


@pytest.mark.parametrize("verbosity", [0, 1])
def test_slow_fits_show_progress_unless_silenced(adata, scanpy_log, monkeypatch, capsys, verbosity):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("stablepca._messages._PROGRESS_DELAY_SECONDS", 0)
    scanpy_log(verbosity)
    spc.tl.stable_pca(adata, "batch", K)
    assert ("Solving" in capsys.readouterr().err) == (verbosity > 0)
