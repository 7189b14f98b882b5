"""The recipe's steps, which choose cells and genes without dropping or overwriting any."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from inspect import signature
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._cells.columns import Batches, column, read_batches
from .._checks import check_count, check_number, listing
from .._messages import finding, info, warn
from .._store.fits import COUNTS, RECIPE, read_filtering
from .._store.formats import Dropped, Filtering
from .._store.reading import (
    check_is_anndata,
    matrix_name,
    name_columns,
    read_expression,
    read_gene_mask,
    read_var,
)
from .._store.writing import repeated_names_allowed
from .._types import Array
from ..moments.intact import check_intact
from .inspection import few_cells, is_cheap_to_sample
from .normalization import DEFAULT_TARGET_SUM, cell_totals, float_copy, log_normalize, recipe_of
from .units import LOGGED, UNLOGGED, units_of

# An empty droplet has less than this share of a cell's counts: an order of magnitude fewer.
_EMPTY_DROPLET = 0.1


@dataclass(frozen=True)
class Preprocessed:
    """All cells and features of the input, log-normalised, and masks of what the recipe chose."""

    adata: AnnData
    kept_cells: Array
    kept_genes: Array
    """Those that pass the filter, and make up each cell's total."""
    variable_genes: Array
    n_genes: Array
    """The number of genes detected in each cell."""
    statistics: pd.DataFrame
    """`n_cells` and scanpy's measures of variability, by position; NaN outside `kept_genes`."""

    def kept(self) -> AnnData:
        """Return the cells that pass the filter."""
        return self.adata if self.kept_cells.all() else self.adata[self.kept_cells].copy()


def preprocess(
    adata: AnnData,
    *,
    n_top_genes: int = 1000,
    min_genes: int = 200,
    min_cells: int = 3,
    target_sum: float = DEFAULT_TARGET_SUM,
    batch_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
) -> Preprocessed:
    """Do the work of `pp.recipe` on a copy of the counts."""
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
    matrix, var = read_counts(adata, layer, use_raw), read_var(adata, use_raw)
    is_gene = read_gene_mask(var)
    if not is_gene.all():
        warn(
            f"{(~is_gene).sum():,} features are not genes, by their feature type: "
            f"{listing(var.index[~is_gene], 5)}. They were left out of each cell's total and of "
            "the variable genes, so the result is usable. Analyse them apart, from their counts."
        )

    n_genes, cells, n_cells, genes = _filter(matrix, is_gene, min_genes, min_cells)
    totals = cell_totals(matrix, genes)
    shares = np.divide(cells, totals, out=np.zeros(len(cells)), where=totals > 0)
    shares = (shares.astype(matrix.dtype) @ matrix)[genes]
    log_normalize(matrix, totals, target_sum)
    ranked = _rank_genes(
        submatrix(matrix, cells, genes), n_top_genes, None if batches is None else batches[cells]
    )
    statistics = _for_all_features(ranked, genes, n_cells)
    variable = statistics["highly_variable"].to_numpy()

    undetected = is_gene & ~genes
    recipe = recipe_of(float(target_sum), var, genes, (shares / shares.sum()).astype(np.float32))
    names = _all_names(var, undetected, read_filtering(adata).undetected_genes)
    dropped = _dropped(adata, cells, totals, min_genes)
    record = recipe.to_uns() | Filtering(undetected_genes=names, dropped=dropped).to_uns()
    if dropped and dropped.is_most:
        warn(
            f"Most of the cells are gone: `min_genes={min_genes}` drops {dropped.n_dropped:,} of "
            f"{dropped.n_cells:,}, though they have too many counts for empty droplets. The median "
            f"cell has {np.median(n_genes):,.0f} genes. For a panel of genes, or shallow samples, "
            "start again from the counts with a lower `min_genes`."
        )
    log = info if cells.all() else finding  # lost cells should not go unnoticed
    log(
        f"recipe: the filters left out {(~cells).sum():,} of {len(cells):,} cells and "
        f"{undetected.sum():,} of {is_gene.sum():,} genes; "
        f"{variable.sum():,} genes are highly variable"
    )
    with repeated_names_allowed():
        result = AnnData(matrix, obs=adata.obs.copy(), var=var.copy(), uns={RECIPE: record})
    return Preprocessed(result, cells, genes, variable, n_genes, statistics)


def _filter(
    counts: Any, is_gene: Array, min_genes: int, min_cells: int
) -> tuple[Array, Array, Array, Array]:
    """Return the genes per cell and the cells kept, then the cells per feature and genes kept."""
    detected = counts > 0
    n_genes = np.asarray((detected if is_gene.all() else detected[:, is_gene]).sum(axis=1)).ravel()
    cells = n_genes >= min_genes
    # A dispersion needs two cells.
    if (n_kept := cells.sum()) < 2:
        raise ValueError(
            f"`min_genes={min_genes}` leaves {n_kept} of {len(n_genes):,} cells, and 2 are "
            f"needed. The most genes detected in a cell is {n_genes.max():,}. Lower `min_genes`."
        )
    n_cells = np.asarray(detected[cells].sum(axis=0)).ravel()
    genes = is_gene & (n_cells >= min_cells)
    if not n_cells[genes].any():
        raise ValueError(
            f"`min_cells={min_cells}` leaves no detected gene: the commonest is in "
            f"{n_cells[is_gene].max():,} cells. Lower `min_cells`."
        )
    return n_genes, cells, n_cells, genes


