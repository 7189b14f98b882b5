"""`tl.reference`."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._anndata.reading import column
from .._anndata.stored import StoredFit, read_fit
from .._checks import check_count
from .._types import Array
from ..mapping.references import LAYOUTS, read_rows, reference_embedding, thinned


def reference(
    adata: AnnData,
    labels: str | Sequence[str] = (),
    *,
    key: str | None = None,
    max_cells: int | None = 20_000,
) -> AnnData:
    """Make a small object to pass on, onto which new samples can be mapped.

    It serves as the reference of :func:`project` and :func:`transfer_labels`, and holds no
    expression values. Its file takes a few megabytes, however many cells were fitted.
    See :doc:`/mapping`.

    Parameters
    ----------
    adata
        The object that :func:`stable_pca` was run on. It may be backed or lazy; X is not read.
    labels
        The `obs` columns to keep, such as the cell types. The batch columns are always kept.
    key
        The `key_added` of the fit.
    max_cells
        Thin a larger reference to this many cells, keeping all cells of rare labels.
        `None` keeps every cell. Projection is the same either way.

    Returns
    -------
    AnnData
        A new object in memory, without X, with these fields:

        `obs`
            The batch columns and `labels`. Their colours are in `uns`, if they had any.
        `var`
            The fitted genes, with all their columns.
        `obsm["X_stablepca"]`, `varm["stablepca"]`, `uns["stablepca"]`
            The embedding, the loadings and the fit.
        `obsm["X_stablepca_umap"]`, `obsm["X_stablepca_tsne"]`
            The layouts, if `adata` has them.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> spc.tl.stable_pca(adata, "batch", 10, shrinkage=1)
    >>> reference = spc.tl.reference(adata, "cell_type")
    >>> reference.X is None, list(reference.obs)
    (True, ['batch', 'cell_type'])
    """
    fit = read_fit(adata, key)
    keys = fit.keys
    if max_cells is not None:
        check_count("max_cells", max_cells)
    labels = _names(labels)
    batch_columns = [name for name in fit.batch_key if name in list(adata.obs.columns)]
    columns = {name: column(adata.obs, name, "label") for name in [*batch_columns, *labels]}
    groups = np.zeros(adata.n_obs, np.int64)
    for name in labels or batch_columns:
        codes, values = pd.factorize(columns[name], use_na_sentinel=False)
        groups = pd.factorize(groups * len(values) + codes)[0]
    rows = thinned(groups, max_cells)

    obsm = {keys.obsm: reference_embedding(fit, rows)}
    for name in map(keys.layout, LAYOUTS):
        if name in adata.obsm:
            obsm[name] = read_rows(adata.obsm[name], rows)
    uns = {
        name: _in_memory(adata.uns[name])
        for name in [keys.uns, *(f"{name}_colors" for name in columns)]
        if name in adata.uns
    }
    loadings, (genes, positions) = fit.loadings(), _kept_genes(fit)
    varm = {}
    if fit.obsm is None:
        uns[keys.uns]["gene_positions"] = positions
        varm[keys.varm] = np.zeros((len(genes), loadings.shape[1]))
        varm[keys.varm][positions] = loadings
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")  # as they were in `adata`
        slim = AnnData(
            obs=_table(columns, adata.obs_names, rows),
            var=_table(
                {name: column(adata.var, name, "column") for name in adata.var.columns},
                adata.var_names,
                genes,
            ),
            obsm=obsm,
            varm=varm,
            uns=uns,
        )
    if len(rows) < adata.n_obs:
        _messages.finding(
            f"The reference keeps {len(rows):,} of the {adata.n_obs:,} cells, with all cells of "
            "rare labels. `max_cells` sets this number."
        )
    return slim


def _names(labels: str | Sequence[str]) -> list[str]:
    names = [labels] if isinstance(labels, str) else labels
    if np.ndim(names) != 1 or not all(isinstance(name, str) for name in names):
        raise TypeError(
            "`labels` must be the name of an `obs` column, or a list of such names, "
            f"not {labels!r:.80}."
        )
    return list(names)


def _kept_genes(fit: StoredFit) -> tuple[Array, Array]:
    """Return the rows of `var` to keep, and the fitted genes' positions among them."""
    if fit.obsm is not None or (positions := fit.positions_in(fit.adata)) is None:
        return np.arange(0), np.arange(0)
    names = fit.adata.var_names
    if names.duplicated(keep=False)[positions].any():
        # A repeated name can be matched only by its position in the whole list.
        return np.arange(len(names)), positions
    return positions, np.arange(len(positions))


def _table(columns: Mapping[str, pd.Series], names: pd.Index, rows: Array) -> pd.DataFrame:
    index = names[rows]
    if index.name in {"_index", "_anndata_unnamed_index"}:  # what `read_lazy` calls no name
        index = index.rename(None)
    return pd.DataFrame({name: values.array[rows] for name, values in columns.items()}, index)


def _in_memory(value: Any) -> Any:
    """Copy an entry of `uns`, whose arrays are lazy after `read_lazy`."""
    if isinstance(value, Mapping):
        return {name: _in_memory(each) for name, each in value.items()}
    if hasattr(value, "dask"):
        array = np.asarray(value)
        return array.astype(object) if array.dtype.kind == "T" else array
    return copy.deepcopy(value)
