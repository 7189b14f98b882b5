"""The counts that the recipe starts from: checking them, and tallying them in two passes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._messages import warn
from .._store.fits import COUNTS
from .._store.lazy import lazy_matrix
from .._store.reading import matrix_name
from .._types import Array
from ..moments.blocks import Block
from ..moments.sources import Source, open_source
from .inspection import few_cells, spread_rows
from .normalization import cell_totals, float_type
from .units import LOGGED, UNLOGGED, tidied, units_of


def _all_genes_of(matrix: Any) -> Source:
    """Open a matrix. Dask works on several stored chunks at once, and so uses every core."""
    return open_source(lazy_matrix(matrix), np.arange(matrix.shape[1])).in_small_reads()


def _one_pass(
    source: Source, summarise: Callable[[Block, Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Call `summarise(block, rows)`, which gives a number for each cell and sums to add up."""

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
    n_cells: Array
    """For each feature, the cells with enough genes that detect it."""
    n_not_finite: int
    n_negative: int
    n_fractional: int

    @classmethod
    def read(cls, matrix: Any, is_gene: Array, min_genes: int) -> Counts:
        """Count what scanpy's two filters do, and the faults, for which Dask would take three."""

        def tally(block: Any, _: Array) -> tuple[Array, Array]:
            values, detected = block.data if sparse.issparse(block) else block, block > 0
            n_genes = detected @ is_gene.astype(np.int32)
            faults = (~np.isfinite(values), values < 0, values != np.rint(values))
            n_cells = (n_genes >= min_genes).astype(np.int32) @ detected
            return n_genes.astype(int), np.r_[n_cells, [np.count_nonzero(x) for x in faults]]

        n_genes, sums = _one_pass(source := _all_genes_of(matrix), tally)
        return cls(matrix, source, n_genes, sums[:-3], *map(int, sums[-3:]))

    def totals(self, cells: Array, genes: Array) -> tuple[Array, Array]:
        """Sum each cell over `genes`, and give each one's share of the average of `cells`."""

        def tally(block: Block, rows: Array) -> tuple[Array, Array]:
            counts: Any = block.astype(float_type(block), copy=False)
            totals = cell_totals(counts, genes)
            weights = np.divide(cells[rows], totals, out=np.zeros(len(rows)), where=totals > 0)
            return totals, (weights.astype(counts.dtype) @ counts).astype(float)

        totals, shares = _one_pass(self.source, tally)
        return totals, (shares[genes] / shares[genes].sum()).astype(np.float32)

    def check(self, adata: AnnData, layer: str | None, use_raw: bool) -> None:
        """Refuse values that are no counts."""
        name, kind = matrix_name(layer, use_raw), "counts"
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
        if self.n_fractional:
            kind = units_of(tidied(self.source.take(spread_rows(adata.n_obs)))).kind
        if kind in LOGGED or (kind == "unknown" and name == "X" and _is_marked_as_logged(adata)):
            cells = ", in some of its cells" if kind == "partly logged" else ""
            raise ValueError(f"`{name}` is already log-transformed{cells}. {_remedy(adata, name)}")
        if kind != "counts":
            warn(
                f"`{name}` holds values that are not whole numbers. They are treated as counts; "
                "if they are already normalised, name the `layer` of raw counts instead."
            )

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


def _kind(matrix: Any) -> str:
    return "unknown" if matrix is None else units_of(few_cells(matrix)).kind


def _is_marked_as_logged(adata: AnnData) -> bool:
    """Scanpy leaves the same mark whether it logged X or a layer."""
    layers = (adata.layers[name] for name in adata.layers if name is not None)
    return "log1p" in adata.uns and not any(_kind(layer) in LOGGED for layer in layers)


def _remedy(adata: AnnData, source: str) -> str:
    """Point to where the counts are."""
    if COUNTS in adata.layers and source != matrix_name(COUNTS, False):
        return f'Pass `layer="{COUNTS}"` to start from that layer.'
    if adata.raw is not None and _kind(adata.raw.X) in UNLOGGED:
        return "`.raw` looks like counts: pass `use_raw=True` to start from there."
    for name in adata.layers:
        if name is not None and _kind(adata.layers[name]) == "counts":
            return f"Pass `layer={name!r}`, which looks like counts."
    return (
        "Put raw counts in `X`, name their `layer`, or pass `use_raw=True` if they are in "
        "`.raw`. Preprocessed data needs no recipe."
    )
