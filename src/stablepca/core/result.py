"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

from .._types import Array


class Round(NamedTuple):
    """One row of `Result.history`."""

    n_iter: int
    dimension: int
    value: float
    upper_bound: float
    gap: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A fit and its certificate, as :func:`solve` returns them. Its arrays are read-only.

    Examples
    --------
    >>> import numpy as np
    >>> import stablepca as spc
    >>> result = spc.solve(np.diag([3.0, 2.0, 1.0])[None], 2)
    >>> result.value, result.converged
    (5.0, True)
    """

    components: Array = field(repr=False)
    """d × k, orthonormal, by descending variance under Σ(ω); largest loadings are positive."""
    weights: Array
    """The worst-case mixture ω."""
    value: float
    """The worst-case objective of `components`."""
    upper_bound: float
    """What no k-dimensional subspace can beat."""
    gap: float
    """`upper_bound` − `value`, over the sum of the top k eigenvalues of Σ(ω)."""
    tau: float
    """The paper's certificate, the relaxed solution's worst-case objective minus `value`."""
    eigengap: float
    """The k-th eigenvalue of Σ(ω) less the next. Above 0 at the optimum, it proves tightness."""
    converged: bool
    """Whether the relaxed problem met `tol`."""
    n_iter: int
    """The solver's iterations, over all rounds."""
    variance: Array = field(repr=False)
    """Each component's variance under Σ(ω)."""
    batch_variance: Array = field(repr=False)
    """Each component's variance in each batch, L × k."""
    history: Mapping[str, Array] = field(repr=False)
    """Each round's `n_iter`, working `dimension`, `value`, `upper_bound` and `gap`."""
    relaxed: Array | None = field(default=None, repr=False)
    """The d × d solution of the relaxed problem, with `return_relaxed=True`."""

    def __post_init__(self) -> None:
        for value in [*(getattr(self, each.name) for each in fields(self)), *self.history.values()]:
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
