"""Choosing the variable genes, of all cells or batch by batch, in memory or in Dask."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._types import Array
from ..moments.sources import open_source

# Most places follow the batches' vote, which genes that few batches express must lose.
_RESERVED = 0.25
# A dispersion that rests on fewer cells may be that of a few doublets.
_FEWEST_CELLS = 10
# The claim of a gene that all batches express alike, and that is 2 standard deviations up in one.
_LEAST_CLAIM = 2
# A block's values are copied three times, in float64.
_BLOCK_ROWS = 2048
# If so many cells hold more batches, each read would add more sums than it has values.
_FEW_BATCHES = 50


def rank_genes(matrix: Any, n_top_genes: int, batches: Array | None) -> pd.DataFrame:
    """Return a table of highly variable genes like scanpy's, for log-normalised values."""
    if batches is not None:
        return _by_batch(matrix, n_top_genes, batches)
    import scanpy as sc

    ranked = AnnData(matrix)  # The genes' names are positions here, so repeated ones do no harm.
    flag_all = n_top_genes >= matrix.shape[1]
    wanted = None if flag_all else int(n_top_genes)
    sc.pp.highly_variable_genes(ranked, flavor="seurat", n_top_genes=wanted)
    if flag_all:
        ranked.var["highly_variable"] = True  # scanpy would skip those with no dispersion
    return ranked.var


def _by_batch(matrix: Any, n_top_genes: int, codes: Array) -> pd.DataFrame:
    sizes, n_genes = np.bincount(codes), matrix.shape[1]
    if sizes.max() < 2:
        raise ValueError("The filters leave no batch with 2 cells. Lower `min_genes`.")
    keys = np.where(sizes[codes] < 2, -1, codes.astype(int))
    source = open_source(matrix, np.arange(n_genes))
    source.block_rows = min(source.block_rows, _BLOCK_ROWS)
    if len(np.unique(codes[:_BLOCK_ROWS])) <= _FEW_BATCHES:
        source = source.in_small_reads()
    sums = source.reduce(keys, keys, _sums, operator.add)
    totals, counted = np.zeros((2, 3, n_genes))
    votes, claims, expressed = np.zeros((3, n_genes))
    for batch in sorted(sums):
        n_detected, (mean, squares) = sums[batch][0], sums[batch][1:] / sizes[batch]
        measures = _dispersions(mean, squares, sizes[batch])
        totals += np.nan_to_num(measures)
        counted += ~np.isnan(measures)
        scores = pd.Series(measures[2]).where(n_detected > 0)
        votes += (scores.rank(method="min", ascending=False) <= n_top_genes).to_numpy()
        claims = np.fmax(claims, measures[2] * mean * (n_detected >= _FEWEST_CELLS))
        expressed += mean / len(sums)
    with np.errstate(invalid="ignore"):
        (means, dispersions, overall), claims = totals / counted, (claims / expressed).astype("f4")
    order = np.lexsort((-overall.astype("f4"), -votes))
    # The strongest claims move up into the last places.
    rest = order[n_top_genes - int(_RESERVED * n_top_genes) :]
    rest[:] = rest[np.argsort(np.where(claims > _LEAST_CLAIM, -claims, 0)[rest], kind="stable")]
    return pd.DataFrame({"highly_variable": np.argsort(order) < n_top_genes}).assign(
        means=means,
        dispersions=dispersions,
        highly_variable_nbatches=votes.astype(int),
        highly_variable_intersection=votes == len(sums),
        dispersions_norm=overall.astype("f4"),
    )


def _sums(block: Any, _: Array) -> Array:
    """Count the cells that detect each gene, and sum its unlogged values and their squares."""
    cells = sparse.csr_array(block)
    values = np.expm1(cells.data, dtype=float)
    terms = values > 0, values, values**2
    return np.array([np.bincount(cells.indices, each, block.shape[1]) for each in terms], float)


def _dispersions(mean: Array, squares: Array, n_cells: int) -> Array:
    """Give Seurat's log mean, log dispersion, and its z-score among genes of a like mean."""
    measures = np.zeros((3, len(mean)))
    if (seen := mean > 0).any():
        mean, variance = mean[seen], (squares - mean**2)[seen] * n_cells / (n_cells - 1)
        variance[variance < 1e-10 * mean**2] = np.nan  # a constant, but for rounding
        # Single precision hides the order of the sums, so that ties stay ties.
        logs = pd.Series(np.log(variance / mean).astype("f4"), dtype=float)
        bins = logs.groupby(pd.cut(np.log1p(mean), 20, labels=False))
        scores = (logs - bins.transform("mean")) / bins.transform("std")
        scores[(bins.transform("count") == 1) & logs.notna()] = 1  # alone in its bin, as in Seurat
        measures[:, seen] = np.log1p(mean), logs, scores
    return measures
