"""`tl.reference`."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._anndata.reading import column
from .._anndata.stored import StoredFit, read_fit
from .._anndata.writing import repeated_names_allowed
from .._checks import check_count, check_flag
from .._types import Array
from ..labels.reading import read_labels
from ..labels.stored import CLASSIFIERS, read_classifier, to_uns
from ..labels.training import SETTINGS, train
from ..mapping.references import LAYOUTS, read_rows, reference_embedding, thinned


def reference(
    adata: AnnData,
    labels: str | Sequence[str] = (),
    *,
    key: str | None = None,
    max_cells: int | None = 20_000,
    cell_names: bool = True,
) -> AnnData:
    """Make a small object to pass on, onto which new samples can be mapped.

    It serves as the reference of :func:`project` and :func:`transfer_labels`, and carries a
    classifier for each column of `labels`. Its file takes a few megabytes, however many cells were
    fitted. See :doc:`/mapping`.

    It has no expression matrix, but it is not anonymous. Whoever has the file can read:

    - each kept cell's batch, labels, coordinates and place in the layouts, and the cells' names
      unless `cell_names=False`;
    - the names and sizes of all batches, the options of the fit, and for an integrated fit, the
      batch and the first four coordinates of each cell that the filter was learnt from;
    - the fitted genes' names, `var` columns, means and loadings, and a weight for each gene and
      label, which for a label of a few cells outlines those cells' expression;
    - after the recipe, the names of all genes, and each one's share of the counts.

    From the coordinates and loadings, a cell's fitted genes can be restored approximately, and
    almost exactly if the genes are not many more than the components.

    Parameters
    ----------
    adata
        The object that :func:`stable_pca` was run on. It may be backed or lazy. With `labels`,
        up to 12,000 cells of the fitted matrix are read, to train the classifiers.
    labels
        The `obs` columns to keep, such as the cell types. The batch columns are always kept.
    key
        The `key_added` of the fit.
    max_cells
        Thin a larger reference to this many cells, keeping all cells of rare labels.
        `None` keeps every cell. Projection is the same either way.
    cell_names
        Keep the cells' names, which may name patients. `False` numbers the cells instead.

    Returns
    -------
    AnnData
        A new object in memory, without X, with these fields:

        `obs`
            The batch columns and `labels`. Their colours are in `uns`, if they had any.
        `var`
            The fitted genes, with all their columns.
        `obsm["X_stablepca"]`, `varm["stablepca"]`, `uns["stablepca"]`
            The embedding, the loadings, and the fit with the classifiers.
        `obsm["X_stablepca_umap"]`, `obsm["X_stablepca_tsne"]`
            The layouts, if `adata` has them.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> spc.tl.stable_pca(adata, "batch", 10, shrinkage=1)
    >>> reference = spc.tl.reference(adata, "cell_type", cell_names=False)
    >>> reference.X is None, list(reference.obs)
    (True, ['batch', 'cell_type'])
    """
    fit = read_fit(adata, key)
    keys = fit.keys
    check_flag("cell_names", cell_names)
    if not fit.has_own_embedding:
        raise ValueError(
            f"`obsm[{keys.obsm!r}]` was replaced by `stablepca.tl.project` with another fit, so "
            "it does not belong to this object's loadings. Run `stablepca.tl.stable_pca` again."
        )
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
    if classifiers := _classifiers(fit, labels, rows):
        uns[keys.uns][CLASSIFIERS] = classifiers
    else:
        uns[keys.uns].pop(CLASSIFIERS, None)
    obs = _table(columns, adata.obs_names, rows)
    if not cell_names:
        obs.index = pd.Index(np.arange(len(rows)).astype(str), dtype=object)
    varm = {}
    if fit.obsm is None:
        uns[keys.uns]["gene_positions"] = positions
        varm[keys.varm] = np.zeros((len(genes), loadings.shape[1]))
        varm[keys.varm][positions] = loadings
    with repeated_names_allowed():
        slim = AnnData(
            obs=obs,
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


def _classifiers(fit: StoredFit, label_keys: list[str], rows: Array) -> dict[str, Any]:
    """Return a classifier for each column of labels, for a reference of the cells `rows`."""
    entries: dict[str, Any] = {}
    for label_key in label_keys:
        try:
            labels, _ = read_labels(fit.adata, label_key)
        except ValueError:  # an empty column or a measurement, which is only kept
            continue
        kept = labels.codes[rows]
        if not 0 < len(np.unique(kept[kept >= 0])) <= SETTINGS.most_labels:
            continue
        codes = np.where(np.isin(labels.codes, kept), labels.codes, -1)
        classifier = read_classifier(fit, codes) or train(fit, codes)
        if classifier.on_genes is None:
            _messages.finding(
                f"The classifier of {label_key!r} will use the embedding alone, which is a little "
                "less accurate, because this object no longer holds the values that were fitted."
            )
        entries |= to_uns(classifier, kept)
    return entries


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
