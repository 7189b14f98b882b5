"""Moving a batch onto a reference's embedding, which stays where it is.

Each cell is compared with the landmarks that it resembles, and never with the reference's mean. So
a batch of one cell type is moved toward that type.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .._cells.clusters import cluster_centers, k_means, radius, unit_length
from .._store.formats import Landmarks
from .._types import Array

# More than the cell types of most tissues.
_MOST_LANDMARKS = 50
# The mean of fewer cells is mostly noise.
_CELLS_PER_LANDMARK = 30
# They give each landmark about a hundred cells.
_SUMMARISED_CELLS = 6000
# A cell belongs e times more to a landmark whose cosine with it is higher by this.
_SOFTNESS = 0.05
# Half of a batch's shift is taken to be the same everywhere. Two landmarks also share the other
# half, but e times less for each such step that their cosine is below 1.
_SHIFT_RANGE = 0.2
# One cell's noise, in units of either half's variance. It keeps a few cells from being moved all
# the way.
_CELL_VARIANCE = 10.0
# In the same units, a real difference in one population's state, which must partly stay.
_STATE_VARIANCE = 0.3
# A cell at this many times the usual squared distance from the landmarks counts half.
_OUTLYING = 2.0
# By then, hardly any cell still changes its landmark.
_N_ROUNDS = 5
# Bounds the memory that moving a batch takes.
_CELLS_AT_ONCE = 20_000

# A batch fits from this score on.
FITS = 0.5


# A batch fits if its shift is within any one of these.

# In units of a population's spread. A sorted sample from another donor stays below this, and one of
# a distinct new type lies above 0.5.
_ALLOWED_OF_SPREAD = 0.45
# Times the shift of the reference's own batches.
_ALLOWED_OF_USUAL_SHIFT = 2.0
# Times the spread of the populations on which the batch lands. A whole sample stays below 0.5, even
# from another protocol.
_ALLOWED_OF_VARIETY = 0.8


def find_landmarks(embedding: Array) -> Landmarks:
    """Summarise a sample of the reference in a few small arrays, which are stored with the fit."""
    origin = embedding.mean(axis=0, dtype=float)
    rows = np.random.default_rng(0).permutation(len(embedding))[:_SUMMARISED_CELLS]
    points = embedding[rows] - origin
    n_landmarks = min(max(len(points) // _CELLS_PER_LANDMARK, 1), _MOST_LANDMARKS)
    clusters = k_means(unit_length(points), n_landmarks, seed=0, n_steps=10)
    directions = unit_length(cluster_centers(points, clusters))
    shares = _memberships(points, directions)
    # The centres are fitted by least squares, so that the reference's own cells show no shift.
    # Two landmarks may have the same cells, so a penalty of 1% keeps the solution unique.
    penalty = np.diag(0.01 * shares.sum(axis=0) + 1e-9)
    centers = np.linalg.solve(shares.T @ shares + penalty, 1.01 * shares.T @ points)
    spread = np.sqrt(np.square(points - shares @ centers).sum(axis=1).mean(keepdims=True))
    return Landmarks(origin=origin, directions=directions, centers=centers, spread=spread)


def _memberships(points: Array, directions: Array) -> Array:
    return softmax(unit_length(points) @ directions.T / _SOFTNESS, axis=1).astype(float)


@dataclass(frozen=True)
class Shift:
    """How far one batch lies off the reference, at each landmark."""

    landmarks: Landmarks
    at_landmarks: Array

    @classmethod
    def learn(cls, cells: Array, landmarks: Landmarks) -> Shift:
        """Assign cells to landmarks and smooth their mean offsets over the landmarks, in turn."""
        directions, centers = landmarks.directions, landmarks.centers
        moved = points = cells - landmarks.origin
        covariance = 1 + np.exp((directions @ directions.T - 1) / _SHIFT_RANGE)
        for _ in range(_N_ROUNDS):
            shares = _memberships(moved, directions)
            expected = shares @ centers
            distances = np.square((moved - expected) / landmarks.unit).sum(axis=1)
            weights = shares / (1 + (distances / _OUTLYING) ** 2)[:, None]
            sizes = weights.sum(axis=0) + 1e-6
            offsets = weights.T @ (points - expected) / sizes[:, None]
            noise = np.diag(_CELL_VARIANCE / sizes + _STATE_VARIANCE)
            at_landmarks = covariance @ np.linalg.solve(covariance + noise, offsets)
            moved = points - shares @ at_landmarks
        return cls(landmarks, at_landmarks)

    def of(self, cells: Array) -> Array:
        """Return each cell's own shift: that of the landmarks near which it lands."""
        points, shifts = cells - self.landmarks.origin, self.at_landmarks.mean(axis=0)
        for _ in range(2):
            shifts = _memberships(points - shifts, self.landmarks.directions) @ self.at_landmarks
        return shifts

    def destinations(self, cells: Array) -> Array:
        """Return the centre of the reference's population on which each cell would land."""
        points = cells - self.of(cells) - self.landmarks.origin
        return _memberships(points, self.landmarks.directions) @ self.landmarks.centers

    def remove(self, embedding: Array, rows: Array) -> None:
        """Move some rows, in place."""
        for start in range(0, len(rows), _CELLS_AT_ONCE):
            some = rows[start : start + _CELLS_AT_ONCE]
            embedding[some] -= self.of(embedding[some])


def judge(cells: Array, shift: Shift, usual_shift: float) -> tuple[float, float]:
    """Return how well a batch fits, from 0 to 1, and its shift's size.

    Alignment would move a sorted sample of a new type onto its nearest neighbour, and hide it. The
    filter has already removed the directions in which the reference's batches differ, so this
    shift lies in another. It is believed if it is small, if the reference's own batches show as
    much, or if several distinct populations of the batch agree on it.
    """
    places, spread = shift.destinations(cells), shift.landmarks.unit
    # One new type that falls between two of the reference's is pulled apart onto both. So the
    # populations count only as far as the batch's own cells lie apart.
    variety = min(radius(each - each.mean(axis=0)) for each in (places, cells))
    allowed = max(
        _ALLOWED_OF_SPREAD * spread,
        _ALLOWED_OF_USUAL_SHIFT * usual_shift,
        _ALLOWED_OF_VARIETY * variety,
    )
    distance = radius(shift.of(cells))
    return 1 / (1 + (distance / allowed) ** 2), distance / spread
