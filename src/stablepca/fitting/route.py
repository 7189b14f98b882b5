"""Choosing how the second moments are held, by their cost and their memory, and reading X."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .. import _messages
from .._cells.columns import Batches, cross, cross_table
from .._memory import memory_limit
from .._types import Array
from ..core.solvers import SOLVERS
from ..core.spectrum import FEW_FEATURES, N_GUARD_VECTORS
from ..core.subspace import MAX_BLOCKS
from ..core.workspace import FLOAT32_TOL
from ..moments.products import MAX_EXPLICIT_GENES
from ..moments.sources import Source
from ..moments.sources.local import SMALL_VALUES
from ..moments.sources.scratch import NoRoomError, grouped_copy
from ..moments.statistics import Lottery, Statistics, collect
from ..moments.triangle import row_starts
from .options import FitOptions

# The most that the groups' d × d matrices may take: for one fit, and for many that share them.
STACK_BYTES, SHARED_STACK_BYTES = 2**29, 2**31


# Nanoseconds of one core in a typical fit with k = 50. Only their ratios matter. The choice rests
# on sizes alone, never on a clock, so that the same data give the same result.

# Forming XᵀX, for each cell and pair of genes.
_COMPILING_COST = 1e9
_BLAS_PRODUCTS_COST = 0.023
# The same by the kernels, for each stored value and gene.
_COMPILED_PRODUCTS_COST = 0.022
# The stacked search: for each entry of each group's matrix, and of the mixture.
_PER_GROUP_ENTRY_COST = 20
_PER_MIXTURE_ENTRY_COST = 40
# The matrix-free search, in its three forms: for each value that is multiplied.
_COMPILED_SEARCH_COST = 200
_SCIPY_SEARCH_COST = 700
_BLAS_SEARCH_COST = 95
# Choosing the shrinkage multiplies about as much as this many fits do, and proves nothing.
_SEARCHES_PER_CHOICE = 8
# Below this many cells × genes², float32 would save little time or memory.
_FLOAT32_WORK = 4e10


class Stack(NamedTuple):
    """How many groups' matrices may be held at a time, and in what precision."""

    capacity: int = 0
    dtype: type = float


class Workload(NamedTuple):
    """How many fits share the route, and as how many fits their searches count."""

    n_fits: int = 1
    n_searches: int = 1

    @classmethod
    def of(cls, fits: Collection[FitOptions], repeats: int) -> Workload:
        """Count some fits that are each made `repeats` times."""
        choices = sum(fit.chooses_shrinkage for fit in fits)
        return cls(repeats * len(fits), repeats * (len(fits) + _SEARCHES_PER_CHOICE * choices))


class Route(NamedTuple):
    """Whether each group's d × d matrix is held, and whether the compiled kernels are used."""

    stacked: bool
    compiled: bool

    def cost(self, source: Source, n_groups: int, workload: Workload) -> float:
        """Estimate the nanoseconds of the fits, apart from what all routes share."""
        (n_cells, n_genes), stored = source.shape, source.n_stored
        if self.compiled:
            products = _COMPILED_PRODUCTS_COST * stored * n_genes
            search = _COMPILED_SEARCH_COST * stored
        else:
            products = _BLAS_PRODUCTS_COST * n_cells * n_genes**2
            search = _BLAS_SEARCH_COST * n_cells * n_genes
            if source.is_sparse:
                may_densify = source.is_at_hand and n_cells * n_genes <= SMALL_VALUES
                search = min(_SCIPY_SEARCH_COST * stored, search if may_densify else np.inf)
        if self.stacked:
            search = (_PER_GROUP_ENTRY_COST * n_groups + _PER_MIXTURE_ENTRY_COST) * n_genes**2
        else:  # each proof forms its own mixture
            products *= workload.n_fits * (n_genes <= MAX_EXPLICIT_GENES)
        return _COMPILING_COST * self.compiled + search * workload.n_searches + products


def plan_stack(shape: tuple[int, int], fits: Collection[FitOptions], workload: Workload) -> Stack:
    """Find how many matrices may be held. Float32 serves if the work is large and `tol` allows."""
    n_cells, n_genes = shape
    is_rough = all(fit.tol >= FLOAT32_TOL and fit.objective != "pooled" for fit in fits)
    dtype = np.float32 if is_rough and n_cells * n_genes**2 >= _FLOAT32_WORK else np.float64
    room = STACK_BYTES if workload.n_searches == 1 else SHARED_STACK_BYTES
    capacity = room // (int(row_starts(n_genes)[-1]) * np.dtype(dtype).itemsize)
    return Stack(capacity if n_genes <= MAX_EXPLICIT_GENES else 0, dtype)


