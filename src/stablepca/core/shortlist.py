"""Searching among the worst few of many batches, while watching all the others.

Most batches end with no weight. Weights on a shortlist are weights on all batches, so its bound
holds for all. The others need only a score, which costs a tenth of a place on the list.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .problem import Problem
from .rounds import Outcome, Rounds
from .solvers import Relaxation
from .spectrum import eigenpairs
from .subspace import Subspace
from .weight_sets import FEW_BATCHES, Simplex

# The list has this many places for each batch that has weight or is worse than those that do.
_SPARE = 1.25
# Its length changes by at most this factor in a round, since early rounds misjudge who is worst.
_PACE = 1.5


def first_shortlist(problem: Problem) -> Array:
    """Guess the worst batches, as if the components explained half of each one's variance."""
    order = np.argsort(problem.moments.traces / 2 - problem.offsets)
    return np.sort(order[: max(FEW_BATCHES, len(order) // 8)])


def among(problem: Problem, listed: Array) -> Problem:
    """Pose a problem for some of its batches."""
    evenly = Simplex(np.full(len(listed), 1 / len(listed)))
    return Problem(problem.moments.shortlist(listed), problem.k, problem.offsets[listed], evenly)


@dataclass(kw_only=True)
class ShortlistRounds(Rounds):
    """Rounds whose `problem` is `whole` among the `listed` batches, which change as they go."""

    whole: Problem
    listed: Array

    def _on_all(self, weights: Array) -> Array:
        return np.bincount(self.listed, weights, len(self.whole.offsets))

    def run(self) -> Outcome:
        """Return the outcome, with weights for all batches."""
        outcome = super().run()
        bound = replace(outcome.bound, weights=self._on_all(outcome.bound.weights))
        return replace(outcome, bound=bound)

    def _reviewed(self, relaxation: Relaxation) -> Relaxation:
        """Score the other batches too, and lower the value to that of the worst."""
        self._scores = self._on_all(self.subspace.restrict(self.problem).scores(relaxation.matrix))
        if len(others := np.setdiff1d(np.arange(len(self._scores)), self.listed)):
            # Leaving out M's all but empty directions can only lower a score.
            occupations, vectors = eigenpairs(relaxation.matrix)
            factor = (vectors * np.sqrt(np.maximum(occupations, 0)))[:, : self._block_size]
            rest = among(self.whole, others)
            variance = rest.moments.variance_in(self.subspace.vectors(factor))
            self._scores[others] = variance - rest.offsets
        return replace(relaxation, value=float(self._scores.min()))

    def _grow(self, ritz_basis: Array, found: Array) -> None:
        """List the batches with weight and the worst of the rest, and then grow."""
        weights = self._on_all(self.weights)
        n_wanted = np.sum((weights > 0) | (self._scores < self._scores @ weights))
        size = np.clip(_SPARE * n_wanted, len(self.listed) / _PACE, len(self.listed) * _PACE)
        order = np.lexsort((self._scores, weights == 0))
        listed = np.sort(order[: max(int(size), FEW_BATCHES // 2)])

        stays, is_new = np.isin(self.listed, listed), ~np.isin(listed, self.listed)
        self.growing.moments = self.whole.moments.shortlist(self.listed[stays])
        self.growing.current = replace(self.subspace, matrices=self.subspace.matrices[stays])
        super()._grow(ritz_basis, found)
        basis = self.subspace.basis
        matrices = np.empty((len(listed), basis.shape[1], basis.shape[1]))
        matrices[~is_new] = self.subspace.matrices
        if is_new.any():
            newcomers = self.whole.moments.shortlist(listed[is_new])
            matrices[is_new] = Subspace.spanned_by(newcomers, basis).matrices
        self.growing.current = Subspace(basis, matrices)
        self.listed, self.weights, self.problem = listed, weights[listed], among(self.whole, listed)
