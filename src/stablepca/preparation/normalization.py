"""The recipe's normalisation, for a matrix in memory and for one that is streamed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._types import Array
from ..moments.blocks import Block, as_block
from ..moments.intact import check_intact
from ..moments.sources import Source, open_source
from .units import Units

T = TypeVar("T")

DEFAULT_TARGET_SUM = 1e4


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
