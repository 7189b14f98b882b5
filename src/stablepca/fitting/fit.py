"""The fitting path that `tl.stable_pca`, `tl.evaluate` and `StablePCA` share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _messages
from .._cells.columns import Batches
from .._cells.design import Design
from .._cells.sampling import shuffled_ranks
from .._parallel import return_freed_memory, single_threaded_blas
from .._store.formats import CERTIFICATE, FitRecord, History, Integration, ShrinkageChoice
from .._types import Array
from ..core.components import with_positive_peaks
from ..core.problem import ExplicitMoments
from ..core.result import Result, Round
from ..core.settings import Settings
from ..core.workspace import Workspace
from ..integration.alignment import with_landmarks
from ..integration.counterparts import FEWEST_CELLS
from ..integration.noise import component_weights
from ..moments.batch_moments import BatchMoments
from ..moments.sources import Source
from ..moments.statistics import Sample, Standardization
from .options import FitOptions
from .route import read_statistics
from .training import Training, choose_shrinkage, n_cell_folds

# The tolerance of each step. It decides only the order within the span, so it can be loose.
_STEP_TOL = 1e-3
# A batch of another tissue keeps 0.6 or less by both measures. No other tried is below 0.8 in both.
_NEGLECTED = 0.7


@dataclass(frozen=True)
class Fit:
    """A solver's result, spread over all batches and all fitted genes."""

    result: Result
    standardization: Standardization
    components: Array
    """Orthonormal, among the filtered cells."""
    loadings: Array
    """What the centred and scaled cells are multiplied by: the filter and weighed `components`."""
    n_cells: Array
    weights: Array
    batch_variance: Array
    batch_total_variance: Array
    left_out: Array
    shrinkage: float
    choice: ShrinkageChoice | None
    has_counts: bool
    integration: Integration | None
    balanced_prior: Array | None
    """The batch weights that an integrated fit chose, if it was left to."""
    neglected: Array
    sample: Sample | None = None
    """The cells that the batch filter was learnt from."""

    @property
    def projection(self) -> Array:
        """What the centred cells are multiplied by."""
        return self.loadings / self.standardization.scale[:, None]

    def with_landmarks(self, design: Design, *, align: bool) -> Integration | None:
        """Return `integration`, with what it takes to align new batches and, if asked, its own."""
        if self.integration is None or (sample := self.sample) is None:
            return None
        with single_threaded_blas():
            cells = sample.coordinates(self.standardization.centers, self.projection)
        conditions = design[sample.rows].conditions
        return with_landmarks(self.integration, cells, sample.batches, conditions, align=align)

    def record(self, labels: Array, genes: Array, options: FitOptions, **params: Any) -> FitRecord:
        """Lay the fit out as it is stored. `params` are those that `options` does not hold."""
        result, (n_genes, k) = self.result, self.loadings.shape
        used = options.as_params(labels, n_comps=k, shrinkage=self.shrinkage, **params)
        prior = self.balanced_prior
        if prior is not None and not np.allclose(prior, self.n_cells / self.n_cells.sum()):
            used = replace(used, prior=list(prior))
        return FitRecord(
            params=used,
            batches=labels,
            genes=genes,
            gene_positions=np.arange(n_genes),
            mean=self.standardization.mean,
            scale=self.standardization.scale,
            n_cells=self.n_cells,
            weights=self.weights,
            variance=result.variance.copy(),
            variance_ratio=result.variance / (self.weights @ self.batch_total_variance or 1.0),
            batch_variance=self.batch_variance,
            batch_total_variance=self.batch_total_variance,
            **{name: getattr(result, name) for name in CERTIFICATE},
            history=History(**{name: each.copy() for name, each in result.history.items()}),
            left_out=list(labels[self.left_out]) or None,
            neglected=list(labels[self.neglected]) or None,
            is_balanced=prior is not None or None,
            loadings=None if used.obsm is None else self.loadings,
            auto_shrinkage=self.choice,
            integration=self.integration,
        )


