"""Control genes, which keep a score from following sequencing depth, as in `sc.tl.score_genes`."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..moments.statistics import Statistics
from ..preprocessing.scale import may_be_logged, tidied

# The slopes are summed over many genes, so this many cells suffice.
_N_CELLS = 3000


def depth_slopes(statistics: Statistics) -> Array:
    """Return how fast each gene's mean logged value rises with the logarithm of depth.

    A cell's smallest value is taken for one count. Values that are no logarithms get no slope.
    """
    assert statistics.sample is not None
    cells = tidied(statistics.sample.cells[:_N_CELLS])
    if not may_be_logged(cells):
        return np.zeros(cells.shape[1])
    values, n_values = np.expm1(cells.data), np.diff(cells.indptr)
    one = np.minimum.reduceat(values, cells.indptr[:-1][n_values > 0])
    one = np.repeat(one, n_values[n_values > 0])
    # At a lower depth each count may be lost, and normalising then raises the others.
    cells.data = values / one * np.log1p(one / (1 + values - one)) - values / (1 + values)
    return cells.mean(axis=0)


def with_controls(weights: Array, genes: Array, slopes: Array) -> Array:
    """Cancel each column's slope by the smallest weights outside its row of `genes`."""
    controls = np.repeat(slopes[:, None], len(genes), axis=1)
    np.put_along_axis(controls, genes.T, 0, axis=0)
    # Among few genes only a part is cancelled, or the controls would outweigh the program.
    capacity = np.maximum((controls**2).sum(axis=0), (slopes[genes] ** 2).sum(axis=1))
    return weights - controls * (slopes @ weights / capacity.clip(1e-300))
