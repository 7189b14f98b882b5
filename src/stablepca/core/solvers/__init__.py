"""Solvers of the relaxed problem, one per file, behind the interface in `base`."""

from .base import Relaxation, Solver, Start
from .mirror_descent import mirror_descent
from .mirror_prox import mirror_prox
from .mirror_prox_fixed import mirror_prox_fixed
from .newton import newton

SOLVERS = {
    "mirror_prox": Solver(mirror_prox, default_max_iter=5000, uses_subspace=True),
    "newton": Solver(newton, default_max_iter=2000, uses_subspace=True),
    "mirror_prox_fixed": Solver(mirror_prox_fixed, default_max_iter=500, uses_subspace=False),
    "mirror_descent": Solver(mirror_descent, default_max_iter=500, uses_subspace=False),
}

__all__ = ["SOLVERS", "Relaxation", "Solver", "Start"]
