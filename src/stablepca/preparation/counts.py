"""Take the count matrix from an AnnData, and refuse what is not counts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._anndata.reading import matrix_name, read_expression
from .._messages import warn
from ..moments.intact import check_intact
from .normalization import float_copy
from .recipe_record import COUNTS
from .sampling import few_cells, is_cheap_to_sample
from .units import LOGGED, UNLOGGED, units_of

if TYPE_CHECKING:
    from anndata import AnnData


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
