"""Type aliases and option values. Free of NumPy, so that `stablepca --help` is instant."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypeAlias

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array: TypeAlias = NDArray[Any]
else:
    Array = Any

Objective: TypeAlias = Literal["stable", "squared", "fair", "pooled"]
Method: TypeAlias = Literal[Objective, "auto", "integrated"]
Centering: TypeAlias = Literal["global", "batch", "none"]
Scaling: TypeAlias = Literal["none", "unit", "noise"]
SolverName: TypeAlias = Literal["mirror_prox", "newton", "mirror_prox_fixed", "mirror_descent"]
Order: TypeAlias = Literal["variance", "worst_case"]
MissingGenes: TypeAlias = Literal["raise", "mean"]
