"""Finding the batch effect B among some cells. The manual's method page lists the steps.

The constants of the learning, here and beside it, were chosen on `benchmarks/designs.py`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._cells.columns import cross, cross_table
from .._cells.neighbors import cluster_centers, group_means, group_sums, k_means, unit_length
from .._parallel import ordered_map
from .._types import Array
from ..core.spectrum import eigenpairs
from .conditions import Conditions
from .counterparts import (
    FEWEST_CELLS,
    N_CLUSTER_STEPS,
    SMALL_BATCH,
    BatchPairs,
    Guide,
    Matches,
    OwnClusters,
)
from .options import Design

# Each batch is cut in this many ways, which averages out the luck of one clustering.
_N_CUTS = 3
# Batches without a cell type in common reach a likeness of 0.67 about their own means.
_SAME_PATTERN = 0.75
# Sorted samples of unrelated types stay below 0.65. Close relatives can pass at any level.
_LEAST_KINSHIP = 0.8
# Cells are matched in this many directions of variation within batches.
_N_MATCH_DIMENSIONS = 30
# Clusters within this many variances of the centre of all cells are alike in any direction. That is
# about how far k-means pulls apart a single population.
_LIFT = 10.0
# Below this mean trust, the matches may all be luck, and the filter fades out.
_FULL_TRUST = 0.15
# In each round. Coarse clusters reach across a strong batch effect, and fine ones tell it from a
# difference in the batches' mix of cell types.
_N_CLUSTERS = (20, 40, 80, 120, 170)
# The last round clusters in this many ways, and B is their mean.
_N_AVERAGED = 2
# B's weight between rounds. It is low, since what a round merges by mistake stays merged.
_ROUND_WEIGHT = 2.5
# With fewer cells there are fewer clusters, or each would hold only one batch.
_FULL_CELLS = 1200
# See `shift_scatter`: in the early rounds, and in the last.
_TOWARD_MIXED = (1.0, 0.3)
# The means of a few cells differ by chance. Beyond this share of the variance within clusters, as
# with hundreds of batches, that noise is taken out of B.
_HARMLESS_NOISE = 0.5
# Clusters are not pure, so another mix of cell types leaves this share of a direction's variance
# between the batches. Among many cells, that would pass for evidence.
_LEAKAGE = 0.02
# Without a batch effect the evidence stays below 1.25, and with a weak one it is about 2.
LEAST_EVIDENCE = 1.4
# A cluster is mutually nearest in about half of the batches that have its cells, so a quarter of
# that is more than luck.
_COUNTERPART_TRUST = 0.125

_N_SHUFFLES, _CELLS_PER_COORDINATE = 3, 2


@dataclass(frozen=True)
class BatchEffect:
    """B, and what it rests on."""

    scatter: Array
    """B, which is zero without evidence."""
    evidence: float
    compared: Array
    """Batches × batches."""
    may_meet: Array
    """Batches × batches: whether they have a condition in common."""
    has_counterpart: Array
    clusters: Array
    """Groups of cells that were taken to be alike."""
    conditions: Conditions | None


def families_of(compared: Array) -> Array:
    """Give one number to the batches that were compared, directly or through others."""
    return connected_components(compared)[1]


def _n_meetings(batches: Array, groups: Array, weights: Array | None = None) -> Array:
    """Count, batches × batches, the pairs of cells that are in one group."""
    table = cross_table(batches, groups, weights).astype(np.float32)
    return table @ table.T


def _have_met(batches: Array, clusters: Array, is_trusted: Array) -> Array:
    """Tell, batches × batches, which have more than stray trusted cells in the same clusters."""
    sizes = np.bincount(batches)
    if_mixed = np.outer(sizes, sizes) / (clusters.max() + 1)
    enough = np.minimum(FEWEST_CELLS, if_mixed / 4)
    return (_n_meetings(batches, clusters, is_trusted) >= enough) & ~np.eye(len(sizes), dtype=bool)


def find_batch_effect(points: Array, batches: Array, design: Design) -> BatchEffect:
    """Find clusters and B in turn: each B lets the next clusters hold more batches."""
    study = Study(points, batches, design.guides)
    families, fewer = families_of(study.compared)[batches], len(points) / _FULL_CELLS
    *rounds, n_fine = (math.ceil(n * min(fewer, 1) ** 0.5) for n in _N_CLUSTERS)

    view, scatters = study.first_view, []
    for step, n_clusters in enumerate(rounds):
        if step % 2 == 0:  # trust changes slowly
            trust = study.trust(view)
        clusters = cross(study.clusters(view, n_clusters, step), families)
        scatters.append(study.scatter(clusters, trust, _TOWARD_MIXED[0]))
        view = study.view(np.mean(scatters[-2:], axis=0))

    trust, counts = study.trust(view), [math.isqrt(len(points)), *[n_fine] * _N_AVERAGED]
    broad, *fine = ordered_map(
        lambda each: study.clusters(view, each[1], each[0]), enumerate(counts)
    )
    broad = cross(broad, families)
    # So far conditions were mixed like batches, which is what lets us compare them.
    conditions, kept = None, np.zeros_like(batches)
    if design.conditions is not None and design.condition_names is not None:
        n_conditions = len(design.condition_names)
        conditions = Conditions.tested(points, batches, broad, design.conditions, n_conditions)
        kept = conditions.groups[design.conditions]
    may_meet = _n_meetings(batches, kept) > 0
    # With many batches, a batch's few partners may all be in other conditions than its own.
    related = np.equal.outer(*[families_of(study.compared)] * 2) if kept.any() else study.compared
    compared = related & may_meet & _have_met(batches, broad, trust >= _COUNTERPART_TRUST)
    groups, is_compared = cross(families_of(compared)[batches], kept), compared.any(1)[batches]

    broad, scatter = cross(broad, groups), np.zeros_like(study.within)
    found = evidence(points, batches, broad)
    if found >= LEAST_EVIDENCE and is_compared.any():
        of_clusters = partial(study.scatter, trust=trust, toward_mixed=_TOWARD_MIXED[1])
        scatters = list(ordered_map(of_clusters, [cross(each, groups) for each in fine]))
        boldness = min(trust[is_compared].mean() / _FULL_TRUST, 1) ** 2
        scatter = boldness * np.mean(scatters, axis=0)
    has_counterpart = is_compared & (trust >= _COUNTERPART_TRUST)
    return BatchEffect(scatter, found, compared, may_meet, has_counterpart, broad, conditions)


class Study:
    """Cells, their batches' own clusters, and the pairs of batches that can be compared."""

    def __init__(self, points: Array, batches: Array, guides: Array | None) -> None:
        self.points, self.batches, sizes = points, batches, np.bincount(batches)
        seeds = range(_N_CUTS)
        self.cuts = list(ordered_map(partial(OwnClusters.find, points, batches), seeds))
        self.guide = Guide.checked(guides, self.cuts)
        means = group_means(points, batches, len(sizes))
        self.within = scatter_of(points - means[batches], np.full(len(points), 1 / len(points)))
        self.balance = np.maximum(sizes, SMALL_BATCH)[batches] ** -0.5

        self.pairs, plain = BatchPairs.among(means), self.view(0 * self.within)
        as_they_are = self.matches(plain)
        are_akin = np.median([m.kinship() for m in as_they_are], axis=0) >= _LEAST_KINSHIP
        are_shifted = self._are_shifted(means, plain, as_they_are)
        shifts = means[self.pairs.first[are_shifted]] - means[self.pairs.second[are_shifted]]
        known = scatter_of(shifts, np.full(len(shifts), 1 / len(are_shifted)))
        known += self.scatter(self.guide.labels, self.guide.labels >= 0, toward_mixed=0)
        self.first_view = self.view(known) if known.any() else plain

        is_open = np.bincount(batches, self.guide.is_open) >= FEWEST_CELLS
        needs_matching = is_open[self.pairs.first] | is_open[self.pairs.second]
        self.pairs = self.pairs.where((are_akin | are_shifted) & needs_matching)
        self.compared = self.guide.links(batches)
        self.compared[self.pairs] = self.compared[self.pairs[::-1]] = True
        np.fill_diagonal(self.compared, False)

    def _are_shifted(self, means: Array, view: Array, as_they_are: list[Matches]) -> Array:
        """Flag the pairs that show one pattern of cells, but only about their own means.

        They differ by a shift, however large, and it would be in the way of the first matching.
        """
        centred = [replace(cut, centers=cut.centers - means[:, None]) for cut in self.cuts]
        likeness = np.mean([Matches.find(cut, self.pairs, view).likeness for cut in centred], 0)
        unshifted = np.mean([each.likeness for each in as_they_are], axis=0)
        return likeness >= np.maximum(unshifted, _SAME_PATTERN)

    def view(self, effect: Array) -> Array:
        """Return the coordinates to match in: what varies most within batches, with B damped.

        Whatever varies within a batch is no batch effect. The directions between the batches'
        means may be one, but in sorted samples they are also those between the cell types.
        """
        within, size = self.within, len(self.within)
        ridge = 1e-6 * (np.trace(within) / size or 1) * np.eye(size)
        damping = np.linalg.solve(within + ridge + _ROUND_WEIGHT * effect, within)
        k = min(_N_MATCH_DIMENSIONS, max(3 * size // 4, 1))
        leading = eigenpairs(damping.T @ within @ damping).vectors[:, :k]
        return (damping @ leading).astype(np.float32)

    def matches(self, view: Array, lift: float = 0) -> list[Matches]:
        """Match the own clusters of each cut."""
        return [Matches.find(cut, self.pairs, view, lift) for cut in self.cuts]

    def trust(self, view: Array) -> Array:
        """Return how surely other batches have cells like each cell, from 0 to 1."""
        support = (self.guide.labels >= 0) * self.compared.any(axis=1)[self.batches] * 1.0
        if len(self.pairs.first):
            matched = np.mean([each.support() for each in self.matches(view, _LIFT)], axis=0)
            support[self.guide.is_open] = matched[self.guide.is_open]
        return support

    def clusters(self, view: Array, n_clusters: int, seed: int) -> Array:
        """Cluster all cells together, and split the clusters by the guide."""
        return self.guide.split(
            k_means(unit_length(self.points @ view), n_clusters, seed, N_CLUSTER_STEPS)
        )

    def scatter(self, clusters: Array, trust: Array, toward_mixed: float) -> Array:
        """Estimate B within some clusters."""
        return shift_scatter(
            self.points, self.batches, clusters, self.balance * trust, toward_mixed
        )


def shift_scatter(
    points: Array, batches: Array, clusters: Array, weights: Array, toward_mixed: float
) -> Array:
    """Average (m_cl − m_c)(m_cl − m_c)ᵀ, for batch l's mean m_cl in cluster c with mean m_c.

    A cluster that one batch dominates is where the work remains. So a batch's weight in a cluster
    is moved, geometrically by `toward_mixed`, toward what it would be if the cluster were mixed.
    """
    if not weights.any():
        return np.zeros((points.shape[1],) * 2)
    clusters = cross(clusters)
    n_batches, n_clusters = int(batches.max()) + 1, int(clusters.max()) + 1
    weights = weights / weights.mean()
    pairs, pair_of_cell = np.unique(clusters * n_batches + batches, return_inverse=True)
    cluster, batch = np.divmod(pairs, n_batches)
    means = group_means(points, pair_of_cell, len(pairs), weights)
    sizes = np.bincount(pair_of_cell, weights)
    if_mixed = np.bincount(cluster, sizes)[cluster] * np.bincount(batch, sizes)[batch] / len(points)
    shares = sizes * ((if_mixed + 2) / (sizes + 2)) ** toward_mixed
    shares /= shares.sum()
    scatter = scatter_of(means - group_means(means, cluster, n_clusters, shares)[cluster], shares)

    # Each mean carries 1 / n of the variance of its n cells, and the cluster's mean absorbs a part.
    one_over_n = np.bincount(pair_of_cell, weights**2) / np.maximum(sizes**2, 1e-300)
    absorbed = shares / np.maximum(np.bincount(cluster, shares)[cluster], 1e-300)
    if (excess := shares * (1 - absorbed) @ one_over_n - _HARMLESS_NOISE) > 0:
        residuals = points - group_means(points, clusters, n_clusters, weights)[clusters]
        scatter -= excess * scatter_of(residuals, weights / len(points))
    return scatter


def scatter_of(rows: Array, shares: Array) -> Array:
    """Add up each row's outer product, times its share."""
    weighted = rows * np.sqrt(shares).astype(rows.dtype)[:, None]
    return (weighted.T @ weighted).astype(float)


def _residuals(points: Array, clusters: Array) -> Array:
    """Return the cells less their cluster's mean, with unit variance in each leading coordinate.

    In as many coordinates as cells, all directions would look alike, that of a shift too.
    """
    points = points[:, : max(len(points) // _CELLS_PER_COORDINATE, 1)]
    residuals = points - cluster_centers(points, clusters)[clusters]
    spreads = np.sqrt(np.einsum("ij,ij->j", residuals, residuals) / len(points))
    return residuals / np.where(spreads > 0, spreads, 1)


def evidence(points: Array, batches: Array, clusters: Array) -> float:
    """Tell how far the batches differ within clusters, over what chance and leakage give.

    The measure is the variance of the batches' mean residuals along their strongest direction.
    So one odd batch among hundreds shows, and a different mix of cell types does not.
    """
    residuals, sizes = _residuals(points, clusters), np.bincount(batches)
    rng, by_cluster = np.random.default_rng(0), np.argsort(clusters, kind="stable")

    def strongest(labels: Array) -> float:
        means = group_sums(residuals, labels, len(sizes)) / np.sqrt(sizes)[:, None]
        return float(np.linalg.norm(means, 2) ** 2)

    def shuffled() -> Array:
        labels = np.empty_like(batches)
        labels[by_cluster] = batches[np.lexsort((rng.random(len(batches)), clusters))]
        return labels

    chance = np.mean([strongest(shuffled()) for _ in range(_N_SHUFFLES)])
    return strongest(batches) / float(chance + _LEAKAGE * len(points))
