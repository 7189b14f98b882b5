"""`tl.leiden` and `tl.describe_clusters`."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from anndata import AnnData

from .._cells.columns import Batches, column, read_batches, read_clusters
from .._cells.layouts import leiden_clusters
from .._checks import check_number
from .._store.fits import checked_key, read_embedded
from .._store.ownership import CLUSTERED, check_vacant
from .._store.writing import check_can_store, check_has_cells, store
from ..scoring.clusters import Clusters, commonest_labels
from ..scoring.quality import cell_quality
from ..statistics.conditions import chosen_genes


def leiden(
    adata: AnnData, resolution: float = 1.0, *, key: str | None = None, key_added: str | None = None
) -> None:
    """Cluster the embedding with scanpy's Leiden, leaving your own graph as it is.

    Each cell is joined to its 15 nearest neighbours, as in :func:`scanpy.pp.neighbors`.

    Parameters
    ----------
    adata
        Cells embedded by :func:`stable_pca` or :func:`project`. X is not read.
    resolution
        A higher one gives more clusters.
    key
        The `key_added` of the fit.
    key_added
        The `obs` column to write. By default `"stablepca_leiden"`, or `f"{key}_leiden"`.

    Returns
    -------
    None
        Sets that column, with the clusters numbered from the largest, and `uns` of the same name.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> spc.tl.leiden(adata, key_added="cluster")
    >>> adata.obs["cluster"].value_counts().index[0]
    '0'
    """
    check_can_store(adata)
    check_number("resolution", resolution, 0)
    cells = read_embedded(adata, key)
    name = cells.keys.clusters if key_added is None else checked_key(key_added)
    check_vacant(adata, [("obs", name), ("uns", name)])
    record = {"params": {"resolution": float(resolution)}, CLUSTERED: cells.source}
    clusters = leiden_clusters(cells.points(), resolution)
    store(adata, {("obs", name): clusters, ("uns", name): record})


def describe_clusters(
    adata: AnnData,
    cluster_key: str,
    batch_key: str | Sequence[str],
    *,
    label_key: str | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """List each cluster's marker genes, and say which clusters may be no cell type.

    A marker is a gene that is detected in more of a cluster's cells than of the average other
    cluster's. There are no p-values, since the clusters were made from the same cells.

    Parameters
    ----------
    adata
        Counts or log-normalised values, in memory, on disk or in Dask. It is not changed.
    cluster_key
        The `obs` column of clusters or cell types.
    batch_key
        The `obs` column of samples, or several to cross.
    label_key
        An `obs` column of labels, such as transferred ones, to name the clusters by.
    layer
        Read this layer in place of X.

    Returns
    -------
    DataFrame
        A row for each cluster, as in :func:`stablepca.pl.report`.

        ``n_cells``, ``markers``
            Its size, and up to ten markers, the best first.
        ``nearest``, ``markers_vs_nearest``
            The cluster with the most similar markers, and the genes that tell it from that one.
        ``note``
            Whether it looks like damaged cells, or comes from one sample. See :doc:`/report`.
        ``label``, ``agreement``
            With `label_key`: its cells' commonest label, and the share of them that have it.

    Examples
    --------
    >>> import stablepca as spc
    >>> table = spc.tl.describe_clusters(spc.datasets.pbmc68k_channels(), "cell_type", "batch")
    >>> "CD79A" in table.loc["CD19+ B", "markers"]
    True
    """
    check_has_cells(adata)
    groups, samples = read_clusters(adata, cluster_key), read_batches(adata, batch_key)
    labels = None if label_key is None else column(adata.obs, label_key, "label key")
    table = Clusters.read(chosen_genes(adata, layer), groups).table(samples, cell_quality(adata))
    if labels is None:
        return table
    return table.join(commonest_labels(groups, Batches.crossing([labels])))
