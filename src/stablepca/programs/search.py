"""Gene programs: sparse components, the batches that have each, and how well each replicates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._cells.sampling import shuffled_ranks
from .._parallel import ordered_map
from .._store.formats import Programs
from .._types import Array
from ..core.sparse import explained, rotated, sparse_components
from ..core.spectrum import eigenpairs
from ..core.weight_sets import Simplex
from ..fitting.fit import Fit, fit_training
from ..fitting.options import FitOptions
from ..fitting.training import (
    GRID,
    NoVarianceError,
    Training,
    along_grid,
    best_supported,
    variance_of_others,
)
from ..integration.counterparts import FEWEST_CELLS
from ..moments.statistics import Statistics

# A gene is divided by the root of its variance plus this share of the median gene's, so that a
# rarely seen gene counts but does not rule.
_SCALE_FLOOR = 0.25
MOST_PROGRAMS = 40
# Below a shrinkage of a half, programs take up the noise of small batches, and agree less.
_N_STEPS = int((GRID >= 0.5).sum())
# From this cosine on, one version of a program explains half of the other.
REPLICATES = 0.7
# A batch has a program if it shows this share of what the batches with most of it show. One in
# which its cells are rare shows less, but its genes still go together nearly as closely.
_LEAST_ACTIVITY, _LEAST_COHERENCE = 0.2, 0.5


class Half(NamedTuple):
    """The principal components of one half of the batches."""

    components: Array
    variances: Array
    held_out: Array
    """The other half's variance under each shrinkage that was tried: batches × steps."""

    @classmethod
    def of(cls, training: Training, n_steps: int, groups: Array) -> Half | None:
        """Fit some groups about their own mean, which would otherwise mirror the others'."""
        half = replace(training, groups=groups, _workspaces={})
        if not groups.any():
            return None
        try:
            path = along_grid(half, n_steps)
        except NoVarianceError:
            return None
        moments = half.moments_of(groups)
        pooled = np.average(moments.restrict(path[0], half.k), axis=0, weights=moments.n_cells)
        values, turn = eigenpairs(pooled)
        others = variance_of_others(half, path, ~groups) if n_steps > 1 else np.empty((0, 1))
        return cls(path[0] @ turn, values, others)

    def programs(self, k: int) -> Array:
        """Return `k` programs, not cut: which of many like genes make the cut is chance."""
        return rotated(self.components[:, :k], self.variances[:k])


def _halves(training: Training, n_steps: int = 1) -> list[Half]:
    """Split the batches in two by size, or the cells if there is one batch."""
    statistics, sizes = training.statistics, training.statistics.batch_counts(training.groups)
    sides = np.argsort(np.argsort(-sizes, kind="stable")) % 2
    is_first = (sides[statistics.batch] if _splits_batches(statistics) else statistics.fold) == 0
    threads = None if statistics.allows_parallel_fits else 1
    halves = ordered_map(partial(Half.of, training, n_steps), [is_first, ~is_first], threads)
    return [each for each in halves if each is not None]


def cell_halves(batches: Array) -> Array:
    """Give each cell its fold: one of two if the batches cannot be split, and otherwise 0."""
    if (np.bincount(batches) > 1).sum() > 1:
        return np.zeros(len(batches), np.int8)
    return shuffled_ranks(batches, np.random.default_rng(0)) % 2


def _splits_batches(statistics: Statistics) -> bool:
    return not statistics.fold.any()


def _paired(first: Array, second: Array) -> Array:
    """Put the columns of `second` in the order of those in `first` that they resemble most."""
    return second[:, linear_sum_assignment(-np.abs(first.T @ second))[1]]


def _likeness(first: Array, second: Array) -> Array:
    return np.abs((first * second).sum(axis=0)).clip(0, 1)


def _best_number(halves: list[Half]) -> int:
    """Count each program for as much as its two versions are more alike than not."""
    merits = []
    for k in range(1, len(halves[0].variances) + 1):
        first, second = (each.programs(k) for each in halves)
        merits.append((_likeness(first, _paired(first, second)) - 0.5).sum())
    return int(np.argmax(merits)) + 1


def _replication(programs: Array, halves: list[Half]) -> Array:
    """Return the least cosine among a program and its two counterparts in the halves."""
    if len(halves) < 2:
        return np.full(programs.shape[1], np.nan)
    first, second = (_paired(programs, each.programs(programs.shape[1])) for each in halves)
    pairs = (first, second), (first, programs), (second, programs)
    return np.min([_likeness(*each) for each in pairs], axis=0).round(2)


