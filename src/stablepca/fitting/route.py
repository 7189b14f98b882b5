"""Choosing how the second moments are held, and reading X for it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .. import _report
from .._types import Array
from ..moments.sources import Source
from ..moments.statistics import Statistics, collect, stack_fits
from .batches import Batches
from .limits import check_memory


def read_statistics(
    source: Source, batches: Batches, folds: Array, genes: Array, k: int, solvers: Iterable[str]
) -> Statistics:
    """Check the size of the job, choose the route, and read X."""
    n_groups, n_genes = len(batches) * (int(np.ptp(folds)) + 1), source.shape[1]
    for solver in solvers:
        check_memory(source.shape, n_groups, k, solver)
    stacked = stack_fits(n_groups, n_genes)
    route = "stacked moments, in one pass" if stacked else "matrix-free, in several passes"
    _report.info(
        f"    {source.shape[0]:,} cells × {n_genes:,} genes in {len(batches):,} batches, "
        f"{k} components; route: {route}"
    )
    return collect(source, batches.codes, folds, genes, stacked=stacked)
