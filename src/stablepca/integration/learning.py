"""Learning the batch filter from a sample of cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..core.spectrum import eigenpairs, leading_eigenpairs
from ..moments import blocks
from ..moments.batch_filter import BatchFilter
from ..moments.standardization import Standardization
from .clusters import group_means, k_means, unit_length
from .sample import Sample


@dataclass(frozen=True)
class Integration:
    """A batch filter, and what is known of how far to trust it."""

    filter: BatchFilter
    counterpart_share: Array
    """For each batch, the share of its cells that have similar cells in other batches."""
    gene_damping: Array
    """For each gene, the share of its variance that the filter removes."""


def learn(sample: Sample, standardization: Standardization, strength: float) -> Integration:
    """Find the directions in which similar cells differ between batches, and damp them."""
    genes = standardization.is_informative
    cells = blocks.densified(sample.cells) - standardization.centers[sample.batches]
    cells = (cells / standardization.scale)[:, genes]
    variances, basis = leading_eigenpairs(cells.T @ cells / len(cells), 180)
    points, k = cells @ basis, min(50, max(len(variances) * 3 // 4, 1))
    n_batches, damping = len(standardization.centers), np.eye(len(variances))
    for step, n_clusters in enumerate([1, 15, 15, 15, 20, 20, 30, 30, 50]):
        leading = damping @ eigenpairs(damping * variances @ damping).vectors[:, :k]
        clusters = k_means(unit_length(points @ leading), n_clusters, step)
        pairs = clusters * n_batches + sample.batches
        shifts = group_means(points, pairs, pairs.max() + 1)[pairs]
        shifts -= group_means(points, clusters, n_clusters)[clusters]
        values, vectors = eigenpairs(shifts.T @ shifts / len(points))
        factors = (1 + 4 * strength * np.maximum(values, 0) / variances[k - 1]) ** -0.5
        damping = vectors * factors @ vectors.T
    directions = np.zeros((len(genes), len(factors)))
    directions[genes] = basis @ vectors
    batch_filter, removed = BatchFilter(directions, factors), np.zeros(len(genes))
    filtered = batch_filter.on_genes(genes).times(cells.T)
    removed[genes] = 1 - (filtered**2).sum(axis=1) / np.maximum((cells**2).sum(axis=0), 1e-300)
    shared = np.bincount(pairs)[pairs] < np.bincount(clusters)[clusters]
    share = group_means(shared[:, None] * 1.0, sample.batches, n_batches)[:, 0]
    return Integration(batch_filter, share, removed.clip(0, 1))
