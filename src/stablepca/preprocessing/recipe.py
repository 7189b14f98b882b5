"""The recipe's steps, which choose cells and genes without dropping or overwriting any."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import Batches, read_batches
from .._checks import check_count, check_number, listing
from .._messages import finding, info
from .._store.fits import COUNTS, RECIPE, read_filtering
from .._store.formats import Dropped, Filtering
from .._store.lazy import lazy_matrix, parts_of
from .._store.reading import (
    matrix_name,
    name_columns,
    read_expression,
    read_gene_mask,
    read_measured,
)
from .._store.writing import repeated_names_allowed
from .._types import Array
from .counts import Counts
from .normalization import DEFAULT_TARGET_SUM, log_normalized, recipe_of
from .variable_genes import rank_genes

_MIN_GENES = 200
# An empty droplet has less than this share of a cell's counts: an order of magnitude fewer.
_EMPTY_DROPLET = 0.1


class ShallowCellsError(ValueError):
    """The default filter would drop most of the cells."""


@dataclass(frozen=True)
class Preprocessed:
    """All cells and features of the input, log-normalised, and masks of what the recipe chose."""

    adata: AnnData
    kept_cells: Array
    kept_genes: Array
    """Those that pass the filter, and any features that are not genes."""
    variable_genes: Array
    n_genes: Array
    """The number of genes detected in each cell."""
    statistics: pd.DataFrame
    """`n_cells` and scanpy's measures of variability, by position; NaN where none was taken."""

    def kept(self) -> AnnData:
        """Return the cells that pass the filter."""
        return self.of_cells(self.kept_cells)

    def of_cells(self, cells: Array) -> AnnData:
        """Return the cells of a mask, in an object of their own."""
        with repeated_names_allowed():
            return self.adata[cells].copy()


def preprocess(
    adata: AnnData,
    *,
    n_top_genes: int = 1000,
    min_genes: int | None = None,
    min_cells: int = 3,
    target_sum: float = DEFAULT_TARGET_SUM,
    batch_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    replaces_counts: bool = True,
) -> Preprocessed:
    """Do the work of `pp.recipe`, and leave `adata` as it is. Stored counts stay on disk."""
    check_count("n_top_genes", n_top_genes)
    is_default, min_genes = min_genes is None, _MIN_GENES if min_genes is None else min_genes
    check_count("min_genes", min_genes, 0)
    check_count("min_cells", min_cells, 0)
    check_number("target_sum", target_sum, 0)
    if target_sum == 0:
        raise ValueError("`target_sum` must be above 0.")
    # Empty droplets may have no batch.
    batches = None if batch_key is None else read_batches(adata, batch_key, gaps=True)
    if 0 in adata.shape:
        raise ValueError(f"`adata` is empty: {adata.n_obs:,} cells and {adata.n_vars:,} genes.")
    matrix, var = read_expression(adata, layer, use_raw)
    is_gene = read_gene_mask(var)
    counts = Counts.read(matrix, is_gene, min_genes)
    counts.check(adata, layer, use_raw, batches.codes if batches else None)
    replaced = adata.layers.get(COUNTS) if replaces_counts and layer != COUNTS else None
    if replaced is not None and not counts.equal(replaced):
        name = matrix_name(layer, use_raw)
        raise ValueError(
            f"`layers[{COUNTS!r}]` differs from `{name}` and would be overwritten. Pass "
            f'`layer="{COUNTS}"` to start from that layer. To start from `{name}`, rename or '
            "delete the layer."
        )
    if not is_gene.all():
        finding(
            f"{(~is_gene).sum():,} features are not genes, and count neither towards a cell's "
            f"total nor as variable genes: {listing(var.index[~is_gene], 5)}."
        )

    dropped = _dropped(counts, min_genes, batches)
    if is_default and dropped and dropped.is_most:
        raise ShallowCellsError(
            f"By default, cells with fewer than {min_genes} genes are dropped, which would be "
            f"{dropped.n_dropped:,} of these {dropped.n_cells:,}. The median cell has "
            f"{np.median(counts.n_genes):,.0f} genes. Choose the limit with `min_genes`: for a "
            "panel of genes, or cells that were filtered already, `min_genes=1` keeps them."
        )
    cells, detected = _filter(counts, is_gene, min_genes, min_cells)
    if batch_key is not None and batches is not None and (batches.codes[cells] < 0).any():
        read_batches(AnnData(obs=adata.obs[cells]), batch_key)  # refuses them
    genes = detected & read_measured(var)
    totals, shares = counts.totals(cells, genes)
    logged = log_normalized(lazy_matrix(matrix), totals, target_sum)
    of_cells = batches.codes[cells] if batches else None
    ranked = rank_genes(submatrix(logged, cells, genes), n_top_genes, of_cells)
    statistics = _for_all_features(ranked, genes, counts.n_cells)
    variable = statistics["highly_variable"].to_numpy()

    undetected = is_gene & ~detected
    recipe = recipe_of(float(target_sum), var, genes, shares)
    names = _all_names(var, undetected, read_filtering(adata).undetected_genes)
    record = recipe.to_uns() | Filtering(undetected_genes=names, dropped=dropped).to_uns()
    log = info if cells.all() else finding  # lost cells should not go unnoticed
    log(
        f"recipe: the filters left out {(~cells).sum():,} of {len(cells):,} cells and "
        f"{undetected.sum():,} of {is_gene.sum():,} genes; "
        f"{variable.sum():,} genes are highly variable"
    )
    with repeated_names_allowed():
        result = AnnData(logged, obs=adata.obs.copy(), var=var.copy(), uns={RECIPE: record})
    return Preprocessed(result, cells, ~undetected, variable, counts.n_genes, statistics)


