"""The paper's algorithms, with fixed steps: Mirror-Prox (1), and mirror descent on the dual (2)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._types import Array
from ..fantope import FantopePoint
from ..problem import RestrictedProblem
from ..spectrum import eigenvalues, leading_eigenpairs
from .base import Relaxation, Start

# Measuring the gap costs as much as an iteration, so it is done only after so many.
_CHECKED_EVERY = 10


def theorem_step_sizes(problem: RestrictedProblem) -> tuple[float, float]:
    """Return η_M and η_ω of Theorem 1, for the shifted matrices of the paper's Algorithm 3.

    η is the one that the theorem's proof derives. The theorem prints it smaller by a factor of
    log(d/k), and with that step the iterates can miss the theorem's own bound.
    """
    (n_batches, size, _), k = problem.matrices.shape, problem.k
    operator_norm = max(
        np.abs(eigenvalues(matrix) - offset / k).max()
        for matrix, offset in zip(problem.matrices, problem.offsets, strict=True)
    )
    simplex_range, fantope_range = np.log(n_batches), k * np.log(size / k)
    eta = np.sqrt(simplex_range * fantope_range) / (4 * k * (operator_norm or 1.0))
    return eta / simplex_range, eta / fantope_range


def mirror_prox_fixed(problem: RestrictedProblem, start: Start) -> Iterator[Relaxation]:
    """Average the midpoints of fixed-step Mirror-Prox, from the centres of both sets."""
    (n_batches, size, _), k = problem.matrices.shape, problem.k
    step_weights = problem.weight_set.entropic_step
    eta_m, eta_omega = theorem_step_sizes(problem)
    point = FantopePoint(np.full(size, np.log(k / size)), np.eye(size))
    weights = problem.weight_set.center()
    matrix_sum, weight_sum = np.zeros((size, size)), np.zeros(n_batches)
    for n_iter in range(1, start.budget + 1):
        middle = point.entropic_step(eta_m * problem.mixture(weights), k)
        middle_weights = step_weights(weights, eta_omega * problem.scores(point.matrix))
        point = point.entropic_step(eta_m * problem.mixture(middle_weights), k)
        weights = step_weights(weights, eta_omega * problem.scores(middle.matrix))
        matrix_sum += middle.matrix
        weight_sum += middle_weights
        if n_iter % _CHECKED_EVERY == 0 or n_iter == start.budget:
            matrix = matrix_sum / n_iter
            value = problem.worst_case(problem.scores(matrix))
            yield Relaxation(matrix, value, problem.bound_at(weight_sum / n_iter), n_iter)


def _top_projector(problem: RestrictedProblem, weights: Array) -> Array:
    vectors = leading_eigenpairs(problem.mixture(weights), problem.k).vectors[:, : problem.k]
    return vectors @ vectors.T


def mirror_descent(problem: RestrictedProblem, start: Start) -> Iterator[Relaxation]:
    """Average the mixtures of entropic subgradient descent, from uniform weights."""
    n_batches, size, _ = problem.matrices.shape
    weights = problem.weight_set.center()
    matrix_sum, weight_sum = np.zeros((size, size)), np.zeros(n_batches)
    eta = None
    for n_iter in range(1, start.budget + 1):
        projector = _top_projector(problem, weights)
        subgradient = problem.scores(projector)
        # The paper leaves η open. This is the textbook √(2 log L / T) / ‖g‖∞, with g centred.
        eta = eta or np.sqrt(2 * np.log(n_batches) / start.budget) / (np.ptp(subgradient) / 2 or 1)
        matrix_sum += projector
        weight_sum += weights
        weights = problem.weight_set.entropic_step(weights, eta * subgradient)
        if n_iter % _CHECKED_EVERY == 0 or n_iter == start.budget:
            bound = problem.bound_at(weight_sum / n_iter)
            candidates = [_top_projector(problem, bound.weights), matrix_sum / n_iter]
            values = [problem.worst_case(problem.scores(matrix)) for matrix in candidates]
            yield Relaxation(candidates[np.argmax(values)], max(values), bound, n_iter)
