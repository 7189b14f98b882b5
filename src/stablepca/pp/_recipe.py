"""The paper's preprocessing."""

from __future__ import annotations

from collections.abc import Sequence
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.reading import check_is_anndata, read_batches
from .._checks import check_count, check_number, listing
from .._report import finding, hint, info, warn
from .._types import Array
from ._counts import COUNTS, read_counts

# Left by other ways of selecting genes; they would contradict the new flags.
_STALE_COLUMNS = [
    "highly_variable_intersection",
    "highly_variable_nbatches",
    "highly_variable_rank",
]


def recipe(
    adata: AnnData,
    n_top_genes: int = 1000,
    *,
    min_genes: int = 200,
    min_cells: int = 3,
    target_sum: float = 1e4,
    batch_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    subset: bool = False,
    copy: bool = False,
) -> AnnData | None:
    """Preprocess counts as in section 8 of the StablePCA paper.

    Through scanpy: filter cells, then genes, normalise each cell's total, apply `log1p`, and
    flag highly variable genes (flavor ``"seurat"``). A call that fails leaves `adata` as it was.

    Parameters
    ----------
    adata
        Counts, cells × genes, in memory. Fractional counts are accepted with a warning;
        log-transformed values are refused.
    n_top_genes
        How many genes to flag. All are flagged if there are no more than this.
    min_genes
        Drop cells in which fewer genes are detected.
    min_cells
        Drop genes detected in fewer of the remaining cells.
    target_sum
        Each cell's total after normalisation.
    batch_key
        An `obs` column, or several to cross. If given, genes are ranked within each batch, and
        those variable in the most batches are flagged.
    layer
        Read the counts from this layer instead of `X`. The result replaces `X` either way.
    subset
        Keep only the flagged genes.
    copy
        Return the result and leave `adata` alone.

    Returns
    -------
    AnnData or None
        The result if `copy`; otherwise `adata` is filtered in place. These fields are written:

        ``X``
            Log-normalised expression.
        ``layers["counts"]``
            The counts. If that layer exists with other values, the call is refused.
        ``var["highly_variable"]``, ``var["means"]``, ``var["dispersions"]``, ...
            The flags and scanpy's statistics.
        ``obs["n_genes"]``, ``var["n_cells"]``
            The numbers that the filters were applied to.
        ``uns["log1p"]``, ``uns["hvg"]``
            Scanpy's records of the steps.

    Examples
    --------
    >>> import anndata, numpy as np, stablepca as spc
    >>> rng = np.random.default_rng(0)
    >>> adata = anndata.AnnData(rng.poisson(rng.uniform(1, 5, 300), (100, 300)))
    >>> spc.pp.recipe(adata, 50)
    >>> int(adata.var["highly_variable"].sum())
    50
    """
    check_count("n_top_genes", n_top_genes)
    check_count("min_genes", min_genes, 0)
    check_count("min_cells", min_cells, 0)
    check_number("target_sum", target_sum, 0)
    if target_sum == 0:
        raise ValueError("`target_sum` must be above 0.")
    check_is_anndata(adata)
    batches = None
    if batch_key is not None:
        read = read_batches(adata, batch_key)
        batches = pd.Categorical.from_codes(read.codes, read.labels)

    import scanpy as sc

    # Scanpy works on a scratch object: a failure cannot reach `adata`, and its names are
    # positions, so duplicate gene names do no harm.
    work, cells, genes = _filter(read_counts(adata, layer), min_genes, min_cells)
    sc.pp.normalize_total(work, target_sum=float(target_sum))
    sc.pp.log1p(work)
    statistics = _rank_genes(work, n_top_genes, None if batches is None else batches[cells])
    work.var = pd.concat([work.var, statistics], axis=1)
    if subset:
        flagged = statistics["highly_variable"].to_numpy()
        work, genes = work[:, flagged].copy(), genes[flagged]

    result = _assemble(adata[cells, genes].copy(), work, layer)
    log = finding if len(cells) < adata.n_obs else info  # lost cells should not go unnoticed
    log(
        f"recipe: the filters left out {adata.n_obs - len(cells):,} of {adata.n_obs:,} cells and "
        f"{adata.n_vars - len(statistics):,} of {adata.n_vars:,} genes; "
        f"{statistics['highly_variable'].sum():,} genes are highly variable"
    )
    hint(f"added var['highly_variable'] and layers[{COUNTS!r}]")
    if copy:
        return result
    # Only the constructor can give an AnnData another shape. It takes over the arrays as they are.
    AnnData.__init__(adata, result)
    return None


