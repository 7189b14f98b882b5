"""The second moments Σ_l, put together from the statistics of groups."""

from __future__ import annotations

from copy import copy
from functools import partial

import numpy as np

from .._cells.neighbors import group_means
from .._parallel import ordered_map
from .._types import Array
from ..core.mixture import Mixture, is_dominated, outweighing
from ..core.problem import SecondMoments
from ..core.spectrum import RitzPairs, eigenvalues
from ..core.weight_sets import FEW_BATCHES
from .blocks import add_product, densified, times_on_threads
from .embedding import BatchFilter
from .products import MAX_EXPLICIT_GENES, StreamedProducts
from .statistics import Standardization, Statistics

# Where the cheaper ways of working stop being safe.

# Beyond this many cells, holding them as dense rows takes too much memory.
_FEW_CELLS = 2500
# Float32 has the range for squares of spreads between these, summed over many cells.
_FLOAT32_SPREADS = (1e-8, 1e8)
# It loses two of its seven digits to means whose squares are this many times the variance.
_FLOAT32_OFFSET = 100


class BatchMoments(SecondMoments):
    """Σ_l = Σ_g (S_g + n_g δ_g δ_gᵀ) / n_l over the chosen groups of each batch, scaled by gene.

    S_g holds a group's products and δ_g is its mean less the batch's centre. Only `genes` take
    part. With a batch filter W, it is W Σ_l W.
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
        self.can_form_mixtures = len(standardization.scale) <= MAX_EXPLICIT_GENES
        self.repays_a_shortlist = len(self.batches) > 2 * FEW_BATCHES
        self._products, self._counts = statistics.products, statistics.counts
        self._standardization, self._genes = standardization, genes
        self._inverse_scale = 1 / standardization.scale[genes]
        self._targets = np.where(groups, np.searchsorted(self.batches, statistics.batch), -1)

        offsets = (statistics.means - standardization.centers[statistics.batch])[:, genes]
        self._offsets = offsets * self._inverse_scale
        squares = (statistics.variances[:, genes] + offsets**2) * self._inverse_scale**2
        traces = statistics.batch_means(groups, squares.sum(axis=1)[:, None])[self.batches, 0]
        self._cell_weights = np.where(groups, 1 / self.n_cells[self._targets], 0)
        shares = self._counts * groups / self.n_cells.sum()
        self.typical_variances = shares @ squares
        self.allows_float32 = self._suits_float32(traces, shares @ statistics.means[:, genes] ** 2)
        self._filter = BatchFilter.identity(len(genes))
        if batch_filter:
            damped = batch_filter.on_genes(genes)
            removed = self.variance_in(damped.directions * np.sqrt(1 - damped.factors**2))
            traces, self._filter = np.maximum(traces - removed, 0), damped
            self._offsets = damped.times(self._offsets.T).T
        divisors = np.where((traces > 0) & bool(normalize), traces, 1.0)
        self.traces = traces / divisors
        self._cell_weights = self._cell_weights / divisors[self._targets]

    def _suits_float32(self, traces: Array, squared_means: Array) -> bool:
        spreads = np.r_[np.sqrt(traces[traces > 0]), self._inverse_scale]
        low, high = _FLOAT32_SPREADS
        offset = squared_means @ self._inverse_scale**2
        return bool(
            ((low < spreads) & (spreads < high)).all()
            and offset < _FLOAT32_OFFSET * self.typical_variances.sum()
        )

    def with_all_genes(self, vectors: Array) -> Array:
        """Pad vectors with zeros for the genes that take no part."""
        padded = np.zeros((len(self._standardization.scale), vectors.shape[1]), vectors.dtype)
        padded[self._genes] = vectors
        return padded

    def _scaled(self, vectors: Array) -> Array:
        return vectors * self._inverse_scale.astype(vectors.dtype)[:, None]

    def _in_raw_units(self, vectors: Array) -> Array:
        return self.with_all_genes(self._scaled(self._filter.times(vectors)))

    def shortlist(self, chosen: Array) -> BatchMoments:
        """Leave out the groups of all other batches."""
        few, groups = copy(self), np.isin(self._targets, chosen)
        few._targets = np.where(groups, np.searchsorted(chosen, self._targets), -1)
        few._cell_weights = self._cell_weights * groups
        few.batches, few.n_cells = self.batches[chosen], self.n_cells[chosen]
        few.traces = self.traces[chosen]
        return few

    def mixture(self, weights: Array) -> BatchMixture:
        """Return Σ(ω)."""
        return BatchMixture(self, weights[self._targets] * self._cell_weights)

    def restrict(self, basis: Array, n_new: int) -> Array:
        """Return the last `n_new` columns of each Qᵀ Σ_l Q."""
        targets, weights = self._targets, self._cell_weights
        columns = self._products.restrict(self._in_raw_units(basis), n_new, targets, weights)
        between = self._offsets @ basis * np.sqrt(weights * self._counts)[:, None]
        for group in np.flatnonzero(targets >= 0):
            columns[targets[group]] += np.outer(between[group], between[group, -n_new:])
        return columns

    def variance_in(self, components: Array) -> Array:
        """Return each batch's variance summed over the columns, which costs less than each."""
        chosen = self._targets >= 0
        sums = self._products.sums_along(self._in_raw_units(components), chosen)
        sums = sums + self._counts * ((self._offsets @ components) ** 2).sum(axis=1)
        return np.bincount(self._targets[chosen], (sums * self._cell_weights)[chosen])

    def offset_variance_in(self, components: Array) -> Array:
        """Return the part of `variance_in` that is each batch's distance from its centre."""
        chosen = self._targets >= 0
        shares = (self._counts * self._cell_weights)[chosen]
        along = (self._offsets @ components)[chosen]
        means = group_means(along, self._targets[chosen], len(self.batches), shares)
        return np.bincount(self._targets[chosen], shares) * np.square(means).sum(axis=1)

    def top_sums(self, k: int) -> Array:
        """Sum each batch's k largest eigenvalues."""
        if not isinstance(self._products, StreamedProducts):
            return super().top_sums(k)
        sums, local = np.empty(len(self.batches)), copy(self)
        for members, local._products in self._products.by_slabs(self._targets):
            threads = None if local._products.source.is_at_hand else 1
            sums[members] = list(ordered_map(partial(local._top_sum, k), members, threads))
        return sums

    def _top_sum(self, k: int, target: int) -> float:
        mixture = self.mixture((np.arange(len(self.batches)) == target).astype(float))
        # The eigenvalues cost more than either product, so the smaller matrix wins.
        has_cells = isinstance(self._products, StreamedProducts)
        if not has_cells or self.n_cells[target] > min(self.n_features, _FEW_CELLS):
            return super()._top_sum(k, target)
        cells = mixture.cells()
        return float(eigenvalues(cells @ cells.T)[:k].sum())


