"""Some groups of cells chosen for training, and the shrinkage that the others support."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from .._cells.design import Design
from .._messages import progress
from .._parallel import ordered_map
from .._store.formats import Integration, ShrinkageChoice
from .._types import Array
from ..core.settings import Settings
from ..core.workspace import Workspace
from ..integration.balance import Balance
from ..integration.filter import learn
from ..moments.batch_moments import BatchMoments
from ..moments.embedding import BatchFilter
from ..moments.statistics import Sample, Standardization, Statistics
from .options import FitOptions

# Descending, because each fit starts from the one before and the first is ordinary PCA.
GRID = np.array([1.0, 0.9, 0.75, 0.5, 0.25, 0.0])
# Near PCA the gains are small and differ little, so those fits must be the most exact.
_PATH_TOLS = 1e-3 + 5e-3 * (1 - GRID)


# With one of fewer held out, the rest have no worst case, so cells are held out instead.
_FEWEST_BATCHES = 3
# Each trial fit then keeps three quarters of the cells.
_N_CELL_FOLDS = 4
# Up to so many batches are held out one by one, which costs a run of fits for each.
_MOST_BATCHES_SINGLY = 8
# More batches are dealt into this many folds, so that the cost stops growing.
_N_BATCH_FOLDS = 5
# Standard errors taken off each gain. With none, chance gains often win, and lose to PCA.
_CAUTION = 0.5


class NoVarianceError(ValueError):
    """No batch has two cells that differ."""


@dataclass
class Training:
    """Reads only the `units` of its options, so objectives can share it."""

    statistics: Statistics
    groups: Array
    options: FitOptions
    prior: Array | None
    k: int
    integration: Integration | None = None
    balance: Balance | None = None
    scale: Array | None = None
    """What to divide the genes by, in place of what the options say."""
    baselines: Array | None = None
    """Batches × genes: what to take off each batch's cells before they are centred."""
    _posed: dict[bool, tuple[BatchMoments, Workspace]] = field(init=False, default_factory=dict)

    @cached_property
    def standardization(self) -> Standardization:
        """The centring and scaling."""
        found = Standardization.estimate(
            self.statistics, self.groups, self.options.center, self.options.scaling
        )
        if self.baselines is not None:
            mean = np.average(self.baselines, 0, self.statistics.batch_counts(self.groups))
            found = replace(found, centers=found.centers + self.baselines - mean)
        return found if self.scale is None else replace(found, scale=self.scale)

    def integrate(self, sample: Sample, design: Design) -> None:
        """Learn the batch filter from a sample of the training cells, before anything is solved."""
        own = design[sample.rows]
        strength = self.options.strength
        self.integration, self.balance = learn(sample, self.standardization, strength, own)

    def balanced(self) -> Training | None:
        """Return the same cells under an integrated fit's default weights, if it has any."""
        if self.balance is None:
            return None
        weights = self.balance.weights(self.statistics.batch_counts(self.groups), self.k)
        return replace(self, prior=weights)

    @property
    def batch_filter(self) -> BatchFilter:
        """The filter that follows the centring and scaling."""
        if self.integration is None:
            return BatchFilter.identity(len(self.standardization.scale))
        return self.integration.filter

    @cached_property
    def left_out(self) -> Array:
        """The training batches with one cell or no variance, which would be the worst for any P."""
        present = self.statistics.batch_counts(self.groups) > 0
        return np.flatnonzero(present & ~self.standardization.batch_varies)

    def moments_of(self, groups: Array, genes: Array | None = None) -> BatchMoments:
        """Return the second moments of any groups, in the training cells' units."""
        return BatchMoments(
            self.statistics,
            self.standardization,
            groups,
            np.arange(len(self.standardization.scale)) if genes is None else genes,
            normalize=self.options.normalize,
            batch_filter=self.batch_filter,
        )

    def workspace(self, objective: str | None) -> tuple[BatchMoments, Workspace]:
        """Pose the problem. Ordinary PCA has no worst case, so it leaves no batch out."""
        leaves_out = objective != "pooled" and len(self.left_out) > 0
        if leaves_out not in self._posed:
            groups = self.groups & ~(leaves_out & np.isin(self.statistics.batch, self.left_out))
            if not (groups.any() and self.standardization.is_informative.any()):
                raise NoVarianceError(
                    "No batch has any variance in the fitted genes: each has one cell, or "
                    "identical cells. Check the batch key, the layer and the gene mask."
                )
            # Constant genes get exactly zero loadings, unless k needs them as spare dimensions.
            constant = ~self.standardization.is_informative
            n_spare = self.k - self.standardization.is_informative.sum()
            moments = self.moments_of(
                groups, np.flatnonzero(~constant | (constant.cumsum() <= n_spare))
            )
            prior = moments.n_cells if self.prior is None else self.prior[moments.batches]
            prior = prior if prior.any() else moments.n_cells
            self._posed[leaves_out] = moments, Workspace(moments, prior / prior.sum(), self.k)
        return self._posed[leaves_out]


