"""The gene programs of a stored fit: their table, and their columns in `obs`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._cells.columns import row_names
from .._store.fits import StoredFit, read_fit
from .._store.formats import FitRecord, Programs
from .._store.ownership import program_names
from .._store.reading import Features
from .._store.writing import Entries
from .._types import Array

PROGRAMS = "programs"


def read_programs(adata: AnnData, key: str) -> tuple[StoredFit, Programs]:
    """Find the result of `tl.gene_programs`."""
    fit = read_fit(adata, key, made_by="gene_programs")
    if fit.programs is None:
        raise ValueError(
            f"`uns[{key!r}]` holds a fit, and not gene programs. Run "
            "`stablepca.tl.gene_programs`, and pass its `key_added` as `key`."
        )
    return fit, fit.programs


def own_weights(adata: AnnData, key: str, genes: Features) -> pd.DataFrame:
    """Return the weights of some genes in each stored program, without its controls."""
    fit, programs = read_programs(adata, key)
    if (positions := fit.positions_in(row_names(genes.adata.var))) is None:
        raise ValueError(
            "Genes were dropped or renamed after the programs were found. Run "
            "`stablepca.tl.gene_programs` again."
        )
    weights, ranked = np.zeros((genes.adata.n_vars, len(programs.ranked))), programs.ranked.T
    np.put_along_axis(
        weights, positions[ranked], np.take_along_axis(fit.gene_loadings, ranked, 0), 0
    )
    return pd.DataFrame(weights[genes.positions], columns=program_names(key, weights.shape[1]))


def score_columns(adata: AnnData, key: str, scores: Any) -> Entries:
    """Give each program a column in `obs`. Those of earlier scores go, and no others."""
    n_earlier = int(adata.obsm[key].shape[1] or 0) if key in adata.obsm else 0
    names = program_names(key, scores.shape[1])
    entries: Entries = {("obs", name): None for name in program_names(key, n_earlier)}
    columns = zip(names, np.asarray(scores).T, strict=True)
    return entries | {("obs", name): each.copy() for name, each in columns}


def programs_table(
    fit: FitRecord, programs: Programs, loadings: Array, names: Array, key: str
) -> pd.DataFrame:
    """Give each program a row. `loadings` and `names` have one for each fitted gene."""
    rows: list[dict[str, Any]] = []
    n_judged = programs.is_judged.sum()
    for ranked, weights, is_present in zip(
        programs.ranked, loadings.T, programs.is_present.T, strict=True
    ):
        rising, falling = (names[ranked[way * weights[ranked] > 0]] for way in (1, -1))
        batches = fit.batches[is_present]
        rows.append(
            {
                "genes": ", ".join(map(str, rising)),
                "genes_down": ", ".join(map(str, falling)),
                "batch_share": len(batches) / n_judged if n_judged else np.nan,
                "batches": ", ".join(batches),
                "only_in": batches[0] if len(batches) == 1 < n_judged else "",
            }
        )
    table = pd.DataFrame(rows, pd.Index(program_names(key, len(rows)), name="program"))
    table.insert(2, "replication", programs.replication)
    table["variance_ratio"] = fit.variance_ratio
    table.attrs = {
        "worst_batch": programs.worst_batch,
        "dense_worst_batch": programs.dense_worst_batch,
        "shrinkage": fit.params.shrinkage,
        "value": fit.value,
        "upper_bound": fit.upper_bound,
    }
    return table
