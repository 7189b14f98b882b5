"""Whether a query's values are on the reference's scale, and how to match it if not."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._types import Array
from .units import CENTRED, UNLOGGED, Units, units_of, unlogged_totals


@dataclass(frozen=True)
class _Settings:
    total_tolerance: float = 0.05
    """Totals that differ by less move a cell by a few percent, as does a stricter gene filter."""
    natural_ratio: float = 12.0
    """The fitted genes' share of a cell depends on its type and protocol, but by less than this."""
    enough_share: float = 0.8
    """Of the counts. Other annotations lack genes too, such as the mitochondrial ones."""
    whole_share: float = 0.97
    """Genes that hold this share of a cell's total are all that it was normalised over."""
    base_tolerance: float = 0.05
    """A base that is estimated from the values is a little off. The usual ones differ by more."""
    cells_for_total: int = 30
    """The median total of fewer cells depends too much on which cells they are."""
    genes_for_means: int = 20
    """A few centred features may all have positive means by chance."""
    values_for_sign: int = 100
    """A few centred values may all be positive by chance."""


_SETTINGS = _Settings()

_LOOKS = {
    "counts": "raw counts",
    "normalised": "counts that were normalised but not log-transformed",
    "logged counts": "counts that were log-transformed but not normalised",
    "partly logged": "raw counts in some cells, and log-transformed ones in others",
    "z-scores": "z-scores, as from `sc.pp.scale`",
    "residuals": "residuals, as from Pearson residuals or SCTransform",
    "centred": "centred values, such as z-scores or residuals",
}


@dataclass(frozen=True)
class Scale:
    """The units of a matrix, and how much of a cell lies in the fitted genes."""

    units: Units
    n_genes: int
    fitted_total: float | None
    """The median cell's sum over the fitted genes, before the logarithm."""

    @classmethod
    def of(cls, fitted: sparse.csr_array, whole: sparse.csr_array | None, n_genes: int) -> Scale:
        """Judge a few cells by the fitted genes. The others may hold anything, so they only add."""
        units = units_of(fitted)
        if whole is not None and whole.shape[1] > fitted.shape[1] and units.total is None:
            wider = units_of(whole)
            is_mostly_others = whole.shape[1] >= 2 * fitted.shape[1]
            if wider.total is not None or (units.kind == "unknown" and is_mostly_others):
                units = wider
        return cls.measured(units, fitted, n_genes)

    @classmethod
    def measured(cls, units: Units, fitted: sparse.csr_array, n_genes: int) -> Scale:
        """Describe a few cells whose units are known."""
        is_known = units.base is not None or units.kind == "normalised"
        return cls(units, n_genes, _median_total(fitted, units.base) if is_known else None)


def _median_total(cells: sparse.csr_array, base: float | None) -> float:
    return float(np.median(unlogged_totals(cells, base)))


def described(units: Units) -> str:
    """Say how values were made, to follow "look like"."""
    total = "" if units.total is None else f" to a total of {units.total:,.0f}"
    if units.kind == "normalised":
        return f"counts that were normalised{total} but not log-transformed"
    if units.kind != "logged":
        return _LOOKS[units.kind]
    base = "" if units.base == math.e else f" in base {units.base:.3g}"
    return f"counts that were normalised{total} and log-transformed{base}"


def difference(
    query: Units, fitted: sparse.csr_array, reference: Units, scale: Scale | None, mean: Array
) -> str | None:
    """Say what a query looks like, if that is not the reference's kind of values.

    `fitted` holds a few of its cells, and `mean` the reference's mean of the same genes.
    """
    if reference.kind == "unknown":
        differs = query.kind in UNLOGGED and (query.kind == "counts" or scale is None)
        # Unless the reference was centred too, its genes have positive means.
        if query.kind in CENTRED and len(mean) >= _SETTINGS.genes_for_means:
            differs = mean.min() >= 0 and mean.max() > np.abs(fitted.data).mean() / 4
        return described(query) if differs else None
    if reference.kind in CENTRED:
        if query.kind == "unknown":
            is_unsigned = fitted.nnz >= _SETTINGS.values_for_sign and fitted.data.min() > 0
            return "values that were not centred" if is_unsigned else None
        is_other = {query.kind, reference.kind} == {"z-scores", "residuals"}
        return described(query) if query.kind not in CENTRED or is_other else None

    if query.kind != "unknown" and not _is_same_kind(query, reference, fitted.shape[0]):
        return described(query)
    if query.total is not None and reference.total is not None:
        is_same = abs(query.total / reference.total - 1) < _SETTINGS.total_tolerance
        return None if is_same else described(query)
    if scale is not None and scale.fitted_total and fitted.shape[0] >= _SETTINGS.cells_for_total:
        ratio = _median_total(fitted, reference.base) / scale.fitted_total
        if ratio > _SETTINGS.natural_ratio or 0 < ratio < 1 / _SETTINGS.natural_ratio:
            size = "larger" if ratio > 1 else "smaller"
            return f"values that were normalised in another way, and are much {size}"
    return None


def _is_same_kind(query: Units, reference: Units, n_cells: int) -> bool:
    if query.base is not None and reference.base is not None:
        # A few cells may be as deep as the total by chance, and so look as if not normalised.
        is_same = query.kind == reference.kind or n_cells < 3
        return is_same and math.isclose(
            query.base, reference.base, rel_tol=_SETTINGS.base_tolerance
        )
    return query.kind == reference.kind


def lacks_genes(share: float, n_genes: int, n_fitted: int) -> bool:
    """Tell whether genes that hold this `share` of the reference's counts are too few to total."""
    return share < (_SETTINGS.enough_share if n_genes > n_fitted else _SETTINGS.whole_share)


def totalled_over_fewer(first: Scale, second: Scale, n_fitted: int, *, is_whole: bool) -> bool:
    """Tell whether `first` was normalised after a cut to few genes, and `second` was not.

    `is_whole` says that the genes of `first` are known to make up its total.
    """
    if not (first.fitted_total and second.fitted_total and first.units.total):
        return False
    share = first.fitted_total / first.units.total
    other_share = second.fitted_total / (second.units.total or first.units.total)
    if share > _SETTINGS.whole_share and first.n_genes == n_fitted:
        return other_share < _SETTINGS.enough_share
    is_cut = is_whole and first.n_genes < min(second.n_genes / 2, 4 * n_fitted)
    return is_cut and share > 1.5 * other_share