def _filter(counts: Counts, is_gene: Array, min_genes: int, min_cells: int) -> tuple[Array, Array]:
    """Flag the cells and the genes that pass."""
    n_genes, n_cells = counts.n_genes, counts.n_cells
    cells = n_genes >= min_genes
    # A dispersion needs two cells.
    if (n_kept := cells.sum()) < 2:
        raise ValueError(
            f"`min_genes={min_genes}` leaves {n_kept} of {len(n_genes):,} cells, and 2 are "
            f"needed. The most genes detected in a cell is {n_genes.max():,}. Lower `min_genes`."
        )
    genes = is_gene & (n_cells >= min_cells)
    if not n_cells[genes].any():
        raise ValueError(
            f"`min_cells={min_cells}` leaves no detected gene: the commonest is in "
            f"{n_cells[is_gene].max():,} cells. Lower `min_cells`."
        )
    return cells, genes


def _dropped(counts: Counts, min_genes: int, batches: Batches | None) -> Dropped | None:
    """Count the cells that the filter drops, in each batch if there are any."""
    if not (is_dropped := counts.n_genes < min_genes).any():
        return None
    # However many the droplets are, the cells that are kept must outnumber the real ones dropped.
    depth, kept = counts.depth[is_dropped], counts.depth[~is_dropped]
    n_real = np.count_nonzero(depth >= _EMPTY_DROPLET * (np.median(kept) if len(kept) else 0))
    groups = batches or Batches(np.full(len(is_dropped), -1), np.array([], object))
    sizes, n_dropped = (np.bincount(groups.codes + 1, each)[1:] for each in (None, is_dropped))
    return Dropped(
        min_genes=int(min_genes),
        n_cells=len(is_dropped),
        n_dropped=len(depth),
        look_empty=bool(n_real < min(len(depth) / 2, len(kept))),
        labels=groups.labels,
        cells_by_label=sizes,
        dropped_by_label=n_dropped.astype(int),
    )


def submatrix(matrix: Any, cells: Array, genes: Array) -> Any:
    """Take the cells and genes of two masks."""
    matrix = matrix if cells.all() else matrix[cells]
    return matrix if genes.all() else matrix[:, genes]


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


def with_genes_of_raw(adata: AnnData, *, may_lose: bool) -> AnnData:
    """Return `adata` with the matrix and the genes of its `.raw`, sharing their memory.

    With other genes than X has, the layers, `varm` and `varp` are lost.
    """
    parts, (matrix, var) = parts_of(adata), read_expression(adata, None, True)
    if var.index.equals(adata.var_names):
        var = parts["var"].assign(**{x: var[x].array for x in var if x not in parts["var"]})
    else:
        slots = ("layers", "varm", "varp")
        lost = [f"{slot}[{name}]" for slot in slots for name in parts.pop(slot)]
        if lost and not may_lose:
            raise ValueError(
                f"`.raw` has other genes than X, so {listing(lost)} would be lost. Delete them, "
                "or pass `copy=True` for a result without them."
            )
    with repeated_names_allowed():
        return AnnData(**parts | {"X": lazy_matrix(matrix), "var": var})
