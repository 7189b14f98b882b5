"""What a few cells show of how a matrix was made: counts, normalised, logged or centred.

Marks such as `uns["log1p"]` get lost and go stale, so only the values are asked. They keep two
traces, whatever the protocol: a cell's two smallest values nearly always stem from counts of 1
and 2, and normalised cells share one total. Without such evidence, the kind is "unknown".
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._store.formats import FitRecord, Kind, Scale
from .._types import Array

UNLOGGED = ("counts", "normalised")
LOGGED = ("logged", "logged counts", "partly logged")
CENTRED = ("z-scores", "residuals", "centred")
_LOOKS = {
    "counts": "raw counts",
    "normalised": "counts that were normalised but not log-transformed",
    "logged counts": "counts that were log-transformed but not normalised",
    "partly logged": "raw counts in some cells, and log-transformed ones in others",
    "z-scores": "z-scores, as from `sc.pp.scale`",
    "residuals": "residuals, as from Pearson residuals or SCTransform",
    "centred": "centred values, such as z-scores or residuals",
}
_USUAL_BASES = (math.e, 2.0, 10.0)


# What counts as evidence. A cell's levels are its two smallest values.

# Counts corrected for UMI collisions are a little off 1 and 2, as is the base they imply.
_LEVEL_TOLERANCE = 0.03
# Of the cells. Others may lack a count of 1 or 2, or have fractional counts.
_CONVINCING_SHARE = 1 / 3
# With more cells of whole numbers than this among logged ones, a part was never logged.
_UNLOGGED_SHARE = 0.05
# This is log2 of a billion, so no logged value reaches it.
_LARGEST_LOGARITHM = 30
# The relative difference between totals that were made equal, and kept as float32.
_EXACT_TOTAL = 1e-5
# The same, if the values were rounded to a few decimals.
_CLOSE_TOTAL = 1e-3
# The same, if rare genes were dropped after the normalisation.
_FILTERED_TOTAL = 0.01
# Fewer cells may agree as closely as that by chance.
_CELLS_FOR_FILTERED_TOTAL = 30
# The share of the cells that must have one total.
_SHARING_CELLS = 0.75
# Centred values balance. Batch correction leaves far less than this share below zero.
_NEGATIVE_SHARE = 0.25
# Fewer cells cannot tell z-scores from residuals.
_CELLS_FOR_TIES = 10
# All zeros of a gene get one z-score, so more than this share of cells tie at its lowest.
_TIED_Z_SCORES = 0.2
# The residuals of zeros follow each cell's depth, so less than this share tie.
_TIED_RESIDUALS = 0.02
# The relative error that float32 leaves in a value that was logged and unlogged.
_FLOAT32_ERROR = 2e-6
# In deeper cells, that error hides whether a depth is a whole number.
_DEEPEST = 50_000
# The depths of fewer cells may have a common divisor.
_FEWEST_DEPTHS = 16
# The shallowest so many cells are enough to single out one total.
_MOST_DEPTHS = 60

# Totals that differ by less shift a logged value by under 0.2, which splits no population.
_DISTINCT = 1.2


def describe(fitted: sparse.csr_array, whole: sparse.csr_array | None, n_genes: int) -> Scale:
    """Judge a few cells by their `fitted` genes. The others may hold anything, so they only add."""
    scale = units_of(fitted)
    if whole is not None and whole.shape[1] > fitted.shape[1] and scale.total is None:
        wider, is_mostly_others = units_of(whole), whole.shape[1] >= 2 * fitted.shape[1]
        if wider.total is not None or (scale.kind == "unknown" and is_mostly_others):
            scale = wider
    return measured(scale, fitted, n_genes)


def measured(scale: Scale, fitted: sparse.csr_array, n_genes: int) -> Scale:
    """Add to a known scale how much of a cell lies in the fitted genes."""
    is_known = scale.base is not None or scale.kind == "normalised"
    total = float(np.median(unlogged_totals(fitted, scale.base))) if is_known else None
    return replace(scale, n_genes=n_genes, fitted_total=total)


def fitted_scale(fit: FitRecord) -> Scale:
    """Return the scale of a stored fit. Its recipe, if it has one, is surer than its values."""
    scale = fit.input or Scale(kind="unknown")
    if fit.recipe is None:
        return scale
    return replace(scale, kind="logged", base=math.e, total=fit.recipe.target_sum)


def units_of(cells: Any) -> Scale:
    """Judge about a hundred cells, dense or sparse. They may be cut to any set of genes."""
    cells = tidied(cells)
    values = cells.data
    if not len(values):
        return Scale(kind="unknown")
    if values.min() < 0:
        return Scale(kind=_signed_kind(cells))
    cells = cells[np.diff(cells.indptr) > 0]
    is_whole = np.logical_and.reduceat(values == np.rint(values), cells.indptr[:-1])
    if is_whole.all():
        # Zeros and ones may be anything, and from 2²³ on every float32 is a whole number.
        return Scale(kind="counts" if 1 < values.max() < 2**23 else "unknown")
    if len(values) == math.prod(cells.shape):  # expression has zeros
        return Scale(kind="unknown")
    with np.errstate(all="ignore"):
        units = _fractional_units(cells[~is_whole])
    is_mixed = units.kind in LOGGED and is_whole.mean() > _UNLOGGED_SHARE
    return Scale(kind="partly logged") if is_mixed else units


def tidied(cells: Any) -> sparse.csr_array:
    """Copy cells as float64 CSR, with one entry for each finite value that is not zero."""
    cells = cells.copy() if sparse.issparse(cells) else np.asarray(cells)
    with np.errstate(over="ignore"):
        tidy = sparse.csr_array(cells.astype(float))
    tidy.sum_duplicates()
    tidy.data[~np.isfinite(tidy.data)] = 0
    tidy.eliminate_zeros()
    return tidy


def unlogged_totals(cells: sparse.csr_array, base: float | None) -> Array:
    """Sum each cell's values, after undoing `log1p` in `base` if there is one."""
    with np.errstate(over="ignore"):
        values = cells.data if base is None else np.expm1(cells.data * math.log(base))
        return sparse.csr_array((values, cells.indices, cells.indptr), cells.shape).sum(axis=1)