def _presence(training: Training, loadings: Array, squares: Array) -> tuple[Array, Array, Array]:
    """Return the batches' mean scores, whether they have each program, and which can be told.

    A batch shows a program if its genes vary together there, or are all raised.
    """
    statistics, groups, units = training.statistics, training.groups, training.standardization
    sizes, means = statistics.batch_counts(groups), statistics.batch_means(groups, statistics.means)
    offsets = statistics.means - means[statistics.batch]
    weights = loadings / units.scale[:, None]
    if_apart = statistics.batch_means(groups, statistics.variances + offsets**2) @ weights**2
    scores = (means - units.mean) @ weights
    within, is_judged = np.maximum(squares - scores**2, 0), sizes >= FEWEST_CELLS
    lowest = scores[is_judged].min(axis=0) if is_judged.any() else 0
    # Each less two standard errors.
    together = within - if_apart * (1 + 2 * np.sqrt(2 / sizes))[:, None]
    raised = scores - lowest - 2 * np.sqrt(within / sizes[:, None])
    together, raised = (each.clip(0) * is_judged[:, None] for each in (together, raised))
    activity, coherence = together + raised**2, together / if_apart.clip(1e-300)
    leaders = activity / activity.sum(axis=0).clip(1e-300)
    is_active = activity > _LEAST_ACTIVITY * (leaders * activity).sum(axis=0)
    is_coherent = coherence > (_LEAST_COHERENCE * (leaders * coherence).sum(axis=0)).clip(1)
    return scores, is_active | is_coherent, is_judged


def _ranks(training: Training, fit: Fit, start: Array, loadings: Array) -> Array:
    """Order each program's genes by their rotated loading times their correlation with it.

    The sparse weights are no guide: they favour genes that add what the others lack.
    """
    covariances = fit.components * fit.result.variance @ (fit.components.T @ start)
    spreads = np.sqrt(training.moments_of(training.groups).typical_variances).clip(1e-300)
    merits = np.abs(start * covariances) / spreads[:, None]
    order = np.argsort(np.where(loadings == 0, 1, -merits), axis=0, kind="stable")
    return order[: np.count_nonzero(loadings, axis=0).max()].T


def fit_programs(
    statistics: Statistics, options: FitOptions, k: int | None, n_genes: int
) -> tuple[Fit, Programs]:
    """Find `k` programs, or as many as replicate. The fit keeps the dense solution's bound."""
    everything = np.ones(len(statistics.counts), bool)
    units = Training(statistics, everything, options, None, 1).standardization
    if not units.is_informative.any():
        raise NoVarianceError("No gene varies. Check the layer and the gene mask.")
    if (k or 1) > (n_varying := int(units.is_informative.sum())):
        raise ValueError(f"`n_programs` is {k}, but only {n_varying:,} genes vary. Ask for fewer.")
    variances = units.scale**2 * units.is_informative
    scale = np.sqrt(variances + _SCALE_FLOOR * np.median(variances[units.is_informative]))
    most = k or max(min(MOST_PROGRAMS, n_varying // 2, statistics.counts.sum() // 4), 1)
    training = Training(statistics, everything, options, None, most, scale=scale)
    if k is None:
        if len(halves := _halves(training)) < 2:
            raise ValueError("Too few cells differ to choose how many programs. Pass `n_programs`.")
        training = replace(training, k=_best_number(halves), _workspaces={})
    # The halves also test the shrinkage on each other, for a quarter of what more folds would cost.
    chooses = options.chooses_shrinkage and _splits_batches(statistics)
    halves = _halves(training, _N_STEPS if chooses else 1)
    choice = best_supported([each.held_out for each in halves], "batches") if chooses else None
    if options.chooses_shrinkage:
        options = replace(options, shrinkage=1.0 if choice is None else choice.chosen)

    fit = replace(fit_training(training, options, show=True), choice=choice)
    (moments, workspace), dense = training.workspace(options.objective), fit.result
    mixtures, start = (
        Simplex(workspace.prior, fit.shrinkage),
        rotated(dense.components, dense.variance),
    )
    loadings = sparse_components(moments, mixtures, dense.weights, start, n_genes)
    start, loadings = moments.with_all_genes(start), moments.with_all_genes(loadings)
    restricted = training.moments_of(everything).restrict(loadings, training.k)
    order = np.argsort(-fit.n_cells @ restricted.diagonal(0, 1, 2), kind="stable")
    scores = explained(loadings, restricted)[moments.batches]
    start, loadings, squares = start[:, order], loadings[:, order], restricted[:, order, order]

    means, is_present, is_judged = _presence(training, loadings, squares)
    programs = Programs(
        n_genes=n_genes,
        was_chosen=k is None,
        ranked=_ranks(training, fit, start, loadings),
        replication=_replication(start, halves),
        halves="batches" if _splits_batches(statistics) else "cells",
        batch_means=means,
        is_present=is_present,
        is_judged=is_judged,
        worst_batch=float(scores.min()),
        dense_worst_batch=float(dense.batch_variance.sum(axis=1).min()),
    )
    value = float(mixtures.worst(scores) @ scores)
    upper_bound = max(dense.upper_bound, value)  # they can cross by rounding error
    gap = (upper_bound - value) / dense.variance.sum()
    variance = fit.weights @ squares
    result = replace(dense, value=value, upper_bound=upper_bound, gap=gap, variance=variance)
    sparse = replace(fit, components=loadings, loadings=loadings, batch_variance=squares)
    return replace(sparse, result=result), programs
