"""Scoring embeddings beside their PCA."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._store.fits import checked_key
from .._store.ownership import CLUSTERS, check_vacant
from .._store.writing import check_can_store, store
from ..scoring.audit import audit_table
from ..scoring.compare import Comparison, Embeddings


def compare(
    adata: AnnData,
    batch_key: str | Sequence[str],
    label_key: str | None = None,
    *,
    embeddings: Embeddings = None,
) -> pd.DataFrame:
    """Score how well each embedding mixes the batches and keeps the cell types apart.

    An embedding helps if its mixing is above PCA's while its other scores stay near PCA's.
    The same random 5,000 cells are scored in each, and cells without a label, or with one such as
    `"Unknown"`, are left out.

    Parameters
    ----------
    adata
        The cells, with their embeddings. It is not changed.
    batch_key
        The `obs` column of batch labels, or several columns to cross.
    label_key
        An `obs` column of cell types. Without it, mixing also falls when the batches hold
        different cell types, and rises when those are wrongly merged.
    embeddings
        Keys of `obsm`, or `{name of the row: key}`. By default every fit, and every other entry
        named `X_…` or `pca_…` that has more than three columns, such as Harmony's.

        PCA is always scored. It is scanpy's, unless :func:`use_as_pca` replaced that, or it was
        computed before `adata` was cut down to a part of its cell types. Otherwise it is computed
        from up to 12,000 cells, with the genes, `layer`, `scale` and `n_comps` of the first fit.
        If there is no fit, raw counts are normalised and logged for it.

    Returns
    -------
    pandas.DataFrame
        One row per embedding, named by its key. PCA's is `"PCA"`, unless `embeddings` names it.
        In each column, 1 is best.

        `mixing`
            Among a cell's 30 nearest neighbours, those with its label and another batch, over
            the number expected if the batches were mixed at random. It can slightly exceed 1.
            If a fit keeps conditions apart, batches need only mix within each, in every row.
        `purity`
            With `label_key`: the share of those neighbours that have the cell's label, averaged
            over the labels with at least 30 cells.
        `transfer`
            With `label_key`: how well a vote among the 10 nearest cells of other batches
            recovers each label (macro F1).
        `neighbors_kept`
            Without `label_key`: the share of a cell's 30 nearest cells of its own batch in PCA
            that are still its 30 nearest. A batch of under 750 cells gets fewer.

        A fit that was guided by the labels that score it looks better than it is.
        `attrs["flattered"]` lists such rows, and `attrs["notes"]` says so in sentences, which are
        also logged.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> table = spc.tl.compare(adata, "batch", "cell_type")
    >>> list(table.columns)
    ['mixing', 'purity', 'transfer']
    >>> table["mixing"].idxmax()
    'X_stablepca'
    """
    return Comparison.of(adata, batch_key, label_key, embeddings).table


def audit(
    adata: AnnData,
    batch_key: str | Sequence[str],
    label_key: str | None = None,
    *,
    embedding: str | None = None,
    condition_key: str | Sequence[str] | None = None,
    key_added: str | None = None,
) -> pd.DataFrame:
    """Tell, for each cell type, whether its batches mixed and whether it stayed itself.

    It judges any embedding, such as Harmony's or scVI's, against the cells' PCA, which is chosen
    as in :func:`compare`. Of large data it reads about 12,000 cells, with all of each rare type.
    The verdict is logged. See :doc:`/audit`.

    Parameters
    ----------
    adata, batch_key
        As for :func:`compare`.
    label_key
        An `obs` column of cell types. Cells without one, or with one such as `"Unknown"`, are left
        out. By default the embedding is clustered, and a cluster that hides two populations gets
        two rows, such as `"3a"` and `"3b"`.
    embedding
        A key of `obsm`. By default `"X_stablepca"`.
    condition_key
        Without `label_key`: an `obs` column of conditions, to name the clusters that only one has.
        By default the fit's own, if it has one.
    key_added
        Without `label_key`: store each cell's cluster in this `obs` column, to plot it. Otherwise
        `adata` is not changed.

    Returns
    -------
    pandas.DataFrame
        One row for each cell type, or cluster.

        `n_cells`, `n_batches`
            Its cells, and the batches that they are in.
        `mixing_before`, `mixing`
            In PCA and in the embedding: 1 if its batches are mixed, and 0 if any group of them lies
            apart. If the fit keeps conditions apart, batches need only mix within each. NaN for a
            type that is in one batch.
        `purity_before`, `purity`
            The share of its cells' 30 nearest neighbours that are of the type, with fewer
            neighbours for a type of under 45 cells. NaN for one of under 10.
        `merged`, `merged_with`
            Whether it was apart from another type in PCA and is mixed with it now, and with which.
            Both types of a pair are marked.
        `genes`
            The genes that tell it from those types.
        `markers`
            Without `label_key`: the genes that tell it from all other clusters.
        `only_in`, `nearest`
            Without `label_key`, if only some conditions or batches have it: those, and the cluster
            that lies nearest.

        `attrs["verdict"]` holds the findings as sentences, and `attrs["merges"]` each merged pair.
        `attrs["notes"]` and `attrs["flattered"]` are as in :func:`compare`. With `label_key`,
        `attrs["clusters"]` names the column of clusters that the labels seem to be, which makes
        the check circular. Without it, `attrs["confined"]` has each cluster with an `only_in`, and
        the genes between it and the nearest, and `attrs["structure_kept"]` falls from 1 towards 0
        as the populations of a batch run together.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> table = spc.tl.audit(adata, "batch", "cell_type")
    >>> bool(table["mixing"].mean() > table["mixing_before"].mean())
    True
    """
    if key_added is not None:
        if label_key is not None:
            raise ValueError("With `label_key` there are no clusters to store. Omit `key_added`.")
        check_can_store(adata)
        check_vacant(adata, [("obs", checked_key(key_added))])
    table, rows = audit_table(adata, batch_key, label_key, embedding, condition_key)
    for sentence in table.attrs["verdict"] + table.attrs["notes"]:
        _messages.finding(sentence)
    if key_added is not None:
        clusters = pd.Categorical.from_codes(rows, list(table.index))
        names = np.array(sorted({*np.asarray(adata.uns.get(CLUSTERS, ())), key_added}), object)
        store(adata, {("obs", key_added): clusters, ("uns", CLUSTERS): names})
    return table
