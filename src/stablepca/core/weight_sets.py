"""The sets of batch mixtures ω that the worst case ranges over."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import brentq, nnls
from scipy.special import softmax, wrightomega

from .._types import Array

# Up to this many batches all may move in a step; beyond it, only those that matter.
FEW_BATCHES = 32
# Two to four are usual.
_MAX_EXCHANGES = 10
_TINY = np.finfo(float).tiny


def project_to_simplex(point: Array) -> Array:
    """Find the nearest point of the simplex."""
    point = point - point.max()
    descending = np.sort(point)[::-1]
    thresholds = (descending.cumsum() - 1) / np.arange(1, len(point) + 1)
    return np.maximum(point - thresholds[descending > thresholds][-1], 0)


def _by_exchanges(linear: Array, hessian: Array, is_used: Array) -> Array | None:
    """Minimise cᵀu + ½ uᵀHu over the simplex, from a guess of its support. It may cycle."""
    for _ in range(_MAX_EXCHANGES):
        factor = cho_factor(hessian[is_used][:, is_used], check_finite=False)
        free, pull = cho_solve(factor, np.c_[-linear[is_used], np.ones(is_used.sum())]).T
        solution, level = np.zeros(len(linear)), (1 - free.sum()) / pull.sum()
        solution[is_used] = free + level * pull
        is_wrong = np.where(is_used, solution < 0, linear + hessian @ solution < level)
        if not is_wrong.any():
            return solution / solution.sum()
        is_used = is_used ^ is_wrong
    return None


def minimise_on_simplex(center: Array, gradient: Array, hessian: Array) -> Array:
    """Minimise gᵀ(u − center) + ½ (u − center)ᵀ H (u − center) over the simplex, exactly.

    With H = RᵀR this asks for the point nearest the origin in the convex hull of the columns
    of R − b1ᵀ, which non-negative least squares finds up to a factor. That admits one batch at a
    time, so with many it is first tried whether those of `center` are nearly the right ones.
    """
    unit = hessian.diagonal().max()
    hessian = hessian / unit + 1e-13 * len(center) * np.eye(len(center))
    gradient = (gradient - gradient @ center / center.sum()) / unit
    if (is_used := center > 1e-12).sum() > FEW_BATCHES:
        found = _by_exchanges(gradient - hessian @ center, hessian, is_used)
        if found is not None:
            return found
    factor = np.linalg.cholesky(hessian)
    target = factor.T @ center - solve_triangular(factor, gradient, lower=True)
    hull = factor.T - target[:, None]
    system = np.vstack([hull / max(np.abs(hull).max(), _TINY), np.ones(len(center))])
    solution, _ = nnls(system, np.eye(len(system))[-1], maxiter=30 * len(center) + 30)
    return solution / solution.sum()


@dataclass(frozen=True)
class Simplex:
    """{(1 − s) u + s · prior : u in the simplex}: all mixtures at s = 0, the prior at s = 1."""

    prior: Array
    shrinkage: float = 0.0

    @property
    def is_point(self) -> bool:
        """Whether the prior is the only member, which makes the problem ordinary PCA."""
        return self.shrinkage == 1 or len(self.prior) == 1

    def _blend(self, free: Array) -> Array:
        return (1 - self.shrinkage) * free + self.shrinkage * self.prior

    def _free(self, weights: Array) -> Array:
        return (weights - self.shrinkage * self.prior) / (1 - self.shrinkage)

    def center(self) -> Array:
        """Return the member with uniform u."""
        return self._blend(np.full(len(self.prior), 1 / len(self.prior)))

    def worst(self, scores: Array) -> Array:
        """Find the member that minimises ω · scores."""
        return self._blend(np.arange(len(scores)) == scores.argmin())

    def start(self, scores: Array) -> Array:
        """Spread the weight evenly over the batches that score lowest."""
        chosen = scores <= np.sort(scores)[:FEW_BATCHES][-1]
        return self._blend(chosen / chosen.sum())

    def movable(self, weights: Array, scores: Array) -> Array:
        """List the batches that a step may change: those in use, and the worst of the rest."""
        in_use = self._free(weights) > 1e-12
        n_more = max(FEW_BATCHES - in_use.sum(), in_use.sum() // 2)
        in_use[np.argsort(np.where(in_use, np.inf, scores), kind="stable")[:n_more]] = True
        return np.flatnonzero(in_use)

    def quadratic_step(self, weights: Array, scores: Array, metric: Array, movable: Array) -> Array:
        """Minimise ω · scores + ½ ‖ω − weights‖² in a metric on the movable batches."""
        free = np.zeros_like(weights)
        free[movable] = minimise_on_simplex(
            self._free(weights)[movable], scores[movable], (1 - self.shrinkage) * metric
        )
        return self._blend(free)

    def entropic_step(self, weights: Array, scores: Array) -> Array:
        """Take the multiplicative update of the paper's Proposition 1."""
        log_free = np.log(np.maximum(self._free(weights), _TINY + 1e-16 * self.shrinkage))
        return self._blend(softmax(log_free - (1 - self.shrinkage) * scores))


