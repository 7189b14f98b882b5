"""`tl.compare`."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from anndata import AnnData

from ..comparison.scoring import Comparison, Embeddings


def compare(
    adata: AnnData,
    batch_key: str | Sequence[str],
    label_key: str | None = None,
    *,
    embeddings: Embeddings = None,
) -> pd.DataFrame:
    """Score how well each embedding mixes the batches and keeps the cell types apart.

    An embedding helps if its mixing is above PCA's while its other scores stay near PCA's.
    The same random 5,000 cells are scored in each, and cells without a label are left out.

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
        `purity`
            With `label_key`: the share of those neighbours that have the cell's label, averaged
            over the labels with at least 30 cells.
        `transfer`
            With `label_key`: how well a vote among the 10 nearest cells of other batches
            recovers each label (macro F1).
        `neighbors_kept`
            Without `label_key`: the share of a cell's 10 nearest cells of its own batch in PCA
            that stay among its 30 nearest, where 0 is chance.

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
