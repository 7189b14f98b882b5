"""The test of a condition, with samples as the replicates. The manual's method page explains it.

`tl.compare_conditions` reports it for each cell type, and the fit asks it which conditions to keep.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import orth
from scipy.optimize import brentq
from scipy.special import ndtr

from .._cells.columns import cross_table
from .._cells.neighbors import group_sums
from .._types import Array
from ..moments.pairs import Pairs
from .design import is_measurement

# The chance of taking an idle condition, or any unaffected gene, for a real one.
SIGNIFICANCE = 0.05
# The mean of fewer cells is too far from normal, as most of their values are zeros.
FEWEST_PER_SAMPLE = 5
_ROUNDING, _EPSILON = 1e-8, 1e-15
# Of the integral in `chance_above_zero`, whose error is then below a millionth of its value.
_STEP = 0.2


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


@dataclass(frozen=True)
class Change:
    """The treated samples' difference from the controls, by weighted least squares."""

    weights: Array
    adjusted: Array
    """Samples × genes: the weighted means, less what the covariates explain."""
    treated: Array
    """The same for being treated."""
    free: Array
    """The degrees of freedom that the covariates leave to each sample."""
    noise: Array
    """The variance that each sample's weighted mean has from its cells, if theirs is 1."""
    variances: Array
    """Each gene's variance between the cells of one sample."""

    @classmethod
    def of(cls, contrast: Contrast, means: Array, sizes: Array, variances: Array) -> Change:
        """Take a testable contrast, and the means and cells of all samples of its tables."""
        means, sizes = means[contrast.rows] - means[contrast.rows[0]], sizes[contrast.rows]

        def weighted(weights: Array) -> Change:
            basis = contrast.nuisance(weights)
            adjusted = _less(basis, weights[:, None] * means)
            treated = _less(basis, weights * contrast.is_treated)
            free = 1 - _leverage(basis)
            return cls(weights, adjusted, treated, free, weights**2 / sizes, variances)

        # A mean varies by the samples' own spread, and by the noise of its cells.
        plain, noise = weighted(np.ones(len(sizes))), variances.sum() / sizes
        totals = noise + max(plain.spread.sum() - noise.mean(), 0)
        return weighted(np.sqrt(totals.max() / totals)) if totals.any() else plain

    @cached_property
    def shares(self) -> Array:
        """What each row of `adjusted` adds to the change."""
        return self.treated / (self.treated @ self.treated)

    @cached_property
    def values(self) -> Array:
        """Each gene's change."""
        return self.shares @ self.adjusted

    @cached_property
    def residuals(self) -> Array:
        """What is left of `adjusted` beside the change."""
        return self.adjusted - np.outer(self.treated, self.values)

    @property
    def spread(self) -> Array:
        """Each gene's variance between samples that have a weight of 1."""
        return np.square(self.residuals).sum(axis=0) / (self.free.sum() - 1)

    @property
    def squared_errors(self) -> Array:
        """The variance of each gene's change, as the samples show it."""
        return self.spread * (self.shares @ self.shares)

    @property
    def least_squared_errors(self) -> Array:
        """The variance that the cells alone would give it."""
        return self.variances * (self.shares**2 @ self.noise)

    def p_value(self) -> float:
        """Compare the change with what any other contrast of the samples would give.

        Without an effect, all directions among the adjusted samples are alike (Langsrud 2005). The
        genes' weights do not depend on the direction, so they leave the test exact.
        """
        n_free = round(self.free.sum())
        totals = np.square(self.adjusted).sum(axis=0)
        if not totals.any():
            return 1.0
        # A gene counts as far as it varies beyond noise, and a rarely seen one counts little.
        excess = np.maximum(totals - self.variances * (self.free @ self.noise), 0)
        counted = self.adjusted * (excess / (totals + totals[totals > 0].mean()) + _ROUNDING)
        gram = counted @ counted.T
        observed = self.treated @ gram @ self.shares
        return chance_above_zero(np.linalg.eigvalsh(gram)[-n_free:] - observed)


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
    change = Change.of(contrast, odds[:, None], totals, np.array([1 / (share * (1 - share))]))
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
        return Change.of(contrast, self.means, self.sizes, variances)

    @classmethod
    def each(cls, pairs: Pairs, sums: Array, squares: Array) -> Iterator[Population]:
        """Yield the groups of `pairs` in order, from the sums of their values and squares."""
        sizes = np.bincount(pairs.of_cell)
        for group in range(pairs.group.max() + 1):
            own = np.flatnonzero(pairs.group == group)
            n, total, square = (
                group_sums(each[own], pairs.batch[own], pairs.batch.max() + 1)
                for each in (sizes[:, None], sums, squares)
            )
            means = total / np.maximum(n, 1)
            yield cls(n[:, 0], means, np.maximum(square - total * means, 0))