def _signed_kind(cells: sparse.csr_array) -> Kind:
    values = cells.data
    if -values[values < 0].sum() < values[values > 0].sum() * _NEGATIVE_SHARE:
        return "unknown"
    dense = cells.toarray()
    lowest = dense.min(axis=0)
    dense, lowest = dense[:, lowest < 0], lowest[lowest < 0]
    if len(dense) < _CELLS_FOR_TIES:
        return "centred"
    tied = np.mean((dense == lowest).sum(axis=0) - 1) / len(dense)
    if tied > _TIED_Z_SCORES:
        return "z-scores"
    return "residuals" if tied < _TIED_RESIDUALS else "centred"


def _fractional_units(cells: sparse.csr_array) -> Scale:
    if cells.shape[0] > 2:  # a feature with a large offset would pass for a shared total
        is_offset = cells.min(axis=0).toarray() > 0.99 * cells.max(axis=0).toarray()
        if not (cells := cells[:, ~is_offset.ravel()]).nnz:
            return Scale(kind="unknown")
    one, two = _lowest_levels(cells)
    implied = _implied_log_bases(one, two)
    if (base := _agreed_base(implied)) is not None:
        log_base = math.log(base)
        single_counts = np.expm1(log_base * one[_close(implied, log_base)])
        if _close(single_counts, 1).all():
            return Scale(kind="logged counts", base=base)
        totals = unlogged_totals(cells, base)
        total = _shared(totals, _EXACT_TOTAL)
        if total is None and base in _USUAL_BASES:
            total = _common_multiple(single_counts)
        are_many = len(totals) >= _CELLS_FOR_FILTERED_TOTAL
        tolerance = _FILTERED_TOTAL if are_many else _CLOSE_TOTAL
        return Scale(kind="logged", base=base, total=total or _shared(totals, tolerance))
    if total := _shared(unlogged_totals(cells, None), _EXACT_TOTAL):
        return Scale(kind="normalised", total=total)
    for base in _USUAL_BASES:
        if total := _shared(unlogged_totals(cells, base), _CLOSE_TOTAL):
            return Scale(kind="logged", base=base, total=total)
    # Without a logarithm, the second level is twice the first.
    is_linear = (two / one > 2 - 1e-4) & (two / one < 2.02)
    if len(one) and is_linear.mean() > 0.5:
        return Scale(kind="counts" if _close(one[is_linear], 1).mean() > 0.5 else "normalised")
    return Scale(kind="counts" if _are_fractional_counts(cells) else "unknown")


def _are_fractional_counts(cells: sparse.csr_array) -> bool:
    """Recognise estimated counts, and those from which ambient RNA was subtracted."""
    values, highest = cells.data, cells.max(axis=0).toarray().ravel()
    # Counts have a few very large values, which logarithms lack. Measurements in mixed units have
    # them too, but some of those are tiny throughout, whereas a detected gene has about one count.
    middle = np.median(values)
    if values.max() > (_LARGEST_LOGARITHM if middle < 5 else 20 * middle):
        return bool(np.mean(highest[highest > 0] > 0.1) > 0.9)
    # After ambient RNA is subtracted, many values lie just below 1 and just below 2.
    ones, twos = (values[np.ceil(values) == count] / count for count in (1, 2))
    is_common = 20 <= len(twos) < 2 * len(ones)
    return is_common and all(np.mean(each > 0.75) > 0.8 for each in (ones, twos))


