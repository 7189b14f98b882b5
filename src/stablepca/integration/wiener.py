"""From the batch effect B to the directions that the batch filter damps."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..core.spectrum import eigenpairs

# At strength 1, a unit of batch effect counts as much as this many units of anything else.
_WEIGHT = 20.0
# B is a weighted estimate, so it can seem to explain all of a direction's variance, or more.
_LEAST_UNEXPLAINED = 0.05
# A direction that keeps more than this is not worth its cost in the fit.
_LARGEST_FACTOR = 0.99


def wiener_filter(shifts: Array, variances: Array, strength: float) -> tuple[Array, Array]:
    """Return orthonormal directions and their factors, ascending, given B and a diagonal Σ.

    A = (Σ − B)(Σ − B + weight · B)⁻¹ estimates a cell without its batch effect, by least squares.
    Unlike a function of B alone, it spares a direction in which cells differ far more than batches
    do. Its singular vectors give a symmetric filter with the same distances between cells.
    """
    spreads = np.sqrt(variances)
    shares, axes = eigenpairs(shifts / np.outer(spreads, spreads))
    odds = np.maximum(shares, 0) / np.maximum(1 - shares, _LEAST_UNEXPLAINED)
    estimator = spreads[:, None] * (axes / (1 + _WEIGHT * strength * odds) @ axes.T) / spreads
    _, factors, directions = np.linalg.svd(estimator)
    # Chance alone puts some B in every direction. Damping them all would only bring forward the
    # noise outside the filter's space, so the typical direction is left as it is.
    factors /= np.median(factors)
    damped = np.flatnonzero(factors < _LARGEST_FACTOR)[::-1]
    return directions[damped].T, factors[damped]
