"""The samples of one comparison, and the linear model that they allow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from .._cells.columns import n_alike
from .._cells.neighbors import group_means
from .._checks import listing
from .._types import Array

# The sum of fewer cells is too far from normal, as most of their values are zeros.
FEWEST_PER_SAMPLE = 5
ROUNDING = 1e-8


@dataclass(frozen=True)
class Contrast:
    """The samples of a condition and of its control. Each array has a row for each of them."""

    rows: Array
    """Where they stand among all samples."""
    condition: Array
    """0 for the control and 1 for the other, or a measurement whose halves lie at those values."""
    is_treated: Array
    donors: Array
    covariates: Mapping[str, Array] = field(default_factory=dict)
    names: tuple[str, str] = ("control", "treated")

    def only(self, is_kept: Array) -> Contrast:
        """Keep the rows of a mask."""
        if is_kept.all():
            return self
        return replace(
            self,
            rows=self.rows[is_kept],
            condition=self.condition[is_kept],
            is_treated=self.is_treated[is_kept],
            donors=self.donors[is_kept],
            covariates={name: each[is_kept] for name, each in self.covariates.items()},
        )

    def usable(self, sizes: Array) -> Contrast:
        """Keep the samples with enough cells, but none that has a covariate's group to itself."""
        kept = self.only(sizes >= FEWEST_PER_SAMPLE)
        return kept.only(kept._leverage(kept.nuisance) < 1 - ROUNDING) if self.covariates else kept

    @cached_property
    def donor_codes(self) -> Array:
        """The donors, numbered without gaps."""
        return np.unique(self.donors, return_inverse=True)[1]

    @cached_property
    def per_donor(self) -> Array:
        """For each sample, how many its donor has."""
        return n_alike(self.donor_codes)

    @cached_property
    def is_paired(self) -> bool:
        """Whether every donor is compared with itself, which for ages may say next to nothing."""
        if not len(self.rows) or self.per_donor.min() < 2:
            return False
        return bool(2 * self.less_donors(self.condition[:, None]).var() > self.condition.var())

    def less_donors(self, values: Array) -> Array:
        """Subtract from each sample its donor's mean."""
        codes = self.donor_codes
        return values - group_means(values, codes, codes.max() + 1)[codes]

    @cached_property
    def nuisance(self) -> Array:
        """An orthonormal basis of what the covariates explain: within the donors, if paired."""
        matrix = np.hstack([np.ones((len(self.rows), 1)), *self.covariates.values()])
        if not self.is_paired:
            return orth(matrix, ROUNDING) if len(matrix) else matrix
        vectors, lengths, _ = np.linalg.svd(self.less_donors(matrix), full_matrices=False)
        return vectors[:, lengths > ROUNDING]

    @cached_property
    def own(self) -> Array:
        """What the condition does not share with the covariates or the pairs."""
        values = self.condition[:, None]
        values = self.less_donors(values) if self.is_paired else values
        return (values - self.nuisance @ (self.nuisance.T @ values))[:, 0]

    @property
    def basis(self) -> Array:
        """`nuisance`, and then `own` at length one."""
        return np.c_[self.nuisance, self.own / np.linalg.norm(self.own)]

    @property
    def to_residuals(self) -> Array:
        """The matrix that gives the residuals of an unweighted fit. It is too large to keep."""
        rest = np.eye(len(self.rows))
        return (self.less_donors(rest) if self.is_paired else rest) - self.basis @ self.basis.T

    def _leverage(self, basis: Array) -> Array:
        return np.square(basis).sum(axis=1) + self.is_paired / self.per_donor

    @property
    def coincides(self) -> bool:
        """Whether the covariates explain the condition."""
        return bool(self.own @ self.own < ROUNDING)

    @cached_property
    def is_testable(self) -> bool:
        """Whether the change could still be estimated without any one of the samples."""
        if np.bincount(self.is_treated, minlength=2).min() < 2 or self.coincides:
            return False
        return bool(self._leverage(self.basis).max() < 1 - ROUNDING)

    def obstacle(self, sizes: Array) -> str:
        """Say why samples with so many cells allow no test. If they do, say nothing."""
        if self.usable(sizes).is_testable:
            return ""
        kept = self.only(sizes >= FEWEST_PER_SAMPLE)
        n_controls, n_treated = np.bincount(kept.is_treated, minlength=2)
        if min(n_controls, n_treated) < 2:
            return (
                f"Each condition needs two samples with at least {FEWEST_PER_SAMPLE} cells, but "
                f"{self.names[1]!r} has {n_treated} and {self.names[0]!r} has {n_controls}."
            )
        named = kept.covariates
        if kept.coincides:
            alone = [x for x in named if replace(kept, covariates={x: named[x]}).coincides]
            return (
                f"The condition coincides with {listing(alone or named)} in the samples that "
                "have enough cells, so their effects cannot be told apart."
            )
        beside = f"Beside {listing(named)}, the" if named else "The"
        return f"{beside} comparison would rest on one sample or pair."
