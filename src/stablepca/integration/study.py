"""The steps that each round of the learning takes, and what it knows before the first."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._parallel import ordered_map
from .._types import Array
from ..core.spectrum import eigenpairs
from ..neighbors.clusters import group_means, k_means, unit_length
from .constants import CONSTANTS
from .counterparts import Matches, Pairs
from .guides import Guide
from .own_clusters import OwnClusters
from .shifts import scatter_of, shift_scatter


class Study:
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
        """Match the own clusters of each cut."""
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
        return self.guide.split(
            k_means(unit_length(self.points @ view), n_clusters, seed, CONSTANTS.n_cluster_steps)
        )

    def scatter(self, clusters: Array, trust: Array, toward_mixed: float) -> Array:
        """Estimate B within some clusters."""
        return shift_scatter(
            self.points, self.batches, clusters, self.balance * trust, toward_mixed
        )
