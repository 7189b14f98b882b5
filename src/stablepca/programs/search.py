"""Gene programs: sparse components within batches, their number, and how well each replicates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._cells.neighbors import members_of
from .._cells.sampling import ranks_within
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
from ..moments.embedding import embed
from ..moments.sources import Source
from ..moments.statistics import Statistics, cell_lots
from .baselines import find_baselines
from .depth import depth_slopes, with_controls
from .presence import presence, split_weights

# A gene is divided by the root of its variance plus this share of the median gene's, so that a
# rarely seen gene counts but does not rule.
_SCALE_FLOOR = 0.25
MOST_PROGRAMS = 40
# Below a shrinkage of a half, programs take up the noise of small batches, and agree less.
_N_STEPS = int((GRID >= 0.5).sum())
# From this cosine on, one version of a program explains half of the other.
REPLICATES = 0.7
# From this cosine on, a program is worth having. Half of the cells blur a weak one, and noise stays
# below it if there are so many genes for each program.
_WORTHWHILE, _GENES_PER_PROGRAM = 0.4, 4


class Half(NamedTuple):
    """The principal components of one half of the batches."""

    components: Array
    variances: Array
    held_out: Array
    """The other half's variance under each shrinkage that was tried: batches × steps."""

    @classmethod
    def of(cls, training: Training, n_steps: int, groups: Array) -> Half | None:
        """Fit some groups about their own mean, which would otherwise mirror the others'."""
        half = replace(training, groups=groups)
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


def cell_halves(source: Source, batches: Array) -> Array:
    """Give each cell its fold: 0, or by its values one of two if the batches cannot be split."""
    folds = np.zeros(len(batches), np.int8)
    if (np.bincount(batches) > 1).sum() < 2:
        lots = source.map(lambda block, _: cell_lots(block)[:, None], batches, 1, float)
        order = np.argsort(np.asarray(lots)[:, 0], kind="stable")
        folds[order] = ranks_within(batches[order]) % 2
    return folds


def _splits_batches(statistics: Statistics) -> bool:
    return not statistics.fold.any()


def _paired(first: Array, second: Array) -> Array:
    """Put the columns of `second` in the order of those in `first` that they resemble most."""
    return second[:, linear_sum_assignment(-np.abs(first.T @ second))[1]]


def _likeness(first: Array, second: Array) -> Array:
    return np.abs((first * second).sum(axis=0)).clip(0, 1)


def _best_number(halves: list[Half]) -> int:
    """Count each program for as much as its two versions are more alike than noise is."""
    merits = []
    for k in range(1, len(halves[0].variances) + 1):
        first, second = (each.programs(k) for each in halves)
        merits.append((_likeness(first, _paired(first, second)) - _WORTHWHILE).sum())
    return int(np.argmax(merits)) + 1


def _replication(programs: Array, halves: list[Half]) -> Array:
    """Return the least cosine among a program and its two counterparts in the halves."""
    if len(halves) < 2:
        return np.full(programs.shape[1], np.nan)
    first, second = (_paired(programs, each.programs(programs.shape[1])) for each in halves)
    pairs = (first, second), (first, programs), (second, programs)
    return np.min([_likeness(*each) for each in pairs], axis=0).round(2)


def _ranks(training: Training, fit: Fit, start: Array, loadings: Array) -> Array:
    """Order each program's genes by their rotated loading times their correlation with it.

    The sparse weights are no guide: they favour genes that add what the others lack.
    """
    covariances = fit.components * fit.result.variance @ (fit.components.T @ start)
    spreads = np.sqrt(training.moments_of(training.groups).typical_variances).clip(1e-300)
    merits = np.abs(start * covariances) / spreads[:, None]
    order = np.argsort(np.where(loadings == 0, 1, -merits), axis=0, kind="stable")
    return order[: np.count_nonzero(loadings, axis=0).max()].T


