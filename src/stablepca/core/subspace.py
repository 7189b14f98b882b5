"""The working subspace: an orthonormal basis Q, with each Qᵀ Σ_l Q."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .problem import Problem, RestrictedProblem, SecondMoments
from .spectrum import each_between, in_float64, orthonormal_complement

# A growing subspace is compressed once it would pass this many blocks of k + guard vectors.
MAX_BLOCKS = 3


@dataclass(frozen=True)
class Subspace:
    """Keeps the small matrices in step with Q, asking the data only for columns that are new.

    The matrices are float64, but only as accurate as Q, which may be float32.
    """

    basis: Array
    matrices: Array

    @classmethod
    def spanned_by(cls, moments: SecondMoments, basis: Array) -> Subspace:
        """Restrict the moments to orthonormal columns."""
        return cls(basis, moments.restrict(basis, basis.shape[1]))

    @property
    def dimension(self) -> int:
        """The number of columns of Q."""
        return self.basis.shape[1]

    @property
    def is_everything(self) -> bool:
        """Whether Q spans all d dimensions."""
        return self.dimension == len(self.basis)

    def vectors(self, coordinates: Array) -> Array:
        """Return Q @ coordinates, in the precision of Q."""
        return self.basis @ coordinates.astype(self.basis.dtype)

    def in_float64(self, moments: SecondMoments) -> Subspace:
        """Measure the same subspace exactly, if Q is float32."""
        basis = in_float64(self.basis)
        return self if basis is self.basis else Subspace.spanned_by(moments, basis)

    def restrict(self, problem: Problem) -> RestrictedProblem:
        """Pose a problem within the subspace."""
        return RestrictedProblem(self.matrices, problem.k, problem.offsets, problem.weight_set)

    def extended(self, moments: SecondMoments, vectors: Array) -> Subspace:
        """Add what is new in some vectors, after the present columns."""
        block = orthonormal_complement(self.basis, vectors)
        if block.shape[1] == 0:
            return self
        old, basis = self.dimension, np.hstack([self.basis, block])
        columns = moments.restrict(basis, block.shape[1])
        matrices = np.empty((len(columns), basis.shape[1], basis.shape[1]))
        matrices[:, :old, :old] = self.matrices
        matrices[:, :, old:] = columns
        matrices[:, old:, :old] = columns[:, :old].transpose(0, 2, 1)
        return Subspace(basis, matrices)

    def compressed(self, coordinates: Array) -> Subspace:
        """Keep only the span of some orthonormal columns, given in the present basis."""
        matrices = each_between(coordinates, self.matrices, coordinates)
        return Subspace(self.vectors(coordinates), matrices)


@dataclass
class GrowingSubspace:
    """A subspace that takes in new vectors, and sheds old ones to stay small."""

    moments: SecondMoments
    current: Subspace
    _previous: Array | None = None

    def grow(self, ritz_basis: Array, block: int, found: Array) -> None:
        """Add vectors that were found by refining the first `block` columns of `ritz_basis`."""
        subspace, basis = self.current, self.current.basis
        if subspace.is_everything:
            return
        leading = subspace.vectors(ritz_basis[:, :block])
        if self._previous is not None and basis.shape[1] + block > MAX_BLOCKS * block:
            # As in LOBPCG, the last round's vectors stay too: their difference from this round's
            # is the direction in which the answer moves, and helps the next step.
            kept = ritz_basis[:, : (MAX_BLOCKS - 2) * block]
            travel = orthonormal_complement(kept, (basis.T @ self._previous).astype(float))
            subspace = subspace.compressed(np.hstack([kept, travel]))
        self._previous = leading
        self.current = subspace.extended(self.moments, found.astype(basis.dtype))
