"""Reading a few cells with all their genes, to see how the matrix that is fitted was made."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._store.formats import Recipe, Scale
from .._store.reading import Features, only_genes, read_matrix, read_var
from .._types import Array
from ..moments.blocks import Block, as_block, stack_columns, stack_rows
from ..moments.intact import check_intact
from ..moments.sources import Source, is_lazy, open_source
from ..moments.sources.disk import StoredMatrix
from .normalization import counted_in, find_recipe, was_made_by
from .units import describe, distinct_totals, tidied

T = TypeVar("T")

# Spread over the matrix, so that they reach many batches.
_N_RUNS = 10
# Neighbouring cells are cheap to read from a file.
_RUN_CELLS = 10


def is_cheap_to_sample(matrix: Any) -> bool:
    """Tell whether a few cells can be read without computing chunks or reading a whole file."""
    is_stored_by_gene = getattr(matrix, "format", None) == "csc" and not sparse.issparse(matrix)
    return not (is_stored_by_gene or is_lazy(matrix))


def few_cells(matrix: Any) -> sparse.csr_array:
    """Read the same hundred cells of any matrix; of a Dask array, from its first chunk."""
    if not (sparse.issparse(matrix) and matrix.dtype.kind in "biuf"):
        open_source(matrix, np.arange(1))  # refuses what cannot be read
    if is_lazy(matrix):
        return tidied(_from_first_chunk(matrix))
    if isinstance(matrix, np.ndarray) or sparse.issparse(matrix):
        return tidied(_take(matrix))
    stored = StoredMatrix(matrix)
    if is_cheap_to_sample(matrix):
        runs = (stored.read(run[0], run[-1] + 1) for run in _runs(matrix.shape[0]))
        return tidied(stack_rows(list(map(as_block, runs))))
    return tidied(stack_columns([_take(stored.read(*run)) for run in stored.runs()]))


def _runs(n_cells: int) -> list[Array]:
    if n_cells <= _N_RUNS * _RUN_CELLS:
        return [np.arange(n_cells)]
    starts = np.linspace(0, n_cells - _RUN_CELLS, _N_RUNS).astype(int)
    return [start + np.arange(_RUN_CELLS) for start in starts]


def spread_rows(n_cells: int) -> Array:
    """List the few cells that are looked at."""
    return np.concatenate(_runs(n_cells))


def _take(matrix: Any) -> Block:
    check_intact(matrix)
    return as_block(matrix[spread_rows(matrix.shape[0])])


def _from_first_chunk(matrix: Any) -> Block:
    import dask

    chunks = matrix.to_delayed()[np.flatnonzero(matrix.chunks[0])[0]]
    return stack_columns(list(dask.compute(*map(dask.delayed(_take), chunks))))


def _with_cells(
    summarise: Callable[[Block, Array], T], n_cells: int, block: Block, labels: Array
) -> tuple[T, sparse.csr_array]:
    return summarise(block, labels), tidied(block[:n_cells])


def _merged_with_cells(
    merge: Callable[[T, T], T], first: tuple[T, Any], second: tuple[T, Any]
) -> tuple[T, sparse.csr_array]:
    return merge(first[0], second[0]), max(first[1], second[1], key=lambda cells: cells.shape[0])


class WatchedSource(Source):
    """Puts a few cells of its first pass into `seen`, where `few_cells` would cost another."""

    def __init__(self, source: Source, seen: list[sparse.csr_array]) -> None:
        self._source, self._seen = source, seen
        self.shape, self.is_sparse = source.shape, source.is_sparse
        self.is_on_cluster = source.is_on_cluster

    def copied(self, make_copy: Callable[[Source], Source]) -> Source:
        """Copy the cells, and take the few from the copy."""
        copy = self._source.copied(make_copy)
        self._seen.append(tidied(copy.take(spread_rows(self.shape[0]))))
        return copy

    def reduce(
        self,
        keys: Array,
        labels: Array,
        summarise: Callable[[Block, Array], T],
        merge: Callable[[T, T], T],
    ) -> dict[int, T]:
        """Reduce the cells of each key, in one pass."""
        if self._seen:
            return self._source.reduce(keys, labels, summarise, merge)
        per_key = -(-_N_RUNS * _RUN_CELLS // (int(keys.max()) + 1))
        totals = self._source.reduce(
            keys,
            labels,
            partial(_with_cells, summarise, per_key),
            partial(_merged_with_cells, merge),
        )
        self._seen.append(sparse.csr_array(stack_rows([cells for _, cells in totals.values()])))
        return {key: summary for key, (summary, _) in totals.items()}

    def map(
        self, function: Callable[[Block, Array], Array], labels: Array, width: int, dtype: DTypeLike
    ) -> Any:
        """Turn each cell into `width` numbers."""
        return self._source.map(function, labels, width, dtype)


@dataclass(frozen=True)
class Preparation:
    """The scale of the fitted values, and the recipe if it made them."""

    scale: Scale | None = None
    recipe: Recipe | None = None
    mixed_totals: tuple[float, ...] = ()
    """The cells' totals before the logarithm, if they have several."""


class Inspection:
    """Looks at a few of the cells that are fitted, without a pass of its own over the matrix."""

    def __init__(self, features: Features) -> None:
        self._features = features
        self._matrix = None if features.obsm else read_matrix(features.adata, features.layer)
        self._seen: list[sparse.csr_array] = []

    def open(self) -> Source:
        """Start reading the features."""
        source = self._features.open()
        if self._matrix is None or is_cheap_to_sample(self._matrix):
            return source
        return WatchedSource(source, self._seen)

    def preparation(self) -> Preparation:
        """Describe the input, once the source has been read."""
        adata, positions = self._features.adata, self._features.positions
        if self._matrix is None:
            return Preparation()
        recipe = find_recipe(adata)
        if self._seen and recipe is None:  # only all genes can show that the recipe still holds
            cells = self._seen[0]
            scale = describe(cells, None, adata.n_vars)
        else:
            cells = few_cells(self._matrix)
            scale = describe(cells[:, positions], cells, adata.n_vars)
        if recipe is not None:
            names = only_genes(read_var(adata))
            if was_made_by(recipe, cells, names, scale):
                # Antibodies are logged with the genes, but a query's would not be comparable.
                if counted_in(recipe, names)[positions].mean() <= 0.5:
                    return Preparation(scale)
                made = replace(scale, kind="logged", base=math.e, total=recipe.target_sum)
                return Preparation(made, recipe)
        return Preparation(scale, mixed_totals=distinct_totals(cells, scale))