class BatchMixture(Mixture):
    """W D S D W + BᵀB: S sums the groups' products, D scales genes, and B holds the offsets δ."""

    def __init__(self, moments: BatchMoments, cell_weights: Array) -> None:
        self.shape = (moments.n_features, moments.n_features)
        self.can_be_formed = moments.can_form_mixtures
        self._moments, self._products, self._weights = moments, moments._products, cell_weights
        used = cell_weights > 0
        self._n_cells = int(moments._counts[used].sum())
        self._between = moments._offsets[used] * np.sqrt(cell_weights * moments._counts)[used, None]
        self._mixed: dict[np.dtype[np.floating], Array] = {}

    def _within(self, dtype: np.dtype[np.floating]) -> Array:
        if dtype not in self._mixed:
            exact = self._mixed.get(np.dtype(float))
            mixed = self._products.mixed(self._weights, dtype) if exact is None else exact
            self._mixed[mixed.dtype] = mixed
            self._mixed[dtype] = mixed.astype(dtype, copy=False)
        return self._mixed[dtype]

    def __matmul__(self, vectors: Array) -> Array:
        moments, between = self._moments, self._between.astype(vectors.dtype)
        raw = moments._in_raw_units(vectors)
        products = self._products
        if isinstance(products, StreamedProducts) and products.multiplies_cells and not self._mixed:
            image = products.times(self._weights, raw)
        else:
            image = times_on_threads(self._within(vectors.dtype), raw)
        image = moments._filter.times(moments._scaled(image[moments._genes]))
        return image + between.T @ (between @ vectors)

    def formed(self) -> Array:
        """Return the matrix in float64, as a new array."""
        moments, matrix = self._moments, self._within(np.dtype(float))
        if moments.n_features < len(matrix):
            matrix = matrix[moments._genes].take(moments._genes, axis=1)
        matrix = matrix * moments._inverse_scale
        matrix *= moments._inverse_scale[:, None]
        return add_product(moments._filter.on_both_sides(matrix), self._between.T, self._between)

    @property
    def _has_few_cells(self) -> bool:
        """Whether the cells × cells product, which has the same spectrum, is the cheaper one."""
        if not (isinstance(self._products, StreamedProducts) and self._products.source.is_at_hand):
            return False
        # The compiled kernels form the genes × genes product of sparse cells at little cost.
        share = 0.5 if self._products.source.repays_compiling else 1.0
        return self._n_cells <= min(share * self.shape[0], _FEW_CELLS)

    def cells(self) -> Array:
        """Return Z, the cells with weight as dense rows, such that the matrix is ZᵀZ."""
        assert isinstance(self._products, StreamedProducts)
        moments = self._moments
        block, groups = self._products.cells(self._weights > 0)
        cells = densified(block if block.shape[1] == self.shape[0] else block[:, moments._genes])
        centers = moments._standardization.centers[moments.batches][:, moments._genes]
        targets, members = np.unique(moments._targets[groups], return_inverse=True)
        cells = add_product(cells, -np.eye(len(targets))[members], centers[targets])
        cells *= moments._inverse_scale
        cells *= np.sqrt(self._weights[groups])[:, None]
        return moments._filter.times(cells.T).T

    def expect_proof(self) -> None:
        """Form the genes × genes sum, unless the proof will work on the cells themselves."""
        if not self._has_few_cells:
            self._within(np.dtype(float))

    def stays_below(self, ceiling: float, pairs: RitzPairs) -> bool:
        """Prove that the variance is below `ceiling` in every direction outside some vectors U."""
        if self._has_few_cells:
            # Outside U, the spectrum is that of Z (I − U Uᵀ) Zᵀ.
            cells = self.cells()
            nothing = np.zeros((len(cells), len(cells)))
            return is_dominated(nothing, ceiling, times_on_threads(cells, pairs.vectors), cells)
        # Multiplying by D⁻¹W⁻¹ on both sides keeps a matrix definite, and leaves S as it is held.
        moments, within = self._moments, self._within(np.dtype(float))
        del self._mixed[within.dtype]  # the proof overwrites it
        scale, undo = moments._standardization.scale, moments._filter.inverse()
        widened = undo.directions * np.sqrt(ceiling * (undo.factors**2 - 1))
        plus = np.hstack([undo.times(outweighing(pairs)), widened])
        plus, minus = (
            moments.with_all_genes(each) * scale[:, None]
            for each in (plus, undo.times(self._between.T))
        )
        return is_dominated(within, ceiling * scale**2, plus, minus)
