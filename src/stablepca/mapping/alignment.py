"""Moving new batches onto a reference's embedding, which stays where it is.

Each cell is compared with the landmarks that it resembles, and never with the reference's mean. So
a batch of one cell type is moved toward that type.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .._types import Array
from ..neighbors.clusters import group_means, k_means, members_of, unit_length

_MOST_LANDMARKS, _CELLS_PER_LANDMARK, _SUMMARISED_CELLS = 50, 30, 6000
# A cell belongs e times more to a landmark whose cosine with it is higher by this.
_SOFTNESS = 0.05
# The shifts at two landmarks share half their variance, and more the higher their cosine: the
# rest falls off over this range.
_SHIFT_RANGE = 0.2
# In the same units, the variance of one cell, and of a real difference in state at one landmark.
# They keep a few cells, or a single population, from being moved all the way.
_CELL_VARIANCE, _STATE_VARIANCE = 10.0, 0.3
# A cell at this many times the usual squared distance from the landmarks counts half.
_OUTLYING = 2.0
_N_ROUNDS, _LEARNING_CELLS, _CELLS_AT_ONCE = 5, 2000, 20_000


def find_landmarks(embedding: Array) -> dict[str, Array]:
    """Summarise a sample of the reference in a few small arrays, which are stored with the fit."""
    origin = embedding.mean(axis=0, dtype=float)
    points = embedding[np.random.default_rng(0).permutation(len(embedding))[:_SUMMARISED_CELLS]]
    points = points - origin
    n_landmarks = min(max(len(points) // _CELLS_PER_LANDMARK, 1), _MOST_LANDMARKS)
    clusters = k_means(unit_length(points), n_landmarks, seed=0, n_steps=10)
    directions = unit_length(group_means(points, clusters, clusters.max() + 1))
    shares = _memberships(points, directions)
    # Least squares, so that the reference's own cells show no shift. The ridge parts twins.
    ridge = np.diag(0.01 * shares.sum(axis=0) + 1e-9)
    centers = np.linalg.solve(shares.T @ shares + ridge, 1.01 * shares.T @ points)
    spread = np.sqrt(np.square(points - shares @ centers).sum(axis=1).mean(keepdims=True))
    return {"origin": origin, "directions": directions, "centers": centers, "spread": spread}


def _memberships(points: Array, directions: Array) -> Array:
    return softmax(unit_length(points) @ directions.T / _SOFTNESS, axis=1).astype(float)


@dataclass(frozen=True)
class Shift:
    """How far one batch lies off the reference, at each landmark."""

    landmarks: Mapping[str, Array]
    at_landmarks: Array

    @classmethod
    def learn(cls, cells: Array, landmarks: Mapping[str, Array]) -> Shift:
        """Assign cells to landmarks and smooth their mean offsets over the landmarks, in turn."""
        directions, centers = landmarks["directions"], landmarks["centers"]
        points = cells - landmarks["origin"]
        covariance = 1 + np.exp((directions @ directions.T - 1) / _SHIFT_RANGE)
        moved, spread = points, landmarks["spread"][0] or 1.0
        for _ in range(_N_ROUNDS):
            shares = _memberships(moved, directions)
            expected = shares @ centers
            distances = np.square((moved - expected) / spread).sum(axis=1)
            weights = shares / (1 + (distances / _OUTLYING) ** 2)[:, None]
            sizes = weights.sum(axis=0) + 1e-6
            offsets = weights.T @ (points - expected) / sizes[:, None]
            noise = np.diag(_CELL_VARIANCE / sizes + _STATE_VARIANCE)
            at_landmarks = covariance @ np.linalg.solve(covariance + noise, offsets)
            moved = points - shares @ at_landmarks
        return cls(landmarks, at_landmarks)

    def of(self, cells: Array) -> Array:
        """Return each cell's own shift: that of the landmarks near which it lands."""
        points, shifts = cells - self.landmarks["origin"], self.at_landmarks.mean(axis=0)
        for _ in range(2):
            shifts = _memberships(points - shifts, self.landmarks["directions"]) @ self.at_landmarks
        return shifts

    def remove(self, embedding: Array, rows: Array) -> None:
        """Move some rows, in place."""
        for start in range(0, len(rows), _CELLS_AT_ONCE):
            some = rows[start : start + _CELLS_AT_ONCE]
            embedding[some] -= self.of(embedding[some])


def learning_rows(rows: Array) -> Array:
    """Choose enough of a batch's rows to learn its shift."""
    return np.random.default_rng(0).permutation(rows)[:_LEARNING_CELLS]


def aligned(embedding: Array, batches: Array, landmarks: Mapping[str, Array]) -> Array:
    """Return the cells without each batch's own shift."""
    moved = embedding.copy()
    for rows in filter(len, members_of(batches, batches.max() + 1)):
        Shift.learn(moved[learning_rows(rows)], landmarks).remove(moved, rows)
    return moved
