"""Rough answers to a run of problems, each of which starts where the last one ended.

They serve to compare shrinkages on held-out data, which needs neither a certificate nor a small
gap. So most problems get a single look outside the subspace.
"""

from __future__ import annotations

from dataclasses import replace

from .._types import Array
from .certificate import Bound
from .problem import Problem
from .rounding import round_relaxation
from .solvers.newton import DualPoint
from .spectrum import N_GUARD_VECTORS, krylov_refine
from .subspace import GrowingSubspace

# How much work a rough answer gets.

# Both limits only end a run that has stalled: a few of each are usual.
_MAX_ROUNDS = 20
_MAX_NEWTON_STEPS = 30
# Products with Σ(ω) per look outside, after the first. More are wasted while ω still moves.
_KRYLOV_DEPTH = 2
# Before a look outside, which will move ω again, the gap need only fall to this of `tol`.
_AIM_BEFORE = 0.5
# After it the answer may be final, so the gap falls further.
_AIM_AFTER = 0.1
# In a wider set the last weights leave every batch in use, so a step costs the cube of their
# number. With more batches than this, each problem starts from the worst few.
_MOST_BATCHES_HANDED_ON = 1000


class Path:
    """The state that one problem hands to the next, whose weight set must hold the last one's."""

    def __init__(self, growing: GrowingSubspace, first: Problem) -> None:
        self.growing = growing
        self.point = DualPoint.at(growing.current.restrict(first), first.weight_set.prior, None)

    def advance(self, problem: Problem, tol: float) -> Array:
        """Return the components, once the subspace has grown from a gap of at most `tol`.

        That last growth closes most of the gap, but to measure how much would double the cost.
        """
        restricted, mixtures = self.growing.current.restrict(problem), problem.weight_set
        self.point = replace(self.point, problem=restricted)
        if len(mixtures.prior) > _MOST_BATCHES_HANDED_ON and not mixtures.is_point:
            weights = mixtures.start(restricted.scores(self.point.soft.matrix))
            self.point = DualPoint.at(restricted, weights, None)
        self._settle(_AIM_BEFORE * tol)
        for _ in range(_MAX_ROUNDS):
            gap = 0.0 if self.growing.current.is_everything else self._grow(problem)
            self._settle(_AIM_AFTER * max(tol, gap))
            if gap <= tol:
                break
        return self.growing.current.vectors(self._rounded(tol)).astype(float)

    def _settle(self, aim: float) -> None:
        for _ in range(_MAX_NEWTON_STEPS):
            if self.point.problem.weight_set.is_point or self.point.bracket.gap <= aim:
                break
            self.point = self.point.stepped()

    def _grow(self, problem: Problem) -> float:
        """Add the leading vectors of the full Σ(ω), and estimate the gap that they reveal."""
        weights, soft, bracket = self.point.weights, self.point.soft, self.point.bracket
        block, ritz_basis = problem.k + N_GUARD_VECTORS, soft.spectrum.vectors
        start = self.growing.current.vectors(ritz_basis[:, :block])
        pairs = krylov_refine(problem.moments.mixture(weights), start, _KRYLOV_DEPTH)
        self.growing.grow(ritz_basis, block, pairs.vectors)
        self.point = DualPoint.at(self.growing.current.restrict(problem), weights, soft.smoothing)
        estimate = Bound.from_spectrum(weights, pairs.values, problem.k, problem.offsets)
        return estimate.gap(bracket.bound.value if problem.weight_set.is_point else bracket.value)

    def _rounded(self, tol: float) -> Array:
        """Take the leading eigenvectors of Σ(ω), unless a tie at λ_k makes them a poor choice."""
        problem, bracket = self.point.problem, self.point.bracket
        # `round_relaxation` starts from the same vectors, but decomposes M to find them.
        components = self.point.soft.spectrum.vectors[:, : problem.k]
        negligible = tol * bracket.bound.top_sum
        if problem.value_of(components) >= bracket.value - negligible:
            return components
        return round_relaxation(problem, bracket, negligible)[0]
