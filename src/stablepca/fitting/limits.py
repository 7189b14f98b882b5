"""Refusing, before any work, a job that would not fit in memory."""

from __future__ import annotations

from pathlib import Path

import psutil

from ..core.rounds import MAX_BLOCKS
from ..core.solvers import SOLVERS
from ..core.spectrum import N_GUARD_VECTORS
from ..moments.scatter import MAX_EXPLICIT_GENES
from ..moments.statistics import stack_fits

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Return the bytes that the machine has, or that its container may use."""
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CGROUP_LIMITS):
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # absent, or "max"
            continue
    return min(limits)


def memory_needed(shape: tuple[int, int], n_groups: int, k: int, solver: str) -> int:
    """Estimate the peak bytes beyond the input. docs/large-data.md explains each term."""
    n_cells, n_genes = shape
    in_full = not SOLVERS[solver].uses_subspace
    width = n_genes if in_full else min(MAX_BLOCKS * (k + N_GUARD_VECTORS), n_genes)
    n_square = n_groups * stack_fits(n_groups, n_genes) + 8 * (n_genes <= MAX_EXPLICIT_GENES)
    numbers = n_square * n_genes**2 + 3 * n_groups * width**2 + 8 * n_genes * (n_groups + width)
    return 8 * numbers + n_cells * (4 * k + 32)


def check_memory(shape: tuple[int, int], n_groups: int, k: int, solver: str) -> None:
    """Refuse a job that needs more memory than there is."""
    needed, limit = memory_needed(shape, n_groups, k, solver), memory_limit()
    if needed > limit:
        remedy = "" if SOLVERS[solver].uses_subspace else ", or use the default solver"
        raise MemoryError(
            f"Fitting {k} components to {shape[0]:,} cells × {shape[1]:,} genes in {n_groups:,} "
            f"batches would take about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{limit / 1e9:,.1f} GB. Ask for fewer components or genes, merge batches{remedy}."
        )
