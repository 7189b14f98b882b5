"""Plots. They never change the data."""

from ._audit import audit
from ._batch_effect import batch_effect
from ._compare import compare
from ._convergence import convergence
from ._explained_variance import explained_variance
from ._labels_by_cluster import labels_by_cluster
from ._layouts import embedding_grid, tsne, umap
from ._loadings import loadings
from ._report import report
from ._variance_ratio import variance_ratio
from ._weights import weights

__all__ = [
    "audit",
    "batch_effect",
    "compare",
    "convergence",
    "embedding_grid",
    "explained_variance",
    "labels_by_cluster",
    "loadings",
    "report",
    "tsne",
    "umap",
    "variance_ratio",
    "weights",
]
