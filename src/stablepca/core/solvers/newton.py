"""Newton's method on the smoothed dual, min over ω of the soft top-k sum of Σ(ω) less c · ω."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

from ..._types import Array
from ..certificate import Bound
from ..fantope import SoftTopK
from ..problem import RestrictedProblem
from ..spectrum import eigenpairs
from .base import Relaxation, Start, initial_smoothing, weight_metric

_MAX_BACKTRACKS = 30


def newton(problem: RestrictedProblem, start: Start) -> Iterator[Relaxation]:
    """Take Newton steps, and sharpen the smoothing whenever its bias is most of the gap."""
    k, weights = problem.k, start.weights
    spectrum = eigenpairs(problem.mixture(weights))
    soft = SoftTopK(spectrum, k, start.smoothing or initial_smoothing(spectrum.values, k))
    for n_iter in count():
        scores = problem.scores(soft.matrix)
        value = problem.worst_case(scores)
        bound = Bound.from_spectrum(weights, soft.spectrum.values, k, problem.offsets)
        yield Relaxation(soft.matrix, value, bound, n_iter, soft.smoothing)

        gap, bias = bound.value - value, bound.value - weights @ scores
        if bias > 0.4 * gap and soft.smoothing > 1e-15 * bound.top_sum:
            soft = replace(soft, smoothing=soft.smoothing / 4)
            scores = problem.scores(soft.matrix)
        movable = problem.weight_set.movable(weights, scores)
        metric = weight_metric(problem, soft, movable, gap)
        target = problem.weight_set.quadratic_step(weights, scores, metric, movable)
        weights, soft = _line_search(problem, soft, weights, target, scores)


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
