"""Multinomial logistic regression, on cells as they are stored.

scikit-learn's cannot centre a sparse matrix. Uncentred, the genes' means dominate every step, and
it needs several times as many steps, in float64.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import log_softmax

from .._types import Array
from ..moments.blocks import Block


@dataclass(frozen=True)
class LinearModel:
    """A cell's log odds of each label are (x − center) @ weights + intercepts."""

    center: Array
    weights: Array
    """Features × labels."""
    intercepts: Array

    @classmethod
    def train(
        cls, cells: Block, codes: Array, importance: Array, *, flexibility: float, n_steps: int
    ) -> LinearModel:
        """Minimise the weighted log loss plus ‖weights‖² / (2 · flexibility).

        `codes` number the labels without gaps. The weights are measured in units of the cells'
        radius, so `flexibility` means the same for values of any size.
        """
        points, mean, center, radius = _in_own_units(cells)
        rows, shape = np.arange(len(codes)), (cells.shape[1] + 1, codes.max() + 1)
        importance = importance.astype(np.float32)
        # An intercept's gradient sums over all cells, a weight's over few. This evens the steps.
        intercept_step = 0.2

        def loss(flat: Array) -> tuple[float, Array]:
            parameters = flat.reshape(shape).astype(np.float32)
            weights, intercepts = parameters[:-1], intercept_step * parameters[-1]
            logs = log_softmax(points @ weights + (intercepts - mean @ weights), axis=1)
            errors = np.exp(logs.clip(-50))  # smaller numbers are subnormal, and slow
            errors[rows, codes] -= 1
            errors *= importance[:, None]
            totals = errors.sum(axis=0)
            gradient = points.T @ errors - np.outer(mean, totals) + weights / flexibility
            value = np.square(weights).sum(dtype=float) / (2 * flexibility)
            value -= (importance * logs[rows, codes]).sum(dtype=float)
            return value, np.vstack([gradient, intercept_step * totals], dtype=float).ravel()

        options = {"maxiter": n_steps, "maxcor": 5, "ftol": 1e-5}
        start = np.zeros(shape).ravel()
        found = minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x.reshape(shape)
        return cls(center, found[:-1] / radius, intercept_step * found[-1])

    def log_odds(self, cells: Block) -> Array:
        """Return cells × labels."""
        return cells @ self.weights + (self.intercepts - self.center @ self.weights)


def _in_own_units(cells: Block) -> tuple[Block, Array, Array, float]:
    """Return the cells over their radius in float32, and their mean; then the centre and radius.

    Dense cells are also centred, so that a large offset costs no digits.
    """
    if isinstance(cells, np.ndarray):
        center = cells.mean(axis=0, dtype=float)
        points, mean = cells - center, np.zeros(cells.shape[1])
        variance = np.einsum("ij,ij->", points, points) / len(points)
    else:
        points = sparse.csr_array(cells.copy(), dtype=float)
        points.sum_duplicates()
        center = mean = points.mean(axis=0)
        variance = points.data @ points.data / points.shape[0] - mean @ mean
    radius = float(np.sqrt(max(variance, 0))) or 1.0
    return (points / radius).astype(np.float32), (mean / radius).astype(np.float32), center, radius
