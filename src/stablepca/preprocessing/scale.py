"""The scale of a matrix: counts, log-normalised at one total, or something else.

Marks such as `uns["log1p"]` get lost and go stale, so only the values of a few cells are asked.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._store.formats import COUNTED, LOGGED, OTHER, Scale
from .._types import Array
from ..moments.statistics import LARGEST_COUNT

# Neither the natural logarithm of a billion nor log2 of a million reaches this.
LARGEST_LOGARITHM = 21
# Between totals that were made equal. Values get rounded, and rare genes dropped afterwards.
TOLERANCE = 0.01
# Fewer cells, or cells of fewer genes, may agree by chance.
FEWEST_CELLS, FEWEST_GENES = 5, 10
# Totals that differ by less shift a logged value by under 0.2, which splits no cell type.
DISTINCT = 1.2
_BASES = (math.e, 2.0, 10.0)


def tidied(cells: Any) -> sparse.csr_array:
    """Copy cells as float64 CSR, with one entry for each finite value that is not zero."""
    cells = cells.copy() if sparse.issparse(cells) else np.asarray(cells)
    with np.errstate(over="ignore"):
        tidy = sparse.csr_array(cells.astype(float))
    tidy.sum_duplicates()
    tidy.data[~np.isfinite(tidy.data)] = 0
    tidy.eliminate_zeros()
    return tidy


def _sums(cells: sparse.csr_array, values: Array) -> Array:
    return sparse.csr_array((1.0 * values, cells.indices, cells.indptr), cells.shape).sum(axis=1)


def unlogged_totals(cells: sparse.csr_array, base: float | None = None) -> Array:
    """Sum each cell's values, after undoing `log1p`."""
    with np.errstate(over="ignore"):
        return _sums(cells, np.expm1(cells.data * math.log(base or math.e)))


def may_be_logged(cells: Any) -> bool:
    """Tell whether some cells' values have zeros, and the range of log-normalised counts."""
    return bool(cells.min() == 0 < cells.max() <= LARGEST_LOGARITHM)


def are_logged_counts(cells: sparse.csr_array) -> bool:
    """Tell whether counts were log-transformed without being normalised."""
    if not cells.nnz or cells.data.max() >= math.log(LARGEST_COUNT):
        return False
    counts = np.expm1(cells.data)
    # A float32 logarithm gives back a large count only to about six digits.
    return np.allclose(counts, np.rint(counts).clip(1), rtol=1e-5, atol=TOLERANCE)


def shared_total(totals: Array, tolerance: float = TOLERANCE) -> float | None:
    """Return the total that nine cells in ten have, if there is one."""
    if len(totals := totals[totals > 0]) < FEWEST_CELLS or np.isinf(totals).any():
        return None
    middle = np.median(totals)
    return float(f"{middle:.5g}") if np.mean(abs(totals / middle - 1) < tolerance) >= 0.9 else None


def scale_of(cells: sparse.csr_array) -> Scale:
    """Judge some `tidied` cells, which show a total only if they have all their genes."""
    values, fractions = cells.data, cells.data[cells.data % 1 != 0]
    if not len(values) or values.min() < 0 or values.max() >= LARGEST_COUNT:
        return Scale(kind=OTHER)
    if not len(fractions):
        return Scale(kind=COUNTED if values.max() > 1 else OTHER)
    if len(values) == math.prod(cells.shape) or are_logged_counts(cells):  # expression has zeros
        return Scale(kind=OTHER)
    # Estimated counts are mostly whole or have a few large values. Normalised ones share their sum.
    is_mostly_whole = (_sums(cells, np.where(values % 1, -1, 1)) >= 0).all()
    is_large = fractions.max() > max(LARGEST_LOGARITHM, 10 * np.median(values))
    if is_mostly_whole or is_large or shared_total(_sums(cells, values), 1e-5):
        return Scale(kind=COUNTED)
    for base in _BASES:
        if total := shared_total(unlogged_totals(cells, base)):
            return Scale(kind=LOGGED, base=base, total=total)
    return Scale(kind=OTHER)


def check_one_scale(cells: sparse.csr_array, rows: Array, batches: Array | None) -> None:
    """Refuse a mixture, given some `rows` of a matrix. Neighbours and batches may share a file."""
    runs = np.cumsum(np.diff(rows, prepend=0) > 1)
    groupings = [runs] if batches is None else [runs, batches[rows]]
    values, totals, n_genes = cells.data, unlogged_totals(cells), np.diff(cells.indptr)
    is_count = (values % 1 == 0) & (values > 0) & (values < LARGEST_COUNT)
    is_whole = (_sums(cells, is_count) == n_genes) & (n_genes >= FEWEST_GENES)
    is_unlogged = is_whole | (_sums(cells, (values < 0) | (values > LARGEST_LOGARITHM)) > 0)
    may_be_logged = ~is_unlogged & (n_genes >= FEWEST_GENES) & (n_genes < cells.shape[1])
    shown = [
        total
        for groups in ([] if are_logged_counts(cells) else groupings)
        for _, own in pd.Series(totals[may_be_logged]).groupby(groups[may_be_logged])
        if (total := shared_total(own.to_numpy()))
    ]
    if shown and max(shown) > DISTINCT * min(shown):
        raise mixture(
            f"were normalised to a total of {min(shown):,.0f}, and others to {max(shown):,.0f}"
        )
    if is_whole.sum() >= FEWEST_CELLS and (values % 1).any() and scale_of(cells).kind != COUNTED:
        raise mixture()
    if shown and is_unlogged.sum() >= FEWEST_CELLS:
        raise mixture("are log-normalised, and others are not")


def mixture(how: str = "hold raw counts, and others do not") -> ValueError:
    """Word the refusal of cells on several scales."""
    return ValueError(
        f"Some cells {how}, which would split cells of one type. This happens when files are "
        "prepared before they are joined. Join their counts, and normalise them together, as "
        "`stablepca.pp.recipe` does."
    )


def described(scale: Scale) -> str:
    """Say what some values are."""
    if scale.kind == LOGGED:
        return f"log-normalised to a total of {scale.total:,.0f}"
    return "raw counts" if scale.kind == COUNTED else "neither counts nor logged at one total"
