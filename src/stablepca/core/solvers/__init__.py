"""Solvers of the relaxed problem, behind the interface in `base`."""

from .base import Relaxation, Solver, Start
from .mirror_prox import mirror_prox
from .newton import newton
from .paper import mirror_descent, mirror_prox_fixed

SOLVERS = {
    "mirror_prox": Solver(mirror_prox, default_max_iter=5000, uses_subspace=True),
    "newton": Solver(newton, default_max_iter=2000, uses_subspace=True),
    "mirror_prox_fixed": Solver(mirror_prox_fixed, default_max_iter=500, uses_subspace=False),
    "mirror_descent": Solver(mirror_descent, default_max_iter=500, uses_subspace=False),
}

__all__ = ["SOLVERS", "Relaxation", "Solver", "Start"]
