"""From counts to logarithms with known variances, in which a small sample is not biased."""

from __future__ import annotations

import numpy as np

from .._cells.neighbors import group_sums
from .._types import Array
from .contrast import ROUNDING, Contrast

# Of the integral in `_log_rates`, which then has five right digits.
_STEP = 0.7
_TIMES = np.exp(np.arange(-30, 4.5, _STEP))
# The totals for which it is worked out, from 0 to 9 million.
_TOTALS = np.expm1(np.linspace(0, 4, 60) ** 2)


def logged(contrast: Contrast, counts: Array, depths: Array) -> tuple[Array, Array]:
    """Return the logarithm of counts over depths, and the variance that counting gives it."""
    values = _log_rates(counts, depths, np.zeros(len(depths), int))
    if contrast.per_donor.max() > 1:  # a donor that lacks a gene must show no change in it
        values += contrast.less_donors(_log_rates(counts, depths, contrast.donor_codes) - values)
    expected = np.exp(values - contrast.to_residuals @ values) * depths[:, None]
    if contrast.is_paired:  # or a pair would count more where its smaller sample happens to be high
        seen, fitted = (x - contrast.less_donors(x) for x in (counts, expected))
        expected *= seen / fitted
    # It is 1 / mean, but at most ½, which it reaches near one count.
    return values, 1 / (expected + 2)


def _log_rates(counts: Array, depths: Array, pools: Array) -> Array:
    """Take log(count + ½), less what it would average if each pool's counts were dealt by depth.

    Otherwise a small sample's zeros would stand higher than a large one's, and pass for a change.
    """
    totals = group_sums(counts, pools, pools.max() + 1)[pools]
    pool_depths = np.bincount(pools, depths)[pools]
    # E log(x + ½) = ∫ (exp(−t) − exp(−t / 2) E exp(−t x)) dlog t, here for a binomial x.
    of_one = np.log1p(np.outer(depths / pool_depths, np.expm1(-_TIMES)).clip(ROUNDING - 1))
    means = (np.exp(-_TIMES) - np.exp(of_one[:, None] * _TOTALS[:, None] - _TIMES / 2)).sum(axis=2)
    grid = np.log(_TOTALS + 0.5)
    rows = zip(np.log(totals + 0.5), means * _STEP - grid, strict=True)
    offsets = [np.interp(places, grid, known) for places, known in rows]
    return np.log(counts + 0.5) - offsets - np.log(pool_depths)[:, None]


def size_factors(counts: Array, depths: Array) -> Array:
    """Take each sample's median ratio to the others, as DESeq2 does."""
    values = _log_rates(counts, depths, np.zeros(len(depths), int))
    return np.exp(np.median(values - values.mean(axis=0), axis=1))
