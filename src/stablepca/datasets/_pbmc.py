"""The real example that ships inside scanpy."""

from __future__ import annotations

import pandas as pd
from anndata import AnnData


def pbmc68k_channels() -> AnnData:
    """Load 700 blood cells from 8 channels of a 10x chip, without a download.

    These are the cells of :func:`scanpy.datasets.pbmc68k_reduced` (Zheng et al. 2017), without
    its scaling and its stored analysis. They are preprocessed already.

    Returns
    -------
    AnnData
        700 cells × 765 genes.

        ``X``
            Log-normalised expression, sparse.
        ``obs["batch"]``
            The channel, ``"1"`` to ``"8"``, from the barcode's suffix.
        ``obs["cell_type"]``
            The study's labels.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_channels()
    >>> adata.shape, adata.obs["batch"].nunique()
    ((700, 765), 8)
    """
    import scanpy as sc

    source = sc.datasets.pbmc68k_reduced()
    # Scanpy's 2.0 preset moves the log-normalised values from `.raw` to a layer.
    logged = source.layers["log_counts"] if source.raw is None else source.raw.X
    obs = pd.DataFrame(
        {
            "batch": pd.Categorical([name.rpartition("-")[2] for name in source.obs_names]),
            "cell_type": source.obs["bulk_labels"].array,
        },
        index=source.obs_names.rename(None),
    )
    return AnnData(logged, obs=obs, var=pd.DataFrame(index=source.var_names.rename(None)))
