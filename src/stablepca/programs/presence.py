"""Which batches have a program: those with cells in which its leading genes are up together."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..integration.counterparts import FEWEST_CELLS

# The genes further down are often those of related programs.
_N_LEADING = 20
# A batch's top cells are this part of the share that has the program on in the whole study, so that
# a batch with fewer such cells has it too, but not one with only a stray cell.
_TOP_SHARE, _FEWEST_TOP = 1 / 3, 3


def split_weights(weights: Array, ranked: Array) -> tuple[Array, Array]:
    """Deal each program's leading genes into two sets. A lone gene is in both."""
    first, second = np.zeros((2, *weights.shape))
    for half, start in ((first, 0), (second, min(1, ranked.shape[1] - 1))):
        genes = ranked[:, start:_N_LEADING:2].T
        np.put_along_axis(half, genes, np.take_along_axis(weights, genes, axis=0), axis=0)
    return first, second


def presence(first: Array, second: Array, members: list[Array]) -> Array:
    """Tell which batches have one program, given all cells' scores for its two sets of genes.

    Cells are chosen by one set and measured by the other, since the top cells of any score are high
    by chance alone.
    """
    first_off, second_off = first[second <= np.median(second)], second[first <= np.median(first)]
    first, second = first - first_off.mean(dtype=float), second - second_off.mean(dtype=float)
    squares = np.maximum(first + second, 0).astype(float) ** 2
    # For a program that is either on or off, this ratio is the share of cells that have it on.
    share = squares.mean() ** 2 / ((squares**2).mean() or 1)
    sizes = np.array([len(rows) for rows in members])
    n_top = (_TOP_SHARE * share * sizes).astype(int).clip(_FEWEST_TOP)
    heights = np.zeros(len(members))
    for batch in np.flatnonzero(sizes >= FEWEST_CELLS):
        rows, n = members[batch], n_top[batch]
        for chooser, measure in ((first[rows], second[rows]), (second[rows], first[rows])):
            heights[batch] += measure[np.argpartition(chooser, -n)[-n:]].mean()
    # Weighing by the square lets the batches that have the program set its level, however few.
    heights = heights.clip(0)
    level = (heights**3).sum() / ((heights**2).sum() or 1)
    errors = np.sqrt((first_off.var() + second_off.var()) / n_top)
    return heights > np.maximum(level / 2, 2 * errors)
