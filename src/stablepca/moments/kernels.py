"""Compiled products of CSR matrices. All multiply and add in float64."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .._types import Array

# A dense tile of this many cells and genes stays in a core's own cache.
_TILE_CELLS, _TILE_GENES = 768, 128
# So do this many values of a dense factor, which set how many genes a panel holds.
_PANEL_VALUES = 80_000


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # Fused multiply-adds only: the other fast-math licences would hide NaN.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache, as in many containers
        return numba.njit(**options)(function)


@numba.njit(inline="always")
def _add_rows(
    out: Array, at: int, values: Array, rows: Array, start: int, stop: int, dense: Array
) -> None:
    """Add Σ values[i] · dense[rows[i]] to out[at], four rows at a time to spare the stores."""
    width, tail = dense.shape[1], stop - (stop - start) % 4
    for i in range(start, tail, 4):
        a, b = np.float64(values[i]), np.float64(values[i + 1])
        c, d = np.float64(values[i + 2]), np.float64(values[i + 3])
        p, q, r, s = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        for j in range(width):
            out[at, j] += a * dense[p, j] + b * dense[q, j] + c * dense[r, j] + d * dense[s, j]
    for i in range(tail, stop):
        a, p = np.float64(values[i]), rows[i]
        for j in range(width):
            out[at, j] += a * dense[p, j]


@numba.njit(inline="always")
def _end_of_panel(indices: Array, start: int, stop: int, limit: int) -> int:
    """Advance to the first gene past `limit`. Unsorted ones only wait for a later panel."""
    while start < stop and indices[start] < limit:
        start += 1
    return start


@_compiled
def times_dense(data: Array, indices: Array, indptr: Array, dense: Array, out: Array) -> None:
    """Add X @ dense to `out`, a cache-sized panel of genes at a time."""
    cursors, step = indptr[:-1].copy(), max(_PANEL_VALUES // max(dense.shape[1], 1), 1)
    for limit in range(step, len(dense) + step, step):
        for row in range(len(cursors)):
            stop = _end_of_panel(indices, cursors[row], indptr[row + 1], limit)
            _add_rows(out, row, data, indices, cursors[row], stop, dense)
            cursors[row] = stop


@_compiled
def transposed_times_dense(
    data: Array, indices: Array, indptr: Array, dense: Array, out: Array
) -> None:
    """Add Xᵀ @ dense to `out`, a cache-sized panel of genes at a time."""
    cursors, step = indptr[:-1].copy(), max(_PANEL_VALUES // max(dense.shape[1], 1), 1)
    for limit in range(step, len(out) + step, step):
        for row in range(len(cursors)):
            stop = _end_of_panel(indices, cursors[row], indptr[row + 1], limit)
            for i in range(cursors[row], stop):
                value, gene = np.float64(data[i]), indices[i]
                for j in range(dense.shape[1]):
                    out[gene, j] += value * dense[row, j]
            cursors[row] = stop


@_compiled
def _by_gene(
    data: Array, indices: Array, indptr: Array, weights: Array, rank: Array, sums: Array
) -> tuple[Array, Array, Array, Array]:
    """Transpose some cells: pointers by gene rank, cells, values, and weighted values."""
    first, last = indptr[0], indptr[-1]
    pointers = np.zeros(len(rank) + 2, np.int64)
    for i in range(first, last):
        pointers[rank[indices[i]] + 2] += 1
    for gene in range(len(rank)):
        pointers[gene + 2] += pointers[gene + 1]
    cells, values = np.empty(last - first, np.uint16), np.empty(last - first, data.dtype)
    weighted = np.empty(last - first)
    for cell in range(len(indptr) - 1):
        for i in range(indptr[cell], indptr[cell + 1]):
            slot = rank[indices[i]] + 1
            at = pointers[slot]
            pointers[slot] += 1
            cells[at], values[at], weighted[at] = cell, data[i], weights[cell] * data[i]
            sums[indices[i]] += weighted[at]
    return pointers, cells, values, weighted


@_compiled
def _accumulate_gram(
    data: Array, indices: Array, indptr: Array, weights: Array, rank: Array, strips: Array
) -> Array:
    """Add the lower triangle of XᵀWX, by gene rank, to column strips. Returns Σ w x."""
    n_cells, n_genes = len(indptr) - 1, len(rank)
    sums = np.zeros(n_genes)
    tile = np.zeros((_TILE_CELLS, _TILE_GENES), data.dtype)
    for top in range(0, n_cells, _TILE_CELLS):
        bottom = min(top + _TILE_CELLS, n_cells)
        pointers, cells, values, weighted = _by_gene(
            data, indices, indptr[top : bottom + 1], weights[top:bottom], rank, sums
        )
        for left in range(0, n_genes, _TILE_GENES):
            strip = strips[left // _TILE_GENES]
            tile[:] = 0
            for gene in range(left, min(left + _TILE_GENES, n_genes)):
                for i in range(pointers[gene], pointers[gene + 1]):
                    tile[cells[i], gene - left] += values[i]
            for gene in range(left, n_genes):
                _add_rows(strip, gene, weighted, cells, pointers[gene], pointers[gene + 1], tile)
    return sums


@_compiled
def _centred_in_gene_order(strips: Array, rank: Array, mean: Array, total: float) -> Array:
    """Unpack the strips into a full symmetric matrix, less total · mean meanᵀ."""
    n_genes = len(rank)
    out = np.empty((n_genes, n_genes))
    order = np.empty(n_genes, np.int64)
    for gene in range(n_genes):
        order[rank[gene]] = gene
    by_rank = np.empty(n_genes)
    for own in range(n_genes):
        for other in range(own):
            by_rank[other] = strips[other // _TILE_GENES, own, other % _TILE_GENES]
        for other in range(own, n_genes):
            by_rank[other] = strips[own // _TILE_GENES, other, own % _TILE_GENES]
        gene = order[own]
        for j in range(n_genes):
            out[gene, j] = by_rank[rank[j]] - total * (mean[gene] * mean[j])
    return out


def mean_and_scatter(
    data: Array, indices: Array, indptr: Array, weights: Array, n_genes: int
) -> tuple[Array, Array]:
    """Compute the weighted mean of a CSR matrix's rows, and their scatter about it.

    Each stored value scales a dense tile of the genes that are expressed more widely than its
    own. The loops vectorise, and the many rare genes, which have the longest rows, cost little.
    """
    sample = np.bincount(indices[: 100 * n_genes], minlength=n_genes)
    rank = np.argsort(np.argsort(-sample, kind="stable"))
    strips = np.zeros((-(-n_genes // _TILE_GENES), n_genes, _TILE_GENES))
    total = weights.sum()
    mean = _accumulate_gram(data, indices, indptr, weights, rank, strips) / total
    return mean, _centred_in_gene_order(strips, rank, mean, total)
