"""The counts that the recipe starts from: checking them, and tallying them in two passes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._store.fits import COUNTS
from .._store.formats import COUNTED
from .._store.lazy import lazy_matrix
from .._store.reading import matrix_name
from .._types import Array
from ..moments.blocks import Block
from ..moments.sources import Source, open_source
from .inspection import few_cells, few_rows
from .normalization import cell_totals, float_type
from .scale import LARGEST_LOGARITHM, check_one_scale, scale_of


def _all_genes_of(matrix: Any) -> Source:
    """Open a matrix. Dask works on several stored chunks at once, and so uses every core."""
    return open_source(lazy_matrix(matrix), np.arange(matrix.shape[1])).in_small_reads()


def _one_pass(
    source: Source, summarise: Callable[[Block, Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Call `summarise(block, rows)`, which gives numbers for each cell and sums to add up."""

    def with_rows(block: Block, rows: Array) -> tuple[list[Any], Array]:
        of_cells, sums = summarise(block, rows)
        return [(rows, of_cells)], sums

    rows = np.arange(source.shape[0])
    parts, sums = source.reduce(
        np.zeros(len(rows), np.int8), rows, with_rows, lambda a, b: (a[0] + b[0], a[1] + b[1])
    )[0]
    rows, of_cells = map(np.concatenate, zip(*parts, strict=True))
    return of_cells[np.argsort(rows)], sums


@dataclass(frozen=True)
class Counts:
    """A matrix in memory, on disk or in Dask, and what one pass over it has shown."""

    matrix: Any
    source: Source
    n_genes: Array
    """For each cell, the genes that it detects."""
    depth: Array
    """For each cell, its counts of all features."""
    n_cells: Array
    """For each feature, the cells with enough genes that detect it."""
    n_not_finite: int
    n_negative: int
    n_fractional: int
    n_large: int
    """The fractions that no logarithm reaches."""

    @classmethod
    def read(cls, matrix: Any, is_gene: Array, min_genes: int) -> Counts:
        """Count what scanpy's two filters do, and the faults, for which Dask would take three."""

        def tally(block: Any, _: Array) -> tuple[Array, Array]:
            values, detected = block.data if sparse.issparse(block) else block, block > 0
            n_genes = detected @ is_gene.astype(np.int32)
            fractions = values[values != np.rint(values)]
            faults = (~np.isfinite(values), values < 0, fractions, fractions > LARGEST_LOGARITHM)
            n_cells = (n_genes >= min_genes).astype(np.int32) @ detected
            of_cells = np.c_[n_genes, block.sum(axis=1, dtype=float)]
            return of_cells, np.r_[n_cells, [np.count_nonzero(x) for x in faults]]

        cells, sums = _one_pass(source := _all_genes_of(matrix), tally)
        n_genes, depth = cells.T
        return cls(matrix, source, n_genes.astype(int), depth, sums[:-4], *map(int, sums[-4:]))

    def totals(self, cells: Array, genes: Array) -> tuple[Array, Array]:
        """Sum each cell over `genes`, and give each one's share of the average of `cells`."""

        def tally(block: Block, rows: Array) -> tuple[Array, Array]:
            counts: Any = block.astype(float_type(block), copy=False)
            totals = cell_totals(counts, genes)
            weights = np.divide(cells[rows], totals, out=np.zeros(len(rows)), where=totals > 0)
            return totals, (weights.astype(counts.dtype) @ counts).astype(float)

        totals, shares = _one_pass(self.source, tally)
        return totals, (shares[genes] / shares[genes].sum()).astype(np.float32)

    def check(
        self, adata: AnnData, layer: str | None, use_raw: bool, batches: Array | None
    ) -> None:
        """Refuse values that are no counts."""
        name = matrix_name(layer, use_raw)
        if self.n_not_finite:
            raise ValueError(
                f"`{name}` holds {self.n_not_finite:,} NaN or infinite values. Replace them, or "
                "drop their cells or genes."
            )
        if self.n_negative:
            raise ValueError(
                f"`{name}` holds {self.n_negative:,} negative values, so not counts. "
                f"{_remedy(adata, name)}"
            )
        if self.n_fractional > self.n_genes.sum() / 2 and not self.n_large:
            raise ValueError(
                f"`{name}` is already log-transformed, since it holds only small fractions. "
                f"{_remedy(adata, name)}"
            )
        if self.n_fractional:
            rows = few_rows(self.matrix, batches)
            check_one_scale(few_cells(self.matrix, rows), rows, batches)

    def equal(self, other: Any) -> bool:
        """Compare a random sum of each cell's values, which needs neither matrix in memory."""
        if other.shape != self.matrix.shape:
            return False
        weights = np.random.default_rng(0).uniform(1, 2, other.shape[1])
        first, second = (
            _one_pass(each, lambda block, _: (block @ weights, np.zeros(0)))[0]
            for each in (self.source, _all_genes_of(other))
        )
        return np.allclose(first, second, rtol=1e-11, atol=0)


def are_counts(matrix: Any) -> bool:
    """Tell from a few cells whether a matrix holds counts."""
    return matrix is not None and scale_of(few_cells(matrix)).kind == COUNTED


def _remedy(adata: AnnData, source: str) -> str:
    """Point to where the counts are."""
    if COUNTS in adata.layers and source != matrix_name(COUNTS, False):
        return f'Pass `layer="{COUNTS}"` to start from that layer.'
    if adata.raw is not None and are_counts(adata.raw.X):
        return "`.raw` looks like counts: pass `use_raw=True` to start from there."
    for name in adata.layers:
        if name is not None and are_counts(adata.layers[name]):
            return f"Pass `layer={name!r}`, which looks like counts."
    return (
        "Put raw counts in `X`, name their `layer`, or pass `use_raw=True` if they are in "
        "`.raw`. Preprocessed data needs no recipe."
    )
