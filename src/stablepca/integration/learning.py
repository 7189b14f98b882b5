"""Learning the batch filter from a sample of cells. The manual's method page lists the steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._parallel import ordered_map
from .._types import Array
from ..core.spectrum import eigenpairs
from ..moments.batch_filter import BatchFilter
from ..moments.sample import Sample
from ..moments.standardization import Standardization
from ..neighbors.clusters import group_means, k_means, unit_length
from .counterparts import N_PARTNERS, OwnClusters
from .rough_pca import RoughPCA, rough_pca
from .shifts import shift_scatter
from .wiener import wiener_filter

_N_LEADING = 50
# Coarse clusters reach across a strong batch effect. Fine ones tell it from a difference in the
# batches' mix of cell types.
_N_CLUSTERS = (15, 15, 15, 20, 20, 20, 30, 30, 50, 50, 100, 100, 100)
_N_AVERAGED = 3
# Between rounds, a shift keeps at most 1 / weight of the variance of noise. That is gentler than
# the result, since what the rounds merge by mistake stays merged.
_ROUND_WEIGHT = 3.0
# Fine clusters split along a batch effect, and hide some of it. The batches' means hide none, but
# also show their mix of cell types. So B gets only this share of their scatter, and only from cells
# with a counterpart.
_SHARE_OF_MEANS = 0.25
# Chance matches a population in a few batches, so a counterpart needs this share of them.
_LEAST_SUPPORT = 0.25


@dataclass(frozen=True)
class Integration:
    """A batch filter, and what is known of how far to trust it."""

    filter: BatchFilter
    counterpart_share: Array
    """For each batch, the share of its cells that have similar cells in other batches."""
    gene_damping: Array
    """For each gene, the share of its variance that the filter removes."""

    def to_uns(self) -> dict[str, Any]:
        """Return the entries that a stored fit has for this."""
        return {
            "directions": self.filter.directions,
            "factors": self.filter.factors,
            "counterpart_share": self.counterpart_share,
            "gene_damping": self.gene_damping,
        }


def learn(sample: Sample, standardization: Standardization, strength: float) -> Integration:
    """Find the directions in which similar cells differ between batches, and damp them."""
    n_batches, n_genes = standardization.centers.shape
    present, batches = np.unique(sample.batches, return_inverse=True)
    shares = np.zeros(n_batches)
    can_learn = len(present) > 1 and standardization.is_informative.any()
    if not can_learn or not len((pca := rough_pca(sample, standardization)).variances):
        return Integration(BatchFilter.identity(n_genes), shares, np.zeros(n_genes))
    shifts, shares[present] = _batch_effect(pca, batches)
    vectors, factors = wiener_filter(shifts, pca.variances, strength)
    batch_filter = BatchFilter(pca.basis @ vectors, factors)
    return Integration(batch_filter, shares, _gene_damping(pca, vectors, factors))


def _batch_effect(pca: RoughPCA, batches: Array) -> tuple[Array, Array]:
    """Return B, and each batch's share with a counterpart.

    Clusters and filter are found in turn: each filter lets the next clusters hold more batches.
    """
    points, total, sizes = pca.points, np.diag(pca.variances), np.bincount(batches)
    k = min(_N_LEADING, max(3 * len(total) // 4, 1))
    # Many partners average out the luck of one clustering, as many clusterings do.
    seeds = range(4 if len(sizes) <= N_PARTNERS else 2)
    cuts = list(ordered_map(partial(OwnClusters.find, points, batches, k), seeds))
    # A model's embedding has no floor of noise, so there a population's spread sets the scale.
    noise = max(pca.variances[k - 1], cuts[0].spread / 2)
    # A small batch counts for more than its share, or it would come back as the worst one.
    balance = (sizes / sizes.max())[batches] ** -0.5

    def of_batch_means(weights: Array) -> Array:
        return shift_scatter(points, batches, np.zeros_like(batches), weights)

    def without_batch_means(weights: Array) -> Array:
        return _leading(total - 2 * of_batch_means(weights), k)

    support = _support(cuts, without_batch_means(np.ones(len(points))))
    weights = balance * _trust(support, len(sizes))
    projection, scatters = without_batch_means(weights), []
    for step, n_clusters in enumerate(_N_CLUSTERS):
        if step % 2 == 0 and step <= len(_N_CLUSTERS) - _N_AVERAGED:
            support = _support(cuts, projection)
            weights = balance * _trust(support, len(sizes))
        clusters = k_means(unit_length(points @ projection), n_clusters, step)
        scatters.append(shift_scatter(points, batches, clusters, weights))
        if step < len(_N_CLUSTERS) - 1:
            values, vectors = eigenpairs(np.mean(scatters[-2:], axis=0) / noise)
            damping = vectors * (1 + _ROUND_WEIGHT * np.maximum(values, 0)) ** -0.5 @ vectors.T
            projection = damping.astype(np.float32) @ _leading(damping @ total @ damping, k)
    has_counterpart = (support[:, 1] >= _LEAST_SUPPORT).mean(axis=0)
    shares = group_means(has_counterpart[:, None], batches, len(sizes))[:, 0]
    within_clusters = np.mean(scatters[-_N_AVERAGED:], axis=0)
    return within_clusters + _SHARE_OF_MEANS * of_batch_means(has_counterpart), shares


def _support(cuts: list[OwnClusters], projection: Array) -> Array:
    return np.array(list(ordered_map(lambda cut: cut.support(projection), cuts)))


def _trust(support: Array, n_batches: int) -> Array:
    """Weigh each cell, from 0 to 1, by how surely other batches have cells of its kind.

    Whether its very cluster was matched is luck with one other batch, and evidence with many. It
    is what protects a private cell type that borders on a shared one.
    """
    of_cluster, of_population = support.mean(axis=0)
    return of_population**2 * of_cluster ** (2 * (n_batches - 2) / (n_batches - 1))


def _leading(matrix: Array, k: int) -> Array:
    return eigenpairs(matrix).vectors[:, :k].astype(np.float32)


def _gene_damping(pca: RoughPCA, vectors: Array, factors: Array) -> Array:
    """Return 1 − diag(W Σ W) / diag(Σ)."""
    change = pca.basis @ vectors * (1 - factors)
    within = vectors.T * pca.variances @ vectors
    removed = ((2 * pca.gene_covariances @ vectors - change @ within) * change).sum(axis=1)
    return np.clip(removed / np.where(pca.gene_variances > 0, pca.gene_variances, np.inf), 0, 1)