def n_cell_folds(options: FitOptions, n_batches: int) -> int:
    """Say into how many folds each batch's cells must be split before X is read."""
    holds_out_cells = options.chooses_shrinkage and n_batches < _FEWEST_BATCHES
    return _N_CELL_FOLDS if holds_out_cells else 1


def _folds(training: Training, batches: Array) -> tuple[Literal["batches", "cells"], list[Array]]:
    """Return masks of the groups to hold out in turn."""
    statistics = training.statistics
    usable = training.groups & np.isin(statistics.batch, batches)
    folds = np.unique(statistics.fold[usable])
    if len(batches) < _FEWEST_BATCHES and len(folds) > 1:
        return "cells", [usable & (statistics.fold == fold) for fold in folds]
    # Dealing by size gives each fold large and small batches, whatever their labels.
    by_size = batches[np.argsort(statistics.batch_counts(usable)[batches], kind="stable")]
    are_few = len(batches) <= _MOST_BATCHES_SINGLY
    n_folds = len(batches) if are_few else _N_BATCH_FOLDS
    return "batches", [
        usable & np.isin(statistics.batch, by_size[i::n_folds]) for i in range(n_folds)
    ]


def along_grid(training: Training, n_steps: int = len(GRID)) -> list[Array]:
    """Find rough components, over all genes, for the first values of the grid."""
    objective = training.options.objective
    moments, workspace = training.workspace(objective)
    steps = [
        Settings(objective=objective or "stable", shrinkage=shrinkage, tol=tol)
        for shrinkage, tol in zip(GRID[:n_steps], _PATH_TOLS, strict=False)
    ]
    return [moments.with_all_genes(each) for each in workspace.path(steps)]


def variance_of_others(rest: Training, path: list[Array], held_out: Array) -> Array:
    """Score each batch of some groups that `rest` left out: batches × steps."""
    variance = rest.moments_of(held_out).variance_along(np.hstack(path))
    return variance.reshape(len(variance), len(path), -1).sum(axis=2)


def held_out_variance(training: Training, options: FitOptions, held_out: Array) -> Array:
    """Fit along the grid without some groups, and score each of their batches: batches × grid."""
    rest = replace(training, groups=training.groups & ~held_out, options=options)
    try:
        return variance_of_others(rest, along_grid(rest), training.groups & held_out)
    except NoVarianceError:
        return np.empty((0, len(GRID)))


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
    return best_supported(tables, held_out)


def best_supported(tables: list[Array], held_out: Literal["batches", "cells"]) -> ShrinkageChoice:
    """Pick from the grid, given tables of held-out variance with a row for each batch."""
    variance = np.vstack(tables or [np.empty((0, len(GRID)))])
    grid = GRID[: variance.shape[1]]
    variance = variance[(variance > 0).all(axis=1)]
    if len(variance) < 2:
        variance = np.ones((2, len(grid)))  # nothing tells the values apart
    gains = np.log(variance / variance[:, :1])
    gain, error = gains.mean(axis=0), gains.std(axis=0, ddof=1) / np.sqrt(len(gains))
    # Gains that differ only by rounding error tie, and the one nearest to PCA wins.
    best = np.argmax((gain - _CAUTION * error).round(9))
    return ShrinkageChoice(
        chosen=float(grid[best]),
        held_out=held_out,
        grid=grid[::-1].copy(),
        gain=gain[::-1].copy(),
        standard_error=error[::-1].copy(),
    )
