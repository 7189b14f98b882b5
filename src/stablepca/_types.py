"""Type aliases."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Objective: TypeAlias = Literal["stable", "squared", "fair", "pooled"]
Centering: TypeAlias = Literal["global", "batch", "none"]
SolverName: TypeAlias = Literal["mirror_prox", "newton", "mirror_prox_fixed", "mirror_descent"]
