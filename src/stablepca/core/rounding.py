"""From a member of the Fantope to k orthonormal components."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._types import Array
from .problem import RestrictedProblem
from .solvers import Relaxation
from .spectrum import Eigenpairs, eigenpairs

# The effort spent on tied eigenvalues, where the best k components have no formula.

# Each ascent finds only a local optimum.
_N_RANDOM_STARTS = 12
# This only ends an ascent that has stalled.
_MAX_ASCENT_STEPS = 60


def round_relaxation(
    problem: RestrictedProblem, relaxation: Relaxation, negligible: float
) -> tuple[Array, float]:
    """Take the paper's rounding, and search further if it loses more than `negligible`.

    Returns the components and their worst-case objective.
    """
    k, weights = problem.k, relaxation.bound.weights
    spectrum = eigenpairs(relaxation.matrix)
    best = spectrum.vectors[:, :k]
    best_value, goal = problem.value_of(best), relaxation.value - negligible
    for start in _starts(spectrum, k):
        if best_value >= goal:
            break
        components, value = _ascend(problem, start, weights, goal, negligible)
        if value > best_value:
            best, best_value = components, value
    return best, best_value


def _starts(spectrum: Eigenpairs, k: int) -> Iterator[Array]:
    """Yield the paper's rounding, then random subspaces of M's tied eigenspace."""
    occupations, vectors = spectrum
    yield vectors[:, :k]
    n_full = min(int((occupations > 0.999).sum()), k - 1)
    n_occupied = max(int((occupations > 1e-6).sum()), k + 1)
    tied = vectors[:, n_full:n_occupied] * np.sqrt(np.abs(occupations[n_full:n_occupied]))
    rng = np.random.default_rng(0)
    for _ in range(_N_RANDOM_STARTS):
        # With one component to choose, random signs give each tied direction its exact share.
        shape = (tied.shape[1], k - n_full)
        draw = rng.choice([-1.0, 1.0], shape) + 0.05 * rng.standard_normal(shape)
        yield np.linalg.qr(np.hstack([vectors[:, :n_full], tied @ draw]))[0]


def _ascend(
    problem: RestrictedProblem, components: Array, weights: Array, goal: float, negligible: float
) -> tuple[Array, float]:
    """Climb to a local optimum among rank-k projections, by damped sequential quadratic steps."""
    scores = problem.scores(components @ components.T)
    value = problem.worst_case(scores)
    damping = goal + negligible - value
    for _ in range(_MAX_ASCENT_STEPS):
        if value >= goal:
            break
        trial, trial_weights, promised = _rotate(problem, components, scores, weights, damping)
        if promised - value <= 0.02 * max(negligible, 0.1 * (goal - value)):
            break
        trial_scores = problem.scores(trial @ trial.T)
        if (trial_value := problem.worst_case(trial_scores)) > value:
            components, scores, weights, value = trial, trial_scores, trial_weights, trial_value
            damping /= 3
        else:
            damping *= 5
    return components, value


def _rotate(
    problem: RestrictedProblem, components: Array, scores: Array, weights: Array, damping: float
) -> tuple[Array, Array, float]:
    """Rotate V towards its complement W by Z, for the best worst case of a quadratic model.

    Batch l gains 2 ⟨Wᵀ Σ_l V, Z⟩, and the mixture loses Σ Z_ij² (λ_j − λ_i). Maximising over Z
    leaves a quadratic in ω. Returns the new V, that ω, and the value that the model promises.
    """
    mixture = problem.mixture(weights)
    complement = np.linalg.qr(components, mode="complete")[0][:, problem.k :]
    inner, outer = (eigenpairs(part.T @ mixture @ part) for part in (components, complement))
    components, complement = components @ inner.vectors, complement @ outer.vectors
    stiffness = np.sqrt(np.abs(inner.values - outer.values[:, None]) + damping)

    movable = problem.weight_set.movable(weights, scores)
    pulls = complement.T @ (problem.matrices[movable] @ components) / stiffness
    pulls = pulls.reshape(len(movable), -1)
    pull = (complement.T @ mixture @ components / stiffness).ravel()
    gradient = scores.copy()
    gradient[movable] += 2 * pulls @ pull
    metric = 2 * pulls @ pulls.T + 1e-3 * damping * np.eye(len(movable))
    stepped = problem.weight_set.quadratic_step(weights, gradient, metric, movable)

    pull += (stepped - weights)[movable] @ pulls
    rotated = components + complement @ (pull.reshape(stiffness.shape) / stiffness)
    return np.linalg.qr(rotated)[0], stepped, float(stepped @ scores + pull @ pull)
