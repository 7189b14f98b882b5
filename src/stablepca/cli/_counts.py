"""`--recipe`: what `pp.recipe` would fit, without dropping or overwriting anything."""

from __future__ import annotations

from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._anndata.reading import read_matrix
from .._types import Array
from ..pp import recipe
from ..pp._counts import float_copy

DEFAULT_TARGET_SUM = signature(recipe).parameters["target_sum"].default


@dataclass(frozen=True)
class Preprocessed:
    """All cells and genes of the input, log-normalised, and masks of what the recipe chose."""

    adata: AnnData
    kept_cells: Array
    kept_genes: Array
    variable_genes: Array
    target_sum: float

    def kept(self) -> AnnData:
        """Return the cells that pass the filter."""
        return self.adata if self.kept_cells.all() else self.adata[self.kept_cells].copy()


def preprocess(counts: AnnData, layer: str | None, options: dict[str, Any]) -> Preprocessed:
    """Let the recipe choose cells and genes, and extend its normalisation to the others."""
    # Names are positions here, so that what the filters keep can be traced.
    scratch = AnnData(counts.X, layers=dict(counts.layers.items()), uns=counts.uns)
    recipe(scratch, layer=layer, **options)
    cells, genes = (np.asarray(names, int) for names in (scratch.obs_names, scratch.var_names))
    variable = genes[scratch.var["highly_variable"].to_numpy()]
    del scratch

    kept_genes = np.isin(np.arange(counts.n_vars), genes)
    target_sum = options.get("target_sum", DEFAULT_TARGET_SUM)
    matrix = log_normalized(read_matrix(counts, layer), kept_genes, target_sum)
    return Preprocessed(
        AnnData(matrix, obs=counts.obs, var=counts.var),
        kept_cells=np.isin(np.arange(counts.n_obs), cells),
        kept_genes=kept_genes,
        variable_genes=np.isin(np.arange(counts.n_vars), variable),
        target_sum=target_sum,
    )


def log_normalized(counts: Any, counted: Array, target_sum: float) -> Any:
    """Scale each cell so that its `counted` genes sum to `target_sum`, and apply log1p."""
    matrix = float_copy(counts)
    dtype = matrix.dtype
    totals = matrix @ counted.astype(dtype)
    factors = (target_sum / np.where(totals > 0, totals, target_sum)).astype(dtype)
    if sparse.issparse(matrix):
        values = matrix.data
        values *= np.repeat(factors, np.diff(matrix.indptr))
    else:
        values = matrix
        values *= factors[:, None]
    np.log1p(values, out=values)
    return matrix
