"""Each group's scatter about its own mean: held as matrices, or recomputed from the cells."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._parallel import ordered_map
from .._types import Array
from ..core.problem import weighted_sum
from ..core.spectrum import Symmetric
from . import blocks
from .blocks import Block, Summary
from .sources import MemorySource, Source

# Up to here a d × d matrix is cheap to form and to decompose.
MAX_EXPLICIT_GENES = 4096


@dataclass(frozen=True)
class StackedScatter:
    """One d × d matrix per group."""

    matrices: list[Array]

    def mix(self, weights: Array) -> Array:
        """Sum the groups' scatters with these weights."""
        return weighted_sum(weights, self.matrices)

    def restrict(self, basis: Array, n_new: int, targets: Array, weights: Array) -> Array:
        """Sum the last columns of each weighted Qᵀ S_g Q into its target; −1 skips a group."""
        new, groups = np.ascontiguousarray(basis[:, -n_new:]), np.flatnonzero(targets >= 0)
        out = np.zeros((targets.max() + 1, basis.shape[1], n_new))
        products = ordered_map(lambda group: basis.T @ (self.matrices[group] @ new), groups)
        for group, product in zip(groups, products, strict=True):
            out[targets[group]] += weights[group] * product
        return out


def _weighted_summary(weights: Array, compiled: bool, block: Block, groups: Array) -> Summary:
    return blocks.summarise_scatter(block, weights[groups], compiled=compiled)


def _image(
    vectors: Array, shifts: Array, weights: Array, compiled: bool, block: Block, groups: Array
) -> Array:
    # Each group's coordinates sum to zero, so the left factor needs no centring.
    coordinates = blocks.times(block, vectors, compiled=compiled) - shifts[groups]
    return blocks.transposed_times(block, coordinates * weights[groups, None], compiled=compiled)


def _restricted(
    basis: Array,
    shifts: Array,
    weights: Array,
    n_new: int,
    compiled: bool,
    block: Block,
    groups: Array,
) -> Array:
    coordinates = blocks.times(block, basis, compiled=compiled) - shifts[groups]
    return coordinates.T @ (coordinates[:, -n_new:] * weights[groups, None])


def _listed(block: Block, groups: Array) -> list[tuple[Block, Array]]:
    return [(block, groups)]


@dataclass(frozen=True)
class StreamedScatter:
    """The matrix-free route: each request is one pass over the cells that it concerns."""

    source: Source
    groups: Array
    counts: Array
    means: Array

    def mix(self, weights: Array) -> Symmetric:
        """Sum the groups' scatters with these weights: as a matrix if d allows, else lazily."""
        source, size = self.source, self.source.shape[1]
        keys = np.where(weights > 0, 0, -1)[self.groups]
        if size <= MAX_EXPLICIT_GENES:
            summarise = partial(_weighted_summary, weights, source.repays_compiling)
            pooled = source.reduce(keys, self.groups, summarise, Summary.merged)[0]
            between = (self.means - pooled.mean) * np.sqrt(weights * self.counts)[:, None]
            return pooled.scatter - between.T @ between

        def apply(vectors: Array) -> Array:
            vectors = vectors.reshape(size, -1)
            image = partial(_image, vectors, self.means @ vectors, weights, source.repays_compiling)
            return source.reduce(keys, self.groups, image, operator.add)[0]

        return LinearOperator((size, size), matvec=apply, matmat=apply, dtype=float)

    def restrict(self, basis: Array, n_new: int, targets: Array, weights: Array) -> Array:
        """Sum the last columns of each weighted Qᵀ S_g Q into its target; −1 skips a group."""
        compiled = self.source.repays_compiling
        restricted = partial(_restricted, basis, self.means @ basis, weights, n_new, compiled)
        totals = self.source.reduce(targets[self.groups], self.groups, restricted, operator.add)
        return np.stack([totals.pop(target) for target in range(targets.max() + 1)])

    def cells(self, chosen: Array) -> tuple[Block, Array]:
        """Load the cells of the chosen groups, with each one's group."""
        keys = np.where(chosen, 0, -1)[self.groups]
        parts, groups = zip(
            *self.source.reduce(keys, self.groups, _listed, operator.add)[0], strict=True
        )
        return blocks.stack_rows(list(parts)), np.concatenate(groups)

    def in_packs(self, targets: Array) -> Iterator[tuple[Array, StreamedScatter]]:
        """Yield as many targets as fit in memory at a time, so that they share one pass."""
        sizes = np.bincount(targets[targets >= 0], self.counts[targets >= 0])
        if self.source.is_in_memory:
            yield np.arange(len(sizes)), self
            return
        fits = sizes <= self.source.slab_rows
        yield np.flatnonzero(~fits), self
        packs = np.cumsum(sizes * fits) // self.source.slab_rows
        for pack in np.unique(packs[fits]):
            members = np.flatnonzero(fits & (packs == pack))
            block, groups = self.cells(np.isin(targets, members))
            source = MemorySource(block, np.arange(block.shape[1]))
            yield members, StreamedScatter(source, groups, self.counts, self.means)


Scatter: TypeAlias = StackedScatter | StreamedScatter
