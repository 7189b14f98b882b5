"""Mirror-Prox with adaptive steps and restarts.

It keeps the paper's extra-gradient pair and its entropic step on the Fantope. Only the product of
the two step sizes is limited, so η_M is large and η_ω backtracks. The mirror map on ω is
quadratic, and each restart fits it to the curvature of the dual.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ..certificate import Bound
from ..fantope import FantopePoint, SoftTopK
from ..problem import RestrictedProblem
from ..spectrum import eigenpairs
from .base import Relaxation, Start, initial_smoothing, sharpened, weight_metric

_SHORTEST_EPOCH, _LONGEST_EPOCH = 2, 32
_MAX_BACKTRACKS = 40


@dataclass(frozen=True)
class _Iterate:
    """A pair (M, ω), with the gradient in ω: each batch's score under M."""

    point: FantopePoint
    weights: Array
    scores: Array


@dataclass
class _Geometry:
    """The step sizes, and the mirror map ½ ωᵀ metric ω on the movable batches."""

    eta_m: float
    eta_omega: float
    metric: Array
    movable: Array

    def step_weights(self, problem: RestrictedProblem, origin: Array, scores: Array) -> Array:
        metric = self.metric / self.eta_omega
        return problem.weight_set.quadratic_step(origin, scores, metric, self.movable)

    def step_point(
        self, problem: RestrictedProblem, origin: FantopePoint, weights: Array
    ) -> FantopePoint:
        return origin.entropic_step(self.eta_m * problem.mixture(weights), problem.k)

    def divergence(self, end: _Iterate, origin: _Iterate) -> float:
        move = (end.weights - origin.weights)[self.movable]
        on_weights = move @ self.metric @ move / 2
        return end.point.divergence_from(origin.point) / self.eta_m + on_weights / self.eta_omega


def _extra_gradient_pair(
    problem: RestrictedProblem, geometry: _Geometry, current: _Iterate, rounding_error: float
) -> tuple[_Iterate, _Iterate]:
    """Step to the midpoint, then from the same origin along the midpoint's gradient.

    η_ω shrinks until the pair meets the inequality behind the O(1/T) rate:
    ⟨F(middle), middle − next⟩ ≤ D(next, current).
    """
    middle_point = geometry.step_point(problem, current.point, current.weights)
    middle_scores = problem.scores(middle_point.matrix)
    for _ in range(_MAX_BACKTRACKS):
        middle_weights = geometry.step_weights(problem, current.weights, current.scores)
        point = geometry.step_point(problem, current.point, middle_weights)
        weights = geometry.step_weights(problem, current.weights, middle_scores)
        following = _Iterate(point, weights, problem.scores(point.matrix))
        advance = middle_weights @ following.scores - weights @ middle_scores
        if advance <= geometry.divergence(following, current) + rounding_error:
            break
        geometry.eta_omega /= 3
    return _Iterate(middle_point, middle_weights, middle_scores), following


def mirror_prox(problem: RestrictedProblem, start: Start) -> Iterator[Relaxation]:
    """Run short epochs of Mirror-Prox, each restarted from the best mixture of the last."""
    k, weights, smoothing = problem.k, start.weights, start.smoothing
    eta_omega, epoch, n_iter, last_gap = 1.0, _SHORTEST_EPOCH, 0, np.inf
    while True:
        # Restart M at the entropic best response to ω, with 1 / η_M as its temperature.
        values, vectors = spectrum = eigenpairs(problem.mixture(weights))
        smoothing = smoothing or initial_smoothing(values, k)
        bound = Bound.from_spectrum(weights, values, k, problem.offsets)
        point = FantopePoint.from_exponent(values / smoothing, vectors, k)
        current = _Iterate(point, weights, problem.scores(point.matrix))
        value = problem.worst_case(current.scores)
        yield Relaxation(point.matrix, value, bound, n_iter, smoothing)

        gap, bias = bound.value - value, bound.value - weights @ current.scores
        stalled = gap > 0.7 * last_gap
        epoch = min(2 * epoch, _LONGEST_EPOCH) if stalled else max(epoch // 2, _SHORTEST_EPOCH)
        movable = problem.weight_set.movable(weights, current.scores)
        metric = weight_metric(problem, SoftTopK(spectrum, k, smoothing), movable, gap)
        geometry = _Geometry(1 / smoothing, min(2 * eta_omega, 1.0), metric, movable)
        rounding_error = 1e-14 * (bound.top_sum + abs(bound.value))

        middles = []
        for _ in range(epoch):
            middle, current = _extra_gradient_pair(problem, geometry, current, rounding_error)
            middles.append(middle)
            n_iter += 1
            value = problem.worst_case(current.scores)
            yield Relaxation(current.point.matrix, value, bound, n_iter, smoothing)

        averaged = problem.bound_at(np.mean([middle.weights for middle in middles], axis=0))
        bound = min(problem.bound_at(current.weights), averaged, key=lambda each: each.value)
        matrix = np.mean([middle.point.matrix for middle in middles], axis=0)
        value = problem.worst_case(np.mean([middle.scores for middle in middles], axis=0))
        yield Relaxation(matrix, value, bound, n_iter, smoothing)

        weights, eta_omega, last_gap = bound.weights, geometry.eta_omega, gap
        if bias > 0.2 * gap:
            smoothing = sharpened(smoothing, bound)  # a fixed η_M would leave a floor under the gap
