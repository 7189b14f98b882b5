"""Finding the batch effect B among some cells. The manual's method page lists the steps.

The constants of the learning, here and beside it, were chosen on `benchmarks/designs.py`.
`benchmarks/gates.py` switches each safeguard off in turn, and the method page has its table.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._cells.columns import cross, have_in_common
from .._cells.design import Design, is_measurement, varies_within
from .._cells.neighbors import group_means, k_means, unit_length
from .._parallel import ordered_map
from .._types import Array
from .conditions import Conditions, populations_around
from .counterparts import N_CLUSTER_STEPS, Study, families_of, pools_of
from .regression import Regression, evidence

# In each round. Coarse clusters reach across a strong batch effect, and fine ones tell it from a
# difference in the batches' mix of cell types.
_N_CLUSTERS = (20, 40, 80, 120, 170)
# With fewer cells there are fewer clusters, or each would hold only one batch.
_FULL_CELLS = 1200
# A measurement needs as many cells as a column with so many groups beyond the first.
_MEASUREMENT_EFFECTS = 4
# See `_weights`: in the early rounds, and in the last.
_TOWARD_MIXED = (1.0, 0.3)
# Without an effect the evidence stays below 1.25, and with a weak one it is about 2.
LEAST_EVIDENCE = 1.4
# A cluster is mutually nearest in about half of the batches that have its cells, so a quarter of
# that is more than luck.
_COUNTERPART_TRUST = 0.125
# A covariate's group of fewer cells may fail to match by chance, so it is not asked to.
_FEWEST_TO_CHECK = 50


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


def find_batch_effect(points: Array, samples: Array, design: Design) -> BatchEffect:
    """Find clusters and B in turn: each B lets the next clusters hold more batches.

    The batches here are pools of `samples`. They are chosen to differ, so the tests use `samples`.
    """
    pools = pools_of(points, samples, design.conditions)
    batches = pools[samples]
    others = {
        name: each if is_measurement(each) else pd.factorize(each)[0]
        for name, each in {**design.batch_columns, **design.covariates}.items()
    }
    inner = {name: each for name, each in others.items() if varies_within(each, samples)}
    apart = dict.fromkeys(others, 0 * batches)
    apart |= {name: _families(points, batches, each, design.guides) for name, each in inner.items()}
    families, rough = cross(0 * batches, *apart.values()), np.zeros((1, points.shape[1]), "f4")
    if inner:  # such columns hide the batches' populations, so they are taken out roughly first
        rough = Regression.within(families, points, [*inner.values(), batches]).of(len(inner))
    study = Study(points - rough, batches, design.guides)
    families = cross(families, families_of(study.compared)[batches])

    def cluster(view: Array, n_clusters: int, seed: int) -> Array:
        found = k_means(unit_length(points @ view), n_clusters, seed, N_CLUSTER_STEPS)
        return cross(study.guide.split(found), families)

    def scatter(clusters: Array, trust: Array, columns: list[Array], toward_mixed: float) -> Array:
        if inner:  # a cell without a counterpart still shows their effect within its own batch
            is_alone = trust < _COUNTERPART_TRUST
            clusters, trust = cross(clusters, np.where(is_alone, batches, -1)), trust + is_alone
        weights = _weights(batches, clusters, trust, toward_mixed)
        return Regression.within(clusters, points, columns, weights).scatter

    # Their effects need cells of their own in every cluster, or they would be noise.
    n_effects = sum(_MEASUREMENT_EFFECTS if is_measurement(x) else x.max() for x in inner.values())
    fewer = (min(len(points) / _FULL_CELLS, 1) / (1 + n_effects)) ** 0.5
    *rounds, n_fine = (math.ceil(n * fewer) for n in _N_CLUSTERS)
    columns = [batches, *others.values()]
    view = study.view(study.first_effect + rough.T @ rough / len(points))
    for step, n_clusters in enumerate(rounds):
        if step % 2 == 0:  # trust changes slowly
            trust = study.trust(view)
        clusters = cluster(view, n_clusters, step)
        view = study.view(scatter(clusters, trust, columns, _TOWARD_MIXED[0]))
    last = [(math.isqrt(len(points)), 0), (n_fine, 1)]
    trust, (broad, fine) = study.trust(view), ordered_map(lambda each: cluster(view, *each), last)

    # So far conditions were mixed like batches, which is what lets us compare them.
    conditions, kept = None, np.zeros_like(batches)
    if design.conditions is not None and design.condition_names is not None:
        # Forty populations of 2.5% cover the cells. With fewer, a small type may be in none.
        seen, groups = unit_length(points @ view), cluster(view, rounds[1], 0)
        centers = unit_length(group_means(seen, groups, groups.max() + 1))
        conditions = Conditions.tested(
            populations_around(centers, seen, points - rough, samples),
            samples,
            broad,
            design.conditions,
            len(design.condition_names),
            {name: each for name, each in others.items() if name not in inner},
        )
        kept = conditions.groups[design.conditions]
    may_meet = have_in_common(batches, kept)
    # With many batches, a batch's few partners may all be in other conditions than its own.
    related = np.equal.outer(*[families_of(study.compared)] * 2) if kept.any() else study.compared
    compared = related & may_meet & ~np.eye(len(may_meet), dtype=bool)
    broad, trust = cross(broad, kept), trust * compared.any(axis=1)[batches]

    tested, total = [samples, *columns[1:]], 0 * study.within
    found = [evidence(points, each, broad) for each in tested]
    if real := [i for i, its in enumerate(found) if its >= LEAST_EVIDENCE]:
        total = scatter(cross(fine, kept), trust, [columns[i] for i in real], _TOWARD_MIXED[1])
    return BatchEffect(
        scatter=total,
        evidence=max(found[: 1 + len(design.batch_columns)]),
        compared=(compared | np.eye(len(compared), dtype=bool))[np.ix_(pools, pools)],
        circles=families_of(may_meet)[pools],
        has_counterpart=trust >= _COUNTERPART_TRUST,
        clusters=broad,
        conditions=conditions,
        columns=[tested[i] for i in real],
        column_evidence=dict(zip(others, found[1:], strict=True)),
        column_families=apart,
    )


def _families(points: Array, batches: Array, column: Array, guides: Array | None) -> Array:
    """Match a column's groups as if they were batches, and give each cell its group's family.

    The largest family has the number 0, and takes the groups that are too small to tell.
    """
    families = np.zeros(len(column), int)
    if is_measurement(column):
        return families
    if (cells := np.bincount(column)[column] >= _FEWEST_TO_CHECK).any():
        # The batches would pass for a pattern that all groups share.
        points = points - Regression.within(families, points, [batches, column]).of(1)
        groups = pd.factorize(column[cells])[0]
        study = Study(points[cells], groups, None if guides is None else guides[cells])
        found = families_of(study.compared)[groups]
        families[cells] = np.where(found == np.bincount(found).argmax(), 0, found + 1)
    return families


def _weights(batches: Array, clusters: Array, trust: Array, toward_mixed: float) -> Array:
    """Weigh each cell by its trust, and more if its batch is rare in its cluster.

    A cluster that one batch dominates is where the work remains. So a batch's weight in a cluster
    is moved, geometrically by `toward_mixed`, toward what it would be if the cluster were mixed.
    """
    in_cluster, in_batch, in_both = (
        np.bincount(each, trust / (trust.mean() or 1))[each]
        for each in (clusters, batches, cross(clusters, batches))
    )
    return trust * ((in_cluster * in_batch / len(batches) + 2) / (in_both + 2)) ** toward_mixed
