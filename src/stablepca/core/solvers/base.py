"""What every solver takes and returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ..certificate import Bound
from ..fantope import SoftTopK
from ..problem import RestrictedProblem


@dataclass(frozen=True)
class Start:
    """Where to begin. The paper's algorithms prescribe their own start and read only `budget`."""

    weights: Array
    smoothing: float | None
    budget: int


@dataclass(frozen=True)
class Relaxation:
    """A member of the Fantope and a mixture, which bracket the optimum between them."""

    matrix: Array
    value: float
    bound: Bound
    n_iter: int
    smoothing: float | None = None

    @property
    def gap(self) -> float:
        """The relative duality gap."""
        return self.bound.gap(self.value)

    def best_with(self, earlier: Relaxation) -> Relaxation:
        """Keep the better end of each bracket."""
        lower = self if self.value >= earlier.value else earlier
        upper = self if self.bound.value <= earlier.bound.value else earlier
        return Relaxation(lower.matrix, lower.value, upper.bound, self.n_iter, self.smoothing)


@dataclass(frozen=True)
class Solver:
    """An algorithm, as a generator of brackets. The caller stops it, on the gap or the budget."""

    iterate: Callable[[RestrictedProblem, Start], Iterator[Relaxation]]
    default_max_iter: int
    uses_subspace: bool


def initial_smoothing(values: Array, k: int) -> float:
    """Choose a width that blurs only the eigenvalues near λ_k, even where λ_k is zero."""
    return 0.02 * max(values[k - 1], 1e-3 * values[:k].mean(), np.finfo(float).tiny ** 0.5)


def weight_metric(
    problem: RestrictedProblem, soft: SoftTopK, movable: Array, absolute_gap: float
) -> Array:
    """Return the Hessian of the smoothed dual, damped in step with the gap to keep it definite."""
    everything = len(movable) == len(problem.matrices)
    hessian = soft.hessian(problem.matrices if everything else problem.matrices[movable])
    return hessian + absolute_gap * np.eye(len(movable))
