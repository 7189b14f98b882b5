"""Finding the batch effect B among some cells. The manual's method page lists the steps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._parallel import ordered_map
from .._types import Array
from .conditions import Conditions
from .constants import CONSTANTS
from .design import Design
from .evidence import evidence
from .study import Study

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


def families_of(compared: Array) -> Array:
    """Give one number to the batches that were compared, directly or through others."""
    return connected_components(compared)[1]


def _n_meetings(batches: Array, groups: Array, counts: Array | int) -> Array:
    """Count, batches × batches, the pairs of cells that are in one group."""
    table = np.zeros((batches.max() + 1, groups.max() + 1), np.float32)
    np.add.at(table, (batches, groups), counts)
    return table @ table.T


def _have_met(batches: Array, clusters: Array, is_trusted: Array) -> Array:
    """Tell, batches × batches, which have more than stray trusted cells in the same clusters."""
    sizes = np.bincount(batches)
    if_mixed = np.outer(sizes, sizes) / (clusters.max() + 1)
    enough = np.minimum(CONSTANTS.fewest_cells, if_mixed / 4)
    return (_n_meetings(batches, clusters, is_trusted) >= enough) & ~np.eye(len(sizes), dtype=bool)


def _crossed(first: Array, second: Array) -> Array:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def find_batch_effect(points: Array, batches: Array, design: Design) -> BatchEffect:
    """Find clusters and B in turn: each B lets the next clusters hold more batches."""
    study = Study(points, batches, design.guides)
    families, fewer = families_of(study.compared)[batches], len(points) / CONSTANTS.full_cells
    *rounds, n_fine = (math.ceil(n * min(fewer, 1) ** 0.5) for n in CONSTANTS.n_clusters)

    view, scatters = study.first_view, []
    for step, n_clusters in enumerate(rounds):
        if step % 2 == 0:  # trust changes slowly
            trust = study.trust(view)
        clusters = _crossed(study.clusters(view, n_clusters, step), families)
        scatters.append(study.scatter(clusters, trust, CONSTANTS.toward_mixed[0]))
        view = study.view(np.mean(scatters[-2:], axis=0))

    trust, counts = study.trust(view), [math.isqrt(len(points)), *[n_fine] * CONSTANTS.n_averaged]
    broad, *fine = ordered_map(
        lambda each: study.clusters(view, each[1], each[0]), enumerate(counts)
    )
    broad = _crossed(broad, families)
    # So far conditions were mixed like batches, which is what lets us compare them.
    conditions, kept = None, np.zeros_like(batches)
    if design.conditions is not None and design.condition_names is not None:
        n_conditions = len(design.condition_names)
        conditions = Conditions.tested(points, batches, broad, design.conditions, n_conditions)
        kept = conditions.groups[design.conditions]
    may_meet = _n_meetings(batches, kept, 1) > 0
    # With many batches, a batch's few partners may all be in other conditions than its own.
    related = np.equal.outer(*[families_of(study.compared)] * 2) if kept.any() else study.compared
    compared = related & may_meet & _have_met(batches, broad, trust >= _COUNTERPART_TRUST)
    groups, is_compared = _crossed(families_of(compared)[batches], kept), compared.any(1)[batches]

    broad, scatter = _crossed(broad, groups), np.zeros_like(study.within)
    found = evidence(points, batches, broad)
    if found >= CONSTANTS.least_evidence and is_compared.any():
        of_clusters = partial(study.scatter, trust=trust, toward_mixed=CONSTANTS.toward_mixed[1])
        scatters = list(ordered_map(of_clusters, [_crossed(each, groups) for each in fine]))
        boldness = min(trust[is_compared].mean() / CONSTANTS.full_trust, 1) ** 2
        scatter = boldness * np.mean(scatters, axis=0)
    has_counterpart = is_compared & (trust >= _COUNTERPART_TRUST)
    return BatchEffect(scatter, found, compared, may_meet, has_counterpart, broad, conditions)
