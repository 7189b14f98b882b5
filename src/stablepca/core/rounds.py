"""The outer loop: solve in a small subspace, look outside it along Σ(ω), and grow it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Array
from .certificate import PROOF_SLACK, Bound, probe, prove
from .problem import Problem
from .result import Round
from .rounding import round_relaxation
from .settings import Settings
from .solvers import SOLVERS, Relaxation, Start
from .spectrum import N_GUARD_VECTORS, eigenpairs, krylov_refine
from .subspace import GrowingSubspace, Subspace

# How hard each round works, and when the loop stops.

# Most fits take 3 to 10 rounds, so one that takes this many will not converge.
_MAX_ROUNDS = 60
# Products with Σ(ω) per round, after the first. More are wasted while ω still moves.
_KRYLOV_DEPTH = 2
# Solver steps without a better gap, after which it is taken to have stalled.
_PATIENCE = 200
# After each run of this many rounds, the guard vectors are doubled.
_ROUNDS_PER_WIDENING = 12
# What the gap is taken to be before the first look outside the subspace.
_FIRST_GAP = 0.05
# The solver aims at this share of the last gap, since the next subspace undoes finer work.
_AIM_OF_GAP = 0.1
# It never aims below this share of the target: the rest is for what lies outside.
_AIM_OF_TARGET = 0.4
# An estimated gap is a little low, so a proof waits until it is this share of the target.
_PROMISING = 0.8
# Rounding to k components searches further only if it loses more than this share of `tol`.
_NEGLIGIBLE = 0.1
# If rounding misses `tol`, the target falls to this share, to tell near ties from ties.
_STRICTER = 0.1


@dataclass(frozen=True)
class Outcome:
    """Where the loop ended. `relaxation` and `components` are in the subspace's coordinates."""

    subspace: Subspace
    relaxation: Relaxation
    components: Array
    bound: Bound
    history: list[Round]


def _until(brackets: Iterator[Relaxation], gap: float, budget: int) -> Relaxation:
    """Run a solver until it meets a gap, spends its budget or stops making progress."""
    best, mark, waited = next(brackets), np.inf, 0
    while best.gap > gap and best.n_iter < budget and waited < _PATIENCE:
        best = next(brackets).best_with(best)
        mark, waited = (best.gap, 0) if best.gap < mark else (mark, waited + 1)
    return best


@dataclass
class Rounds:
    """One run of the loop."""

    problem: Problem
    settings: Settings
    growing: GrowingSubspace
    weights: Array
    _smoothing: float | None = None
    _n_iter: int = 0
    _history: list[Round] = field(default_factory=list)

    def run(self) -> Outcome:
        """Go round until the components meet `tol`, or until more work would not help."""
        tol, solver = self.settings.tol, SOLVERS[self.settings.solver]
        max_iter = self.settings.max_iter or solver.default_max_iter
        target, gap = tol, 0.0 if self.subspace.is_everything else _FIRST_GAP
        while True:
            restricted = self.subspace.restrict(self.problem)
            start = Start(self.weights, self._smoothing, max_iter - self._n_iter)
            aim = max(_AIM_OF_TARGET * target, _AIM_OF_GAP * gap) if solver.uses_subspace else tol
            relaxation = _until(solver.iterate(restricted, start), aim, start.budget)
            self._n_iter += relaxation.n_iter
            self.weights, self._smoothing = relaxation.bound.weights, relaxation.smoothing
            is_last = (
                self._n_iter >= max_iter
                or len(self._history) + 1 == _MAX_ROUNDS
                or not solver.uses_subspace
                or (self.subspace.is_everything and relaxation.gap > aim)
            )

            relaxation = self._reviewed(relaxation)
            ritz_basis = eigenpairs(restricted.mixture(self.weights)).vectors
            bound, found = self._look_outside(relaxation, ritz_basis, target, is_last)
            gap = bound.gap(relaxation.value)
            self._record(relaxation, bound)
            if is_last or (gap <= target and bound.is_certain):
                components, value = round_relaxation(
                    restricted, relaxation, _NEGLIGIBLE * tol * bound.top_sum
                )
                if is_last or bound.gap(value) <= tol or target < tol:
                    return Outcome(self.subspace, relaxation, components, bound, self._history)
                # The k components miss `tol`. Either the relaxed answer was not exact enough, or
                # no k components can match it. A stricter target tells which.
                target = _STRICTER * tol
            self._grow(ritz_basis, found)

    def _reviewed(self, relaxation: Relaxation) -> Relaxation:
        return relaxation

    def _grow(self, ritz_basis: Array, found: Array) -> None:
        self.growing.grow(ritz_basis, self._block_size, found)

    @property
    def subspace(self) -> Subspace:
        """The subspace of this round."""
        return self.growing.current

    @property
    def _block_size(self) -> int:
        """Widen the search when it drags on, as it does when many eigenvalues tie at λ_k."""
        return self.problem.k + N_GUARD_VECTORS * 2 ** (len(self._history) // _ROUNDS_PER_WIDENING)

    def _look_outside(
        self, relaxation: Relaxation, ritz_basis: Array, target: float, is_last: bool
    ) -> tuple[Bound, Array]:
        """Find the leading vectors of the full Σ(ω), and the bound: estimated until it matters."""
        problem, basis = self.problem, self.subspace.basis
        if self.subspace.is_everything:
            return relaxation.bound, basis[:, :0]
        mixture = problem.moments.mixture(self.weights)
        start = self.subspace.vectors(ritz_basis[:, : self._block_size])
        pairs = krylov_refine(mixture, start, _KRYLOV_DEPTH)
        estimate = Bound.from_spectrum(self.weights, pairs.values, problem.k, problem.offsets)
        gap = estimate.gap(relaxation.value)
        if gap > _PROMISING * target and not is_last:
            return replace(estimate, is_certain=False), pairs.vectors
        known = mixture, pairs, self.weights, problem.k, problem.offsets
        if mixture.can_be_formed:
            return prove(*known, PROOF_SLACK * self.settings.tol * estimate.top_sum)
        return probe(*known, max(target - gap, (1 - _PROMISING) * target) * estimate.top_sum)

    def _record(self, relaxation: Relaxation, bound: Bound) -> None:
        value = relaxation.value
        row = Round(self._n_iter, self.subspace.dimension, value, bound.value, bound.gap(value))
        self._history.append(row)
        if self.settings.on_round:
            self.settings.on_round(row)
