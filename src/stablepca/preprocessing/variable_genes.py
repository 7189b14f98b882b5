"""Having scanpy rank the variable genes, of a matrix in memory or in Dask."""

from __future__ import annotations

from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listing
from .._messages import warn
from ..moments.sources import is_lazy


def rank_genes(matrix: Any, n_top_genes: int, batches: pd.Categorical | None) -> pd.DataFrame:
    """Return scanpy's table of highly variable genes, for log-normalised values."""
    import scanpy as sc

    flag_all = n_top_genes >= matrix.shape[1]
    options: dict[str, Any] = {} if flag_all else {"n_top_genes": int(n_top_genes)}
    # The genes' names are positions here, so repeated ones do no harm.
    ranked = AnnData(matrix) if batches is None else _in_batches(matrix, batches)
    if batches is not None:
        # Newer scanpy deprecates `batch_key` for `batch`, which takes a path.
        renamed = "batch" in signature(sc.pp.highly_variable_genes).parameters
        options |= {"batch": "obs.batch"} if renamed else {"batch_key": "batch"}
    sc.pp.highly_variable_genes(ranked, flavor="seurat", **options)
    if flag_all:
        ranked.var["highly_variable"] = True  # scanpy would skip those with no dispersion
    return ranked.var


def _in_batches(matrix: Any, batches: pd.Categorical) -> AnnData:
    sizes = batches.value_counts()
    if len(too_small := sizes.index[sizes < 2]) == len(sizes):
        raise ValueError("The filters leave no batch with 2 cells. Lower `min_genes`.")
    if len(too_small):
        warn(
            f"Fewer than 2 cells pass the filters in batch {listing(too_small)}, so genes "
            "are ranked on the other batches. Lower `min_genes` to keep more cells."
        )
        rows = np.flatnonzero(~batches.isin(too_small))
        matrix, batches = matrix[rows], batches[rows].remove_unused_categories()
    if is_lazy(matrix):  # scanpy reads each chunk twice for every batch that it holds
        from ..moments.sources.dask import grouped

        matrix, order = grouped(matrix, batches.codes.astype(int))
        batches = batches[order]
    ranked = AnnData(matrix)
    ranked.obs["batch"] = batches
    return ranked
