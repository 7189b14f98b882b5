"""Solving for the worst few of many batches, and then checking all the others.

Most batches end with no weight. Weights on a shortlist are weights on all batches, so its bound
holds for all. If no other batch scores lower, so does its value, and the certificate is complete.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._types import Array
from .components import NULL_VARIANCE
from .problem import Problem
from .result import Result

# Each attempt costs two passes over the cells, and a search over all batches about sixteen.
_MAX_ATTEMPTS = 3


def solve_on_shortlist(
    problem: Problem, solve: Callable[[Array], Result], tol: float
) -> Result | None:
    """Return the answer for all batches, given a solver for some. `None` if it takes too many."""
    moments, size = problem.moments, problem.moments.shortlist_size
    # The first guess is that the components explain half of each batch's variance.
    scores, weights = moments.traces / 2 - problem.offsets, np.zeros(len(problem.offsets))
    for _ in range(_MAX_ATTEMPTS):
        chosen = np.sort(np.lexsort((scores, weights == 0))[:size])
        result = solve(chosen)
        # Tied or undetermined components are settled by ordinary PCA, which needs all batches.
        if result.gap > tol or result.variance[-1] <= NULL_VARIANCE * result.variance[0]:
            break
        variance = np.maximum(moments.variance_along(result.components), 0)
        scores, weights = variance.sum(axis=1) - problem.offsets, np.zeros_like(weights)
        variance[chosen], weights[chosen] = result.batch_variance, result.weights
        if np.delete(scores, chosen).min() >= result.value:
            return replace(result, weights=weights, batch_variance=variance)
        # Batches with weight stay on the list, so too few places are left for new ones.
        if np.count_nonzero(weights) > 0.75 * size:
            break
    return None
