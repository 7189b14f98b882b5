"""The moderated t-test, against scipy, limma and dense generalised least squares."""

import numpy as np
import pytest
from scipy import stats

from stablepca.statistics.changes import changed_shares
from stablepca.statistics.contrast import Contrast
from stablepca.statistics.logarithms import _log_rates
from stablepca.statistics.moderated import _least_squares, false_discovery_rates, moderated_t


def contrast_of(n_controls, n_treated, donors=None, **covariates):
    rows = np.arange(n_controls + n_treated)
    donors = rows if donors is None else np.array(donors)
    return Contrast(rows, 1.0 * (rows >= n_controls), rows >= n_controls, donors, covariates)


def unweighted(contrast, values):
    return moderated_t(contrast, values, np.full(values.shape, 1e-6), np.ones(values.shape[1]))


@pytest.mark.parametrize("effect", [0.0, 30.0])
@pytest.mark.parametrize("is_paired", [False, True])
def test_one_feature_gives_students_test(effect, is_paired):
    control, treated = np.random.default_rng(1).normal(size=(2, 5)) + np.array([[0], [effect]])
    contrast = contrast_of(5, 5, [*range(5)] * 2 if is_paired else None)
    found = unweighted(contrast, np.r_[control, treated][:, None])
    expected = (stats.ttest_rel if is_paired else stats.ttest_ind)(treated, control)
    assert found.p_values == pytest.approx(expected.pvalue, rel=1e-6)
    assert found.effects / found.errors == pytest.approx(expected.statistic)


def test_many_features_give_limmas_p_values():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(7, 40)) * np.sqrt(5 / rng.chisquare(5, 40))
    values[3:, :3] += [1, 3, 8]
    # From `eBayes(lmFit(...))` of limma 3.54.1, on the same numbers.
    expected = [0.0272846, 0.00848306, 0.323691, 0.649592, 0.0323858, 0.228433]
    assert unweighted(contrast_of(3, 4), values).p_values[:6] == pytest.approx(expected, rel=1e-4)


def test_partly_paired_donors_give_generalised_least_squares():
    rng, donors = np.random.default_rng(0), np.array([0, 1, 2, 3, 0, 1, 4, 5, 6])
    age, values = rng.normal(size=(2, 9, 1))
    weights, contrast = rng.lognormal(size=(9, 1)), contrast_of(4, 5, donors, age=age)
    effect, squares, df, parts = _least_squares(contrast, values, weights, np.array([0.7]))
    design = np.c_[np.ones(9), age, contrast.condition]
    precision = np.linalg.inv(np.diag(1 / weights[:, 0]) + 0.7 * np.equal.outer(donors, donors))
    covariance = np.linalg.inv(design.T @ precision @ design)
    rest = values - design @ (fitted := covariance @ design.T @ precision @ values)
    assert [effect[0], parts.sum()] == pytest.approx([fitted[-1, 0], covariance[-1, -1]])
    assert [squares.sum(), df.sum()] == pytest.approx([(rest.T @ precision @ rest).item(), 6])


def test_the_false_discovery_rates_are_scipys_and_skip_gaps():
    p_values = np.random.default_rng(0).random(30).round(1) ** 3
    found = false_discovery_rates(np.insert(p_values, [0, 7], np.nan))
    assert np.delete(found, [0, 8]) == pytest.approx(stats.false_discovery_control(p_values))
    assert np.isnan(found[[0, 8]]).all()


@pytest.mark.parametrize("total", [0, 1, 6, 300])
def test_the_logarithms_of_a_small_and_a_large_sample_average_the_same(total):
    small = np.arange(total + 1.0)
    values = _log_rates(np.array([small, total - small]), np.array([1.0, 9.0]), np.zeros(2, int))
    means = values @ stats.binom.pmf(small, total, 0.1)
    assert means == pytest.approx(np.log((total + 0.5) / 10), abs=0.005)


@pytest.mark.parametrize("donors", [None, [0, 1, 2] * 2], ids=["unpaired", "paired"])
def test_unchanged_shares_are_seldom_significant(donors):
    rng, p_values = np.random.default_rng(0), []
    contrast = contrast_of(3, 3, donors)
    for _ in range(60):
        shares = np.array([0.002, 0.01, 0.05, 0.1, 0.3, 0.5]) * rng.lognormal(0, 0.2, (6, 6))
        shares *= rng.lognormal(0, 0.5, (6, 6))[contrast.donors]
        sizes = rng.multinomial([40, 90, 200, 2000, 3000, 900], shares / shares.sum(1)[:, None])
        p_values += list(changed_shares(sizes, contrast)[1])
    assert 0.01 < np.mean(np.array(p_values) < 0.05) < 0.07


def test_a_few_cells_that_agree_by_chance_are_no_finding():
    sizes = np.array([[0, 100], [0, 100], [1, 99], [1, 99]])
    assert changed_shares(sizes, contrast_of(2, 2))[1][0] > 0.1


def test_the_other_types_let_three_pairs_show_a_fall():
    rng, n_found, n_alone = np.random.default_rng(0), 0, 0
    for _ in range(10):
        sizes = rng.poisson(
            100
            * rng.lognormal(0, 0.15, (6, 8))
            * np.r_[[1] * 24, [0.3, *[1] * 7] * 3].reshape(6, 8)
        )
        odds = np.log(sizes[:, 0] / sizes[:, 1:].sum(axis=1))
        n_alone += stats.ttest_rel(odds[3:], odds[:3]).pvalue < 0.05 / 8
        n_found += changed_shares(sizes, contrast_of(3, 3, [0, 1, 2] * 2))[1][0] < 0.05 / 8
    assert n_alone <= 4 < 9 <= n_found