def choose_route(
    source: Source, n_groups: int, workload: Workload, stack: Stack, *, searches: bool = True
) -> Route:
    """Take the cheapest route that memory allows. Stored cells are read as seldom as possible."""
    n_genes = source.shape[1]
    if n_groups > stack.capacity:
        forms = [False]
    elif source.is_at_hand and n_genes > FEW_FEATURES and searches:
        forms = [True, False]
    else:
        forms = [True]
    routes = [
        Route(stacked, compiled) for stacked in forms for compiled in {False, source.is_sparse}
    ]
    return min(routes, key=lambda route: route.cost(source, n_groups, workload))


def read_statistics(
    source: Source,
    batches: Batches,
    folds: Array,
    genes: Array,
    k: int,
    fits: Collection[FitOptions],
    repeats: int = 1,
    *,
    draws_sample: bool = False,
) -> Statistics:
    """Choose the route for some fits, each made `repeats` times, check their size, and read X."""
    n_groups, (n_cells, n_genes) = len(batches) * (int(np.ptp(folds)) + 1), source.shape
    searches = all(SOLVERS[fit.solver].uses_subspace for fit in fits)
    workload = Workload.of(fits, repeats)
    stack = plan_stack(source.shape, fits, workload)
    stacked, source.repays_compiling = choose_route(
        source, n_groups, workload, stack, searches=searches
    )
    held = Stack(n_groups * stacked, stack.dtype)
    for fit in fits:
        check_memory(source.shape, n_groups, k, fit.solver, held)
    _messages.info(
        f"    {n_cells:,} cells × {n_genes:,} genes in {len(batches):,} batches, "
        f"{k} components; route: {'stacked moments' if stacked else 'matrix-free'}"
    )
    if not source.is_at_hand:
        source = _copied_if_it_pays(source, cross(batches.codes, folds), stacked)
    lottery = Lottery.of(batches.codes) if draws_sample else None
    dtype = stack.dtype if stacked else None
    return collect(source, batches.codes, folds, genes, stack=dtype, lottery=lottery)


def _copied_if_it_pays(source: Source, groups: Array, stacked: bool) -> Source:
    if stacked and not _is_scattered(source, groups):
        return source
    try:
        copy = grouped_copy(source, groups)
    except NoRoomError as error:
        (_messages.info if stacked else _messages.finding)(
            f"The fit is faster on a temporary copy of the fitted genes, but {error}. It goes "
            "on without one. To save time, set TMPDIR to a folder with more room."
        )
        return source
    copy.repays_compiling = source.repays_compiling
    return copy


def _is_scattered(source: Source, groups: Array) -> bool:
    """Tell whether a matrix for each group in each slab would outweigh a copy of the cells.

    A cluster's workers share that cost, so they keep the cells.
    """
    n_slabs = np.count_nonzero(cross_table(groups, np.arange(len(groups)) // source.slab_rows), 1)
    extra = np.maximum(n_slabs - 1, 0).sum() * row_starts(source.shape[1])[-1]
    return bool(extra > 2 * source.n_stored) and not source.is_on_cluster


def check_memory(shape: tuple[int, int], n_groups: int, k: int, solver: str, stack: Stack) -> None:
    """Refuse a job whose peak, beyond its input, needs more memory than there is."""
    n_cells, n_genes = shape
    in_full = not SOLVERS[solver].uses_subspace
    width = n_genes if in_full else min(MAX_BLOCKS * (k + N_GUARD_VECTORS), n_genes)
    held = stack.capacity * int(row_starts(n_genes)[-1]) * np.dtype(stack.dtype).itemsize
    numbers = 8 * n_genes**2 * (n_genes <= MAX_EXPLICIT_GENES)  # Σ(ω) and its copies
    numbers += 3 * n_groups * width**2  # each QᵀΣ_l Q, and a copy as they grow
    numbers += 8 * n_genes * (n_groups + width)  # means and bases
    needed = held + 8 * numbers + n_cells * (4 * k + 32)  # the embedding and the labels
    if needed > (limit := memory_limit()):
        remedy = ", or use the default solver" if in_full else ""
        raise MemoryError(
            f"Fitting {k} components to {n_cells:,} cells × {n_genes:,} genes in {n_groups:,} "
            f"batches would take about {_in_words(needed)} of memory, and this machine has "
            f"{_in_words(limit)}. Use a larger one, ask for fewer components or genes, "
            f"merge batches{remedy}."
        )


def _in_words(n_bytes: int) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"
