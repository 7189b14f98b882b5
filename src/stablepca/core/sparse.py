"""Components with few features each, whose span explains much of the worst batch's variance.

The problem is not convex. The search climbs from a rotation of the dense solution, and the dense
upper bound, which holds for any span, says how much the sparsity can have cost.
"""

from __future__ import annotations

import numpy as np

from .._types import Array
from .mixture import Mixture
from .problem import SecondMoments
from .weight_sets import Simplex

# The rotation weighs a component by this power of its variance, as weak ones are less certain. In
# the two blood sets of the benchmarks, both 0 and twice as much agree less between donors.
_VARIANCE_POWER = 0.15
# A program is read by the genes that rise, so one that falls needs twice the weight for a place.
_FALLING = 0.5
# Each of these loops ends sooner once a step gains less than `_TOL` of its objective.
_MOST_ROTATIONS, _MOST_STEPS, _TOL = 200, 40, 1e-5
_SHORTEST_STEP = 1e-3
# The batches' weights are renewed so many times. Each costs a pass over cells that are not stacked.
_N_ROUNDS = 3


def rotated(components: Array, variances: Array) -> Array:
    """Turn principal components by varimax (Kaiser 1958), so that each leans on few features."""
    turned = loadings = components * (variances / variances.max()).clip(1e-6) ** _VARIANCE_POWER
    criterion = 0.0
    for _ in range(_MOST_ROTATIONS):
        squares = turned * turned
        left, values, right = np.linalg.svd(
            loadings.T @ (turned * (squares - squares.mean(axis=0)))
        )
        turned = loadings @ (left @ right)
        if values.sum() <= (1 + _TOL) * criterion:
            break
        criterion = values.sum()
    return turned * np.where((turned**3).sum(axis=0) < 0, -1, 1) / np.linalg.norm(turned, axis=0)


def cut(vectors: Array, size: int) -> Array:
    """Keep each column's `size` largest entries, and give it the length 1."""
    claims = np.maximum(vectors, -_FALLING * vectors)
    kept = np.argpartition(-claims, min(size, len(vectors)) - 1, axis=0)[:size]
    sparse = np.zeros_like(vectors)
    np.put_along_axis(sparse, kept, np.take_along_axis(vectors, kept, axis=0), axis=0)
    return sparse / np.linalg.norm(sparse, axis=0)


def explained(vectors: Array, restricted: Array) -> Array:
    """Return the variance in the span of V, given one or many VᵀΣV. Overlaps count only once."""
    return (restricted * np.linalg.pinv(vectors.T @ vectors, hermitian=True)).sum(axis=(-2, -1))


def _climbed(matrix: Array | Mixture, vectors: Array, size: int) -> Array:
    """Take steps up the gradient of the span's variance, and cut after each."""

    def image_and_value(vectors: Array) -> tuple[Array, float]:
        if isinstance(matrix, np.ndarray):
            used = np.flatnonzero(vectors.any(axis=1))
            image = matrix[used].T @ vectors[used]
        else:
            image = matrix @ vectors
        return image, float(explained(vectors, vectors.T @ image))

    (image, value), step = image_and_value(vectors), 1.0
    for _ in range(_MOST_STEPS):
        inverse, inner = np.linalg.pinv(vectors.T @ vectors, hermitian=True), vectors.T @ image
        # A step of 1 is then one of the power method, for each column in its own right.
        scales = inner.diagonal().clip(1e-12 * inner.max())
        gradient = (image - vectors @ inverse @ inner) @ inverse / scales
        while (found := image_and_value(trial := cut(vectors + step * gradient, size)))[1] <= value:
            if (step := step / 2) < _SHORTEST_STEP:
                return vectors
        gain, vectors, (image, value), step = found[1] - value, trial, found, min(2 * step, 2)
        if gain < _TOL * value:
            break
    return vectors


def sparse_components(
    moments: SecondMoments, mixtures: Simplex, weights: Array, start: Array, size: int
) -> Array:
    """Improve on `cut(start)` for the worst of some `mixtures`, from the dense fit's `weights`."""

    def by_batch(vectors: Array) -> Array:
        return explained(vectors, moments.restrict(vectors, vectors.shape[1]))

    def climbed(vectors: Array, weights: Array) -> Array:
        mixture = moments.mixture(weights)
        return _climbed(mixture.formed() if mixture.can_be_formed else mixture, vectors, size)

    vectors = cut(start, size)
    if mixtures.is_point:
        return climbed(vectors, weights)
    scores = by_batch(vectors)
    best = mixtures.worst(scores) @ scores, vectors
    for turn in range(_N_ROUNDS):
        scores = by_batch(vectors := climbed(vectors, weights))
        worst = mixtures.worst(scores)
        best = max(best, (worst @ scores, vectors), key=lambda each: each[0])
        weights = weights + (worst - weights) / (turn + 4)
    return best[1]
