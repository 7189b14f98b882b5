"""From a sample of cells to the batch filter, and to the record of what it rests on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..core.spectrum import eigenpairs
from ..moments.batch_filter import BatchFilter
from ..moments.sample import Sample
from ..moments.statistics import Standardization
from .batch_effect import families_of, find_batch_effect, genes_beyond_chance
from .conditions import Conditions
from .constants import EFFECT_WEIGHT, FEWEST_CELLS, LARGEST_FACTOR, LEAST_UNEXPLAINED
from .options import Design
from .rough_pca import RoughPCA, rough_pca


@dataclass(frozen=True)
class Integration:
    """A batch filter, and what is known of how far to trust it. See the stored format's page."""

    filter: BatchFilter
    took_part: Array
    """For each batch, whether it had enough cells to learn from."""
    compared: Array
    circle: Array
    """A number for each batch, which it shares with those that the conditions allow it to meet."""
    counterpart_share: Array
    gene_damping: Array
    gene_beyond_chance: Array
    design: Design
    """That of the sample."""
    evidence: float = 0.0
    conditions: Conditions | None = None

    @property
    def family(self) -> Array:
        """A number for each batch, which it shares with those that it was compared with."""
        return families_of(self.compared)

    def to_uns(self) -> dict[str, Any]:
        """Return the entries that a stored fit has for this."""
        entries = {
            "directions": self.filter.directions,
            "factors": self.filter.factors,
            "evidence": self.evidence,
            "compared": self.compared,
            "family": self.family,
            "counterpart_share": self.counterpart_share,
            "gene_damping": self.gene_damping,
            "gene_beyond_chance": self.gene_beyond_chance,
        }
        if self.conditions is not None:
            entries["conditions"] = self.design.condition_names
            entries["condition_groups"] = self.conditions.groups
            entries["conditions_kept"] = bool(self.conditions.groups.any())
        return entries


def learn(
    sample: Sample, standardization: Standardization, strength: float, design: Design
) -> Integration:
    """Find the directions in which similar cells differ between batches, and damp them."""
    n_batches, n_genes = standardization.centers.shape
    sizes = np.bincount(sample.batches, minlength=n_batches)
    took_part = (sizes >= FEWEST_CELLS) & standardization.batch_varies
    chosen = took_part[sample.batches]
    sample, design = sample.subset(chosen), design[chosen]
    compared, shares = np.zeros((n_batches, n_batches), bool), np.zeros(n_batches)
    circle = np.zeros(n_batches, int)
    nothing = Integration(
        BatchFilter.identity(n_genes),
        took_part,
        compared,
        circle,
        shares,
        np.zeros(n_genes),
        np.zeros(n_genes, bool),
        design,
    )
    if took_part.sum() < 2 or not len((pca := rough_pca(sample, standardization)).variances):
        return nothing
    # The sample's order follows from its values, so these numbers do not depend on the names.
    batches, present = pd.factorize(sample.batches)
    effect = find_batch_effect(pca.points, batches, design)
    compared[np.ix_(present, present)] = effect.compared
    circle[present] = families_of(effect.may_meet)
    shares[present] = np.bincount(batches, effect.has_counterpart) / sizes[present]
    found = replace(nothing, evidence=effect.evidence, conditions=effect.conditions)
    if not effect.scatter.any():
        return found
    vectors, factors = wiener_filter(effect.scatter, pca.variances, strength)
    return replace(
        found,
        filter=BatchFilter(pca.basis @ vectors, factors),
        gene_damping=_gene_damping(pca, vectors, factors),
        gene_beyond_chance=genes_beyond_chance(sample.cells, batches, effect.clusters),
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
    odds = np.maximum(shares, 0) / np.maximum(1 - shares, LEAST_UNEXPLAINED)
    kept = 1 / (1 + EFFECT_WEIGHT * strength * odds)
    # Chance alone puts some B in every direction, so only what exceeds the typical one is damped.
    kept = np.minimum(kept / np.median(kept), 1)
    estimator = spreads[:, None] * (axes * kept @ axes.T) / spreads
    _, factors, directions = np.linalg.svd(estimator)
    damped = np.flatnonzero(factors < LARGEST_FACTOR)[::-1]
    return directions[damped].T, factors[damped]
