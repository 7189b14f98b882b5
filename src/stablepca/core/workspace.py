"""Solves on one set of second moments, which share the ordinary PCA that they start from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._parallel import single_threaded_blas
from .._types import Array, Objective
from .certificate import PROOF_SLACK, probe, prove
from .components import completed_by_pooled_variance, ordered_by_variance, with_positive_peaks
from .path import Path
from .problem import Problem, SecondMoments, objective_offsets
from .result import Result, Round
from .rounds import Outcome, Rounds
from .settings import Settings
from .shortlist import ShortlistRounds, among, first_shortlist
from .solvers import SOLVERS, Relaxation
from .spectrum import (
    FEW_FEATURES,
    N_GUARD_VECTORS,
    eigenpairs,
    in_float64,
    iterate_eigenpairs,
    krylov_refine,
    leading_eigenpairs,
    orthonormal_complement,
    random_basis,
)
from .subspace import GrowingSubspace, Subspace

# Float32 measures a gap to about 1e-6, so it serves no tolerance below this.
FLOAT32_TOL = 2e-5
# Products with the pooled matrix before a search, after the first. The rounds do the rest.
_ROUGH_PCA_DEPTH = 2


@dataclass
class Workspace:
    """Second moments, a prior and k."""

    moments: SecondMoments
    prior: Array
    k: int
    _offsets: dict[Objective, Array] = field(default_factory=dict)
    _starts: dict[type, Subspace] = field(default_factory=dict)

    def solve(self, settings: Settings, *, return_relaxed: bool = False) -> Result:
        """Solve one problem, with its certificate."""
        with single_threaded_blas():
            problem, tol = self._problem(settings), settings.tol
            searches = SOLVERS[settings.solver].uses_subspace and not self._is_small
            suits = searches and settings.allows_all_mixtures and self.moments.repays_a_shortlist
            if suits and (result := self._on_shortlist(problem, settings)):
                return result
            precision = self._precision(settings)
            outcome = self._run(problem, settings, precision)
            result = _laid_out(problem, outcome, self._best_span(problem, outcome, tol), tol)
            budget = settings.max_iter or SOLVERS[settings.solver].default_max_iter
            if precision is np.float32 and not result.converged and result.n_iter < budget:
                # Batches whose scales differ vastly can defeat float32.
                rest = replace(settings, max_iter=budget - result.n_iter)
                outcome = self._run(problem, rest, np.float64)
                result = _laid_out(problem, outcome, self._best_span(problem, outcome, tol), tol)
            if return_relaxed:
                basis = outcome.subspace.basis
                return replace(result, relaxed=basis @ outcome.relaxation.matrix @ basis.T)
            return result

    def _on_shortlist(self, problem: Problem, settings: Settings) -> Result | None:
        """Solve, unless components turn out tied or undetermined, which needs all batches."""
        few = among(problem, listed := first_shortlist(problem))
        evenly = few.weight_set.prior
        growing = Workspace(few.moments, evenly, self.k)._growing(
            settings, self._precision(settings)
        )
        rounds = ShortlistRounds(few, settings, growing, evenly, whole=problem, listed=listed)
        outcome = rounds.run()
        components = in_float64(outcome.subspace.vectors(outcome.components))
        span = Subspace.spanned_by(self.moments, components)
        span, rank = ordered_by_variance(span, outcome.bound.weights)
        result = _laid_out(problem, outcome, span, settings.tol)
        return result if result.gap <= settings.tol and rank == self.k else None

    def path(self, steps: Sequence[Settings]) -> list[Array]:
        """Find rough components for problems whose weight sets widen, from the prior onwards."""
        if self.k == self.moments.n_features:
            return [np.eye(self.k)] * len(steps)
        with single_threaded_blas():
            growing = self._growing(steps[0], self._precision(steps[0]))
            path = Path(growing, self._problem(steps[0]))
            return [path.advance(self._problem(each), each.tol) for each in steps]

    def rough_pca(self) -> Subspace:
        """Return the estimate of ordinary PCA that a search started from, leading part first."""
        return next(iter(self._starts.values()), None) or self._pca_subspace

    @property
    def _is_small(self) -> bool:
        """Whether exact decompositions cost no more than iterating."""
        few = max(FEW_FEATURES, 4 * (self.k + N_GUARD_VECTORS))
        return self.moments.can_form_mixtures and self.moments.n_features <= few

    def _precision(self, settings: Settings) -> type:
        """Choose the dtype of the search. The final value and the bound are always float64."""
        is_rough = settings.tol >= FLOAT32_TOL and SOLVERS[settings.solver].uses_subspace
        has_room = self.moments.n_features > 4 * (self.k + N_GUARD_VECTORS) and not self._is_small
        return np.float32 if is_rough and has_room and self.moments.allows_float32 else np.float64

    def _first_block(self, precision: type) -> Array:
        """Return orthonormal vectors near the features of most variance."""
        size = self.moments.n_features
        count = min(self.k + N_GUARD_VECTORS, size)
        # Without noise, the search could never find a component that lacks those features.
        block = 0.1 * random_basis(size, count, seed=0)
        largest = np.argsort(-self.moments.typical_variances, stable=True)[:count]
        block[largest, np.arange(count)] += 1
        return orthonormal_complement(block[:, :0], block).astype(precision)

    def _start(self, precision: type) -> Subspace:
        """Find a rough PCA."""
        if self._is_small:
            return self._pca_subspace
        if precision not in self._starts:
            block = self._first_block(precision)
            pairs = krylov_refine(self.moments.mixture(self.prior), block, _ROUGH_PCA_DEPTH)
            self._starts[precision] = Subspace.spanned_by(self.moments, pairs.vectors)
        return self._starts[precision]

    @cached_property
    def _pca_subspace(self) -> Subspace:
        pooled = self.moments.mixture(self.prior)
        matrix = pooled.formed() if pooled.can_be_formed else pooled
        pca = leading_eigenpairs(matrix, self.k, tol=1e-2)
        return Subspace.spanned_by(self.moments, pca.vectors)

    def _problem(self, settings: Settings) -> Problem:
        if (objective := settings.objective) not in self._offsets:
            self._offsets[objective] = objective_offsets(self.moments, objective, self.k)
        return Problem(
            self.moments, self.k, self._offsets[objective], settings.weight_set(self.prior)
        )

    def _growing(self, settings: Settings, precision: type) -> GrowingSubspace:
        """Start from the rough PCA, or from all dimensions if a subspace would save nothing."""
        subspace, size = self._start(precision), self.moments.n_features
        is_small = size <= 2 * (self.k + N_GUARD_VECTORS)
        if not subspace.is_everything and (is_small or not SOLVERS[settings.solver].uses_subspace):
            subspace = Subspace.spanned_by(self.moments, np.eye(size))
        return GrowingSubspace(self.moments, subspace)

    def _run(self, problem: Problem, settings: Settings, precision: type) -> Outcome:
        if problem.weight_set.is_point or self.k == self.moments.n_features:
            return self._without_a_search(problem, settings)
        explained = self._start(precision).matrices[:, : self.k, : self.k].trace(0, 1, 2)
        weights = problem.weight_set.start(explained - problem.offsets)
        growing = self._growing(settings, precision)
        return Rounds(problem, settings, growing, weights).run()

    def _without_a_search(self, problem: Problem, settings: Settings) -> Outcome:
        """Answer with ordinary PCA, where there is only one mixture or only one subspace."""
        k, tol = self.k, settings.tol
        if not self.moments.can_form_mixtures:
            mixture = self.moments.mixture(self.prior)
            pairs = iterate_eigenpairs(mixture, self._start(np.float64).basis, k, tol)
            room = 0.01 * tol * pairs.values[:k].sum()
            bound, vectors = probe(mixture, pairs, self.prior, k, problem.offsets, room)
            subspace = Subspace.spanned_by(self.moments, vectors)
        elif not (settings.wants_exact_pca or self._is_small):
            (mixture := self.moments.mixture(self.prior)).expect_proof()
            start = self._first_block(self._precision(settings))
            pairs = iterate_eigenpairs(mixture, start, k, tol**0.5)
            slack = PROOF_SLACK * tol * pairs.values[:k].sum()
            bound, vectors = prove(mixture, pairs, self.prior, k, problem.offsets, slack)
            subspace = Subspace.spanned_by(self.moments, vectors)
        else:
            subspace = self._pca_subspace
            weights = problem.weight_set.worst(self.moments.traces - problem.offsets)
            bound = subspace.restrict(problem).bound_at(weights)
        components = np.eye(subspace.dimension, k)
        value = subspace.restrict(problem).value_of(components)
        relaxation = Relaxation(components @ components.T, value, bound, 0)
        history = [Round(0, subspace.dimension, value, bound.value, bound.gap(value))]
        return Outcome(subspace, relaxation, components, bound, history)

    def _best_span(self, problem: Problem, outcome: Outcome, tol: float) -> Subspace:
        """Keep the better of the rounding and ordinary PCA, in its final order."""

        def value(span: Subspace) -> float:
            return span.restrict(problem).value_of(np.eye(self.k))

        def pca_within(subspace: Subspace) -> Subspace:
            pooled = np.tensordot(self.prior, subspace.matrices, 1)
            return subspace.compressed(eigenpairs(pooled).vectors[:, : self.k])

        best = outcome.subspace.compressed(outcome.components).in_float64(self.moments)
        # The exact PCA of a large matrix is costly. It can be better only if it is within `tol` of
        # the optimum too, and then the subspace in which that was found holds it.
        margin = tol * outcome.bound.top_sum
        if not problem.weight_set.is_point and (
            self._is_small
            or outcome.bound.gap(value(best)) > tol
            or value(pca_within(outcome.subspace)) > value(best) - margin
        ):
            best = max(best, pca_within(self._pca_subspace), key=value)
        best, rank = ordered_by_variance(best, outcome.bound.weights)
        if rank == self.k:
            return best
        completed = completed_by_pooled_variance(
            self.moments, self.prior, best.basis[:, :rank], self.k
        )
        return completed if value(completed) >= value(best) - 1e-9 * outcome.bound.top_sum else best


def _laid_out(problem: Problem, outcome: Outcome, span: Subspace, tol: float) -> Result:
    """Describe the final components, which are the basis of `span`."""
    k, bound, relaxation = problem.k, outcome.bound, outcome.relaxation
    batch_variance = np.maximum(span.matrices.diagonal(0, 1, 2), 0)
    value = span.restrict(problem).value_of(np.eye(k))
    spectrum = np.r_[bound.eigenvalues, 0.0]
    columns = zip(Round._fields, zip(*outcome.history, strict=True), strict=True)
    return Result(
        components=with_positive_peaks(span.basis),
        weights=bound.weights.copy(),
        value=value,
        upper_bound=max(bound.value, value),  # they can cross by rounding error
        gap=bound.gap(value),
        tau=relaxation.value - value,
        eigengap=float(spectrum[k - 1] - spectrum[k]),
        converged=bool(bound.gap(max(relaxation.value, value)) <= tol),
        n_iter=outcome.history[-1].n_iter,
        variance=np.minimum.accumulate(bound.weights @ batch_variance),
        batch_variance=batch_variance,
        history={name: np.array(column) for name, column in columns},
    )
