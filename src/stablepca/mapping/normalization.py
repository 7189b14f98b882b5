"""The recipe's normalisation: doing it, in memory or streamed, and recognising its result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import DTypeLike
from scipy import sparse

from .._store.reading import is_among, name_columns, read_gene_mask, read_var
from .._types import Array
from ..moments.blocks import Block, as_block
from ..moments.intact import check_intact
from ..moments.sources import Source, open_source
from .units import Units, unlogged_totals

T = TypeVar("T")

DEFAULT_TARGET_SUM = 1e4

# Where `pp.recipe` leaves its record in `uns`, and the counts in `layers`.
RECIPE, COUNTS = "stablepca_recipe", "counts"
# Wide enough for values kept as float16, or a few counted genes that were dropped later.
_TOLERANCE = 0.01


def float_copy(matrix: Any) -> Any:
    """Copy a matrix as floats, dense or CSR without repeated entries."""
    check_intact(matrix)
    dtype = np.float64 if matrix.dtype == np.float64 else np.float32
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
    values = np.where(counted[counts.indices], counts.data, 0)
    kept = sparse.csr_array((values, counts.indices, counts.indptr), shape=counts.shape)
    return kept @ np.ones(len(counted), values.dtype)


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


@dataclass(frozen=True)
class Normalization:
    """Scales the `counted` genes of each cell to `target_sum`, and applies log1p in `base`."""

    counted: Array
    target_sum: float
    base: float = math.e

    @property
    def units(self) -> Units:
        """The units of the result."""
        return Units("logged", self.base, self.target_sum)

    def applied(self, block: Block, columns: Array) -> Block:
        """Return some columns of a block of counts, log-normalised."""
        counts = float_copy(block)
        totals, counts = cell_totals(counts, self.counted), counts[:, columns]
        values = counts.data if sparse.issparse(counts) else counts
        if not np.isfinite(totals).all() or (totals < 0).any() or (values < 0).any():
            raise ValueError(
                "The query's counts hold negative, NaN or infinite values, so they cannot be "
                "normalised. Replace those values, or leave their cells out."
            )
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


@dataclass(frozen=True)
class Recipe:
    """Each cell was scaled so that the counted genes sum to `target_sum`, and then logged."""

    target_sum: float
    spellings: Array
    """The counted genes: a row of their `var_names`, and a row for each column of names."""
    shares: Array
    """Each counted gene's share of the average cell's total."""

    @classmethod
    def of(cls, target_sum: float, var: pd.DataFrame, counted: Array, shares: Array) -> Recipe:
        """Name the genes of the mask `counted` in every way that `var` does."""
        rows = [var.index, *name_columns(var).values()]
        distinct = dict.fromkeys(tuple(names[counted]) for names in rows)
        return cls(target_sum, np.array(list(distinct), dtype=object), shares)

    @classmethod
    def read(cls, entry: object) -> Recipe | None:
        """Read a stored record. The first ones had only the total and the genes."""
        if not isinstance(entry, Mapping) or not {"target_sum", "counted_genes"} <= entry.keys():
            return None
        genes = np.asarray(entry["counted_genes"]).astype(object)
        others = np.asarray(entry.get("other_names", [])).astype(object).reshape(-1, len(genes))
        shares = np.asarray(entry.get("gene_shares", np.full(len(genes), 1 / len(genes))))
        return cls(float(np.asarray(entry["target_sum"])), np.vstack([genes, others]), shares)

    @classmethod
    def find(cls, adata: AnnData) -> Recipe | None:
        """Read the record in `uns`, and follow genes that were renamed since."""
        if (recipe := cls.read(adata.uns.get(RECIPE))) is None:
            return None
        var = read_var(adata)
        is_gene = read_gene_mask(var)
        if is_gene.sum() != len(recipe.shares):
            return recipe
        current = cls.of(recipe.target_sum, var, is_gene, recipe.shares)
        is_in_order = (current.spellings[:, None] == recipe.spellings).mean(axis=2).max() > 0.5
        is_reordered = not is_in_order and recipe.share_in(var.index) > 0.5
        return recipe if is_reordered else current

    def to_uns(self) -> dict[str, Any]:
        """Lay the record out in values that survive h5ad and zarr."""
        others = {"other_names": self.spellings[1:]} if len(self.spellings) > 1 else {}
        return {
            "target_sum": self.target_sum,
            "counted_genes": self.spellings[0],
            "gene_shares": self.shares,
            **others,
        }

    def _spelt_like(self, names: Any) -> Array:
        if len(self.spellings) == 1:
            return self.spellings[0]
        return max(self.spellings, key=lambda spelling: is_among(spelling, names).sum())

    def counted(self, names: Any) -> Array:
        """Tell which of some genes count towards a cell's total."""
        return is_among(names, self._spelt_like(names))

    def share_in(self, names: Any) -> float:
        """Return the share of the average cell's total that some genes hold."""
        return float(self.shares[is_among(self._spelt_like(names), names)].sum())

    def made(self, cells: sparse.csr_array, names: pd.Index, units: Units) -> bool:
        """Tell whether a few cells, of the genes `names`, still hold the recipe's values."""
        totals = unlogged_totals(cells[:, self.counted(names)], math.e) / self.target_sum
        totals = totals[totals > 0]
        if cells.data.min(initial=0) < 0 or not len(totals) or totals.max() > 1 + _TOLERANCE:
            return False
        is_full, share = np.mean(totals > 1 - _TOLERANCE) > 0.9, self.share_in(names)
        if is_full:  # if genes were dropped since, the rest were normalised again
            return share > 1 - _TOLERANCE
        if units.kind not in ("logged", "unknown") or units.base not in (None, math.e):
            return False
        if units.total is not None:
            return abs(units.total / self.target_sum - 1) < _TOLERANCE
        return bool(share < 1 - _TOLERANCE / 10 and 2 / 3 < totals.mean() / share < 3 / 2)


def undetected_genes(adata: AnnData) -> Array:
    """Return every name of the genes that the recipe dropped for being in too few cells."""
    entry = adata.uns.get(RECIPE)
    names = entry.get("undetected_genes", []) if isinstance(entry, Mapping) else []
    return np.asarray(names).astype(object)
