"""The outer loop: solve in a small subspace, look outside it along Σ(ω), and grow it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from .._types import Array
from .certificate import Bound, certify
from .problem import Problem
from .result import Round
from .rounding import round_relaxation
from .settings import Settings
from .solvers import SOLVERS, Relaxation, Start
from .spectrum import N_GUARD_VECTORS, eigenpairs, krylov_refine, orthonormal_complement
from .subspace import Subspace

_MAX_ROUNDS = 60
_KRYLOV_DEPTH = 3
# The subspace is compressed once it would pass this many blocks of k + guard vectors.
MAX_BLOCKS = 4
_PATIENCE = 200


@dataclass(frozen=True)
class Outcome:
    """Where the loop ended. `relaxation` and `components` are in the subspace's coordinates."""

    subspace: Subspace
    relaxation: Relaxation
    components: Array
    bound: Bound
    history: list[Round]


def _until(brackets: Iterator[Relaxation], gap: float, budget: int) -> Relaxation:
    """Run a solver until it meets a gap, spends its budget or stops making progress."""
    best, mark, waited = next(brackets), np.inf, 0
    while best.gap > gap and best.n_iter < budget and waited < _PATIENCE:
        best = next(brackets).best_with(best)
        mark, waited = (best.gap, 0) if best.gap < mark else (mark, waited + 1)
    return best


@dataclass
class Rounds:
    """One run of the loop."""

    problem: Problem
    settings: Settings
    subspace: Subspace
    weights: Array
    on_round: Callable[[Round], None]
    certified: bool = True
    _smoothing: float | None = None
    _n_iter: int = 0
    _previous: Array | None = None
    _history: list[Round] = field(default_factory=list)

    def run(self) -> Outcome:
        """Go round until the components meet `tol`, or until more work would not help."""
        problem, tol = self.problem, self.settings.tol
        solver = SOLVERS[self.settings.solver]
        max_iter = self.settings.max_iter or solver.default_max_iter
        target, gap = tol, 0.0 if self.subspace.is_everything else 0.05
        while True:
            restricted = self.subspace.restrict(problem)
            start = Start(self.weights, self._smoothing, max_iter - self._n_iter)
            aim = max(0.3 * target, 0.05 * gap) if solver.uses_subspace else tol
            relaxation = _until(solver.iterate(restricted, start), aim, start.budget)
            self._n_iter += relaxation.n_iter
            self.weights, self._smoothing = relaxation.bound.weights, relaxation.smoothing
            is_last = (
                self._n_iter >= max_iter
                or len(self._history) + 1 == _MAX_ROUNDS
                or not solver.uses_subspace
                or (self.subspace.is_everything and relaxation.gap > aim)
            )

            ritz_basis = eigenpairs(restricted.mixture(self.weights)).vectors
            bound, found = self._look_outside(relaxation, ritz_basis, target, is_last)
            gap = bound.gap(relaxation.value)
            self._record(relaxation, bound)
            if is_last or (gap <= target and (bound.is_certain or not self.certified)):
                components, value = round_relaxation(
                    restricted, relaxation, 0.1 * tol * bound.top_sum
                )
                if is_last or bound.gap(value) <= tol or target < tol:
                    return Outcome(self.subspace, relaxation, components, bound, self._history)
                # Either rounding needs more room, or the relaxation is not tight: find out.
                target = tol / 10
            self._grow(ritz_basis, found)

    @property
    def _block_size(self) -> int:
        """Widen the search when it drags on, as it does when many eigenvalues tie at λ_k."""
        return self.problem.k + N_GUARD_VECTORS * 2 ** (len(self._history) // 12)

    def _look_outside(
        self, relaxation: Relaxation, ritz_basis: Array, target: float, is_last: bool
    ) -> tuple[Bound, Array]:
        """Find the leading vectors of the full Σ(ω), and the bound: estimated until it matters."""
        problem, basis = self.problem, self.subspace.basis
        if self.subspace.is_everything:
            return relaxation.bound, basis[:, :0]
        mixture = problem.moments.mixture(self.weights)
        # Each level costs an operator a whole pass over the data.
        depth = _KRYLOV_DEPTH if isinstance(mixture, np.ndarray) else _KRYLOV_DEPTH - 1
        pairs = krylov_refine(mixture, basis @ ritz_basis[:, : self._block_size], depth)
        estimate = Bound.from_spectrum(
            self.weights, pairs.values, problem.k, problem.offsets, is_certain=False
        )
        if not self.certified or (estimate.gap(relaxation.value) > 0.8 * target and not is_last):
            return estimate, pairs.vectors
        room = max(target - estimate.gap(relaxation.value), 0.2 * target) * estimate.top_sum
        return certify(mixture, pairs, self.weights, problem.k, problem.offsets, room)

    def _grow(self, ritz_basis: Array, found: Array) -> None:
        if self.subspace.is_everything:
            return
        basis, block = self.subspace.basis, self._block_size
        leading = basis @ ritz_basis[:, :block]
        if self._previous is not None and basis.shape[1] + block > MAX_BLOCKS * block:
            # As in LOBPCG, the last round's vectors carry the direction of travel.
            kept = ritz_basis[:, : (MAX_BLOCKS - 2) * block]
            travel = orthonormal_complement(kept, basis.T @ self._previous)
            self.subspace = self.subspace.compressed(np.hstack([kept, travel]))
        self._previous = leading
        self.subspace = self.subspace.extended(self.problem.moments, found)

    def _record(self, relaxation: Relaxation, bound: Bound) -> None:
        value = relaxation.value
        row = Round(self._n_iter, self.subspace.dimension, value, bound.value, bound.gap(value))
        self._history.append(row)
        self.on_round(row)