def _posed(statistics: Statistics, options: FitOptions, k: int | None) -> Training:
    """Scale the genes, and pose the problem for `k` programs, or as many as replicate."""
    everything = np.ones(len(statistics.counts), bool)
    units = Training(statistics, everything, options, None, 1).standardization
    if not units.is_informative.any():
        raise NoVarianceError("No gene varies. Check the layer and the gene mask.")
    if (k or 1) > (n_varying := int(units.is_informative.sum())):
        raise ValueError(f"`n_programs` is {k}, but only {n_varying:,} genes vary. Ask for fewer.")
    variances = units.scale**2 * units.is_informative
    scale = np.sqrt(variances + _SCALE_FLOOR * np.median(variances[units.is_informative]))
    room = min(n_varying // _GENES_PER_PROGRAM, statistics.counts.sum() // 4)
    most = k or max(min(MOST_PROGRAMS, room), 1)
    baselines = find_baselines(statistics, replace(units, scale=scale))
    training = Training(
        statistics, everything, options, None, most, scale=scale, baselines=baselines
    )
    if k is not None:
        return training
    if len(halves := _halves(training)) < 2:
        raise ValueError("Too few cells differ to choose how many programs. Pass `n_programs`.")
    return replace(training, k=_best_number(halves))


def fit_programs(
    source: Source,
    batches: Array,
    genes: Array,
    statistics: Statistics,
    options: FitOptions,
    *,
    k: int | None,
    n_genes: int,
) -> tuple[Fit, Programs, Array]:
    """Find programs, and score the cells. The fit keeps the dense solution's bound."""
    # 1. Solve the dense problem. The halves also test the shrinkage on each other, for a quarter of
    # what more folds would cost.
    training = _posed(statistics, options, k)
    chooses = options.chooses_shrinkage and _splits_batches(statistics)
    halves = _halves(training, _N_STEPS if chooses else 1)
    choice = best_supported([each.held_out for each in halves], "batches") if chooses else None
    if options.chooses_shrinkage:
        options = replace(options, shrinkage=1.0 if choice is None else choice.chosen)
    fit = fit_training(training, options, show=True)

    # 2. Rotate it, and cut it to few genes.
    (moments, workspace), dense = training.workspace(options.objective), fit.result
    mixtures = Simplex(workspace.prior, fit.shrinkage)
    start = rotated(dense.components, dense.variance)
    loadings = sparse_components(moments, mixtures, dense.weights, start, n_genes)
    by_batch = explained(loadings, moments.restrict(loadings, training.k))
    value = float(mixtures.worst(by_batch) @ by_batch)
    upper_bound = max(dense.upper_bound, value)  # they can cross by rounding error
    gap = (upper_bound - value) / dense.variance.sum()
    start, loadings = moments.with_all_genes(start), moments.with_all_genes(loadings)
    ranked = _ranks(training, fit, start, loadings)

    # 3. Score the cells about the mean of all, so that batches and conditions can be compared.
    pooled = replace(training, baselines=None)
    units = pooled.standardization
    slopes = depth_slopes(statistics) * units.is_informative / units.scale
    loadings, *split = (
        with_controls(each, ranked, slopes) for each in (loadings, *split_weights(loadings, ranked))
    )
    loadings /= np.linalg.norm(loadings, axis=0)
    projection = np.hstack([loadings, *split]) / units.scale[:, None]
    embedded = embed(source, batches, units.centers, projection, np.float32, genes)
    scores, first, second = np.hsplit(np.asarray(embedded), 3)

    # 4. Say which batches have each, and put the one with most variance first.
    is_judged, members = fit.n_cells >= FEWEST_CELLS, members_of(batches, len(fit.n_cells))
    squares = np.array([np.square(scores[rows], dtype=float).mean(axis=0) for rows in members])
    order = np.argsort(-fit.n_cells @ squares, kind="stable")
    programs = Programs(
        n_genes=n_genes,
        was_chosen=k is None,
        ranked=ranked[order],
        replication=_replication(start, halves)[order],
        halves="batches" if _splits_batches(statistics) else "cells",
        batch_means=np.array([scores[rows].mean(axis=0, dtype=float)[order] for rows in members]),
        is_present=np.column_stack([presence(first[:, j], second[:, j], members) for j in order]),
        is_judged=is_judged,
        worst_batch=float(by_batch.min()),
        dense_worst_batch=float(dense.batch_variance.sum(axis=1).min()),
    )
    loadings, squares = loadings[:, order], squares[:, order]
    variance = fit.weights @ squares
    fit = replace(
        fit,
        result=replace(dense, value=value, upper_bound=upper_bound, gap=gap, variance=variance),
        standardization=units,
        components=loadings,
        loadings=loadings,
        batch_variance=squares,
        batch_total_variance=pooled.moments_of(pooled.groups).traces,
        choice=choice,
    )
    return fit, programs, scores.take(order, axis=1)
