"""`tl.batch_genes`."""

from __future__ import annotations

import pandas as pd
from anndata import AnnData

from .._anndata.batch_genes import damped_genes
from .._anndata.stored import read_fit


def batch_genes(adata: AnnData, *, key: str | None = None) -> pd.DataFrame:
    """List the genes that an integrated fit took for the batch effect.

    A gene is listed if the batch filter damps it, and its level in similar cells differs between
    the batches by more than chance. If these genes are the biology that you study, it coincides
    with the batches: name it in `condition_key`, and fit again.

    Parameters
    ----------
    adata
        An object fitted with `integrate=True`, or its :func:`reference`.
    key
        The `key_added` of the fit.

    Returns
    -------
    pandas.DataFrame
        One row per gene, the most damped first. `variance_removed` is the share of the gene's
        variance that the filter removes. The table is empty if no batch effect was found.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> genes = spc.tl.batch_genes(adata)
    >>> bool(genes["variance_removed"].between(0, 1).all()), 0 < len(genes) < adata.n_vars
    (True, True)
    """
    fit = read_fit(adata, key)
    positions, damping = damped_genes(fit)
    index = pd.Index(fit.genes[positions], dtype=object, name="gene")
    return pd.DataFrame({"variance_removed": damping}, index)
