"""Matrices that stay on disk, as Dask arrays, which can be subset and changed without loading."""

from __future__ import annotations

from typing import Any

import pandas as pd
from anndata import AnnData

from .._cells.columns import row_names
from ..moments.sources.disk import is_on_disk
from .writing import repeated_names_allowed

MAPPINGS = ("layers", "obsm", "varm", "obsp", "varp")


def lazy_matrix(matrix: Any) -> Any:
    """Turn a stored matrix into a Dask array, and leave anything else as it is."""
    if not is_on_disk(matrix):
        return matrix
    from ..moments.sources.dask import stored_as_dask

    return stored_as_dask(matrix)


def _loaded(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    names = row_names(table)
    is_unnamed = names.name in {"_index", "_anndata_unnamed_index"}  # as `read_lazy` has it
    return table.to_memory().set_axis(names.rename(None) if is_unnamed else names)


def parts_of(adata: AnnData) -> dict[str, Any]:
    """Return arguments for an AnnData that shares these arrays. Its tables are in memory."""
    parts: dict[str, Any] = {
        # Newer anndata lists X among the layers, under None.
        slot: {key: lazy_matrix(x) for key, x in getattr(adata, slot).items() if key is not None}
        for slot in MAPPINGS
    }
    if (raw := adata.raw) is not None:
        parts["raw"] = {"X": lazy_matrix(raw.X), "var": _loaded(raw.var), "varm": dict(raw.varm)}
    tables = {"obs": _loaded(adata.obs), "var": _loaded(adata.var)}
    return parts | tables | {"X": lazy_matrix(adata.X), "uns": dict(adata.uns)}


def subset_lazily(adata: AnnData, cells: Any) -> AnnData:
    """Return a view of some cells. anndata's own would load those of a stored matrix."""
    with repeated_names_allowed():
        return AnnData(**parts_of(adata))[cells]
