"""Sparse components, against a search of all supports and against scikit-learn's varimax."""

from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from sklearn.decomposition import FactorAnalysis
from tiers import first_quick

import stablepca as spc
from stablepca.core.problem import ExplicitMoments
from stablepca.core.sparse import cut, rotated, sparse_components
from stablepca.core.weight_sets import Simplex


def batches(seed, n_batches=3, n_features=9, k=1):
    """Second moments of batches that share `k` factors, each on some features more than others."""
    rng = np.random.default_rng(seed)
    factors = rng.exponential(size=(k, n_features)) * (rng.random((k, n_features)) < 0.6)
    cells = rng.normal(size=(n_batches, 60, k)) @ factors + rng.normal(
        size=(n_batches, 60, n_features)
    )
    return cells.transpose(0, 2, 1) @ cells / 60


def worst(moments, vectors):
    basis = np.linalg.qr(vectors)[0]
    return (basis.T @ moments @ basis).trace(0, 1, 2).min()


def solved(moments, k, size):
    dense = spc.solve(moments, k)
    start, mixtures = (
        rotated(dense.components, dense.variance),
        Simplex(np.ones(len(moments)) / len(moments)),
    )
    found = sparse_components(ExplicitMoments(moments), mixtures, dense.weights, start, size)
    return found, start, dense


@pytest.mark.parametrize("seed", first_quick(range(8)))
def test_one_component_is_near_the_best_of_all_supports(seed):
    moments = batches(seed, 2)

    def best_on(support):  # for two batches, the dual has no gap
        first, second = moments[np.ix_([0, 1], support, support)]
        top = lambda w: np.linalg.eigvalsh(w * first + (1 - w) * second)[-1]  # noqa: E731
        return minimize_scalar(top, bounds=(0, 1), options={"xatol": 1e-9}).fun

    best = max(map(best_on, combinations(range(9), 3)))
    assert 0.98 * best <= worst(moments, solved(moments, 1, 3)[0]) <= best * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_lies_between_a_cut_and_the_dense_bound(seed):
    moments = batches(seed, 4, 30, 4)
    found, start, dense = solved(moments, 4, 6)
    assert np.count_nonzero(found, axis=0).max() <= 6
    assert np.linalg.norm(found, axis=0) == pytest.approx(1)
    assert worst(moments, cut(start, 6)) < worst(moments, found) <= dense.upper_bound


def test_the_rotation_is_varimax():
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(300, 3)) @ rng.exponential(size=(3, 20)) ** 2 + rng.normal(
        size=(300, 20)
    )
    plain, turned = (FactorAnalysis(3, rotation=each).fit(cells) for each in (None, "varimax"))
    theirs = turned.components_ / np.linalg.norm(turned.components_, axis=1, keepdims=True)
    assert np.abs(theirs @ rotated(plain.components_.T, np.ones(3))).max(axis=1).min() > 0.999
