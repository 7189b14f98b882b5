"""`shrinkage="auto"`: trust the worst case only as far as held-out data do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._messages import progress
from .._parallel import ordered_map
from .._types import Array
from ..core.settings import Settings
from .options import FitOptions
from .training import NoVarianceError, Training

# Descending, because each fit starts from the one before and the first is ordinary PCA.
GRID = np.array([1.0, 0.9, 0.75, 0.5, 0.25, 0.0])
# Near PCA the gains are small and differ little, so those fits must be the most exact.
_PATH_TOLS = 1e-3 + 5e-3 * (1 - GRID)


@dataclass(frozen=True)
class _Settings:
    fewest_batches: int = 3
    """With one of fewer held out, the rest have no worst case, so cells are held out instead."""
    n_cell_folds: int = 4
    """Each trial fit then keeps three quarters of the cells."""
    most_batches_singly: int = 8
    """Up to so many batches are held out one by one, which costs a run of fits for each."""
    n_batch_folds: int = 5
    """More batches are dealt into this many folds, so that the cost stops growing."""
    caution: float = 0.5
    """Standard errors taken off each gain. With none, chance gains often win, and lose to PCA."""


_SETTINGS = _Settings()


@dataclass(frozen=True)
class ShrinkageChoice:
    """The chosen shrinkage, and the curve behind it."""

    shrinkage: float
    held_out: Literal["batches", "cells"]
    gain: Array
    """For each value of `GRID`, the mean log of held-out explained variance over PCA's."""
    standard_error: Array


def n_cell_folds(options: FitOptions, n_batches: int) -> int:
    """Say into how many folds each batch's cells must be split before X is read."""
    holds_out_cells = options.chooses_shrinkage and n_batches < _SETTINGS.fewest_batches
    return _SETTINGS.n_cell_folds if holds_out_cells else 1


def _folds(training: Training, batches: Array) -> tuple[Literal["batches", "cells"], list[Array]]:
    """Return masks of the groups to hold out in turn."""
    statistics = training.statistics
    usable = training.groups & np.isin(statistics.batch, batches)
    folds = np.unique(statistics.fold[usable])
    if len(batches) < _SETTINGS.fewest_batches and len(folds) > 1:
        return "cells", [usable & (statistics.fold == fold) for fold in folds]
    # Dealing by size gives each fold large and small batches, whatever their labels.
    by_size = batches[np.argsort(statistics.batch_counts(usable)[batches], kind="stable")]
    are_few = len(batches) <= _SETTINGS.most_batches_singly
    n_folds = len(batches) if are_few else _SETTINGS.n_batch_folds
    return "batches", [
        usable & np.isin(statistics.batch, by_size[i::n_folds]) for i in range(n_folds)
    ]


def held_out_variance(training: Training, options: FitOptions, held_out: Array) -> Array:
    """Fit along the grid without some groups, and score each of their batches: batches × grid."""
    groups = training.groups & ~held_out
    rest = Training(
        training.statistics, groups, options, training.prior, training.k, training.integration
    )
    try:
        moments, workspace = rest.workspace(options.objective)
    except NoVarianceError:
        return np.empty((0, len(GRID)))
    steps = [
        Settings(objective=options.objective, shrinkage=shrinkage, tol=tol)
        for shrinkage, tol in zip(GRID, _PATH_TOLS, strict=True)
    ]
    components = moments.with_all_genes(np.hstack(workspace.path(steps)))
    variance = rest.moments_of(training.groups & held_out).variance_along(components)
    return variance.reshape(len(variance), len(GRID), -1).sum(axis=2)


def choose_shrinkage(training: Training, options: FitOptions, *, show: bool) -> ShrinkageChoice:
    """Pick from the grid by explained variance on held-out batches, or cells."""
    moments, _ = training.workspace(options.objective)
    held_out, folds = _folds(training, moments.batches)
    threads = None if training.statistics.allows_parallel_fits else 1
    tables = []
    with progress("Choosing the shrinkage", len(folds), "folds", show=show) as bar:
        for table in ordered_map(
            lambda fold: held_out_variance(training, options, fold), folds, threads
        ):
            tables.append(table)
            bar.update()
    if held_out == "cells":
        # The next batch may resemble either one, so each counts once, as a held-out batch does.
        whole = [table for table in tables if len(table) == len(moments.batches)]
        tables = [np.mean(whole, axis=0)] if whole else []
    variance = np.vstack([np.empty((0, len(GRID))), *tables])
    variance = variance[(variance > 0).all(axis=1)]
    if len(variance) < 2:
        return ShrinkageChoice(1.0, held_out, np.zeros(len(GRID)), np.zeros(len(GRID)))
    gains = np.log(variance / variance[:, :1])
    gain, error = gains.mean(axis=0), gains.std(axis=0, ddof=1) / np.sqrt(len(gains))
    # Gains that differ only by rounding error tie, and the one nearest to PCA wins.
    best = np.argmax((gain - _SETTINGS.caution * error).round(9))
    return ShrinkageChoice(float(GRID[best]), held_out, gain, error)
