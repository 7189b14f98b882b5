"""Each group's products S = Σ (x − mean)(x − mean)ᵀ: held as matrices, or taken from the cells.

A method that is given float32 vectors may work in float32.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .._parallel import ordered_map
from .._types import Array
from ..core.problem import weighted_sum
from . import blocks
from .blocks import Block, Projection, Summary
from .sources import MemorySource, Source
from .triangle import Triangle

# Up to here a d × d matrix is cheap to form and to decompose.
MAX_EXPLICIT_GENES = 4096
# More cells than this repay a second d × d matrix, so that two cores can share their products.
_CELLS_WORTH_HALVING = 6000


@dataclass(frozen=True)
class StackedProducts:
    """The stacked route: one d × d matrix for each group."""

    matrices: list[Triangle]

    def mixed(self, weights: Array, dtype: DTypeLike = float) -> Array:
        """Sum the groups' matrices with these weights."""
        values = weighted_sum(weights, [each.values for each in self.matrices], dtype)
        return Triangle(self.matrices[0].size, values).square()

    def restrict(self, basis: Array, n_new: int, targets: Array, weights: Array) -> Array:
        """Sum the last columns of each weighted Qᵀ S_g Q into its target; −1 skips a group."""
        new = np.ascontiguousarray(basis[:, -n_new:])
        groups = np.flatnonzero(targets >= 0).tolist()
        out = np.zeros((targets.max() + 1, basis.shape[1], n_new))
        products = ordered_map(lambda group: self.matrices[group].between(basis, new), groups)
        for group, each in zip(groups, products, strict=True):
            out[targets[group]] += weights[group] * each
        return out

    def sums_along(self, vectors: Array, chosen: Array) -> Array:
        """Return the trace of Vᵀ S_g V for each chosen group, and 0 for the others."""
        outer, sums = Triangle.of(vectors @ vectors.T, float).for_traces(), np.zeros(len(chosen))
        values = [self.matrices[group].values for group in np.flatnonzero(chosen).tolist()]
        sums[chosen] = list(ordered_map(partial(np.vdot, outer), values))
        return sums


def _weighted_summary(weights: Array, compiled: bool, block: Block, groups: Array) -> Summary:
    return blocks.summarise_products(block, weights[groups], compiled=compiled)


def _image(along: Projection, weights: Array, block: Block, groups: Array) -> Array:
    # Each group's coordinates sum to zero, so the left factor needs no centring.
    return along.with_image(block, groups, weights)[1]


def _last_products(
    along: Projection, weights: Array, n_new: int, block: Block, groups: Array
) -> Array:
    coordinates = along.of(block, groups)
    return coordinates.T @ (coordinates[:, -n_new:] * weights[groups, None])


def _squares(along: Projection, block: Block, groups: Array) -> Array:
    coordinates = along.of(block, groups)
    return np.bincount(groups, np.einsum("ij,ij->i", coordinates, coordinates), len(along.shifts))


@dataclass(frozen=True)
class StreamedProducts:
    """The matrix-free route: each request is one pass over the cells that it concerns."""

    source: Source
    groups: Array
    counts: Array
    means: Array

    @property
    def multiplies_cells(self) -> bool:
        """Whether to pass over the cells for each product, or once to form the mixed matrix."""
        return self.source.is_at_hand or self.source.shape[1] > MAX_EXPLICIT_GENES

    @cached_property
    def _multiplied(self) -> Source:
        return self.source.for_many_products()

    def _sums(self, targets: Array, term: Callable[[Block, Array], Array]) -> dict[int, Array]:
        """Add up a term over the cells of each target. Groups with the target −1 are skipped."""
        keys = targets.astype(np.min_scalar_type(-len(targets))).take(self.groups)
        return self._multiplied.reduce(keys, self.groups, term, operator.add)

    def _along(self, vectors: Array, chosen: Array) -> Projection:
        """Project the chosen groups, each about its own mean."""
        shifts = np.zeros((len(chosen), vectors.shape[1]), vectors.dtype)
        shifts[chosen] = self.means[chosen] @ vectors
        return Projection(vectors, shifts, self.source.repays_compiling)

    def mixed(self, weights: Array, dtype: DTypeLike = float) -> Array:
        """Sum the groups' matrices with these weights, in float64."""
        summarise = partial(_weighted_summary, weights, self.source.repays_compiling)
        keys = np.where(weights > 0, 0, -1).astype(np.int8)[self.groups]
        rows = np.flatnonzero(keys == 0)
        if self.source.is_at_hand and len(rows) > _CELLS_WORTH_HALVING:
            keys[rows[len(rows) // 2 :]] = 1
        halves = self.source.reduce(keys, self.groups, summarise, Summary.merged)
        pooled = reduce(Summary.merged, halves.values())
        between = (self.means - pooled.mean) * np.sqrt(weights * self.counts)[:, None]
        return blocks.add_product(pooled.products, -between.T, between)

    def times(self, weights: Array, vectors: Array) -> Array:
        """Multiply vectors by that sum, without forming it."""
        image = partial(_image, self._along(vectors, weights > 0), weights.astype(vectors.dtype))
        return self._sums(np.where(weights > 0, 0, -1), image)[0]

    def restrict(self, basis: Array, n_new: int, targets: Array, weights: Array) -> Array:
        """Sum the last columns of each weighted Qᵀ S_g Q into its target; −1 skips a group."""
        along = self._along(basis, targets >= 0)
        products = partial(_last_products, along, weights.astype(basis.dtype), n_new)
        totals = self._sums(targets, products)
        return np.stack([totals.pop(target) for target in range(targets.max() + 1)], dtype=float)

    def sums_along(self, vectors: Array, chosen: Array) -> Array:
        """Return the trace of Vᵀ S_g V for each chosen group, and 0 for the others."""
        squares = partial(_squares, self._along(vectors, chosen))
        return self._sums(np.where(chosen, 0, -1), squares)[0]

    def cells(self, chosen: Array) -> tuple[Block, Array]:
        """Load the cells of the chosen groups, with each one's group."""
        rows = np.flatnonzero(chosen[self.groups])
        return self.source.take(rows), self.groups[rows]

    def by_slabs(self, targets: Array) -> Iterator[tuple[Array, StreamedProducts]]:
        """Yield as many targets as fit in memory at a time, so that they share one pass."""
        sizes = np.bincount(targets[targets >= 0], self.counts[targets >= 0])
        if self.source.is_at_hand:
            yield np.arange(len(sizes)), self
            return
        fits = sizes <= self.source.slab_rows
        yield np.flatnonzero(~fits), self
        slabs = np.cumsum(sizes * fits) // self.source.slab_rows
        for slab in np.unique(slabs[fits]):
            members = np.flatnonzero(fits & (slabs == slab))
            block, groups = self.cells(np.isin(targets, members))
            source = MemorySource(block, np.arange(block.shape[1]))
            source.repays_compiling = self.source.repays_compiling
            yield members, replace(self, source=source, groups=groups)


Products: TypeAlias = StackedProducts | StreamedProducts
