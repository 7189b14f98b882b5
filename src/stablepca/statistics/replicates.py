"""The test of a condition, with samples as the replicates. The manual's method page explains it.

`tl.compare_conditions` reports it for each cell type, and the fit asks it which conditions to keep.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import orth
from scipy.optimize import brentq
from scipy.special import ndtr

from .._cells.columns import cross_table
from .._cells.design import is_measurement
from .._types import Array

# The chance of taking an idle condition, or any unaffected gene, for a real one.
SIGNIFICANCE = 0.05
# The mean of fewer cells is too far from normal, as most of their values are zeros.
FEWEST_PER_SAMPLE = 5
_ROUNDING, _EPSILON, _TINY = 1e-8, 1e-15, 1e-300
# Of the integral in `chance_above_zero`, which then has at least six right digits.
_STEP = 0.05
# A typical sample's noise over the samples' own spread. Unlike a search, a list gives the same
# answer to the last digit in any order of the samples.
_NOISE_RATIOS = np.r_[0, np.geomspace(0.02, 50, 24), 1e4]


def predictors(values: Array, samples: Array) -> Array:
    """Average a covariate over each sample's cells: a measurement, or the share of each group."""
    sizes = np.maximum(np.bincount(samples), 1)[:, None]
    if not is_measurement(values):
        return cross_table(samples, values) / sizes
    return np.bincount(samples, (values - values.mean()) / (values.std() or 1))[:, None] / sizes


@dataclass(frozen=True)
class Contrast:
    """The samples of a condition and of its control, and what else sets samples apart."""

    rows: Array
    """Where the samples stand in the caller's tables."""
    is_treated: Array
    covariates: Mapping[str, Array] = field(default_factory=dict)
    """Each one's `predictors`, with a row for each sample of the caller's tables."""

    def among(self, is_usable: Array) -> Contrast:
        """Keep the usable samples, but not those that have lost their partner."""
        kept, has_partner = self.only(is_usable), np.zeros(len(is_usable), bool)
        has_partner[kept.rows] = _leverage(kept.nuisance()) < 1 - _ROUNDING
        return kept.only(has_partner)

    def only(self, is_kept: Array) -> Contrast:
        """Keep the samples that a mask of the caller's tables chooses."""
        kept = is_kept[self.rows]
        return replace(self, rows=self.rows[kept], is_treated=self.is_treated[kept])

    def nuisance(self, weights: Array | float = 1.0) -> Array:
        """Return an orthonormal basis of what the covariates explain."""
        parts = [np.ones((len(self.rows), 1)), *(x[self.rows] for x in self.covariates.values())]
        matrix = (np.hstack(parts).T * weights).T
        return orth(matrix, _ROUNDING) if len(matrix) else matrix

    @property
    def coincides(self) -> bool:
        """Whether the covariates explain which samples are treated."""
        return bool(np.square(_less(self.nuisance(), 1.0 * self.is_treated)).sum() < _ROUNDING)

    @property
    def is_testable(self) -> bool:
        """Whether the change could still be estimated without any one of the samples."""
        if self.coincides:
            return False
        basis = self.nuisance()
        own = _less(basis, 1.0 * self.is_treated) ** 2
        return bool((_leverage(basis) + own / own.sum()).max() < 1 - _ROUNDING)


def _leverage(basis: Array) -> Array:
    return np.square(basis).sum(axis=1)


def _less(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values)


class Change:
    """The treated samples' difference from the controls, by weighted least squares.

    `means` and `sizes` have a row for each sample of the tables of a testable contrast.
    `variances` are those between the cells of one sample, for each gene.
    """

    def __init__(self, contrast: Contrast, means: Array, sizes: Array, variances: Array) -> None:
        self._contrast, self._sizes, self._variances = contrast, sizes[contrast.rows], variances
        self._means = means[contrast.rows] - means[contrast.rows[0]]
        self._weigh(np.sqrt(self._sizes))
        # Samples that differ within two errors of their cells' noise have no spread to estimate.
        totals, noise = self._squares()
        has_spread = (totals - noise).sum() > 2 * np.sqrt(2 * noise @ noise / self.free.sum())
        if has_spread:
            self._weigh(_weights(contrast, self._means, self._sizes))
            totals, noise = self._squares()
        # A gene counts as far as it varies beyond noise, and a rarely seen one counts little. This
        # asks nothing of the samples' conditions, so it does not favour a finding.
        typical = totals[totals > 0].mean() if totals.any() else 1
        self._emphasis = np.maximum(totals - noise, 0) / (totals + typical) + _ROUNDING
        if has_spread:  # which is larger in those genes than in all
            self._weigh(_weights(contrast, self._means * self._emphasis, self._sizes))

    def _squares(self) -> tuple[Array, Array]:
        """Return each gene's sum of squares between the samples, and what noise would give."""
        return np.square(self.adjusted).sum(axis=0), self._variances * (self.free @ self._noise)

    def _weigh(self, weights: Array) -> None:
        self.weights, self._noise = weights, weights**2 / self._sizes
        basis = self._contrast.nuisance(self.weights)
        # The weighted means and the condition, less what the covariates explain.
        self.adjusted = _less(basis, self.weights[:, None] * self._means)
        self.treated = _less(basis, self.weights * self._contrast.is_treated)
        self.free = 1 - _leverage(basis)  # each sample's degrees of freedom
        self.shares = self.treated / (self.treated @ self.treated)
        self.values: Array = self.shares @ self.adjusted

    @property
    def residuals(self) -> Array:
        """What is left of `adjusted` beside the change."""
        return self.adjusted - np.outer(self.treated, self.values)

    @property
    def squared_errors(self) -> Array:
        """The variance of each gene's change, as the samples show it."""
        spread = np.square(self.residuals).sum(axis=0) / (self.free.sum() - 1)
        return spread * (self.shares @ self.shares)

    @property
    def least_squared_errors(self) -> Array:
        """The variance that the cells alone would give it."""
        return self._variances * (self.shares**2 @ self._noise)

    def p_value(self) -> float:
        """Compare the change with what any other contrast of the samples would give.

        Without an effect, all directions among the adjusted samples are alike (Langsrud 2005).
        """
        if np.abs(self.adjusted).max() <= _ROUNDING * np.abs(self._means).max(initial=1):
            return 1.0
        counted = self.adjusted * self._emphasis
        gram = counted @ counted.T
        lengths = np.linalg.eigvalsh(gram)[-round(self.free.sum()) :]
        return chance_above_zero(lengths - self.treated @ gram @ self.shares)