def _close(values: Any, target: float) -> Any:
    return np.abs(values / target - 1) < _LEVEL_TOLERANCE


def _lowest_levels(cells: sparse.csr_array) -> Array:
    """Return the smallest and the next value of each cell that has two."""
    levels = (np.unique(cells.data[start:stop])[:2] for start, stop in pairwise(cells.indptr))
    return np.reshape([pair for pair in levels if len(pair) == 2], (-1, 2)).T


def _implied_log_bases(one: Array, two: Array) -> Array:
    """Solve expm1(t · two) = 2 expm1(t · one) for each cell's t; NaN where there is none."""
    exponents = np.geomspace(20, 1e-4, 2000)  # t · one
    ratios = np.log1p(2 * np.expm1(exponents)) / exponents
    return np.interp(two / one, ratios, exponents, left=np.nan, right=np.nan) / one


def _agreed_base(implied: Array) -> float | None:
    """Any one cell implies some base, so it takes a usual base or several cells that agree."""
    for base in _USUAL_BASES:
        if len(implied) and _close(implied, math.log(base)).mean() > _CONVINCING_SHARE:
            return base
    if len(found := implied[np.isfinite(implied)]):
        log_base = np.median(found)
        agree = _close(found, log_base).sum()
        if agree > max(4, _CONVINCING_SHARE * len(implied)) and 1 < np.exp(log_base) < np.inf:
            return float(np.exp(log_base))
    return None


def _shared(totals: Array, tolerance: float) -> float | None:
    """Return the total that most cells have, if there is one."""
    middle = np.median(totals)
    is_shared = (
        len(totals) > 2 and np.mean(np.abs(totals / middle - 1) < tolerance) > _SHARING_CELLS
    )
    return float(f"{middle:.5g}") if is_shared else None


def _common_multiple(single_counts: Array) -> float | None:
    """Recover the total of cells that were cut to some genes after normalisation.

    A single count became the total over the cell's depth, a whole number. So the total is the
    least value that is a whole multiple of nearly every cell's single count. The shallowest cells
    are asked, in which rounding hides least.
    """
    single_counts = np.unique(single_counts)[::-1][:_MOST_DEPTHS]
    if (n_cells := len(single_counts)) < _FEWEST_DEPTHS:
        return None
    # A cell whose smallest counts are 2 and 4 may miss the true total, so some misses are allowed.
    # But clearly fewer than half: half the total is also a multiple for every cell of even depth.
    allowed = max(0, n_cells / 2 - 2.2 * math.sqrt(n_cells))
    totals = np.outer(single_counts[[n_cells // 4, n_cells // 2]], np.arange(1, _DEEPEST)).ravel()
    misses = np.zeros(len(totals))
    for single_count in single_counts:
        depths = totals / single_count
        misses += np.abs(depths - np.rint(depths)) > np.minimum(_FLOAT32_ERROR * depths, 0.05)
        totals, misses = totals[misses <= allowed], misses[misses <= allowed]
    if not len(totals):
        return None
    total = float(f"{totals.min():.5g}")
    # With too many such cells, a total of 10,000 comes out as 20,000, so those are not trusted.
    return None if any(math.log10(total / factor) % 1 == 0 for factor in (2, 3, 4, 6)) else total


def distinct_totals(cells: sparse.csr_array, units: Scale) -> tuple[float, ...]:
    """Return the totals of some logged cells, if they have several; otherwise nothing.

    The cells are split wherever their sums leave a gap. A gap may also lie between cell types, so
    a group counts only if its values prove a total of their own.
    """
    if units.kind != "logged":
        return ()
    sums = unlogged_totals(cells, units.base)
    order = np.argsort(sums, kind="stable")
    groups = np.split(order, np.flatnonzero(sums[order[1:]] > _DISTINCT * sums[order[:-1]]) + 1)
    if len(groups := [rows for rows in groups if len(rows) > 2]) < 2:
        return ()
    totals = sorted({total for rows in groups if (total := units_of(cells[rows]).total)})
    return tuple(totals) if totals and totals[-1] > _DISTINCT * totals[0] else ()


def described(scale: Scale) -> str:
    """Say how values were made, to follow "look like"."""
    total = "" if scale.total is None else f" to a total of {scale.total:,.0f}"
    if scale.kind == "normalised":
        return f"counts that were normalised{total} but not log-transformed"
    if scale.kind != "logged":
        return _LOOKS[scale.kind]
    base = "" if scale.base == math.e else f" in base {scale.base:.3g}"
    return f"counts that were normalised{total} and log-transformed{base}"
