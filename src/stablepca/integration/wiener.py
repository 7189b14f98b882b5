"""From the batch effect B to the directions that the batch filter damps."""

from __future__ import annotations

import numpy as np

from .._types import Array
from ..core.spectrum import eigenpairs
from .constants import CONSTANTS


def wiener_filter(shifts: Array, variances: Array, strength: float) -> tuple[Array, Array]:
    """Return orthonormal directions and their factors, ascending, given B and a diagonal Σ.

    A = (Σ − B)(Σ − B + weight · B)⁻¹ estimates a cell without its batch effect, by least squares.
    Unlike a function of B alone, it spares a direction in which cells differ far more than batches
    do. Its singular vectors give a symmetric filter with the same distances between cells.
    """
    spreads = np.sqrt(variances)
    shares, axes = eigenpairs(shifts / np.outer(spreads, spreads))
    odds = np.maximum(shares, 0) / np.maximum(1 - shares, CONSTANTS.least_unexplained)
    kept = 1 / (1 + CONSTANTS.weight * strength * odds)
    # Chance alone puts some B in every direction, so only what exceeds the typical one is damped.
    kept = np.minimum(kept / np.median(kept), 1)
    estimator = spreads[:, None] * (axes * kept @ axes.T) / spreads
    _, factors, directions = np.linalg.svd(estimator)
    damped = np.flatnonzero(factors < CONSTANTS.largest_factor)[::-1]
    return directions[damped].T, factors[damped]
