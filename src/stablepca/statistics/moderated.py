"""The moderated t-test of many features at once: genes, shares or scores.

It is limma's (Smyth 2004), with precision weights as in voom (Law et al. 2014). The manual's
method page lists the steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, nnls
from scipy.special import digamma, stdtr, zeta
from scipy.stats import false_discovery_control

from .._cells.neighbors import group_sums
from .._types import Array
from .contrast import ROUNDING, Contrast

# The false discovery rate, or the chance of a false finding, below which something is reported.
SIGNIFICANCE = 0.05
# With so many degrees of freedom, a prior is as good as certain.
_CERTAIN = 50.0
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Changes:
    """Each feature's difference from the control."""

    effects: Array
    errors: Array
    p_values: Array


def moderated_t(
    contrast: Contrast,
    values: Array,
    noise: Array,
    scales: Array,
    most_prior: float = _CERTAIN,
    beyond: float = 0,
) -> Changes:
    """Test samples × features in a testable contrast.

    `noise` is the variance that sampling is known to give each value. What samples and donors add
    is learnt, as multiples of each feature's entry in `scales`. Between donors, the other features
    count for no more than `most_prior` degrees of freedom. The test is of an effect larger than
    `beyond`, as in TREAT (McCarthy and Smyth 2009).
    """
    values = values - values.mean(axis=0)
    of_noise, of_samples, of_donors = _variance_factors(contrast, values, noise, scales)
    weights = 1 / (of_noise * noise + of_samples * scales)
    step = max(_VALUES_AT_ONCE // contrast.basis.size, 1)
    fits = [
        _least_squares(contrast, values[:, some], weights[:, some], of_donors * scales[some])
        for some in (slice(i, i + step) for i in range(0, len(scales), step))
    ]
    effects, squares, freedom, parts = (np.concatenate(x, -1) for x in zip(*fits, strict=True))

    for level, is_within in enumerate(_levels(contrast)):
        most = min(_CERTAIN if is_within else most_prior, len(effects) - 1)
        variances, freedom[level] = _moderated(squares[level], freedom[level], most)
        # A few samples may agree by chance more closely than sampling allows.
        own = weights if is_within else 1 / (1 / weights + of_donors * scales)
        parts[level] *= np.maximum(variances, _share_of_noise(contrast, noise, own))
    errors = np.sqrt(parts.sum(axis=0))
    df = 1 / ((parts / errors**2) ** 2 / freedom).sum(axis=0)  # Satterthwaite's
    tails = [stdtr(df, (limit - np.abs(effects)) / errors) for limit in (beyond, -beyond)]
    return Changes(effects, errors, tails[0] + tails[1])


def false_discovery_rates(p_values: Array) -> Array:
    """Adjust as Benjamini and Hochberg do, among the p-values that are not NaN."""
    rates, is_tested = np.full(len(p_values), np.nan), ~np.isnan(p_values)
    rates[is_tested] = false_discovery_control(p_values[is_tested])
    return rates


def any_of(p_values: Array | Sequence[float]) -> float:
    """Return the p-value of a change in any one of some tests, by Simes' rule."""
    return float(false_discovery_rates(np.asarray(p_values)).min())


def _levels(contrast: Contrast) -> list[bool]:
    """List where the condition is compared: within donors (`True`), between them, or both."""
    return [True] * bool(contrast.per_donor.max() > 1) + [False] * (not contrast.is_paired)


def _variance_factors(contrast: Contrast, values: Array, noise: Array, scales: Array) -> Array:
    """Learn from the squared residuals how much noise, samples and donors add to a variance."""
    rest, of_donors = contrast.to_residuals, []
    if len(_levels(contrast)) > 1:  # differences within donors tell them from their samples
        rest = np.r_[rest, contrast.less_donors(rest)[contrast.per_donor > 1]]
        of_donors = [np.square(group_sums(rest.T, contrast.donor_codes, len(values))).sum(axis=0)]
    # Each residual holds a part of every other sample's variance.
    spreads = (np.outer(each, scales) for each in [np.square(rest).sum(axis=1), *of_donors])
    terms = np.array([each.ravel() for each in (rest**2 @ noise, *spreads)])
    rows = np.r_[terms, [np.square(rest @ values).ravel() - terms[0]]]
    factors = np.ones(len(terms))
    for _ in range(4):  # a square's error grows with its mean
        scaled = rows / (factors @ terms)
        lengths, axes = np.linalg.eigh(scaled @ scaled.T)
        root = (axes * np.sqrt(lengths.clip(0))).T
        factors = nnls(root[:, :-1], root[:, -1])[0]
        factors[0] += 1  # the noise counts at least in full
    return np.pad(factors, (0, 3 - len(factors)))


def _share_of_noise(contrast: Contrast, noise: Array, weights: Array) -> Array:
    """Tell how much of the variance of a difference between the conditions is sampling noise."""
    arms = 1 * (contrast.condition > contrast.condition.mean())
    totals, noisy = (group_sums(each, arms, 2) for each in (weights, weights**2 * noise))
    return (noisy / totals**2).sum(axis=0) / (1 / totals).sum(axis=0)


def _least_squares(
    contrast: Contrast, values: Array, weights: Array, of_donors: Array
) -> tuple[Array, Array, Array, Array]:
    """Fit each feature with its own weights, and with the donor as a random effect.

    Beside the effects it returns, for each of the `_levels`, the residual sum of squares, its
    degrees of freedom, and its part of the effect's variance if the weights were exact.
    """
    design, donors = np.c_[contrast.nuisance, contrast.own], contrast.donor_codes
    sizes = np.bincount(donors)
    table = np.empty((len(values), design.shape[1] + 1, values.shape[1]))
    table[:, :-1], table[:, -1] = design[:, :, None], values
    totals = group_sums(weights, donors, len(sizes))[:, None]
    sums = group_sums((table * weights[:, None]).reshape(len(table), -1), donors, len(sizes))
    means = sums.reshape(len(sizes), *table.shape[1:]) / totals
    grams, counts = [], []
    for is_within in _levels(contrast):
        if is_within:
            rows = (table - means[donors]) * np.sqrt(weights[:, None])
        else:
            rows = means / np.sqrt(1 / totals + of_donors)
        rows = np.ascontiguousarray(rows.T)
        grams.append(rows @ rows.transpose(0, 2, 1))
        counts.append([len(values) - len(sizes) if is_within else len(sizes)])
    by_level = np.array(grams)
    inverse = np.linalg.inv((both := by_level.sum(axis=0))[:, :-1, :-1])
    fitted = np.einsum("gij,gj->gi", inverse, both[:, :-1, -1])
    rest, last = np.c_[-fitted, np.ones(len(fitted))], inverse[:, -1]
    return (
        fitted[:, -1],
        np.einsum("gi,lgij,gj->lg", rest, by_level, rest),
        counts - np.einsum("gij,lgij->lg", inverse, by_level[..., :-1, :-1]),
        np.einsum("gi,lgij,gj->lg", last, by_level[..., :-1, :-1], last),
    )


def _moderated(squares: Array, df: Array, most: float) -> tuple[Array, Array]:
    """Draw each variance toward the others as far as they are alike, which adds to its `df`."""
    variances, df = squares / df.clip(ROUNDING), df.clip(1)
    if not most:
        return variances, df
    # Equal counts can give a variance of zero, whose logarithm would set the prior.
    logs = np.log(variances.clip(1e-5 * np.median(variances) + ROUNDING))
    logs += np.log(df / 2) - digamma(df / 2)
    excess, half = logs.var(ddof=1) - zeta(2, df / 2).mean(), most / 2
    if excess > zeta(2, half):  # which is the trigamma function
        half = brentq(lambda x: zeta(2, x) - excess, 1e-3, half)
    typical = np.exp(logs.mean() + digamma(half) - np.log(half))
    return (2 * half * typical + df * variances) / (2 * half + df), df + 2 * half
