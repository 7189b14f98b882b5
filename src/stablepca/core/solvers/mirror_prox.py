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
from ..fantope import FantopePoint, SoftTopK, capped_log_occupations
from ..problem import RestrictedProblem
from ..spectrum import Eigenpairs, eigenpairs
from .base import Relaxation, Start, initial_smoothing, weight_metric

# The limits of an epoch, which is the run of steps between two restarts.

# Each restart fits the geometry anew, which pays while progress is fast.
_SHORTEST_EPOCH = 2
# Where eigenvalues tie at λ_k the iterates circle the optimum, about once in six steps.
_LONGEST_EPOCH = 6
# Without a floor, empty directions sink until M can no longer turn towards them.
_LOWEST_LOG_OCCUPATION = -20.0
# After so many cuts to a third, a step is below rounding error.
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
    problem: RestrictedProblem,
    geometry: _Geometry,
    current: _Iterate,
    middle_point: FantopePoint,
    rounding_error: float,
) -> tuple[_Iterate, _Iterate]:
    """Step to the midpoint, then from the same origin along the midpoint's gradient.

    η_ω shrinks until the pair meets the inequality behind the O(1/T) rate:
    ⟨F(middle), middle − next⟩ ≤ D(next, current).
    """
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


def _restarted(
    problem: RestrictedProblem, log_occupations: Array, vectors: Array, weights: Array
) -> _Iterate:
    """Lift M's empty directions to a floor, but keep its shares of the tied ones."""
    floored = np.maximum(log_occupations, _LOWEST_LOG_OCCUPATION)
    point = FantopePoint.from_exponent(floored, vectors, problem.k)
    return _Iterate(point, weights, problem.scores(point.matrix))


def _fitted_geometry(
    problem: RestrictedProblem,
    current: _Iterate,
    exponent: Eigenpairs,
    smoothing: float,
    eta_omega: float,
    gap: float,
) -> tuple[_Geometry, FantopePoint]:
    """Measure ω by how strongly M's next step responds to it, and take that step.

    η_M is 1 / `smoothing`, and `exponent` decomposes `smoothing` · log M + Σ(ω).
    """
    movable = problem.weight_set.movable(current.weights, current.scores)
    metric = weight_metric(problem, SoftTopK(exponent, problem.k, smoothing), movable, gap)
    stepped = FantopePoint.from_exponent(exponent.values / smoothing, exponent.vectors, problem.k)
    return _Geometry(1 / smoothing, eta_omega, metric, movable), stepped


def _averaged(problem: RestrictedProblem, middles: list[_Iterate]) -> tuple[Array, float, Bound]:
    matrix = np.mean([middle.point.matrix for middle in middles], axis=0)
    scores = np.mean([middle.scores for middle in middles], axis=0)
    weights = np.mean([middle.weights for middle in middles], axis=0)
    return matrix, problem.worst_case(scores), problem.bound_at(weights)


def mirror_prox(problem: RestrictedProblem, start: Start) -> Iterator[Relaxation]:
    """Run short epochs of Mirror-Prox, each from the better of the last one's end and average."""
    values, vectors = eigenpairs(problem.mixture(start.weights))
    smoothing = start.smoothing or 0.3 * initial_smoothing(values, problem.k)
    bound = Bound.from_spectrum(start.weights, values, problem.k, problem.offsets)
    logs = capped_log_occupations(values / smoothing, problem.k)
    eta_omega, epoch, n_iter, last_gap = 1.0, _SHORTEST_EPOCH, 0, np.inf
    while True:
        current = _restarted(problem, logs, vectors, bound.weights)
        value = problem.worst_case(current.scores)
        yield Relaxation(current.point.matrix, value, bound, n_iter, smoothing)

        rounding_error = 1e-14 * (bound.top_sum + abs(bound.value))
        gap = max(bound.value - value, rounding_error)
        if gap > 0.4 * last_gap:
            epoch = min(2 * epoch, _LONGEST_EPOCH)
        if n_iter and bound.value - current.weights @ current.scores > 0.5 * gap:
            # M lags behind its best response to ω, so raise η_M.
            smoothing = max(smoothing / 4, min(smoothing, 0.02 * gap))
        if n_iter:
            exponent = eigenpairs(smoothing * current.point.log + problem.mixture(current.weights))
        else:  # M starts with the eigenvectors of Σ(ω)
            exponent = Eigenpairs(smoothing * current.point.log_occupations + values, vectors)
        geometry, stepped = _fitted_geometry(
            problem, current, exponent, smoothing, min(2 * eta_omega, 1.0), gap
        )

        middles: list[_Iterate] = []
        for _ in range(epoch):
            if middles:
                stepped = geometry.step_point(problem, current.point, current.weights)
            middle, current = _extra_gradient_pair(
                problem, geometry, current, stepped, rounding_error
            )
            middles.append(middle)
            n_iter += 1
            value = problem.worst_case(current.scores)
            yield Relaxation(current.point.matrix, value, bound, n_iter, smoothing)

        logs, vectors = current.point.log_occupations, current.point.vectors
        bound, eta_omega, last_gap = problem.bound_at(current.weights), geometry.eta_omega, gap
        matrix, mean_value, mean_bound = _averaged(problem, middles)
        yield Relaxation(matrix, mean_value, mean_bound, n_iter, smoothing)
        if mean_bound.value - mean_value < bound.value - value:
            (occupations, vectors), bound = eigenpairs(matrix), mean_bound
            logs = np.log(np.maximum(occupations, np.exp(_LOWEST_LOG_OCCUPATION)))
