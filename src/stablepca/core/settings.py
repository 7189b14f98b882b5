"""The options of a solve, checked before any work is done."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np

from .._checks import check_choice, check_count, check_number
from .._types import Array, Objective, SolverName
from .result import Round
from .solvers import SOLVERS
from .weight_sets import Ball, Simplex, WeightSet

# Below this, rounding error in the eigenvalues is a large part of the gap.
_SMALLEST_TOL = 1e-14


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What to solve, and how."""

    objective: Objective = "stable"
    shrinkage: float = 0.0
    radius: float | None = None
    solver: SolverName = "mirror_prox"
    tol: float = 1e-4
    max_iter: int | None = None
    wants_exact_pca: bool = True
    """Whether a problem with a single mixture is decomposed exactly, or only to within `tol`."""
    on_round: Callable[[Round], None] | None = None

    def __post_init__(self) -> None:
        check_choice("objective", self.objective, get_args(Objective))
        check_choice("solver", self.solver, SOLVERS)
        check_number("shrinkage", self.shrinkage, 0, 1)
        check_number("tol", self.tol, _SMALLEST_TOL)
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter)
        if self.radius is not None:
            check_number("radius", self.radius, 0)
            if self.shrinkage != 0:
                raise ValueError(
                    "`radius` and `shrinkage` are two ways to stay near the prior. Pass only one."
                )

    @property
    def allows_all_mixtures(self) -> bool:
        """Whether the weight set is the whole simplex, so that the prior plays no part in it."""
        return self.objective != "pooled" and self.radius is None and self.shrinkage == 0

    def weight_set(self, prior: Array) -> WeightSet:
        """Build the set of mixtures that these options describe."""
        prior = prior / np.sum(prior)
        if self.objective == "pooled":
            return Simplex(prior, 1.0)
        if self.radius is not None:
            return Ball(prior, float(self.radius))
        return Simplex(prior, float(self.shrinkage))
