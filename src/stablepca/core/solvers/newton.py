"""Newton's method on the smoothed dual, min over ω of the soft top-k sum of Σ(ω) less c · ω."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

from ..._types import Array
from ..certificate import Bound
from ..fantope import SoftTopK
from ..problem import RestrictedProblem
from ..spectrum import eigenpairs
from .base import Relaxation, Start, initial_smoothing, weight_metric

# Each at least halves the step, so after this many it gains nothing.
_MAX_BACKTRACKS = 30


@dataclass(frozen=True)
class DualPoint:
    """A mixture ω, with the smoothed top-k projection of Σ(ω)."""

    problem: RestrictedProblem
    weights: Array
    soft: SoftTopK

    @classmethod
    def at(cls, problem: RestrictedProblem, weights: Array, smoothing: float | None) -> DualPoint:
        """Decompose Σ(ω)."""
        spectrum = eigenpairs(problem.mixture(weights))
        smoothing = smoothing or initial_smoothing(spectrum.values, problem.k)
        return cls(problem, weights, SoftTopK(spectrum, problem.k, smoothing))

    @cached_property
    def _scores(self) -> Array:
        return self.problem.scores(self.soft.matrix)

    @cached_property
    def bracket(self) -> Relaxation:
        """The projection's value, and the mixture's bound."""
        problem, soft = self.problem, self.soft
        bound = Bound.from_spectrum(self.weights, soft.spectrum.values, problem.k, problem.offsets)
        return Relaxation(soft.matrix, problem.worst_case(self._scores), bound, 0, soft.smoothing)

    def stepped(self) -> DualPoint:
        """Take a Newton step, and first sharpen the smoothing if its bias is most of the gap."""
        problem, weights, soft, scores = self.problem, self.weights, self.soft, self._scores
        bound = self.bracket.bound
        gap, bias = bound.value - self.bracket.value, bound.value - weights @ scores
        if bias > 0.4 * gap and soft.smoothing > 1e-15 * bound.top_sum:
            soft = replace(soft, smoothing=soft.smoothing / 4)
            scores = problem.scores(soft.matrix)
        movable = problem.weight_set.movable(weights, scores)
        metric = weight_metric(problem, soft, movable, gap)
        target = problem.weight_set.quadratic_step(weights, scores, metric, movable)
        return DualPoint(problem, *_line_search(problem, soft, weights, target, scores))


def newton(problem: RestrictedProblem, start: Start) -> Iterator[Relaxation]:
    """Take Newton steps."""
    point = DualPoint.at(problem, start.weights, start.smoothing)
    for n_iter in count():
        yield replace(point.bracket, n_iter=n_iter)
        point = point.stepped()


def _line_search(
    problem: RestrictedProblem, soft: SoftTopK, weights: Array, target: Array, scores: Array
) -> tuple[Array, SoftTopK]:
    """Backtrack from the full step until the smoothed dual falls enough."""
    slope = (scores - scores.mean()) @ (target - weights)
    before = soft.value - problem.offsets @ weights
    rounding_error = 1e-14 * (abs(soft.value) + abs(before))
    length = 1.0
    for _ in range(_MAX_BACKTRACKS):
        trial = (1 - length) * weights + length * target
        trial_soft = replace(soft, spectrum=eigenpairs(problem.mixture(trial)))
        change = trial_soft.value - problem.offsets @ trial - before
        if change <= 0.1 * length * min(slope, 0) + rounding_error:
            return trial, trial_soft
        parabola_minimum = -slope * length / (2 * (change - slope * length))
        length *= min(max(parabola_minimum, 0.1), 0.5)
    return weights, soft
