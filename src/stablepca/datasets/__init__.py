"""Example data: the paper's simulations, real cells that work offline, and downloads."""

from ._download import available, fetch, load
from ._examples import (
    pbmc68k_channels,
    pbmc68k_protocols,
    simulate_shared_direction,
    simulate_shared_subspace,
)

__all__ = [
    "available",
    "fetch",
    "load",
    "pbmc68k_channels",
    "pbmc68k_protocols",
    "simulate_shared_direction",
    "simulate_shared_subspace",
]