def _dropped(adata: AnnData, kept: Array, totals: Array, min_genes: int) -> Dropped | None:
    """Count the dropped cells by each column that a later fit might take for the batches."""
    if kept.all():
        return None
    rows: list[tuple[Any, ...]] = []
    for name in adata.obs.columns:
        with suppress(ValueError, TypeError):  # barcodes, a measurement or a column with gaps
            groups = Batches.checked({name: column(adata.obs, name, "column")})
            sizes, n_dropped = (np.bincount(groups.codes, each) for each in (None, ~kept))
            rows += zip(repeat(str(name)), groups.labels, sizes, n_dropped)
    columns, labels, sizes, n_dropped = np.array(rows, object).reshape(-1, 4).T
    return Dropped(
        min_genes=int(min_genes),
        n_cells=len(kept),
        n_dropped=int((~kept).sum()),
        look_empty=bool(np.median(totals[~kept]) < _EMPTY_DROPLET * np.median(totals[kept])),
        columns=columns,
        labels=labels,
        cells_by_label=sizes.astype(int),
        dropped_by_label=n_dropped.astype(int),
    )


def submatrix(matrix: Any, cells: Array, genes: Array) -> Any:
    """Copy the cells and genes of two masks."""
    if isinstance(matrix, np.ndarray):
        return matrix[np.ix_(cells, genes)]
    return (matrix if cells.all() else matrix[cells])[:, genes]


def _rank_genes(matrix: Any, n_top_genes: int, batches: pd.Categorical | None) -> pd.DataFrame:
    """Return scanpy's table of highly variable genes."""
    import scanpy as sc

    ranked = AnnData(matrix)  # its names are positions, so repeated gene names do no harm
    flag_all = n_top_genes >= ranked.n_vars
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


def _for_all_features(ranked: pd.DataFrame, genes: Array, n_cells: Array) -> pd.DataFrame:
    """Give the features that were not ranked a row of False, 0 and NaN."""
    table = {"n_cells": n_cells}
    for name, values in ranked.items():
        table[str(name)] = np.full(
            len(genes), np.nan if values.dtype.kind == "f" else 0, values.to_numpy().dtype
        )
        table[str(name)][genes] = values
    return pd.DataFrame(table)


def _all_names(var: pd.DataFrame, genes: Array, earlier: Sequence[str]) -> list[str]:
    """List every name of some genes, symbols and IDs alike, with those an earlier run dropped."""
    names = [var.index[genes], *(each[genes] for each in name_columns(var).values())]
    return list(dict.fromkeys(map(str, chain(earlier, *names))))


def read_counts(adata: AnnData, layer: str | None, use_raw: bool = False) -> Any:
    """Return a checked copy of the counts as floats, dense or CSR."""
    source = matrix_name(layer, use_raw)
    matrix = _select(adata, layer, use_raw)
    for each in (adata.X, *adata.layers.values(), getattr(adata.raw, "X", None)):
        check_intact(each)  # the recipe subsets them all
    counts = float_copy(matrix)
    values = counts.data if sparse.issparse(counts) else counts
    if n_bad := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"`{source}` holds {n_bad:,} NaN or infinite values. Replace them, or drop their "
            "cells or genes."
        )
    if n_bad := np.count_nonzero(values < 0):
        raise ValueError(
            f"`{source}` holds {n_bad:,} negative values, so not counts. {_remedy(adata, source)}"
        )

    is_fractional = bool(np.any(values != np.rint(values)))
    kind = _kind(counts) if is_fractional else "counts"
    if kind in LOGGED or (kind == "unknown" and source == "X" and _is_marked_as_logged(adata)):
        cells = ", in some of its cells" if kind == "partly logged" else ""
        raise ValueError(f"`{source}` is already log-transformed{cells}. {_remedy(adata, source)}")
    if layer != COUNTS and COUNTS in adata.layers and not _same(matrix, adata.layers[COUNTS]):
        raise ValueError(
            f"`layers[{COUNTS!r}]` differs from `{source}` and would be overwritten. Pass "
            f'`layer="{COUNTS}"` to start from that layer. To start from `{source}`, rename or '
            "delete the layer."
        )
    if kind != "counts":
        warn(
            f"`{source}` holds values that are not whole numbers. They are treated as counts; "
            "if they are already normalised, name the `layer` of raw counts instead."
        )
    return counts


def _select(adata: AnnData, layer: str | None, use_raw: bool) -> Any:
    if adata.isbacked:
        raise ValueError("The recipe cannot change backed data. Call `adata.to_memory()` first.")
    if 0 in adata.shape:
        raise ValueError(f"`adata` is empty: {adata.n_obs:,} cells and {adata.n_vars:,} genes.")
    matrix, _ = read_expression(adata, layer, use_raw)
    if not _in_memory(matrix):
        raise ValueError(
            f"`{matrix_name(layer, use_raw)}` is not a NumPy or SciPy matrix in memory. "
            "Call `adata.to_memory()` first."
        )
    return matrix


def _in_memory(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) or sparse.issparse(matrix)


def _kind(matrix: Any) -> str:
    is_readable = matrix is not None and is_cheap_to_sample(matrix)
    return units_of(few_cells(matrix)).kind if is_readable else "unknown"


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


def _same(first: Any, second: Any) -> bool:
    if not _in_memory(second) or first.shape != second.shape:
        return False
    return not (sparse.csr_matrix(first) != sparse.csr_matrix(second)).nnz
