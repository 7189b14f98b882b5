"""From a sample of cells to the batch filter, and to the record of what it rests on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtri

from .._cells.clusters import cluster_centers, group_sums
from .._cells.columns import cross_table
from .._store.formats import Integration
from .._types import Array
from ..core.spectrum import eigenpairs
from ..moments.batch_filter import BatchFilter
from ..moments.blocks import Block
from ..moments.sample import Sample
from ..moments.statistics import Standardization
from .batch_effect import families_of, find_batch_effect
from .conditions import SIGNIFICANCE
from .counterparts import FEWEST_CELLS
from .options import Design
from .rough_pca import RoughPCA, rough_pca

# At strength 1, a unit of batch effect counts as much as this many units of anything else.
_EFFECT_WEIGHT = 25.0
# B is a weighted estimate, so it can seem to explain all of a direction's variance.
_LEAST_UNEXPLAINED = 0.05
# A direction that keeps more than this is not worth its cost in the fit.
_LARGEST_FACTOR = 0.99


def learn(
    sample: Sample, standardization: Standardization, strength: float, design: Design
) -> Integration:
    """Find the directions in which similar cells differ between batches, and damp them."""
    n_batches, n_genes = standardization.centers.shape
    sizes = np.bincount(sample.batches, minlength=n_batches)
    took_part = (sizes >= FEWEST_CELLS) & standardization.batch_varies
    chosen = took_part[sample.batches]
    sample, design = sample.subset(chosen), design[chosen]
    found = Integration(
        **vars(BatchFilter.identity(n_genes)),
        took_part=took_part,
        compared=np.zeros((n_batches, n_batches), bool),
        family=np.arange(n_batches),
        circle=np.zeros(n_batches, int),
        counterpart_share=np.zeros(n_batches),
        gene_damping=np.zeros(n_genes),
        gene_beyond_chance=np.zeros(n_genes, bool),
    )
    if took_part.sum() < 2 or not len((pca := rough_pca(sample, standardization)).variances):
        return found

    # The sample's order follows from its values, so these numbers do not depend on the names.
    batches, present = pd.factorize(sample.batches)
    effect = find_batch_effect(pca.points, batches, design)
    found.compared[np.ix_(present, present)] = effect.compared
    found.circle[present] = families_of(effect.may_meet)
    found.counterpart_share[present] = np.bincount(batches, effect.has_counterpart) / sizes[present]
    found = replace(found, evidence=effect.evidence, family=families_of(found.compared))
    if (conditions := effect.conditions) is not None:
        found = replace(
            found,
            conditions=design.condition_names,
            condition_groups=conditions.groups,
            conditions_kept=bool(conditions.groups.any()),
            has_one_sample=conditions.has_one_sample,
        )
    if not effect.scatter.any():
        return found
    vectors, factors = wiener_filter(effect.scatter, pca.variances, strength)
    return replace(
        found,
        directions=pca.basis @ vectors,
        factors=factors,
        gene_damping=_gene_damping(pca, vectors, factors),
        gene_beyond_chance=_genes_beyond_chance(sample.cells, batches, effect.clusters),
    )


def _gene_damping(pca: RoughPCA, vectors: Array, factors: Array) -> Array:
    """Return 1 − diag(W Σ W) / diag(Σ)."""
    change = pca.basis @ vectors * (1 - factors)
    within = vectors.T * pca.variances @ vectors
    removed = ((2 * pca.gene_covariances @ vectors - change @ within) * change).sum(axis=1)
    return np.clip(removed / np.where(pca.gene_variances > 0, pca.gene_variances, np.inf), 0, 1)


def wiener_filter(shifts: Array, variances: Array, strength: float) -> tuple[Array, Array]:
    """Return orthonormal directions and their factors, ascending, given B and a diagonal Σ.

    A = (Σ − B)(Σ − B + weight · B)⁻¹ estimates a cell without its batch effect, by least squares.
    Unlike a function of B alone, it spares a direction in which cells differ far more than batches
    do. Its singular vectors give a symmetric filter with the same distances between cells.
    """
    spreads = np.sqrt(variances)
    shares, axes = eigenpairs(shifts / np.outer(spreads, spreads))
    odds = np.maximum(shares, 0) / np.maximum(1 - shares, _LEAST_UNEXPLAINED)
    kept = 1 / (1 + _EFFECT_WEIGHT * strength * odds)
    # Chance alone puts some B in every direction, so only what exceeds the typical one is damped.
    kept = np.minimum(kept / np.median(kept), 1)
    estimator = spreads[:, None] * (axes * kept @ axes.T) / spreads
    _, factors, directions = np.linalg.svd(estimator)
    damped = np.flatnonzero(factors < _LARGEST_FACTOR)[::-1]
    return directions[damped].T, factors[damped]


def _genes_beyond_chance(cells: Block, batches: Array, clusters: Array) -> Array:
    """Flag the genes whose level differs between batches within clusters, by a χ² test.

    The threshold allows for the number of genes.
    """
    cells, table = cells.astype(float), cross_table(batches, clusters)
    means, sizes = cluster_centers(cells, clusters), table.sum(axis=0)
    variances = (cells * cells).sum(axis=0) - sizes @ means**2
    variances /= max(len(batches) - len(sizes), 1)
    shifts = group_sums(cells, batches, len(table)) - table @ means
    squares = (1 / table.sum(axis=1)) @ shifts**2
    limit = chdtri(batches.max(), SIGNIFICANCE / cells.shape[1])
    return (squares > limit * variances) & (variances > 0)
