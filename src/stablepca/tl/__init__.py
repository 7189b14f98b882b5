"""Tools: fit, evaluate, project and lay out."""

from ._evaluate import evaluate
from ._layouts import tsne, umap
from ._project import project
from ._stable_pca import stable_pca

__all__ = ["evaluate", "project", "stable_pca", "tsne", "umap"]
