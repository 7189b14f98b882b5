"""`tl.audit`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _messages
from .._anndata.keys import checked_key
from .._anndata.writing import check_can_store, store
from ..comparison.auditing import audit_table


def audit(
    adata: AnnData,
    batch_key: str | Sequence[str],
    label_key: str | None = None,
    *,
    embedding: str | None = None,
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
            As in :func:`compare`, in PCA and in the embedding: 0 is apart and 1 is mixed. If the
            fit has a `condition_key`, batches need only mix within a condition. NaN for a type
            that is in one batch.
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

        `attrs["verdict"]` holds the findings as sentences, and `attrs["merges"]` each merged pair.
        `attrs["notes"]` and `attrs["flattered"]` are as in :func:`compare`.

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
        if checked_key(key_added) in np.atleast_1d(batch_key):
            raise ValueError(
                f"The clusters would replace the batches in {key_added!r}. "
                "Pass another `key_added`."
            )
        check_can_store(adata)
    table, rows = audit_table(adata, batch_key, label_key, embedding)
    for sentence in table.attrs["verdict"] + table.attrs["notes"]:
        _messages.finding(sentence)
    if key_added is not None:
        store(adata, {("obs", key_added): pd.Categorical.from_codes(rows, list(table.index))})
        _messages.hint(f"added obs[{key_added!r}]")
    return table
