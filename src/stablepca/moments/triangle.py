"""A symmetric genes × genes matrix, stored in little more than half of its square."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from .._types import Array

# Strips this high suit BLAS, and at 2,000 genes they store 6% more than a triangle would.
_STRIP_ROWS = 128
# Float32 has the range for sums of squares between these, and for what is computed from them.
FLOAT32_SQUARES = 1e-20, 1e30


def row_starts(size: int) -> Array:
    """Return where each row starts among the stored values, and last their number."""
    lengths = np.minimum((np.arange(size) // _STRIP_ROWS + 1) * _STRIP_ROWS, size)
    return np.r_[0, lengths.cumsum()]


def diagonal_places(size: int) -> Array:
    """Return where the diagonal lies among the stored values."""
    return row_starts(size)[:-1] + np.arange(size)


def storage_for(diagonal: Array, wanted: DTypeLike) -> DTypeLike:
    """Return the wanted dtype, or float64 if a matrix with this diagonal needs its range."""
    low, high = FLOAT32_SQUARES
    is_in_range = (diagonal == 0) | ((diagonal > low) & (diagonal < high))
    return wanted if is_in_range.all() else np.float64


@dataclass(frozen=True)
class Triangle:
    """Strips of rows, each of which ends with its whole square on the diagonal."""

    size: int
    values: Array

    @classmethod
    def of(cls, matrix: Array, dtype: DTypeLike) -> Triangle:
        """Pack a symmetric matrix."""
        values = np.empty(row_starts(len(matrix))[-1], storage_for(matrix.diagonal(), dtype))
        packed = cls(len(matrix), values)
        for top, end, strip in packed._strips():
            strip[:] = matrix[top:end, :end]
        return packed

    def _strips(self) -> Iterator[tuple[int, int, Array]]:
        start = 0
        for top in range(0, self.size, _STRIP_ROWS):
            end = min(top + _STRIP_ROWS, self.size)
            stop = start + (end - top) * end
            yield top, end, self.values[start:stop].reshape(-1, end)
            start = stop

    def diagonal(self) -> Array:
        """Return the diagonal, in float64."""
        return self.values[diagonal_places(self.size)].astype(float)

    def square(self) -> Array:
        """Return the whole matrix, as a new array."""
        matrix = np.empty((self.size, self.size), self.values.dtype)
        for top, end, strip in self._strips():
            matrix[top:end, :end], matrix[:top, top:end] = strip, strip[:, :top].T
        return matrix

    def for_traces(self) -> Array:
        """Return what another matrix's values are multiplied by for the trace of the product."""
        counted = Triangle(self.size, 2 * self.values)
        for top, _, strip in counted._strips():
            strip[:, top:] /= 2
        return counted.values

    def plus(self, other: Triangle, vector: Array) -> Triangle:
        """Return self + other + v vᵀ."""
        diagonal = self.diagonal() + other.diagonal() + vector**2
        dtype = storage_for(diagonal, np.result_type(self.values, other.values))
        total, vector = Triangle(self.size, np.empty_like(self.values, dtype)), vector.astype(dtype)
        for (top, end, out), (*_, first), (*_, second) in zip(
            total._strips(), self._strips(), other._strips(), strict=True
        ):
            np.multiply.outer(vector[top:end], vector[:end], out=out)
            out += first
            out += second
        return total

    def between(self, left: Array, right: Array) -> Array:
        """Return leftᵀ S right, in their precision."""
        image = np.empty_like(right)
        for top, end, stored in self._strips():
            strip = stored.astype(right.dtype, copy=False)
            image[top:end] = strip @ right[:end]
            image[:top] += strip[:, :top].T @ right[top:end]
        return left.T @ image
