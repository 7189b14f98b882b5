"""The paper's Algorithm 2: mirror descent on the dual."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._types import Array
from ..problem import RestrictedProblem
from ..spectrum import leading_eigenpairs
from .base import Relaxation, Start, checkpoint_due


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
        if checkpoint_due(n_iter, start):
            bound = problem.bound_at(weight_sum / n_iter)
            candidates = [_top_projector(problem, bound.weights), matrix_sum / n_iter]
            values = [problem.worst_case(problem.scores(matrix)) for matrix in candidates]
            yield Relaxation(candidates[np.argmax(values)], max(values), bound, n_iter)
