"""Reading a few cells with all their genes, to see how a matrix was made."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._cells.sampling import ranks_within
from .._store.formats import COUNTED, LOGGED, OTHER, Recipe, Scale
from .._store.reading import (
    Features,
    read_counted,
    read_matrix,
    read_obsm,
    read_var,
)
from .._types import Array
from ..moments.blocks import Block, as_block, stack_columns, stack_rows
from ..moments.intact import check_intact
from ..moments.sources import Source, is_lazy, open_source
from ..moments.sources.disk import StoredMatrix, is_on_disk
from .normalization import (
    DEFAULT_TARGET_SUM,
    Normalization,
    NormalizedSource,
    find_recipe,
    recipe_of,
    was_made_by,
)
from .scale import (
    FEWEST_CELLS,
    are_logged_counts,
    check_one_scale,
    mixture,
    scale_of,
    tidied,
    unlogged_totals,
)

# Spread evenly over the matrix. Neighbouring cells are cheap to read from a file.
_N_RUNS, _RUN_CELLS = 10, 10
# Of so many batches, the first few cells are read too.
_MOST_BATCHES = 500
# Of a Dask array, whose chunks are computed whole. The first and the last are read in any case.
_SHARE_OF_CHUNKS = 0.1


def _spread(items: Array, most: float) -> Array:
    return items[np.linspace(0, len(items) - 1, min(int(most), len(items))).round().astype(int)]


def few_rows(matrix: Any, batches: Array | None = None) -> Array:
    """Choose a few cells that reach every file that went into the matrix."""
    starts = np.linspace(0, max(matrix.shape[0] - _RUN_CELLS, 0), _N_RUNS).astype(int)
    rows = np.unique((starts[:, None] + np.arange(_RUN_CELLS)).clip(max=matrix.shape[0] - 1))
    if batches is not None:
        is_first = ranks_within(batches + 1) < FEWEST_CELLS
        is_first &= np.isin(batches, _spread(pd.unique(batches), _MOST_BATCHES))
        rows = np.union1d(rows, np.flatnonzero(is_first))
    if not is_lazy(matrix):
        return rows
    chunks = np.searchsorted(np.cumsum(matrix.chunks[0]), rows, "right")
    most = max(2, _SHARE_OF_CHUNKS * matrix.numblocks[0])
    return rows[np.isin(chunks, _spread(np.unique(chunks), most))]


def few_cells(matrix: Any, rows: Array | None = None) -> sparse.csr_array:
    """Read the `few_rows` of any matrix."""
    if not (sparse.issparse(matrix) and matrix.dtype.kind in "biuf"):
        open_source(matrix, np.arange(1))  # refuses what cannot be read
    rows = few_rows(matrix) if rows is None else rows
    if is_lazy(matrix):
        return tidied(_from_chunks(matrix, rows))
    if not is_on_disk(matrix):
        return tidied(_take(matrix, rows))
    stored = StoredMatrix(matrix)
    if getattr(matrix, "format", None) == "csc":
        return tidied(stack_columns([_take(stored.read(*run), rows) for run in stored.runs()]))
    return tidied(stack_rows([tidied(stored.read(run[0], run[-1] + 1)) for run in _runs(rows)]))


def _runs(rows: Array) -> list[Array]:
    return np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)


def _take(matrix: Any, rows: Array) -> Block:
    if not sparse.issparse(matrix):  # by runs, so that no large dense copy is made
        return stack_rows([tidied(np.asarray(matrix)[run]) for run in _runs(rows)])
    check_intact(matrix)
    return tidied((matrix if matrix.format in ("csr", "csc") else as_block(matrix))[rows])


def _from_chunks(matrix: Any, rows: Array) -> Block:
    import dask

    edges, grid = np.cumsum([0, *matrix.chunks[0]]), matrix.to_delayed()
    chunks = np.searchsorted(edges, rows, "right") - 1
    parts = [
        [dask.delayed(_take)(each, rows[chunks == i] - edges[i]) for each in grid[i]]
        for i in np.unique(chunks)
    ]
    return stack_rows([stack_columns(each) for each in dask.compute(*parts)])


@dataclass(frozen=True)
class Inspection:
    """A few cells of a matrix, and what they show."""

    rows: Array
    cells: sparse.csr_array
    """With all their columns."""
    columns: Array
    """Those that are fitted."""
    scale: Scale
    recipe: Recipe | None = None
    """The genes that make up the total, if there is one."""

    @classmethod
    def of(cls, features: Features, batches: Array) -> Inspection:
        """Look at what is to be fitted or tested, and refuse cells on several scales."""
        adata, columns = features.adata, features.positions
        if features.obsm is not None:
            return cls.of_coordinates(read_obsm(adata, features.obsm), columns, batches)
        matrix = read_matrix(adata, features.layer)
        return cls.of_expression(adata, matrix, read_var(adata), columns, batches)

    @classmethod
    def of_source(cls, source: Source, batches: Array) -> Inspection:
        """Do so for a matrix in memory, of which nothing else is known."""
        cells = tidied(source.take(rows := few_rows(source, batches)))
        check_one_scale(cells, rows, batches)
        return cls(rows, cells, np.arange(source.shape[1]), scale_of(cells))

    @classmethod
    def of_coordinates(cls, matrix: Any, columns: Array, batches: Array | None) -> Inspection:
        """Look at a matrix that is no expression."""
        rows = few_rows(matrix, batches)
        return cls(rows, few_cells(matrix, rows), columns, Scale(kind=OTHER))

    @classmethod
    def of_expression(
        cls, adata: AnnData, matrix: Any, var: pd.DataFrame, columns: Array, batches: Array | None
    ) -> Inspection:
        """Ask the values, and the recipe's record if they still agree with it."""
        found = cls.of_coordinates(matrix, columns, batches)
        counted, recipe = read_counted(var), find_recipe(adata)
        if counted[columns].mean() <= 0.5:  # antibodies, to which the genes' total does not apply
            counted, recipe = np.isin(np.arange(len(var)), columns), None
        check_one_scale(cells := found.cells[:, counted], found.rows, batches)
        if recipe is not None and was_made_by(recipe, cells, var.index[counted]):
            scale = Scale(kind=LOGGED, base=math.e, total=recipe.target_sum)
            return replace(found, scale=scale, recipe=recipe)
        if (scale := scale_of(cells)).base is None or scale.total is None:
            return replace(found, scale=scale)
        shares = (cells * math.log(scale.base)).expm1().sum(axis=0)
        recipe = recipe_of(scale.total, var, counted, (shares / shares.sum()).astype(np.float32))
        return replace(found, scale=scale, recipe=recipe)

    def refuse_counts(self, what: str, *, even_logged: bool = False) -> None:
        """Refuse counts, in which `what` would be sought in vain."""
        if self.scale.kind == COUNTED or (even_logged and are_logged_counts(self.cells)):
            raise ValueError(
                f"The values are raw counts{' or their logarithms' * even_logged}, in which {what} "
                "would mostly be one of sequencing depth. Normalise and log-transform the counts, "
                "as `stablepca.pp.recipe` does, or name the `layer` that holds them so."
            )

    def normalised(self, features: Features) -> Source:
        """Open the features, and log-normalise them if they follow each cell's depth."""
        if self.scale.kind != COUNTED and not are_logged_counts(self.cells):
            return features.open()
        var, own_base = read_var(features.adata), None if self.scale.kind == COUNTED else math.e
        counted = read_counted(var)
        steps = Normalization(counted, DEFAULT_TARGET_SUM, math.e, own_base=own_base)
        return NormalizedSource(read_matrix(features.adata, features.layer), self.columns, steps)

    def check_groups(self, has_counts: bool) -> None:
        """Refuse counts that the few cells missed, once a pass has shown a group that has them."""
        if has_counts and self.scale.kind != COUNTED and (self.fitted.data % 1).any():
            raise mixture()

    @property
    def fitted(self) -> sparse.csr_array:
        """The few cells' values of the fitted columns."""
        return self.cells[:, self.columns]

    def record(self, mean: Array) -> Scale:
        """Add to the scale what a query on an unknown one can be compared with."""
        cells = self.fitted
        squares = cells.power(2).sum(axis=1) - 2 * (cells @ mean) + mean @ mean
        distance = float(np.sqrt(np.median(squares).clip(0)))
        return replace(self.scale, fitted_total=fitted_total(cells, self.scale), distance=distance)


def fitted_total(cells: sparse.csr_array, like: Scale) -> float | None:
    """Return the median cell's sum before the logarithm, if the values may be logarithms."""
    total = float(np.median(unlogged_totals(cells, like.base)))
    is_expression = cells.data.min(initial=0) >= 0 and cells.nnz < math.prod(cells.shape)
    return total if is_expression and 0 < total < math.inf else None
