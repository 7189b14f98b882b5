"""Tools: fit, evaluate, project and lay out."""

from ._clusters import describe_clusters, leiden
from ._compare_conditions import compare_conditions, differential_expression
from ._correct_expression import correct_expression
from ._evaluate import evaluate
from ._fitting import batch_genes, stable_pca, tsne, umap, use_as_pca
from ._gene_programs import gene_programs
from ._mapping import project, reference, transfer_labels
from ._scoring import audit, compare

__all__ = [
    "audit",
    "batch_genes",
    "compare",
    "compare_conditions",
    "correct_expression",
    "describe_clusters",
    "differential_expression",
    "evaluate",
    "gene_programs",
    "leiden",
    "project",
    "reference",
    "stable_pca",
    "transfer_labels",
    "tsne",
    "umap",
    "use_as_pca",
]
