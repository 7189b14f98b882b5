"""Choosing how the second moments are held, from an estimate of the cost, and reading X for it."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .. import _messages
from .._types import Array
from ..core.solvers import SOLVERS
from ..core.spectrum import FEW_FEATURES
from ..core.workspace import FLOAT32_TOL
from ..moments.products import MAX_EXPLICIT_GENES, Stack
from ..moments.sample import Lottery
from ..moments.sources import Source
from ..moments.sources.local import SMALL_VALUES
from ..moments.statistics import Statistics, collect
from ..moments.triangle import row_starts
from .batches import Batches
from .limits import check_memory
from .options import FitOptions

# The most that the groups' d × d matrices may take: for one fit, and for many that share them.
STACK_BYTES, SHARED_STACK_BYTES = 2**29, 2**31


class _Costs(NamedTuple):
    """Nanoseconds of one core in a typical fit with k = 50. Only their ratios matter.

    The choice rests on sizes alone, never on a clock, so that the same data give the same result.
    """

    compiling: float = 1e9
    blas_products: float = 0.023
    """Forming XᵀX, for each cell and pair of genes."""
    compiled_products: float = 0.022
    """The same by the kernels, for each stored value and gene."""
    per_group_entry: int = 20
    per_mixture_entry: int = 40
    """The stacked search: for each entry of each group's matrix, and of the mixture."""
    compiled_search: int = 200
    scipy_search: int = 700
    blas_search: int = 95
    """The matrix-free search, in its three forms: for each value that is multiplied."""
    searches_per_choice: int = 8
    """Choosing the shrinkage multiplies about as much as this many fits do, and proves nothing."""
    float32_work: float = 4e10
    """Below this many cells × genes², float32 would save little time or memory."""


_COSTS = _Costs()


class Workload(NamedTuple):
    """How many fits share the route, and as how many fits their searches count."""

    n_fits: int = 1
    n_searches: int = 1

    @classmethod
    def of(cls, fits: Collection[FitOptions], repeats: int) -> Workload:
        """Count some fits that are each made `repeats` times."""
        choices = sum(fit.chooses_shrinkage for fit in fits)
        return cls(
            repeats * len(fits), repeats * (len(fits) + _COSTS.searches_per_choice * choices)
        )


class Route(NamedTuple):
    """Whether each group's d × d matrix is held, and whether the compiled kernels are used."""

    stacked: bool
    compiled: bool

    def cost(self, source: Source, n_groups: int, workload: Workload) -> float:
        """Estimate the nanoseconds of the fits, apart from what all routes share."""
        (n_cells, n_genes), stored = source.shape, source.n_stored
        if self.compiled:
            products, search = (
                _COSTS.compiled_products * stored * n_genes,
                _COSTS.compiled_search * stored,
            )
        else:
            products = _COSTS.blas_products * n_cells * n_genes**2
            search = _COSTS.blas_search * n_cells * n_genes
            if source.is_sparse:
                may_densify = source.is_in_memory and n_cells * n_genes <= SMALL_VALUES
                search = min(_COSTS.scipy_search * stored, search if may_densify else np.inf)
        if self.stacked:
            search = (_COSTS.per_group_entry * n_groups + _COSTS.per_mixture_entry) * n_genes**2
        else:  # each proof forms its own mixture
            products *= workload.n_fits * (n_genes <= MAX_EXPLICIT_GENES)
        return _COSTS.compiling * self.compiled + search * workload.n_searches + products


def plan_stack(shape: tuple[int, int], fits: Collection[FitOptions], workload: Workload) -> Stack:
    """Find how many matrices may be held. Float32 serves if the work is large and `tol` allows."""
    n_cells, n_genes = shape
    is_rough = all(fit.tol >= FLOAT32_TOL and fit.objective != "pooled" for fit in fits)
    dtype = np.float32 if is_rough and n_cells * n_genes**2 >= _COSTS.float32_work else np.float64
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
    elif source.is_in_memory and n_genes > FEW_FEATURES and searches:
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
    if not stacked:  # each fit then reads a shortlist of its own
        stack = plan_stack(source.shape, fits, Workload())
    held = min(n_groups, stack.capacity) if stacked or not source.is_in_memory else 0
    for fit in fits:
        check_memory(source.shape, n_groups, k, fit.solver, Stack(held, stack.dtype))
    route = "stacked moments, in one pass" if stacked else "matrix-free, in several passes"
    _messages.info(
        f"    {n_cells:,} cells × {n_genes:,} genes in {len(batches):,} batches, "
        f"{k} components; route: {route}"
    )
    lottery = Lottery.of(batches.codes) if draws_sample else None
    return collect(
        source, batches.codes, folds, genes, stacked=stacked, stack=stack, lottery=lottery
    )