def _filter(counts: Any, min_genes: int, min_cells: int) -> tuple[AnnData, Array, Array]:
    """Return the filtered counts, and the positions of the cells and genes kept."""
    import scanpy as sc

    keep_cells, n_genes = sc.pp.filter_cells(counts, min_genes=min_genes)
    # A dispersion needs two cells.
    if (n_kept := keep_cells.sum()) < 2:
        raise ValueError(
            f"`min_genes={min_genes}` leaves {n_kept} of {len(n_genes):,} cells, and 2 are "
            f"needed. The most genes detected in a cell is {n_genes.max():,}. Lower `min_genes`."
        )
    counts = counts[keep_cells]
    keep_genes, n_cells = sc.pp.filter_genes(counts, min_cells=min_cells)
    if not n_cells[keep_genes].any():
        raise ValueError(
            f"`min_cells={min_cells}` leaves no detected gene: the commonest is in "
            f"{n_cells.max():,} cells. Lower `min_cells`."
        )
    work = AnnData(
        counts[:, keep_genes],
        obs={"n_genes": n_genes[keep_cells]},
        var={"n_cells": n_cells[keep_genes]},
    )
    return work, np.flatnonzero(keep_cells), np.flatnonzero(keep_genes)


def _rank_genes(work: AnnData, n_top_genes: int, batches: pd.Categorical | None) -> pd.DataFrame:
    """Return scanpy's table of highly variable genes."""
    import scanpy as sc

    ranked = AnnData(work.X)
    flag_all = n_top_genes >= work.n_vars
    options: dict[str, Any] = {} if flag_all else {"n_top_genes": int(n_top_genes)}
    if batches is not None:
        sizes = batches.value_counts()
        too_small = sizes.index[sizes < 2]
        if len(too_small) == len(sizes):
            raise ValueError("The filters leave no batch with 2 cells. Lower `min_genes`.")
        ranked.obs["batch"] = batches
        # Newer scanpy deprecates `batch_key` for `batch`, which takes a path.
        renamed = "batch" in signature(sc.pp.highly_variable_genes).parameters
        options |= {"batch": "obs.batch"} if renamed else {"batch_key": "batch"}
        if len(too_small):
            warn(
                f"Fewer than 2 cells pass the filters in batch {listing(too_small)}, so genes "
                "are ranked on the other batches. Lower `min_genes` to keep more cells."
            )
            ranked = ranked[~batches.isin(too_small)].copy()
            ranked.obs["batch"] = ranked.obs["batch"].cat.remove_unused_categories()
    sc.pp.highly_variable_genes(ranked, flavor="seurat", **options)
    if flag_all:
        ranked.var["highly_variable"] = True  # scanpy would skip those with no dispersion
    return ranked.var


def _assemble(result: AnnData, work: AnnData, layer: str | None) -> AnnData:
    """Write scanpy's results into a filtered copy of the input."""
    if COUNTS not in result.layers:
        counts: Any = result.X if layer is None else result.layers[layer]
        result.layers[COUNTS] = counts if layer is None else counts.copy()
    result.X = None  # or anndata may write into the array that now holds the counts
    result.X = work.X
    result.obs["n_genes"] = work.obs["n_genes"].to_numpy()
    result.var = result.var[[name for name in result.var if name not in _STALE_COLUMNS]].copy()
    for column in work.var:
        result.var[column] = work.var[column].to_numpy()
    result.uns.update(log1p=work.uns["log1p"], hvg={"flavor": "seurat"})
    return result
