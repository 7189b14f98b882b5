"""The recipe's normalisation: doing it, in memory or streamed, and recognising its result."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import DTypeLike
from scipy import sparse

from .._store.fits import RECIPE
from .._store.formats import Recipe
from .._store.reading import is_among, name_columns
from .._store.records import LostFieldsError
from .._types import Array
from ..moments.blocks import Block, as_block, densely
from ..moments.intact import check_intact
from ..moments.sources import Source, is_lazy, open_source
from .scale import TOLERANCE, shared_total, unlogged_totals

T = TypeVar("T")

DEFAULT_TARGET_SUM = 1e4


def float_type(matrix: Any) -> type:
    """Choose the precision for values made from a matrix: float32, unless it is float64."""
    return np.float64 if matrix.dtype == np.float64 else np.float32


def float_copy(matrix: Any) -> Any:
    """Copy a matrix as floats, dense or CSR without repeated entries."""
    check_intact(matrix)
    dtype = float_type(matrix)
    if not sparse.issparse(matrix):
        return np.array(matrix, dtype=dtype)
    # Copy first: SciPy's casts tidy their input in place.
    counts = sparse.csr_matrix(matrix.copy()).astype(dtype, copy=False)
    counts.sum_duplicates()  # the logarithm of a sum is not the sum of the logarithms
    return counts


def cell_totals(counts: Any, counted: Array) -> Array:
    """Sum each cell over the genes of the mask `counted`. The others may hold anything."""
    if not sparse.issparse(counts):
        return counts.sum(axis=1, where=counted, dtype=float)
    if np.isfinite(totals := counts @ counted.astype(counts.dtype)).all():
        return totals
    return counts[:, counted] @ np.ones(counted.sum(), counts.dtype)  # 0 × NaN is not 0


def log_normalize(counts: Any, totals: Array, target_sum: float) -> None:
    """Turn a `float_copy` of counts into log1p(target_sum · count / total), in place.

    The steps and their precision are those of `sc.pp.normalize_total` and `sc.pp.log1p`, which
    cannot leave genes out of the totals.
    """
    divisors = np.where(totals > 0, totals, target_sum).astype(counts.dtype) / float(target_sum)
    if sparse.issparse(counts):
        values = counts.data
        values /= np.repeat(divisors, np.diff(counts.indptr))
    else:
        values = counts
        values /= divisors[:, None]
    np.log1p(values, out=values)


def log_normalized(counts: Any, totals: Array, target_sum: float) -> Any:
    """Return a `log_normalize`d copy of a matrix, which is lazy if the matrix is."""
    if not is_lazy(counts):
        log_normalize(logged := float_copy(counts), totals, target_sum)
        return logged
    edges, layout = np.cumsum([0, *counts.chunks[0]]), getattr(counts._meta, "format", None)

    def of_chunk(chunk: Any, block_id: tuple[int, int] = (0, 0)) -> Any:
        own = totals[edges[block_id[0]] :][: chunk.shape[0]]
        logged = log_normalized(chunk, own, target_sum)
        # After `anndata.concat`, a chunk may be of another kind than its array.
        return densely(logged) if layout is None else sparse.csr_matrix(logged).asformat(layout)

    return counts.map_blocks(of_chunk, meta=of_chunk(counts._meta))


@dataclass(frozen=True)
class Normalization:
    """Scales each cell to `target_sum`, and applies log1p in `base`."""

    counted: Array
    target_sum: float
    base: float
    share: float = 1.0
    """That of a cell's total which the `counted` genes are taken to hold."""
    own_base: float | None = None
    """That of the logarithm to undo first."""
    own_total: float | None = None
    """Every cell's total, if the genes that are left no longer sum to it."""

    def applied(self, block: Block, columns: Array) -> Block:
        """Return some columns of a block, log-normalised."""
        counts = float_copy(block)
        if self.own_base is not None:
            values = counts.data if sparse.issparse(counts) else counts
            np.expm1(values * math.log(self.own_base), out=values)
        totals, counts = cell_totals(counts, self.counted) / self.share, counts[:, columns]
        values = counts.data if sparse.issparse(counts) else counts
        if not np.isfinite(totals).all() or (totals < 0).any() or (values < 0).any():
            raise ValueError(
                "The counts hold negative, NaN or infinite values, so they cannot be "
                "normalised. Replace those values, or leave their cells out."
            )
        totals = totals if self.own_total is None else np.full(len(totals), self.own_total)
        log_normalize(counts, totals, self.target_sum)
        values /= math.log(self.base)
        return as_block(counts)


