"""The problem: maximise over rank-k projections P the worst Σ_l ω_l (⟨Σ_l, P⟩ − c_l)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_blas_funcs

from .._parallel import ordered_map
from .._types import Array, Objective
from .certificate import Bound
from .mixture import ExplicitMixture, Mixture
from .spectrum import (
    FEW_FEATURES,
    eigenvalues,
    iterate_eigenpairs,
    leading_eigenpairs,
    random_basis,
)
from .weight_sets import WeightSet


def weighted_sum(
    weights: Array, arrays: Sequence[Array] | Array, dtype: DTypeLike = float
) -> Array:
    """Sum arrays in this precision, reading only those with weight."""
    total, add = np.zeros(arrays[0].size, dtype), get_blas_funcs("axpy", dtype=dtype)
    for i in np.flatnonzero(weights).tolist():
        total = add(arrays[i].ravel(), total, a=weights[i])
    return total.reshape(arrays[0].shape)


class SecondMoments(ABC):
    """All that the solvers need of the matrices Σ_l, which need not exist as arrays."""

    n_features: int
    traces: Array
    typical_variances: Array
    """Each feature's variance in a typical batch, which tells the search where to begin."""
    can_form_mixtures: bool = True
    repays_a_shortlist: bool = False
    """Whether the batches are many, and `shortlist` picks some of them at no cost."""
    allows_float32: bool = False
    """Whether float32 vectors are multiplied faster, and to about six digits."""

    @abstractmethod
    def mixture(self, weights: Array) -> Mixture:
        """Return Σ(ω) = Σ_l ω_l Σ_l."""

    @abstractmethod
    def restrict(self, basis: Array, n_new: int) -> Array:
        """Return the last `n_new` columns of Qᵀ Σ_l Q for every l, as L × m × n_new."""

    def shortlist(self, chosen: Array) -> SecondMoments:
        """Return the moments of some batches, given in ascending order."""
        raise NotImplementedError

    def variance_in(self, components: Array) -> Array:
        """Return each batch's variance summed over the columns, to score those off a shortlist."""
        raise NotImplementedError

    def variance_along(self, components: Array) -> Array:
        """Return each batch's variance along each column, as L × k."""
        return self.restrict(components, components.shape[1]).diagonal(0, 1, 2)

    def top_sums(self, k: int) -> Array:
        """Sum each batch's k largest eigenvalues."""
        return np.fromiter(ordered_map(partial(self._top_sum, k), range(len(self.traces))), float)

    def _top_sum(self, k: int, target: int) -> float:
        mixture = self.mixture((np.arange(len(self.traces)) == target).astype(float))
        if k == 1 and self.n_features > FEW_FEATURES:
            start = random_basis(self.n_features, 4, seed=0)
            return float(iterate_eigenpairs(mixture, start, 1, 1e-12).values[0])
        if mixture.can_be_formed:
            return float(eigenvalues(mixture.formed())[:k].sum())
        return float(leading_eigenpairs(mixture, k).values[:k].sum())


class ExplicitMoments(SecondMoments):
    """Second moments given as an L × d × d array."""

    def __init__(self, matrices: Array) -> None:
        self._matrices = matrices
        self.n_features = matrices.shape[1]
        self.traces = np.trace(matrices, axis1=1, axis2=2)
        self.typical_variances = matrices.diagonal(0, 1, 2).mean(axis=0)

    def mixture(self, weights: Array) -> Mixture:
        """Return Σ(ω)."""
        return ExplicitMixture(weighted_sum(weights, self._matrices))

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
