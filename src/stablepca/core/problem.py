"""The problem: maximise over rank-k projections P the worst Σ_l ω_l (⟨Σ_l, P⟩ − c_l)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._parallel import ordered_map
from .._types import Array, Objective
from .certificate import Bound
from .spectrum import Symmetric, eigenvalues, top_eigenvalue_sum
from .weight_sets import WeightSet


def weighted_sum(weights: Array, matrices: Sequence[Array] | Array) -> Array:
    """Sum matrices, reading only those with weight, a cache-sized band of rows at a time."""
    total = np.zeros(matrices[0].shape)
    band = max(1, 2**15 // total.shape[1])
    terms = [(weights[index], matrices[index]) for index in np.flatnonzero(weights).tolist()]
    for start in range(0, len(total), band):
        rows = total[start : start + band]
        for weight, matrix in terms:
            rows += weight * matrix[start : start + band]
    return total


class SecondMoments(ABC):
    """All that the solvers need of the matrices Σ_l, which need not exist as arrays."""

    n_features: int
    traces: Array
    has_explicit_mixtures: bool = True

    @abstractmethod
    def mixture(self, weights: Array) -> Symmetric:
        """Return Σ(ω) = Σ_l ω_l Σ_l."""

    @abstractmethod
    def restrict(self, basis: Array, n_new: int) -> Array:
        """Return the last `n_new` columns of Qᵀ Σ_l Q for every l, as L × m × n_new."""

    def top_sums(self, k: int) -> Array:
        """Sum each batch's k largest eigenvalues."""
        alone = np.eye(len(self.traces))
        sums = ordered_map(lambda weights: top_eigenvalue_sum(self.mixture(weights), k), alone)
        return np.fromiter(sums, float)


class ExplicitMoments(SecondMoments):
    """Second moments given as an L × d × d array."""

    def __init__(self, matrices: Array) -> None:
        self._matrices = matrices
        self.n_features = matrices.shape[1]
        self.traces = np.trace(matrices, axis1=1, axis2=2)

    def mixture(self, weights: Array) -> Array:
        """Return Σ(ω)."""
        return weighted_sum(weights, self._matrices)

    def restrict(self, basis: Array, n_new: int) -> Array:
        """Return the last `n_new` columns of each Qᵀ Σ_l Q."""
        return basis.T @ (self._matrices @ basis[:, -n_new:])


def objective_offsets(moments: SecondMoments, objective: Objective, k: int) -> Array:
    """Return the constants c_l that tell the objectives apart (the paper's Proposition 2)."""
    if objective == "squared":
        return moments.traces
    if objective == "fair":
        return moments.top_sums(k)
    return np.zeros_like(moments.traces)


@dataclass(frozen=True)
class Problem:
    """The problem in all d dimensions."""

    moments: SecondMoments
    k: int
    offsets: Array
    weight_set: WeightSet


@dataclass(frozen=True)
class RestrictedProblem:
    """The problem on the small matrices Qᵀ Σ_l Q, which is what a solver sees."""

    matrices: Array
    k: int
    offsets: Array
    weight_set: WeightSet

    def mixture(self, weights: Array) -> Array:
        """Return Σ(ω)."""
        if 4 * np.count_nonzero(weights) < len(weights):
            return weighted_sum(weights, self.matrices)
        return np.tensordot(weights, self.matrices, 1)

    def scores(self, relaxed: Array) -> Array:
        """Return ⟨Σ_l, M⟩ − c_l for every batch."""
        return np.tensordot(self.matrices, relaxed, 2) - self.offsets

    def worst_case(self, scores: Array) -> float:
        """Return the lowest ω · scores in the weight set."""
        return float(self.weight_set.worst(scores) @ scores)

    def value_of(self, components: Array) -> float:
        """Return the worst-case objective of orthonormal columns."""
        return self.worst_case(self.scores(components @ components.T))

    def bound_at(self, weights: Array) -> Bound:
        """Return the upper bound that a mixture gives."""
        values = eigenvalues(self.mixture(weights))
        return Bound.from_spectrum(weights, values, self.k, self.offsets)
