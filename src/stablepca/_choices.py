"""The values that options can take. Free of NumPy, so that `stablepca --help` can list them."""

from __future__ import annotations

from typing import Literal, TypeAlias

Objective: TypeAlias = Literal["stable", "squared", "fair", "pooled"]
Method: TypeAlias = Literal[Objective, "auto"]
Centering: TypeAlias = Literal["global", "batch", "none"]
SolverName: TypeAlias = Literal["mirror_prox", "newton", "mirror_prox_fixed", "mirror_descent"]
MissingGenes: TypeAlias = Literal["raise", "mean"]
