"""Finding the batch effect B among some cells. The manual's method page lists the steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._parallel import ordered_map
from .._types import Array
from ..core.spectrum import eigenpairs
from ..neighbors.clusters import group_means, k_means, unit_length
from .conditions import Conditions
from .constants import CONSTANTS
from .counterparts import Matches, Pairs
from .design import Design
from .evidence import evidence
from .guides import Guide
from .own_clusters import OwnClusters
from .shifts import scatter_of, shift_scatter

# A cluster is mutually nearest in about half of the batches that have its cells, so a quarter of
# that is more than luck.
_COUNTERPART_TRUST = 0.125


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


class _Study:
    """Cells, their batches' own clusters, and the pairs of batches that can be compared."""

    def __init__(self, points: Array, batches: Array, guides: Array | None) -> None:
        self.points, self.batches, sizes = points, batches, np.bincount(batches)
        seeds = range(CONSTANTS.n_cuts)
        self.cuts = list(ordered_map(partial(OwnClusters.find, points, batches), seeds))
        self.guide = Guide.checked(guides, self.cuts)
        means = group_means(points, batches, len(sizes))
        self.within = scatter_of(points - means[batches], np.full(len(points), 1 / len(points)))
        self.balance = np.maximum(sizes, CONSTANTS.small_batch)[batches] ** -0.5

        self.pairs, plain = Pairs.among(means), self.view(0 * self.within)
        as_they_are = self.matches(plain)
        are_akin = np.median([m.kinship() for m in as_they_are], axis=0) >= CONSTANTS.least_kinship
        are_shifted = self._are_shifted(means, plain, as_they_are)
        shifts = means[self.pairs.first[are_shifted]] - means[self.pairs.second[are_shifted]]
        known = scatter_of(shifts, np.full(len(shifts), 1 / len(are_shifted)))
        known += self.scatter(self.guide.labels, self.guide.labels >= 0, toward_mixed=0)
        self.first_view = self.view(known) if known.any() else plain

        is_open = np.bincount(batches, self.guide.is_open) >= CONSTANTS.fewest_cells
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
        return likeness >= np.maximum(unshifted, CONSTANTS.same_pattern)

    def view(self, effect: Array) -> Array:
        """Return the coordinates to match in: what varies most within batches, with B damped.

        Whatever varies within a batch is no batch effect. The directions between the batches'
        means may be one, but in sorted samples they are also those between the cell types.
        """
        within, size = self.within, len(self.within)
        ridge = 1e-6 * (np.trace(within) / size or 1) * np.eye(size)
        damping = np.linalg.solve(within + ridge + CONSTANTS.round_weight * effect, within)
        k = min(CONSTANTS.n_match_dimensions, max(3 * size // 4, 1))
        leading = eigenpairs(damping.T @ within @ damping).vectors[:, :k]
        return (damping @ leading).astype(np.float32)

    def matches(self, view: Array, lift: float = 0) -> list[Matches]:
        return [Matches.find(cut, self.pairs, view, lift) for cut in self.cuts]

    def trust(self, view: Array) -> Array:
        """Return how surely other batches have cells like each cell, from 0 to 1."""
        support = (self.guide.labels >= 0) * self.compared.any(axis=1)[self.batches] * 1.0
        if len(self.pairs.first):
            matched = np.mean(
                [each.support() for each in self.matches(view, CONSTANTS.lift)], axis=0
            )
            support[self.guide.is_open] = matched[self.guide.is_open]
        return support

    def clusters(self, view: Array, n_clusters: int, seed: int) -> Array:
        """Cluster all cells together, and split the clusters by the guide."""
        return self.guide.split(k_means(unit_length(self.points @ view), n_clusters, seed))

    def scatter(self, clusters: Array, trust: Array, toward_mixed: float) -> Array:
        return shift_scatter(
            self.points, self.batches, clusters, self.balance * trust, toward_mixed
        )


def families_of(compared: Array) -> Array:
    """Give one number to the batches that were compared, directly or through others."""
    return connected_components(compared)[1]


def _have_met(batches: Array, clusters: Array, trust: Array) -> Array:
    """Tell, batches × batches, which have trusted cells in the same clusters."""
    table = np.zeros((batches.max() + 1, clusters.max() + 1), np.float32)
    np.add.at(table, (batches, clusters), trust >= _COUNTERPART_TRUST)
    return table @ table.T >= CONSTANTS.fewest_cells


def _crossed(first: Array, second: Array) -> Array:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def find_batch_effect(points: Array, batches: Array, design: Design) -> BatchEffect:
    """Find clusters and B in turn: each B lets the next clusters hold more batches."""
    study = _Study(points, batches, design.guides)
    compared, view, n_rounds = study.compared, study.first_view, len(CONSTANTS.n_clusters)
    groups, rounds, scatters = families_of(compared)[batches], [], []
    fewer = min(len(points) / CONSTANTS.full_cells, 1) ** 0.5
    for step, n_clusters in enumerate(CONSTANTS.n_clusters):
        is_averaged = step >= n_rounds - CONSTANTS.n_averaged
        if step % 2 == 0:
            trust = study.trust(view)
        rounds.append(study.clusters(view, math.ceil(n_clusters * fewer), step))
        toward_mixed = CONSTANTS.toward_mixed[is_averaged]
        scatters.append(study.scatter(_crossed(rounds[-1], groups), trust, toward_mixed))
        if step < n_rounds - 1:
            view = study.view(np.mean(scatters[-2:], axis=0))

    # So far conditions were mixed like batches, which is what lets us compare them.
    clusters = _crossed(study.clusters(view, math.isqrt(len(points)), 0), groups)
    compared = compared & _have_met(batches, clusters, trust)
    scatters, conditions = scatters[-CONSTANTS.n_averaged :], None
    may_meet = np.ones_like(compared)
    if design.conditions is not None and design.condition_names is not None:
        n_conditions = len(design.condition_names)
        conditions = Conditions.tested(points, batches, clusters, design.conditions, n_conditions)
        kept = conditions.groups[design.conditions]
        has = np.zeros((len(compared), n_conditions), np.float32)
        has[batches, kept] = 1
        compared = compared & (may_meet := has @ has.T > 0)
        groups = _crossed(families_of(compared)[batches], kept)
        clusters = _crossed(clusters, groups)
        scatters = [
            study.scatter(_crossed(each, groups), trust, toward_mixed)
            for each in rounds[-CONSTANTS.n_averaged :]
        ]

    is_compared = compared.any(axis=1)[batches]
    found, boldness = evidence(points, batches, clusters), 0.0
    if found >= CONSTANTS.least_evidence and is_compared.any():
        boldness = min(trust[is_compared].mean() / CONSTANTS.full_trust, 1) ** 2
    has_counterpart = is_compared & (trust >= _COUNTERPART_TRUST)
    scatter = boldness * np.mean(scatters, axis=0)
    return BatchEffect(scatter, found, compared, may_meet, has_counterpart, clusters, conditions)
