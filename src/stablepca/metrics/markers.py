"""The genes that tell two groups of cells apart."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..moments import blocks
from .merges import matched_cells

_N_GENES = 3
# A smaller difference, in standard deviations, is within chance for the best of many genes.
_WEAKEST = 0.5


def telling_genes(
    cells: blocks.Block, first: Array, second: Array, batches: Array
) -> tuple[Array, Array]:
    """Return the columns that are most clearly higher in one mask of cells, and in the other.

    Where batches hold both, only those count, so that no batch gene passes for a marker.
    """
    if pairs := matched_cells(first, second, batches):
        first, second = (np.concatenate(rows) for rows in zip(*pairs, strict=True))
    if not (first.any() and second.any()):
        return np.zeros(0, int), np.zeros(0, int)
    one, other = (blocks.summarise_diagonal(cells[rows]) for rows in (first, second))
    variances = (one.products / one.total + other.products / other.total) / 2
    # Without the added variance, a gene that is nearly always zero would win by chance.
    spreads = np.sqrt(variances + variances.mean())
    effects = (one.mean - other.mean) / np.where(spreads > 0, spreads, 1)
    higher, lower = (np.argsort(sign * effects, kind="stable")[:_N_GENES] for sign in (-1, 1))
    return higher[effects[higher] > _WEAKEST], lower[effects[lower] < -_WEAKEST]
