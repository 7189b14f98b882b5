"""`stablepca.solve`: the problem on second moments that the caller already has."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_count
from .._types import Array, Objective, SolverName
from .problem import ExplicitMoments
from .result import Result
from .settings import Settings
from .workspace import Workspace


def solve(
    second_moments: ArrayLike,
    n_comps: int,
    *,
    objective: Objective = "stable",
    prior: ArrayLike | None = None,
    shrinkage: float = 0.0,
    radius: float | None = None,
    solver: SolverName = "mirror_prox",
    tol: float = 1e-4,
    max_iter: int | None = None,
    return_relaxed: bool = False,
) -> Result:
    """Find the subspace that does best under the worst mixture of some second moments.

    Maximises min over ω of Σ_l ω_l (⟨Σ_l, P⟩ − c_l) over rank-k projections P
    (Wang et al., arXiv:2505.00940). It never warns: read `converged` and `gap`.

    Parameters
    ----------
    second_moments
        L × d × d: one symmetric positive semidefinite matrix per batch.
    n_comps
        The dimension k of the subspace.
    objective
        `"stable"` has c_l = 0, `"squared"` the trace of Σ_l, and `"fair"` the sum of its top k
        eigenvalues. `"pooled"` is ordinary PCA of the prior's mixture.
    prior
        One non-negative weight per batch, in any units. Uniform by default.
    shrinkage
        From 0 to 1: the share of ω that is fixed to the prior.
    radius, solver, tol, max_iter
        As for :func:`stablepca.tl.stable_pca`.
    return_relaxed
        Also return the d × d solution of the Fantope relaxation, as `relaxed`.

    Returns
    -------
    Result
        The components, the worst-case weights and the certificate.

    Examples
    --------
    Two batches that vary along different axes are best served by the diagonal.

    >>> import numpy as np
    >>> import stablepca as spc
    >>> result = spc.solve([np.diag([1.0, 0.0]), np.diag([0.0, 1.0])], 1)
    >>> round(result.value, 3), result.weights.round(3)
    (0.5, array([0.5, 0.5]))
    """
    settings = Settings(
        objective=objective,
        shrinkage=shrinkage,
        radius=radius,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
    )
    matrices = _checked_matrices(second_moments)
    n_batches, size, _ = matrices.shape
    check_count("n_comps", n_comps)
    if n_comps > size:
        raise ValueError(f"`n_comps` is {n_comps}, but these matrices allow at most {size}.")
    workspace = Workspace(ExplicitMoments(matrices), _checked_prior(prior, n_batches), n_comps)
    return workspace.solve(settings, return_relaxed=return_relaxed)


def _checked_matrices(second_moments: ArrayLike) -> Array:
    matrices = np.asarray(second_moments, dtype=float)
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or matrices.size == 0:
        raise ValueError(
            f"`second_moments` must have the shape L × d × d, not {matrices.shape}. "
            "Stack one square matrix per batch."
        )
    for index, matrix in enumerate(matrices):
        name, margin = f"`second_moments[{index}]`", 1e-5 * np.abs(matrix).max()
        if not np.isfinite(margin):
            raise ValueError(f"{name} holds NaN or infinity. Remove those from the data.")
        if np.abs(matrix - matrix.T).max() > margin:
            raise ValueError(f"{name} is not symmetric. Pass XᵀX / n for each batch.")
        if matrix.diagonal().min() < -margin:
            raise ValueError(f"{name} has a negative variance. Pass XᵀX / n for each batch.")
    return matrices


def _checked_prior(prior: ArrayLike | None, n_batches: int) -> Array:
    if prior is None or (isinstance(prior, str) and prior == "uniform"):
        return np.full(n_batches, 1 / n_batches)
    weights = np.asarray(prior, dtype=float)
    if weights.shape != (n_batches,):
        raise ValueError(f"`prior` needs {n_batches} weights, one per batch, not {weights.shape}.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.sum() > 0):
        raise ValueError(f"`prior` needs finite, non-negative weights, not all zero: {weights}.")
    return weights / weights.sum()
