"""The second moments Σ_l, put together from raw statistics without touching X."""

from __future__ import annotations

from copy import copy
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._parallel import ordered_map
from .._types import Array
from ..core.problem import SecondMoments
from ..core.spectrum import Symmetric, top_eigenvalue_sum
from .batch_filter import BatchFilter
from .blocks import densified
from .scatter import MAX_EXPLICIT_GENES, StreamedScatter
from .standardization import Standardization
from .statistics import Statistics

# A batch this small has its spectrum taken from the cells × cells product.
_FEW_CELLS = 1500


class BatchMoments(SecondMoments):
    """Σ_l = Σ_g (S_g + n_g δ_g δ_gᵀ) / n_l over the chosen groups of each batch, scaled by gene.

    S_g is a group's scatter and δ_g its mean less the batch's centre. Only `genes` take part.
    With a batch filter W, it is W Σ_l W.
    """

    def __init__(
        self,
        statistics: Statistics,
        standardization: Standardization,
        groups: Array,
        genes: Array,
        *,
        normalize: bool,
        batch_filter: BatchFilter | None = None,
    ) -> None:
        counts = statistics.batch_counts(groups)
        self.batches = np.flatnonzero(counts)
        self.n_cells, self.n_features = counts[self.batches], len(genes)
        self.has_explicit_mixtures = len(standardization.scale) <= MAX_EXPLICIT_GENES
        self._scatter, self._counts = statistics.scatter, statistics.counts
        self._standardization, self._genes = standardization, genes
        self._inverse_scale = 1 / standardization.scale[genes]
        self._targets = np.where(groups, np.searchsorted(self.batches, statistics.batch), -1)

        offsets = (statistics.means - standardization.centers[statistics.batch])[:, genes]
        self._offsets = offsets * self._inverse_scale
        squares = (statistics.variances[:, genes] + offsets**2) @ self._inverse_scale**2
        traces = statistics.batch_means(groups, squares[:, None])[self.batches, 0]
        self._cell_weights = np.where(groups, 1 / self.n_cells[self._targets], 0)
        self._filter = BatchFilter.identity(len(genes))
        if batch_filter:
            damped = batch_filter.on_genes(genes)
            removed = self.variance_along(damped.directions) @ (1 - damped.factors**2)
            traces, self._filter = np.maximum(traces - removed, 0), damped
            self._offsets = damped.times(self._offsets.T).T
        divisors = np.where((traces > 0) & bool(normalize), traces, 1.0)
        self.traces = traces / divisors
        self._cell_weights = self._cell_weights / divisors[self._targets]

    def with_all_genes(self, vectors: Array) -> Array:
        """Pad vectors with zeros for the genes that take no part."""
        padded = np.zeros((len(self._standardization.scale), vectors.shape[1]))
        padded[self._genes] = vectors
        return padded

    def _in_raw_units(self, vectors: Array) -> Array:
        return self.with_all_genes(self._filter.times(vectors) * self._inverse_scale[:, None])

    def mixture(self, weights: Array) -> Symmetric:
        """Return Σ(ω)."""
        cell_weights = weights[self._targets] * self._cell_weights
        within, used = self._scatter.mix(cell_weights), cell_weights > 0
        between = self._offsets[used] * np.sqrt(cell_weights * self._counts)[used, None]
        if isinstance(within, np.ndarray):
            if self.n_features < len(within):
                within = within[np.ix_(self._genes, self._genes)]
            if (self._inverse_scale != 1).any():
                within *= np.outer(self._inverse_scale, self._inverse_scale)
            within = self._filter.on_both_sides(within)
            within += between.T @ between
            return within

        def apply(vectors: Array) -> Array:
            vectors = vectors.reshape(self.n_features, -1)
            image = (within @ self._in_raw_units(vectors))[self._genes]
            image = self._filter.times(image * self._inverse_scale[:, None])
            return image + between.T @ (between @ vectors)

        return LinearOperator((self.n_features,) * 2, matvec=apply, matmat=apply, dtype=float)

    def restrict(self, basis: Array, n_new: int) -> Array:
        """Return the last `n_new` columns of each Qᵀ Σ_l Q."""
        targets, weights = self._targets, self._cell_weights
        columns = self._scatter.restrict(self._in_raw_units(basis), n_new, targets, weights)
        between = self._offsets @ basis * np.sqrt(weights * self._counts)[:, None]
        for group in np.flatnonzero(targets >= 0):
            columns[targets[group]] += np.outer(between[group], between[group, -n_new:])
        return columns

    def variance_along(self, components: Array) -> Array:
        """Return each batch's variance along each column, as L × k."""
        return self.restrict(components, components.shape[1]).diagonal(0, 1, 2)

    def top_sums(self, k: int) -> Array:
        """Sum each batch's k largest eigenvalues."""
        if not isinstance(self._scatter, StreamedScatter):
            return super().top_sums(k)
        sums, local = np.empty(len(self.batches)), copy(self)
        for members, scatter in self._scatter.in_packs(self._targets):
            local._scatter = scatter
            threads = None if scatter.source.is_in_memory else 1
            sums[members] = list(ordered_map(partial(local._top_sum, scatter, k), members, threads))
        return sums

    def _top_sum(self, scatter: StreamedScatter, k: int, target: int) -> float:
        if self.n_cells[target] > min(_FEW_CELLS, self.n_features):
            return top_eigenvalue_sum(self.mixture(np.arange(len(self.batches)) == target), k)
        block, groups = scatter.cells(self._targets == target)
        cells = densified(block[:, self._genes])
        cells -= self._standardization.centers[self.batches[target], self._genes]
        cells *= self._inverse_scale * np.sqrt(self._cell_weights[groups[0]])
        cells = self._filter.times(cells.T).T
        return top_eigenvalue_sum(cells @ cells.T, k)
