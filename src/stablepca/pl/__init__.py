"""Plots. They never change the data."""

from ._conditions import conditions
from ._fit import batch_effect, convergence, loadings, variance_ratio, weights
from ._layouts import compare, embedding_grid, tsne, umap
from ._programs import programs
from ._report import report
from ._tables import audit, explained_variance, labels_by_cluster
from ._volcano import volcano

__all__ = [
    "audit",
    "batch_effect",
    "compare",
    "conditions",
    "convergence",
    "embedding_grid",
    "explained_variance",
    "labels_by_cluster",
    "loadings",
    "programs",
    "report",
    "tsne",
    "umap",
    "variance_ratio",
    "volcano",
    "weights",
]
