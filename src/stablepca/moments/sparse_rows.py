"""The way into the compiled kernels, which are imported only when they are first called."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .. import _messages
from .._types import Array
from .triangle import Triangle, row_starts, storage_for

# A dense panel of this many cells stays in a core's own cache.
_CELLS_PER_PANEL = 2048
_CACHE_LINE = 64  # bytes


@cache
def kernels_work() -> bool:
    """Try the kernels on a tiny matrix. They rest on numba's internals, which may change.

    Where they fail, callers use SciPy and BLAS, which give the same results more slowly.
    """
    cells = np.arange(6, dtype=np.float32).reshape(3, 2)
    try:
        rows = SparseRows.of(block := sparse.csr_array(cells))
        found = rows.transposed_times(rows.times(np.eye(2, dtype=np.float32)))
        np.testing.assert_allclose(found, cells.T @ cells)
        products = mean_and_products(block, np.ones(3), np.float32)[2]
        np.testing.assert_allclose(products.square(), 2 * np.cov(cells.T), rtol=1e-5)
    except Exception as error:
        _messages.info(f"    the compiled loops fail here, so SciPy's are used: {error!r:.200}")
        return False
    return True


def read_only(array: Array) -> Array:
    """View an array such that nothing can write to it through the view."""
    view = array.view()
    view.flags.writeable = False
    return view


def _aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape))
    room = np.zeros(size + _CACHE_LINE, dtype)
    start = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[start : start + size].reshape(shape)


@dataclass(frozen=True)
class SparseRows:
    """Any rows of a CSR matrix, without a copy: row i is stored from starts[i] to stops[i]."""

    data: Array
    indices: Array
    starts: Array
    stops: Array
    n_columns: int

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> SparseRows:
        """Narrow the dtypes, losslessly, to the few that the kernels are compiled for."""
        dtype = np.float32 if np.can_cast(matrix.dtype, np.float32) else np.float64
        # Unsigned indices spare the kernels a test for negative ones.
        indices = np.ascontiguousarray(matrix.indices, np.int32).view(np.uint32)
        data, edges = np.ascontiguousarray(matrix.data, dtype), matrix.indptr.astype(np.int64)
        # numba would compile once more for arrays that can be written to.
        return cls(read_only(data), read_only(indices), edges[:-1], edges[1:], matrix.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.starts), self.n_columns

    def __getitem__(self, rows: Array) -> SparseRows:
        return replace(self, starts=self.starts[rows], stops=self.stops[rows])

    def times(self, dense: Array) -> Array:
        """Return X @ dense, in the precision of `dense`."""
        from . import kernels

        return self._by_panels(kernels.times_panel, dense, len(self.starts), kernels.PANEL)

    def transposed_times(self, dense: Array) -> Array:
        """Return Xᵀ @ dense, in the precision of `dense`."""
        from . import kernels

        return self._by_panels(kernels.transposed_times_panel, dense, self.n_columns, kernels.PANEL)

    def _by_panels(
        self, kernel: Callable[..., None], dense: Array, n_rows: int, width: int
    ) -> Array:
        dtype = np.float32 if dense.dtype == np.float32 else np.float64
        panel, products = _aligned_zeros((len(dense), width), dtype), []
        for left in range(0, max(dense.shape[1], 1), width):
            columns, out = dense[:, left : left + width], _aligned_zeros((n_rows, width), dtype)
            panel[:, : columns.shape[1]] = columns
            kernel(self.data, self.indices, self.starts, self.stops, panel, out)
            products.append(out[:, : columns.shape[1]])
        return products[0] if len(products) == 1 else np.hstack(products)


def mean_and_products(
    block: sparse.csr_array, weights: Array, dtype: DTypeLike
) -> tuple[Array, Array, Triangle]:
    """Compute a block's weighted mean, and its squares and products about it.

    Each stored value scales dense panels of the genes that are expressed more widely than its
    own. So the many rare genes, which meet the most panels, cost little. The products are summed
    in float64, and stored as `dtype`.
    """
    from . import kernels

    n_cells, n_genes = block.shape
    order = np.argsort(-np.bincount(block.indices[: 50 * n_genes], minlength=n_genes), stable=True)
    lefts = np.arange(0, n_genes, kernels.PANEL)
    panels = _aligned_zeros(((n_genes - lefts).sum(), kernels.PANEL), np.float64)
    sums, is_weighted = np.zeros(n_genes), (weights != 1).any()
    for top in range(0, n_cells, _CELLS_PER_PANEL):
        cells = slice(top, top + _CELLS_PER_PANEL)
        by_gene = SparseRows.of(row_range(block, top, top + _CELLS_PER_PANEL).tocsc().T)
        weighted = by_gene.data.astype(float)
        if is_weighted:
            weighted *= weights[cells][by_gene.indices]
        stored = by_gene.stops > by_gene.starts
        sums[stored] += np.add.reduceat(weighted, by_gene.starts[stored])
        scratch = _aligned_zeros((by_gene.n_columns, kernels.PANEL), by_gene.data.dtype)
        ranked = by_gene[order]
        kernels.add_lower_products(
            ranked.data, weighted, ranked.indices, ranked.starts, ranked.stops, scratch, panels
        )
    rank, root = np.argsort(order), sums / np.sqrt(weights.sum())
    panel, column = np.divmod(rank, kernels.PANEL)
    squares = panels[np.r_[0, (n_genes - lefts).cumsum()][panel] + column, column] - root**2
    starts = row_starts(n_genes)
    values = np.empty(starts[-1], storage_for(squares, dtype))
    # Rows whose length is a power of two would compete for the same places in the cache.
    rows = np.empty((kernels.PANEL, n_genes // 32 * 32 + 40))
    kernels.centre_and_pack(panels, order, rank.astype(np.uint32), root, starts, rows, values)
    return sums / weights.sum(), squares, Triangle(n_genes, values)


def row_range(matrix: sparse.csr_array, start: int, stop: int) -> sparse.csr_array:
    """Take consecutive rows, several times faster than SciPy's slice, which visits each value."""
    edges = matrix.indptr[start : stop + 1]
    stored = slice(edges[0], edges[-1])
    parts = (matrix.data[stored], matrix.indices[stored], edges - edges[0])
    return sparse.csr_array(parts, shape=(len(edges) - 1, matrix.shape[1]))
