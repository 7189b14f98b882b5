"""The test of a condition, against scipy's distributions and against random rotations."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from tiers import first_quick

from stablepca.statistics.replicates import Change, Contrast, chance_above_zero, change_in_share


def contrast_of(n_controls, n_treated, **covariates):
    rows = np.arange(n_controls + n_treated)
    return Contrast(rows, rows >= n_controls, covariates)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 30), st.integers(1, 400), st.floats(-3, 4))
def test_the_chance_is_that_of_an_f_ratio(n_above, n_below, log_ratio):
    ratio = 10**log_ratio
    factors = np.r_[np.full(n_above, 1 / n_above), np.full(n_below, -ratio / n_below)]
    expected = stats.f.sf(ratio, n_above, n_below)
    assert chance_above_zero(factors) == pytest.approx(expected, rel=1e-6, abs=1e-250)


def test_the_chance_is_that_of_random_draws():
    rng, factors = np.random.default_rng(0), np.array([2.0, 0.3, 0.0, -0.5, -1.0, -4.0])
    drawn = np.mean(rng.normal(size=(400_000, 6)) ** 2 @ factors > 0)
    assert chance_above_zero(factors) == pytest.approx(drawn, abs=0.002)


def test_factors_of_one_sign():
    assert chance_above_zero(np.zeros(3)) == chance_above_zero(np.array([0.0, 1.0])) == 1
    assert 0 < chance_above_zero(np.array([0.0, -1.0, -1.0])) < 1e-12


@pytest.mark.parametrize("effect", [0.0, 1.0, 30.0])
@pytest.mark.parametrize("is_paired", [False, True])
def test_one_gene_gives_students_test(effect, is_paired):
    control, treated = np.random.default_rng(1).normal(size=(2, 5)) + np.array([[0], [effect]])
    contrast = contrast_of(5, 5, **{"donor": np.tile(np.eye(5), (2, 1))} if is_paired else {})
    change = Change(contrast, np.r_[control, treated][:, None], np.full(10, 50), np.ones(1))
    expected = (stats.ttest_rel if is_paired else stats.ttest_ind)(treated, control)
    assert change.p_value() == pytest.approx(expected.pvalue, rel=1e-5)
    assert change.values / np.sqrt(change.squared_errors) == pytest.approx(expected.statistic)


@cache
def idle_p_values(n_controls, n_treated, spread):
    rng, n, p_values = np.random.default_rng(0), n_controls + n_treated, []
    for _ in range(400):
        # The treated samples are the larger ones, and a few genes vary most between samples.
        sizes = np.sort(np.geomspace(5, 1000)[rng.integers(50, size=n)])
        variances, scales = rng.lognormal(0, 0.7, (2, 80))
        own = spread * scales * (rng.normal(size=(n, 80)) + rng.normal(size=(n, 1)) / 2)
        means = own + rng.normal(size=(n, 80)) * np.sqrt(variances / sizes[:, None])
        change = Change(contrast_of(n_controls, n_treated), means, sizes, variances)
        p_values.append(change.p_value())
    return np.array(p_values)


IDLE = [(*arms, spread) for arms in [(2, 2), (4, 4), (3, 12)] for spread in (0.0, 0.1, 0.5)]
LONG = {study: [pytest.mark.slow] * (study != (4, 4, 0.1)) for study in IDLE}
SKEWED = pytest.mark.xfail(
    reason="One weight for each sample cannot suit every gene if one arm has only tiny samples.",
    strict=True,
)


@pytest.mark.parametrize("study", [pytest.param(x, marks=LONG[x]) for x in IDLE], ids=str)
def test_idle_samples_of_unequal_sizes_are_seldom_significant(study):
    assert np.mean(idle_p_values(*study) < 0.05) < 0.085


@pytest.mark.parametrize(
    "study",
    [pytest.param(x, marks=LONG[x] + [SKEWED] * (x == (3, 12, 0.1))) for x in IDLE],
    ids=str,
)
def test_idle_samples_of_unequal_sizes_have_uniform_p_values(study):
    assert stats.kstest(idle_p_values(*study), "uniform").statistic < 0.09


@pytest.mark.parametrize("share", first_quick([0.002, 0.05, 0.5]))
def test_an_idle_share_is_seldom_significant(share):
    rng, totals, p_values = np.random.default_rng(0), np.array([40, 90, 200, 2000, 3000, 900]), []
    for _ in range(300):
        counts = rng.binomial(totals, (share * rng.lognormal(0, 0.2, 6)).clip(0, 1))
        p_values.append(change_in_share(contrast_of(3, 3), counts, totals)[1])
    assert np.mean(np.array(p_values) < 0.05) < 0.07


def test_a_few_cells_that_agree_by_chance_are_no_finding():
    counts, totals = np.array([0, 0, 1, 1]), np.full(4, 100)
    assert change_in_share(contrast_of(2, 2), counts, totals)[1] > 0.2
