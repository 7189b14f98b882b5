"""What must hold for any data."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reference import Problem, make_adata, top_sum

import stablepca as spc
from stablepca.core.fantope import FantopePoint

TOL = 1e-6
# conftest.py sets the number of examples by the tier.
quick = settings(derandomize=True, database=None, deadline=None)
seeds = st.integers(0, 2**32 - 1)


@st.composite
def cases(draw, **fixed):
    """Draw data, a number of components, and fit options."""
    n_genes = draw(st.integers(2, 8) | st.just(60))
    adata = make_adata(
        draw(st.lists(st.integers(10, 40), min_size=2, max_size=5)), n_genes, draw(seeds)
    )
    options = {
        "objective": draw(st.sampled_from(["stable", "squared", "fair", "pooled"])),
        "center": draw(st.sampled_from(["global", "batch", "none"])),
        "scale": draw(st.booleans()),
        "normalize": draw(st.booleans()),
        **draw(st.sampled_from([{}, {"shrinkage": 0.3}, {"radius": 0.2}])),
    }
    return adata, draw(st.integers(1, min(n_genes, 5))), options | fixed


def fit(adata, k, options, **more):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = spc.tl.stable_pca(adata, "batch", k, copy=True, **{"tol": TOL, **options, **more})
    return result.uns["stablepca"], result.varm["stablepca"]


def assert_same_optimum(original, changed, k, options, factor=1.0):
    """The relaxed optimum always agrees; where the relaxation is tight, so does the value."""
    first, second = (fit(each, k, options)[0] for each in (original, changed))
    margin = 2 * TOL * first["variance"].sum()
    assert first["converged"]
    assert second["converged"]
    assert second["upper_bound"] / factor == pytest.approx(first["upper_bound"], abs=margin)
    if first["gap"] <= TOL:
        assert second["value"] / factor == pytest.approx(first["value"], abs=margin)


@quick
@given(cases(), seeds)
def test_the_order_of_cells_genes_and_batches_does_not_matter(case, seed):
    adata, k, options = case
    rng = np.random.default_rng(seed)
    changed = adata[rng.permutation(adata.n_obs), rng.permutation(adata.n_vars)].copy()
    labels = changed.obs["batch"].cat
    changed.obs["batch"] = labels.reorder_categories(rng.permutation(labels.categories))
    assert_same_optimum(adata, changed, k, options)


@quick
@given(cases(scale=False), seeds)
def test_rotation_does_not_matter(case, seed):
    adata, k, options = case
    changed = adata.copy()
    changed.X = (
        adata.X @ np.linalg.qr(np.random.default_rng(seed).normal(size=[adata.n_vars] * 2)).Q
    )
    assert_same_optimum(adata, changed, k, options)


@quick
@given(cases(), st.floats(-12, 12))
def test_variances_follow_the_square_of_the_unit(case, exponent):
    adata, k, options = case
    changed = adata.copy()
    changed.X = adata.X * 10**exponent
    factor = 1 if options["scale"] or options["normalize"] else 100**exponent
    assert_same_optimum(adata, changed, k, options, factor)


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
@quick
@given(cases(center="none", scale=False, prior="uniform"), st.integers(1, 3))
def test_copying_the_cells_of_a_batch_changes_nothing_when_uncentred(case, n_copies):
    adata, k, options = case
    copies = np.flatnonzero(adata.obs["batch"] == "b0").repeat(n_copies)
    assert_same_optimum(adata, adata[np.r_[: adata.n_obs, copies]].copy(), k, options)


@settings(quick, max_examples=3 * quick.max_examples)
@given(
    cases(),
    st.sampled_from(["mirror_prox", "newton", "mirror_prox_fixed", "mirror_descent"]),
    st.integers(1, 30),
)
def test_a_fit_stopped_anywhere_lies_between_pca_and_the_bound(case, solver, max_iter):
    adata, k, options = case
    uns, components = fit(adata, k, options, solver=solver, max_iter=max_iter)
    problem = Problem.of(adata.X, adata.obs["batch"], uns["batches"], k, **options)
    margin = 1e-8 * top_sum(problem.mixture(uns["weights"]), k)
    assert problem.allows(uns["weights"])
    assert uns["value"] == pytest.approx(problem.value(components), abs=margin)
    assert uns["upper_bound"] == pytest.approx(problem.upper_bound(uns["weights"]), abs=margin)
    assert problem.value(problem.pca) - margin <= uns["value"] <= uns["upper_bound"]


@settings(quick, max_examples=4 * quick.max_examples)
@given(st.data(), st.integers(1, 7))
def test_the_fantope_step_lands_in_the_fantope(data, size):
    k = data.draw(st.integers(1, size))
    point = FantopePoint(np.full(size, np.log(k / size)), np.eye(size))
    for direction in data.draw(arrays(float, (3, size, size), elements=st.floats(-1e4, 1e4))):
        point = point.entropic_step(direction + direction.T, k)
        eigenvalues = np.linalg.eigvalsh(point.matrix)
        assert eigenvalues.sum() == pytest.approx(k, abs=1e-8)
        assert -1e-12 <= eigenvalues.min() <= eigenvalues.max() <= 1 + 1e-12