def fit_training(training: Training, options: FitOptions, *, show: bool) -> Fit:
    """Choose the weights or the shrinkage if asked to, and solve."""
    choice, shrinkage = None, 1.0 if options.shrinkage == "auto" else float(options.shrinkage or 0)
    if balanced := training.balanced() if options.leaves_the_objective else None:
        training, shrinkage = balanced, 1.0
    moments, workspace = training.workspace(options.objective)
    if options.chooses_shrinkage and len(moments.batches) > 1:
        choice = choose_shrinkage(training, options, show=show)
        shrinkage = choice.chosen

    with _messages.progress("Solving", None, "rounds", show=show) as bar:

        def on_round(row: Round) -> None:
            bar.set_postfix_str(f"gap {row.gap:.1e}", refresh=False)
            bar.update()
            if show:
                _messages.debug(f"gap {row.gap:.1e} in {row.dimension} dimensions")

        settings = options.settings(shrinkage)
        result = workspace.solve(replace(settings, wants_exact_pca=not balanced, on_round=on_round))
    by_variance = result
    if options.order == "worst_case":
        result = in_worst_case_order(
            result, workspace, options.settings(0 if balanced else shrinkage)
        )

    seeks_worst = options.objective in (None, "stable") and shrinkage < 1
    statistics, components = training.statistics, moments.with_all_genes(result.components)
    weighed, integration = _weighed(training, by_variance, workspace.prior, result.components)
    weights, totals = np.zeros((2, statistics.n_batches))
    variance = np.zeros((statistics.n_batches, training.k))
    weights[moments.batches], totals[moments.batches] = result.weights, moments.traces
    variance[moments.batches] = result.batch_variance
    left_out = np.setdiff1d(training.left_out, moments.batches)
    if len(left_out):
        rest = training.moments_of(training.groups & np.isin(statistics.batch, left_out))
        variance[left_out], totals[left_out] = rest.variance_along(components), rest.traces
    return Fit(
        result=result,
        standardization=training.standardization,
        components=components,
        loadings=training.batch_filter.times(moments.with_all_genes(weighed)),
        n_cells=statistics.batch_counts(training.groups),
        weights=weights,
        batch_variance=variance,
        batch_total_variance=totals,
        left_out=left_out,
        shrinkage=shrinkage,
        choice=choice,
        has_counts=statistics.has_counts,
        integration=integration,
        balanced_prior=training.prior if balanced else None,
        neglected=_neglected(moments, workspace, result) if seeks_worst else np.zeros(0, int),
    )


def _weighed(
    training: Training, by_variance: Result, prior: Array, components: Array
) -> tuple[Array, Integration | None]:
    """Weigh an integrated fit's components by their noise, and record the lengths that they get.

    The weights are those of the principal axes, so the order of `components` changes no distance.
    """
    found, balance, axes = training.integration, training.balance, by_variance.components
    variances = prior @ by_variance.batch_variance  # the worst batches alone may be a few cells
    weights = None if balance is None else component_weights(variances, balance.points)
    if found is None or weights is None:
        return components, found
    weighed = axes * weights @ (axes.T @ components)
    return weighed, replace(found, component_weights=np.linalg.norm(weighed, axis=0))


def _neglected(moments: BatchMoments, workspace: Workspace, result: Result) -> Array:
    """List the batches that look well served only because they lie far from the centre.

    Without that offset, they have far less than the worst batches, and than PCA gives them.
    """
    own = result.batch_variance.sum(axis=1) - moments.offset_variance_in(result.components)
    if (is_low := own < _NEGLECTED * (result.weights @ own)).any():
        pca, k = workspace.rough_pca(), workspace.k
        under_pca = pca.matrices[:, :k, :k].trace(0, 1, 2)
        is_low &= own < _NEGLECTED * (under_pca - moments.offset_variance_in(pca.basis[:, :k]))
    return moments.batches[is_low & (moments.n_cells >= FEWEST_CELLS)]


def fit_all_cells(
    source: Source, batches: Batches, genes: Array, k: int, options: FitOptions, design: Design
) -> Fit:
    """Read X and fit every cell."""
    prior = options.prior_weights(batches.labels)
    folds = np.zeros(source.shape[0], np.int8)
    if (n_folds := n_cell_folds(options, int((np.bincount(batches.codes) > 1).sum()))) > 1:
        folds = shuffled_ranks(batches.codes, np.random.default_rng(0)) % n_folds
    with single_threaded_blas():
        statistics = read_statistics(
            source, batches, folds, genes, k, [options], draws_sample=bool(options.strength)
        )
        everything = np.ones(len(statistics.counts), bool)
        training = Training(statistics, everything, options, prior, k)
        if statistics.sample is not None:
            training.integrate(statistics.sample, design)
        fit = replace(fit_training(training, options, show=True), sample=statistics.sample)
    if not source.is_at_hand:  # or the embedding would come on top of the batches' matrices
        del statistics, training
        return_freed_memory()
    return fit


def in_worst_case_order(result: Result, workspace: Workspace, settings: Settings) -> Result:
    """Solve for k − 1 components within the span of k, and so on down to 1.

    The span stays, and with it the value and the certificate.
    """
    k = workspace.k
    matrices = workspace.moments.restrict(result.components, k)
    step = replace(settings, objective="stable", solver="newton", tol=_STEP_TOL, max_iter=None)
    rotation = np.eye(k)
    for size in range(k, 1, -1):
        span = rotation[:, :size]
        within = Workspace(ExplicitMoments(span.T @ matrices @ span), workspace.prior, size - 1)
        # The one direction that the smaller solution leaves out comes last.
        rotation[:, :size] = span @ np.linalg.qr(within.solve(step).components, "complete").Q
    batch_variance = np.maximum((matrices @ rotation * rotation).sum(axis=1), 0)
    return replace(
        result,
        components=with_positive_peaks(result.components @ rotation),
        batch_variance=batch_variance,
        variance=result.weights @ batch_variance,
    )