def _weights(contrast: Contrast, means: Array, sizes: Array) -> Array:
    """Weigh the samples by how far more cells steady a mean, as restricted likelihood finds it.

    The condition's own difference counts half. In full, a response would pass for the samples'
    spread. Left out, it would be flattered by weights that make everything else small.
    """
    design = np.c_[contrast.nuisance(), contrast.is_treated]
    gram, noise = means @ means.T, np.exp(np.log(sizes).mean()) / sizes
    n_left = len(sizes) - design.shape[1]
    weights = (1 + np.outer(_NOISE_RATIOS, noise)) ** -0.5
    bases, triangles = np.linalg.qr(design * weights[:, :, None])
    bases *= weights[:, :, None]
    total, explained = weights**2 @ gram.diagonal(), (bases * (gram @ bases)).sum(axis=1)
    left = np.maximum(total - explained.sum(axis=1), _ROUNDING * total + _TINY)
    fits = n_left * np.log(left) + (n_left + 1) * np.log(left + np.abs(explained[:, -1]))
    volumes = np.log(np.abs(triangles.diagonal(0, 1, 2)))
    costs = fits / 2 + 2 * volumes.sum(axis=1) - volumes[:, -1] - 2 * np.log(weights).sum(axis=1)
    return weights[costs.round(6).argmin()]


def chance_above_zero(factors: Array) -> float:
    """Return the chance that Σ factors × z² is at least 0, for independent normal z.

    This inverts the moment generating function along a line through its saddle point, where the
    integrand hardly oscillates. So tiny chances are as precise as large ones.
    """
    if factors.min() >= -_ROUNDING * factors.max():
        return 1.0
    # Rounding hides how far below this the largest factor is.
    factors = factors / max(factors.max(), -_EPSILON * factors.min())
    factors[factors.argmax()] = 1
    saddle = brentq(lambda s: (factors / (1 - s * factors)).sum() / 2 - 1 / s, 1e-12, 1 - 1e-12)
    heights = saddle * np.exp(np.arange(-20, 25, _STEP))
    line = saddle + 1j * heights
    integrand = np.exp(-np.log(1 - np.outer(line, factors)).sum(axis=1) / 2) / line
    return float(np.clip(integrand.real @ heights * _STEP / np.pi, 0, 1))


def change_in_share(contrast: Contrast, counts: Array, totals: Array) -> tuple[float, float]:
    """Return the change in the log-odds that a cell is of some type, and its p-value.

    The type must be neither all of the samples' cells nor none of them.
    """
    share = counts[contrast.rows].sum() / totals[contrast.rows].sum()
    # Half a cell, or less where none is expected, lest small samples seem rich in rare types.
    own, others = (np.minimum(each * np.maximum(totals, 1), 0.5) for each in (share, 1 - share))
    odds = np.log((counts + own) / (totals - counts + others))
    change = Change(contrast, odds[:, None], totals, np.array([1 / (share * (1 - share))]))
    # A few samples may agree by chance more closely than the counting of cells allows.
    by_counting = 2 * ndtr(-np.abs(change.values) / np.sqrt(change.least_squared_errors))
    return change.values.item(), max(change.p_value(), by_counting.item())


@dataclass(frozen=True)
class Population:
    """The cells of one type or cluster, summed up by sample."""

    sizes: Array
    means: Array
    """Samples × genes."""
    squares: Array
    """The same shape: the summed squares of the cells' differences from those means."""

    def change(self, contrast: Contrast) -> Change:
        """Fit a testable contrast of samples that have enough cells."""
        rows = contrast.rows
        variances = self.squares[rows].sum(axis=0) / (self.sizes[rows] - 1).sum()
        return Change(contrast, self.means, self.sizes, variances)

    @classmethod
    def of(cls, sizes: Array, sums: Array, squares: Array) -> Population:
        """Take each sample's cells, and the sums of their values and of their squares."""
        means = sums / np.maximum(sizes, 1)[:, None]
        return cls(sizes, means, np.maximum(squares - sums * means, 0))
