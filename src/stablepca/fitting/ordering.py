"""`order="worst_case"`: rotating the components so that each leading set serves the worst batch."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._types import Array
from ..core.components import with_positive_peaks
from ..core.problem import ExplicitMoments
from ..core.result import Result
from ..core.settings import Settings
from ..core.workspace import Workspace

# The tolerance of each step. It decides only the order within the span, so it can be loose.
_STEP_TOL = 1e-3


def in_worst_case_order(result: Result, workspace: Workspace, settings: Settings) -> Result:
    """Solve for k − 1 components within the span of k, and so on down to 1.

    The span stays, and with it the value and the certificate.
    """
    k = workspace.k
    matrices = workspace.moments.restrict(result.components, k)
    step = replace(settings, objective="stable", solver="newton", tol=_STEP_TOL, max_iter=None)
    rotation = np.eye(k)
    for size in range(k, 1, -1):
        span = rotation[:, :size]
        within = Workspace(ExplicitMoments(span.T @ matrices @ span), workspace.prior, size - 1)
        rotation[:, :size] = span @ _completed(within.solve(step).components)
    batch_variance = np.maximum((matrices @ rotation * rotation).sum(axis=1), 0)
    return replace(
        result,
        components=with_positive_peaks(result.components @ rotation),
        batch_variance=batch_variance,
        variance=result.weights @ batch_variance,
    )


def _completed(columns: Array) -> Array:
    """Append the one direction that orthonormal columns leave out."""
    return np.linalg.qr(columns, mode="complete")[0]
