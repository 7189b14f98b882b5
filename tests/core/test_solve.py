"""`solve` against an SDP solver, closed forms and the paper's theorem."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
from tiers import diagonal, first_quick, slow

import stablepca as spc

FAST_SOLVERS = ["mirror_prox", "newton"]
WEIGHT_SETS = {"simplex": {}, "shrunk": {"shrinkage": 0.4}, "ball": {"radius": 0.15}}


def random_moments(seed, n_batches=4, size=8, n_cells=12):
    rng = np.random.default_rng(seed)
    cells = rng.normal(size=(n_batches, n_cells, size)) * rng.uniform(0.3, 2, (n_batches, 1, size))
    return cells.transpose(0, 2, 1) @ cells / n_cells


def top_sum(matrix, k):
    return np.linalg.eigvalsh(matrix)[-k:].sum()


def offsets_of(moments, objective, k):
    n_summed = {"squared": moments.shape[1], "fair": k}.get(objective)
    return np.array([top_sum(each, n_summed) if n_summed else 0.0 for each in moments])


def members(weights, prior, objective="stable", shrinkage=0.0, radius=None):
    if objective == "pooled":
        return [weights == prior]
    ball = [] if radius is None else [cp.norm(weights - prior) <= radius]
    return [cp.sum(weights) == 1, weights >= shrinkage * prior, *ball]


def sdp_optimum(moments, k, prior, objective="stable", **weight_set):
    weights = cp.Variable(len(moments))
    mixture = sum(weights[i] * each for i, each in enumerate(moments))
    bound = cp.lambda_sum_largest(mixture, k) - offsets_of(moments, objective, k) @ weights
    constraints = members(weights, prior, objective, **weight_set)
    return cp.Problem(cp.Minimize(bound), constraints).solve(solver="CLARABEL")


def worst_case(moments, matrix, k, prior, objective="stable", **weight_set):
    scores = np.tensordot(moments, matrix, 2) - offsets_of(moments, objective, k)
    weights = cp.Variable(len(moments))
    constraints = members(weights, prior, objective, **weight_set)
    return cp.Problem(cp.Minimize(scores @ weights), constraints).solve(solver="CLARABEL")


@diagonal(weight_set=WEIGHT_SETS, objective=["stable", "squared", "fair", "pooled"])
@pytest.mark.parametrize(("seed", "k"), [slow(0, 1), (1, 3)])
def test_agrees_with_an_sdp_solver(seed, k, objective, weight_set):
    moments, prior = random_moments(seed), np.array([0.1, 0.2, 0.3, 0.4])
    options = {"objective": objective, "prior": prior, **WEIGHT_SETS[weight_set]}
    optimum = pytest.approx(sdp_optimum(moments, k, **options), abs=1e-4)
    for solver in FAST_SOLVERS:
        result = spc.solve(moments, k, solver=solver, tol=1e-6, return_relaxed=True, **options)
        projector = result.components @ result.components.T
        assert result.converged
        assert result.upper_bound == optimum
        assert result.value + result.tau == optimum
        assert worst_case(moments, result.relaxed, k, **options) == optimum
        assert worst_case(moments, projector, k, **options) == pytest.approx(result.value, abs=1e-6)


@diagonal(weight_set=WEIGHT_SETS, solver=["mirror_prox_fixed", "mirror_descent"])
def test_the_papers_algorithms_bracket_the_optimum_and_close_in(solver, weight_set):
    moments = random_moments(2)
    options = {"objective": "fair", "prior": np.full(4, 0.25), **WEIGHT_SETS[weight_set]}
    optimum = sdp_optimum(moments, 2, **options)
    widths = []
    for max_iter in (5, 100):
        result = spc.solve(moments, 2, solver=solver, max_iter=max_iter, tol=1e-9, **options)
        assert result.value + result.tau - 1e-6 <= optimum <= result.upper_bound + 1e-6
        assert (result.n_iter, result.converged) == (max_iter, False)
        widths.append(result.history["gap"][-1])
    assert widths[1] < widths[0] / 2


@pytest.mark.parametrize("n_iter", [100, slow(1000)])
@pytest.mark.parametrize("seed", first_quick(range(3)))
def test_fixed_steps_stay_inside_theorem_1(seed, n_iter):
    moments, k = random_moments(seed), 2
    n_batches, size, _ = moments.shape
    result = spc.solve(moments, k, solver="mirror_prox_fixed", max_iter=n_iter, tol=1e-12)
    largest_norm = max(top_sum(each, 1) for each in moments)
    bound = 8 * largest_norm * k * np.sqrt(k * np.log(size / k) * np.log(n_batches)) / n_iter
    shortfall = sdp_optimum(moments, k, np.full(4, 0.25)) - (result.value + result.tau)
    assert -1e-6 <= shortfall <= bound


@pytest.mark.parametrize("solver", [*FAST_SOLVERS, "mirror_prox_fixed", "mirror_descent"])
@pytest.mark.parametrize("size", [2, 4])
def test_rounding_searches_a_tied_eigenspace(size, solver):
    result = spc.solve([np.diag(axis) for axis in np.eye(size)], 1, solver=solver)
    assert result.value == pytest.approx(1 / size, abs=1e-4)


def test_a_relaxation_that_is_not_tight_shows_in_tau_and_the_gap():
    # Three lines at 60°: half of each can be had by I / 2, but only a quarter by any one line.
    angles = np.pi * np.arange(3) / 3
    lines = np.c_[np.cos(angles), np.sin(angles)]
    result = spc.solve([np.outer(line, line) for line in lines], 1)
    assert result.converged
    assert (result.value, result.tau, result.gap) == pytest.approx((0.25, 0.25, 0.5), abs=1e-3)


@pytest.mark.parametrize("solver", FAST_SOLVERS)
@pytest.mark.parametrize(
    ("n_batches", "objective"),
    [
        *((5, objective) for objective in ("stable", "squared", "fair")),
        (40, "squared"),
        slow(40, "fair"),
        slow(40, "stable"),
    ],
)
def test_the_working_subspace_reaches_a_gap_that_dense_numpy_confirms(n_batches, objective, solver):
    moments, k = random_moments(3, n_batches, size=130, n_cells=200), 6
    result = spc.solve(moments, k, objective=objective, solver=solver)
    offsets, components = offsets_of(moments, objective, k), result.components
    spectrum = np.linalg.eigvalsh(np.tensordot(result.weights, moments, 1))[::-1]
    bound = spectrum[:k].sum() - offsets @ result.weights
    value = (np.tensordot(moments, components @ components.T, 2) - offsets).min()
    assert result.history["dimension"].max() < 130
    assert result.converged
    assert (result.value, result.upper_bound) == pytest.approx((value, bound), rel=1e-9)
    assert result.gap - result.tau / spectrum[:k].sum() <= 1e-4
    assert result.eigengap == pytest.approx(spectrum[k - 1] - spectrum[k], abs=1e-9)


@pytest.mark.parametrize("solver", FAST_SOLVERS)
@pytest.mark.parametrize("n_problems", [4, slow(25)])
def test_degenerate_problems_converge(solver, n_problems):
    rng = np.random.default_rng(0)
    for seed in range(n_problems):
        n_batches, size, n_cells = rng.integers(2, 9), rng.integers(3, 14), rng.integers(1, 6)
        moments = random_moments(seed, n_batches, size, n_cells) * 10.0 ** rng.integers(-9, 9)
        assert spc.solve(moments, int(rng.integers(1, size)), solver=solver).converged, seed


def test_components_that_the_mixture_leaves_open_go_by_pooled_variance():
    result = spc.solve([np.diag([1.0, 0, 0, 0]), np.diag([5.0, 2, 9, 3])], 2)
    np.testing.assert_allclose(result.components, np.eye(4)[:, [0, 2]], atol=1e-6)


def test_running_out_of_iterations_still_beats_pca_and_reports_the_true_gap():
    moments = random_moments(4, size=130, n_cells=200)
    result = spc.solve(moments, 6, max_iter=1)
    pca = np.linalg.eigh(moments.mean(axis=0))[1][:, -6:]
    assert not result.converged
    assert result.value >= np.tensordot(moments, pca @ pca.T, 2).min() - 1e-9
    assert result.upper_bound == pytest.approx(top_sum(np.tensordot(result.weights, moments, 1), 6))


def test_the_result_is_frozen():
    result = spc.solve(random_moments(0), 2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    with pytest.raises(ValueError, match="read-only"):
        result.components[0, 0] = 0


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        (np.eye(3), {}, "L × d × d"),
        ([[[1, 1], [0, 1]]], {}, "not symmetric"),
        ([[[np.nan, 0], [0, 1]]], {}, "NaN"),
        ([-np.eye(2)], {}, "negative variance"),
        ([np.eye(2)], {"n_comps": 3}, "at most 2"),
        ([np.eye(2)], {"prior": [1, 1]}, "needs 1 weights"),
        ([np.eye(2)], {"shrinkage": 0.5, "radius": 0.1}, "only one"),
        ([np.eye(2)], {"solver": "neuton"}, "Did you mean 'newton'"),
    ],
)
def test_refusals(moments, options, message):
    with pytest.raises(ValueError, match=message):
        spc.solve(moments, **{"n_comps": 1, **options})


@pytest.mark.parametrize("solver", FAST_SOLVERS)
@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_fifty_batches_that_all_get_weight(solver, tol):
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(50, 200, 40)) * np.r_[np.full(10, 1.5), np.ones(30)]
    moments = cells.transpose(0, 2, 1) @ cells / 200
    moments /= moments[:, :10, :10].trace(0, 1, 2)[:, None, None]
    result = spc.solve(moments, 10, solver=solver, tol=tol)
    bound = np.linalg.eigvalsh(np.tensordot(result.weights, moments, 1))[-10:].sum()
    value = (moments @ result.components * result.components).sum(axis=(1, 2)).min()
    assert np.count_nonzero(result.weights) > 32
    assert result.weights.min() >= 0
    assert bound - value <= tol * bound