@dataclass(frozen=True)
class Ball:
    """The simplex within Euclidean distance `radius` of the prior (the paper's appendix A.1)."""

    prior: Array
    radius: float

    @property
    def is_point(self) -> bool:
        """Whether the prior is the only member, which makes the problem ordinary PCA."""
        return self.radius < 1e-12 or len(self.prior) == 1

    def _pull_inside(self, minimiser: Callable[[float], Array], unit: float) -> Array:
        """Find the least multiplier of ½ ‖ω − prior‖² that brings a minimiser into the ball."""

        def excess(log_pull: float) -> float:
            return float(
                np.linalg.norm(minimiser(unit * np.exp(log_pull)) - self.prior) - self.radius
            )

        low, high = -32.0, 64.0
        log_pull = low if excess(low) <= 0 else brentq(excess, low, high, xtol=1e-12)
        return minimiser(unit * np.exp(log_pull))

    def center(self) -> Array:
        """Return the member nearest to uniform weights, in which no batch has weight zero."""
        uniform = 1 / len(self.prior)
        return self._pull_inside(
            lambda pull: project_to_simplex((uniform + pull * self.prior) / (1 + pull)), 1.0
        )

    def worst(self, scores: Array) -> Array:
        """Find the member that minimises ω · scores."""
        if self.is_point or np.ptp(scores) == 0:
            return self.prior
        scores = (scores - scores.min()) / np.ptp(scores)
        return self._pull_inside(lambda pull: project_to_simplex(self.prior - scores / pull), 1.0)

    def start(self, scores: Array) -> Array:
        """Start from the centre."""
        return self.prior

    def movable(self, weights: Array, scores: Array) -> Array:
        """List every batch: a ball spreads its weight widely."""
        return np.arange(len(weights))

    def quadratic_step(self, weights: Array, scores: Array, metric: Array, movable: Array) -> Array:
        """Minimise ω · scores + ½ ‖ω − weights‖² in a metric."""
        identity, offset = np.eye(len(weights)), weights - self.prior
        return self._pull_inside(
            lambda pull: minimise_on_simplex(
                weights, scores + pull * offset, metric + pull * identity
            ),
            metric.diagonal().max() + np.ptp(scores),
        )

    def entropic_step(self, weights: Array, scores: Array) -> Array:
        """Minimise ω · scores + KL(ω, weights) over the set."""
        exponents = np.log(np.maximum(weights, _TINY)) - (scores - scores.min())

        def minimiser(pull: float) -> Array:
            # Stationarity, log ω + pull · ω = level + shift, is solved by Wright's function.
            level = exponents + pull * self.prior

            def at(shift: float) -> Array:
                return wrightomega(level + shift + np.log(pull)) / pull

            top = level.max()
            low, high = -top - np.log(len(level)) - 1, 2 * pull - top + 1
            solution = at(brentq(lambda shift: at(shift).sum() - 1, low, high, maxiter=500))
            return solution / solution.sum()

        return self._pull_inside(minimiser, 1.0)


WeightSet: TypeAlias = Simplex | Ball
