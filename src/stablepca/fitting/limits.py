"""Refusing, before any work, a job that would not fit in memory."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np
import psutil

from ..core.solvers import SOLVERS
from ..core.spectrum import N_GUARD_VECTORS
from ..core.subspace import MAX_BLOCKS
from ..moments.products import COPIED_STACK_BYTES, MAX_EXPLICIT_GENES, Stack
from ..moments.triangle import row_starts

_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Yield the limit of this process's control group and of each one above it.

    SLURM and systemd limit a nested group. A container sees its own group as the root.
    """
    places = {("", "memory.max"): "/", ("memory", "memory.limit_in_bytes"): "/"}
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text(errors="surrogateescape").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:  # version 2
                places["", "memory.max"] = group
            elif "memory" in controllers.split(","):
                places[controllers, "memory.limit_in_bytes"] = group
    for (mount, name), group in places.items():
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((_CGROUP_ROOT / mount / folder / name).read_text())


def _room_under_rlimits() -> Iterator[int]:
    """Yield what `ulimit -v` and `ulimit -d` leave, beyond what the process has mapped."""
    try:
        import resource
    except ImportError:  # Windows
        return
    used = psutil.Process().memory_info()
    for kind, taken in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            # Only Linux counts mappings in a way that can be set against the limit.
            yield max(limit - (getattr(used, taken) if psutil.LINUX else 0), 0)


def memory_limit() -> int:
    """Return the bytes that the machine has, or that its container or job scheduler allows."""
    return min([psutil.virtual_memory().total, *_cgroup_limits(), *_room_under_rlimits()])


def memory_needed(shape: tuple[int, int], n_groups: int, k: int, solver: str, stack: Stack) -> int:
    """Estimate the peak bytes beyond the input."""
    n_cells, n_genes = shape
    in_full = not SOLVERS[solver].uses_subspace
    width = n_genes if in_full else min(MAX_BLOCKS * (k + N_GUARD_VECTORS), n_genes)
    values = stack.capacity * int(row_starts(n_genes)[-1])
    held = 4 * values
    if stack.dtype is not np.float32:
        held = 8 * values + held * (8 * values <= COPIED_STACK_BYTES)
    numbers = 8 * n_genes**2 * (n_genes <= MAX_EXPLICIT_GENES)  # Σ(ω) and its copies
    numbers += 3 * n_groups * width**2  # each QᵀΣ_l Q, and a copy as they grow
    numbers += 8 * n_genes * (n_groups + width)  # means and bases
    return held + 8 * numbers + n_cells * (4 * k + 32)  # the embedding and the labels


def _in_words(n_bytes: int) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"


def check_memory(shape: tuple[int, int], n_groups: int, k: int, solver: str, stack: Stack) -> None:
    """Refuse a job that needs more memory than there is."""
    needed, limit = memory_needed(shape, n_groups, k, solver, stack), memory_limit()
    if needed > limit:
        remedy = "" if SOLVERS[solver].uses_subspace else ", or use the default solver"
        raise MemoryError(
            f"Fitting {k} components to {shape[0]:,} cells × {shape[1]:,} genes in {n_groups:,} "
            f"batches would take about {_in_words(needed)} of memory, and this process may use "
            f"{_in_words(limit)}. Give the job more memory, ask for fewer components or genes, "
            f"merge batches{remedy}."
        )