def _after(
    prepare: Callable[[Block], Block],
    function: Callable[[Block, Array], T],
    block: Block,
    labels: Array,
) -> T:
    return function(prepare(block), labels)


class NormalizedSource(Source):
    """Some columns of a count matrix, log-normalised one block of cells at a time."""

    def __init__(self, matrix: Any, columns: Array, normalization: Normalization) -> None:
        self._counts = open_source(matrix, np.arange(matrix.shape[1]))
        self.shape, self.is_sparse = (matrix.shape[0], len(columns)), self._counts.is_sparse
        self._prepare = partial(normalization.applied, columns=columns)

    def in_small_reads(self) -> NormalizedSource:
        """Read the counts so."""
        by_reads = copy(self)
        by_reads._counts = self._counts.in_small_reads()
        return by_reads

    def reduce(
        self,
        keys: Array,
        labels: Array,
        summarise: Callable[[Block, Array], T],
        merge: Callable[[T, T], T],
    ) -> dict[int, T]:
        """Reduce the cells of each key, in one pass."""
        return self._counts.reduce(keys, labels, partial(_after, self._prepare, summarise), merge)

    def map(
        self, function: Callable[[Block, Array], Array], labels: Array, width: int, dtype: DTypeLike
    ) -> Any:
        """Turn each cell into `width` numbers."""
        return self._counts.map(partial(_after, self._prepare, function), labels, width, dtype)


def recipe_of(target_sum: float, var: pd.DataFrame, counted: Array, shares: Array | None) -> Recipe:
    """Name the genes of the mask `counted` in every way that `var` does."""
    rows = [var.index, *name_columns(var).values()]
    first, *others = dict.fromkeys(tuple(names[counted]) for names in rows)
    return Recipe(
        target_sum=target_sum,
        counted_genes=np.array(first, object),
        other_names=np.array(others, object) if others else None,
        gene_shares=shares,
    )


def find_recipe(adata: AnnData) -> Recipe | None:
    """Read the record in `uns`, if there is a whole one."""
    try:
        return Recipe.read(adata.uns.get(RECIPE), f"uns[{RECIPE!r}]")
    except LostFieldsError:
        return None


def _spelt_like(recipe: Recipe, names: Any) -> Array:
    if recipe.other_names is None:
        return recipe.counted_genes
    spellings = [recipe.counted_genes, *recipe.other_names]
    return max(spellings, key=lambda spelling: is_among(spelling, names).sum())


def counted_in(recipe: Recipe, names: Any) -> Array:
    """Tell which of some genes count towards a cell's total."""
    return is_among(names, _spelt_like(recipe, names))


def share_in(recipe: Recipe, names: Any) -> float:
    """Return the share of the average cell's total that some genes hold."""
    return float(
        np.average(is_among(_spelt_like(recipe, names), names), weights=recipe.gene_shares)
    )


def was_made_by(recipe: Recipe, cells: sparse.csr_array, names: pd.Index) -> bool:
    """Tell whether a few cells, of the genes `names`, still hold the recipe's values."""
    totals = unlogged_totals(cells[:, counted_in(recipe, names)]) / recipe.target_sum
    totals, share = totals[totals > 0], share_in(recipe, names)
    if cells.data.min(initial=0) < 0 or not len(totals) or totals.max() > 1 + TOLERANCE:
        return False
    if total := shared_total(totals):  # or they were normalised again, over the genes that are left
        return abs(total / share - 1) < 2 * TOLERANCE
    return bool(2 / 3 < totals.mean() / share < 3 / 2)
