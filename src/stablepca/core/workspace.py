"""Solves on one set of second moments, which share the ordinary PCA that they start from."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._parallel import single_threaded_blas
from .._types import Array, Objective
from .certificate import Bound, certify
from .components import completed_by_pooled_variance, ordered_by_variance, with_positive_peaks
from .problem import Problem, SecondMoments, objective_offsets
from .result import Result, Round
from .rounds import Outcome, Rounds
from .settings import Settings
from .solvers import SOLVERS, Relaxation
from .spectrum import N_GUARD_VECTORS, Eigenpairs, krylov_refine, leading_eigenpairs
from .subspace import Subspace


def _ignore(_: Round) -> None:
    pass


@dataclass
class Workspace:
    """Second moments, a prior and k."""

    moments: SecondMoments
    prior: Array
    k: int
    _offsets: dict[Objective, Array] = field(default_factory=dict)

    def solve(
        self,
        settings: Settings,
        *,
        on_round: Callable[[Round], None] = _ignore,
        return_relaxed: bool = False,
    ) -> Result:
        """Solve one problem, with its certificate."""
        with single_threaded_blas():
            problem = self._problem(settings)
            outcome = self._run(problem, settings, on_round)
            return self._result(problem, settings, outcome, return_relaxed)

    def path(self, steps: Iterable[Settings]) -> Iterator[Array]:
        """Yield the components of a run of similar problems: each starts where the last ended.

        These stop on the estimated gap, without the cost of a certificate.
        """
        outcome = None
        for settings in steps:
            with single_threaded_blas():
                problem = self._problem(settings)
                outcome = self._run(problem, settings, _ignore, outcome, certified=False)
                components = self._best_span(problem, outcome).basis
            yield components

    @cached_property
    def _pca(self) -> Eigenpairs:
        return leading_eigenpairs(self.moments.mixture(self.prior), self.k, tol=1e-2)

    @cached_property
    def _pca_subspace(self) -> Subspace:
        return Subspace.spanned_by(self.moments, self._pca.vectors)

    def _problem(self, settings: Settings) -> Problem:
        if (objective := settings.objective) not in self._offsets:
            self._offsets[objective] = objective_offsets(self.moments, objective, self.k)
        return Problem(
            self.moments, self.k, self._offsets[objective], settings.weight_set(self.prior)
        )

    def _run(
        self,
        problem: Problem,
        settings: Settings,
        on_round: Callable[[Round], None],
        earlier: Outcome | None = None,
        *,
        certified: bool = True,
    ) -> Outcome:
        size, weight_set = self.moments.n_features, problem.weight_set
        if weight_set.is_point or self.k == size:
            return self._without_a_search(problem, settings.tol)
        subspace = self._pca_subspace if earlier is None else earlier.subspace
        is_small = size <= 2 * (self.k + N_GUARD_VECTORS)
        if not subspace.is_everything and (is_small or not SOLVERS[settings.solver].uses_subspace):
            subspace = Subspace.spanned_by(self.moments, np.eye(size))
        if earlier is None:
            explained = self._pca_subspace.matrices[:, : self.k, : self.k].trace(0, 1, 2)
            weights = weight_set.start(explained - problem.offsets)
        else:
            weights = weight_set.nearest(earlier.bound.weights)
        return Rounds(problem, settings, subspace, weights, on_round, certified).run()

    def _without_a_search(self, problem: Problem, tol: float) -> Outcome:
        """Answer with ordinary PCA, where there is only one mixture or only one subspace."""
        k, subspace = self.k, self._pca_subspace
        if not self.moments.has_explicit_mixtures:
            mixture = self.moments.mixture(self.prior)
            pairs = krylov_refine(mixture, subspace.basis, 4)
            room = 0.01 * tol * pairs.values[:k].sum()
            bound, vectors = certify(mixture, pairs, self.prior, k, problem.offsets, room)
            subspace = Subspace.spanned_by(self.moments, vectors)
        elif problem.weight_set.is_point:
            bound = Bound.from_spectrum(self.prior, self._pca.values, k, problem.offsets)
        else:
            weights = problem.weight_set.worst(self.moments.traces - problem.offsets)
            bound = subspace.restrict(problem).bound_at(weights)
        components = np.eye(subspace.dimension, k)
        value = subspace.restrict(problem).value_of(components)
        relaxation = Relaxation(components @ components.T, value, bound, 0)
        history = [Round(0, subspace.dimension, value, bound.value, bound.gap(value))]
        return Outcome(subspace, relaxation, components, bound, history)

    def _best_span(self, problem: Problem, outcome: Outcome) -> Subspace:
        """Keep the better of the rounding and ordinary PCA, in its final order."""

        def value(span: Subspace) -> float:
            return span.restrict(problem).value_of(np.eye(self.k))

        pca = self._pca_subspace.compressed(np.eye(self._pca_subspace.dimension, self.k))
        best = max(outcome.subspace.compressed(outcome.components), pca, key=value)
        best, rank = ordered_by_variance(best, outcome.bound.weights)
        if rank == self.k:
            return best
        completed = completed_by_pooled_variance(
            self.moments, self.prior, best.basis[:, :rank], self.k
        )
        return completed if value(completed) >= value(best) - 1e-9 * outcome.bound.top_sum else best

    def _result(
        self, problem: Problem, settings: Settings, outcome: Outcome, return_relaxed: bool
    ) -> Result:
        bound, relaxation, basis = outcome.bound, outcome.relaxation, outcome.subspace.basis
        span = self._best_span(problem, outcome)
        batch_variance = np.maximum(span.matrices.diagonal(0, 1, 2), 0)
        value = span.restrict(problem).value_of(np.eye(self.k))
        spectrum = np.r_[bound.eigenvalues, 0.0]
        columns = zip(Round._fields, zip(*outcome.history, strict=True), strict=True)
        return Result(
            components=with_positive_peaks(span.basis),
            weights=bound.weights.copy(),
            value=value,
            upper_bound=max(bound.value, value),  # they can cross by rounding error
            gap=bound.gap(value),
            tau=relaxation.value - value,
            eigengap=float(spectrum[self.k - 1] - spectrum[self.k]),
            converged=bool(bound.gap(max(relaxation.value, value)) <= settings.tol),
            n_iter=outcome.history[-1].n_iter,
            variance=np.minimum.accumulate(bound.weights @ batch_variance),
            batch_variance=batch_variance,
            history={name: np.array(column) for name, column in columns},
            relaxed=basis @ relaxation.matrix @ basis.T if return_relaxed else None,
        )
