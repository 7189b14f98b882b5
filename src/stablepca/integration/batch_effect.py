"""Finding the batch effect B among some cells. The manual's method page lists the steps.

The constants of the learning, here and beside it, were chosen on `benchmarks/designs.py`.
`benchmarks/gates.py` switches each safeguard off in turn, and `benchmarks/README.md` has its table.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._cells.columns import cross, have_in_common
from .._cells.design import Design
from .._cells.neighbors import k_means, unit_length
from .._parallel import ordered_map
from .._types import Array
from ..moments.blocks import Block
from .conditions import Conditions
from .counterparts import Study, families_of, pools_of
from .covariates import Covariates
from .matches import N_CLUSTER_STEPS
from .offsets import without_offsets
from .regression import Regression, evidence

# In each round, and at the end. Coarse clusters reach across a strong batch effect, and fine ones
# tell it from a difference in the batches' mix of cell types.
_N_CLUSTERS, _N_LAST_CLUSTERS = (20, 45, 100), 170
# With fewer cells there are fewer clusters, or each would hold only one batch.
_FULL_CELLS = 1200
# Without an effect the evidence stays below 1.25, and with a weak one it is about 2.
LEAST_EVIDENCE = 1.4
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
    circles: Array
    """Batches with one number have a condition in common, directly or through others."""
    has_counterpart: Array
    clusters: Array
    """Groups of cells that were taken to be alike."""
    conditions: Conditions | None
    columns: list[Array]
    """Those with evidence of an effect, among the batches and the further columns."""
    column_evidence: Mapping[str, float]
    column_families: Mapping[str, Array]
    """For each further column, each cell's family. All are 0 unless it follows the cell types."""


def find_batch_effect(cells: Block, points: Array, samples: Array, design: Design) -> BatchEffect:
    """Find which cells are alike by their `points`, and then how they differ between batches."""
    search = _Search(points, samples, design)
    search.match_batches()
    search.join_populations()
    search.cluster_for_good()
    search.keep_conditions(cells)
    search.weigh_evidence()
    return search.result()


class _Search:
    """The steps of `find_batch_effect`, each of which adds to what is known.

    Its `batches` are pools of the samples. They are chosen to differ, so the tests use `samples`.
    """

    def __init__(self, points: Array, samples: Array, design: Design) -> None:
        self.points, self.samples, self.design = points, samples, design
        self.pools = pools_of(points, samples, design.conditions)
        self.batches = self.pools[samples]
        self.covariates = Covariates.of(points, samples, self.batches, design)
        self.columns = [self.batches, *self.covariates.columns.values()]
        self.moved = points

    def match_batches(self) -> None:
        """Find the batches that can be compared, and a first view with their shifts damped."""
        rough = self.covariates.rough_effect
        self.study = Study(self.points - rough, self.batches, self.design.guides)
        self.families = cross(
            self.covariates.joint_families, families_of(self.study.compared)[self.batches]
        )
        effect = self.study.first_effect + rough.T @ rough / len(self.points)
        matches = self.study.matches(self.study.view(effect))
        self.trust = self.study.trust(matches)
        self.view = self.study.view(effect + self.study.matched_effect(matches))

    def join_populations(self) -> None:
        """Find clusters and B in turn: each B lets the next clusters hold more batches."""
        for step, n_clusters in enumerate(_N_CLUSTERS):
            self.moved = without_offsets(self.points, self._seen(), self.trust, self.study)
            clusters = self._clusters(self._seen(), self._fewer(n_clusters), step)
            self.view = self.study.view(self._scatter(clusters, self.columns))
            if step % 2 == 0:  # trust changes slowly
                self.trust = self.study.trust(self.study.matches(self.view))

    def cluster_for_good(self) -> None:
        """Find broad clusters to test in, and fine ones to measure B in."""
        sizes = math.isqrt(len(self.points)), self._fewer(_N_LAST_CLUSTERS)
        cluster = partial(self._clusters, self._seen())
        self.broad, self.fine = ordered_map(lambda each: cluster(sizes[each], each), range(2))

    def keep_conditions(self, cells: Block) -> None:
        """Set apart those that differ. So far they were mixed, which lets us compare them."""
        self.conditions, kept = None, np.zeros_like(self.batches)
        if self.design.conditions is not None:
            seen = self._seen()
            self.conditions = Conditions.tested(cells, self.points, seen, self.samples, self.design)
            kept = self.conditions.groups[self.design.conditions]
        self.may_meet, related = have_in_common(self.batches, kept), self.study.compared
        if kept.any():  # among many batches, a batch's few partners may all be in other conditions
            related = np.equal.outer(*[families_of(related)] * 2)
        self.compared = related & self.may_meet & ~np.eye(len(related), dtype=bool)
        self.broad, self.fine = cross(self.broad, kept), cross(self.fine, kept)
        self.trust = self.trust * self.compared.any(axis=1)[self.batches]

    def weigh_evidence(self) -> None:
        """Tell which columns explain more than chance does."""
        self.tested = [self.samples, *self.columns[1:]]
        self.evidence = [evidence(self.points, each, self.broad) for each in self.tested]

    def result(self) -> BatchEffect:
        """Measure the effect of the columns that have one."""
        real = [i for i, its in enumerate(self.evidence) if its >= LEAST_EVIDENCE]
        columns, pairs = [self.columns[i] for i in real], np.ix_(self.pools, self.pools)
        return BatchEffect(
            scatter=self._scatter(self.fine, columns) if real else 0 * self.study.within,
            evidence=max(self.evidence[: 1 + len(self.design.batch_columns)]),
            compared=(self.compared | np.eye(len(self.compared), dtype=bool))[pairs],
            circles=families_of(self.may_meet)[self.pools],
            has_counterpart=self.trust >= _COUNTERPART_TRUST,
            clusters=self.broad,
            conditions=self.conditions,
            columns=[self.tested[i] for i in real],
            column_evidence=dict(zip(self.covariates.columns, self.evidence[1:], strict=True)),
            column_families=self.covariates.families,
        )

    def _seen(self) -> Array:
        """Return the cells as they are clustered: without what is known of the batch effect."""
        return unit_length(self.moved @ self.view)

    def _fewer(self, n_clusters: int) -> int:
        """Allow for few cells, and for covariates, whose effects need cells in every cluster."""
        share = min(len(self.points) / _FULL_CELLS, 1) / (1 + self.covariates.n_effects)
        return math.ceil(n_clusters * share**0.5)

    def _clusters(self, seen: Array, n_clusters: int, seed: int) -> Array:
        found = k_means(seen, n_clusters, seed, N_CLUSTER_STEPS)
        return cross(self.study.guide.split(found), self.families)

    def _scatter(self, clusters: Array, columns: list[Array]) -> Array:
        trust = self.trust
        if self.covariates.inner:  # a cell without a counterpart still shows them within its batch
            is_alone = trust < _COUNTERPART_TRUST
            clusters = cross(clusters, np.where(is_alone, self.batches, -1))
            trust = trust + is_alone
        return Regression.within(clusters, self.points, columns, trust).scatter
