"""Tools: fit, evaluate, project and lay out."""

from ._audit import audit
from ._batch_genes import batch_genes
from ._compare import compare
from ._correct_expression import correct_expression
from ._evaluate import evaluate
from ._layouts import tsne, umap
from ._project import project
from ._reference import reference
from ._stable_pca import stable_pca
from ._transfer_labels import transfer_labels
from ._use_as_pca import use_as_pca

__all__ = [
    "audit",
    "batch_genes",
    "compare",
    "correct_expression",
    "evaluate",
    "project",
    "reference",
    "stable_pca",
    "transfer_labels",
    "tsne",
    "umap",
    "use_as_pca",
]
