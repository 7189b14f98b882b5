"""Quality control: each cell's depth, genes and mitochondrial share, and what stands out."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.stats import median_abs_deviation

from .._cells.columns import column
from .._store.fits import COUNTS
from .._store.formats import COUNTED, OTHER
from .._store.reading import name_columns, read_gene_mask, read_matrix, read_var
from .._types import Array
from ..moments.sources import open_source
from ..preprocessing.inspection import few_cells
from ..preprocessing.scale import scale_of

# As `sc.pp.calculate_qc_metrics` names them.
DEPTH, GENES, MITOCHONDRIAL = MEASURES = ("total_counts", "n_genes_by_counts", "pct_counts_mt")
# The usual rule for an outlier, as in scater: so many median absolute deviations from the median.
_DEVIATIONS = 3
# Samples that are very much alike would make an outlier of any difference, so it must be this too.
_FOLD = 2
# In percent. Up to here a mitochondrial share is sound, whatever the others have.
_SOUND_SHARE = 5
# Of two, either may be the odd one.
FEWEST_TO_JUDGE = 3


def cell_quality(adata: AnnData) -> pd.DataFrame:
    """Give each cell those of the `MEASURES` that `obs` has, or that one pass can show."""
    stored = [name for name in MEASURES if name in list(adata.obs.columns)]
    found = {}
    if len(stored) < len(MEASURES):
        with suppress(ValueError):  # a reference has no matrix
            found = _measured(adata)
    found |= {name: pd.to_numeric(column(adata.obs, name, "column"), "coerce") for name in stored}
    table = pd.DataFrame({name: np.asarray(each, float) for name, each in found.items()})
    return table.loc[:, table.any()].reindex(range(adata.n_obs))


def _measured(adata: AnnData) -> dict[str, Any]:
    matrix, var = read_matrix(adata, COUNTS if COUNTS in adata.layers else None), read_var(adata)
    if (scale := scale_of(few_cells(matrix))).kind == OTHER:
        return {}
    genes = np.flatnonzero(read_gene_mask(var))
    base = None if scale.kind == COUNTED else scale.base or math.e
    tally = partial(_tally, is_mitochondrial(var)[genes], base)
    source = open_source(matrix, genes).in_small_reads()
    totals, n_genes, part = np.asarray(source.map(tally, np.zeros(adata.n_obs, int), 3, float)).T
    found = {GENES: n_genes, MITOCHONDRIAL: 100 * part / np.where(totals > 0, totals, np.nan)}
    return found if base else {DEPTH: totals} | found  # normalised values have lost the depth


def _tally(chosen: Array, base: float | None, block: Any, _: Array) -> Array:
    cells = sparse.csr_array(block, dtype=float)
    cells = (cells * math.log(base)).expm1() if base else cells
    return np.c_[cells.sum(axis=1), (cells > 0).sum(axis=1), cells @ chosen]


def is_mitochondrial(var: pd.DataFrame) -> Array:
    """Flag the symbols that start with "MT-" in any letter case, or with "mt:" as in flies."""
    spellings = [var.index.astype(str), *name_columns(var).values()]
    return np.any([each.str.match(r"(?i)mt[-:]") for each in spellings], axis=0)


def outliers(table: pd.DataFrame) -> dict[Any, dict[str, str]]:
    """Find the samples or clusters that are much worse than most in a measure, and word how."""
    found: dict[Any, dict[str, str]] = {}
    for measure, values in table.items() if len(table) >= FEWEST_TO_JUDGE else ():
        spread = median_abs_deviation(np.log1p(values.dropna()), scale="normal")
        usual, fold = values.median(), max(np.exp(_DEVIATIONS * spread), _FOLD)
        if measure == MITOCHONDRIAL:
            poor = values > max(usual * fold, _SOUND_SHARE)
            words = "{:.1f}% mitochondrial counts, against {:.1f}%"
        else:
            noun = {DEPTH: "counts per cell", GENES: "genes per cell"}.get(str(measure), "cells")
            poor, words = values < usual / fold, f"{{:,.0f}} {noun}, against {{:,.0f}}"
        for row, value in values[poor].items():
            found.setdefault(row, {})[str(measure)] = words.format(value, usual)
    return found
