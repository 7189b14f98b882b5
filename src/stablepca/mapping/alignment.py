"""Moving a batch onto a reference's embedding, which stays where it is.

Each cell is compared with the landmarks that it resembles, and never with the reference's mean. So
a batch of one cell type is moved toward that type.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import softmax

from .._types import Array
from ..neighbors.clusters import group_means, k_means, unit_length

Landmarks: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True)
class _Settings:
    most_landmarks: int = 50
    """More than the cell types of most tissues."""
    cells_per_landmark: int = 30
    """The mean of fewer cells is mostly noise."""
    summarised_cells: int = 6000
    """They give each landmark about a hundred cells."""
    softness: float = 0.05
    """A cell belongs e times more to a landmark whose cosine with it is higher by this."""
    shift_range: float = 0.2
    """Half of a batch's shift is taken to be the same everywhere. Two landmarks also share the
    other half, but e times less for each such step that their cosine is below 1."""
    cell_variance: float = 10.0
    """One cell's noise, in units of either half's variance. It keeps a few cells from being moved
    all the way."""
    state_variance: float = 0.3
    """In the same units, a real difference in one population's state, which must partly stay."""
    outlying: float = 2.0
    """A cell at this many times the usual squared distance from the landmarks counts half."""
    n_rounds: int = 5
    """By then, hardly any cell still changes its landmark."""
    learning_cells: int = 2000
    """More cells of a batch do not change its shift."""
    cells_at_once: int = 20_000
    """Bounds the memory that moving a batch takes."""


_SETTINGS = _Settings()


def find_landmarks(embedding: Array) -> dict[str, Array]:
    """Summarise a sample of the reference in a few small arrays, which are stored with the fit."""
    origin = embedding.mean(axis=0, dtype=float)
    rows = np.random.default_rng(0).permutation(len(embedding))[: _SETTINGS.summarised_cells]
    points = embedding[rows] - origin
    n_landmarks = min(max(len(points) // _SETTINGS.cells_per_landmark, 1), _SETTINGS.most_landmarks)
    clusters = k_means(unit_length(points), n_landmarks, seed=0, n_steps=10)
    directions = unit_length(group_means(points, clusters, clusters.max() + 1))
    shares = _memberships(points, directions)
    # The centres are fitted by least squares, so that the reference's own cells show no shift.
    # Two landmarks may have the same cells, so a penalty of 1% keeps the solution unique.
    penalty = np.diag(0.01 * shares.sum(axis=0) + 1e-9)
    centers = np.linalg.solve(shares.T @ shares + penalty, 1.01 * shares.T @ points)
    spread = np.sqrt(np.square(points - shares @ centers).sum(axis=1).mean(keepdims=True))
    return {"origin": origin, "directions": directions, "centers": centers, "spread": spread}


def spread_of(landmarks: Landmarks) -> float:
    """Return the usual distance between a reference cell and the centre of its population."""
    return float(landmarks["spread"][0]) or 1.0


def radius(vectors: Array) -> float:
    """Return the root mean square length of some rows."""
    return float(np.sqrt(np.square(vectors, dtype=float).sum(axis=1).mean()))


def _memberships(points: Array, directions: Array) -> Array:
    return softmax(unit_length(points) @ directions.T / _SETTINGS.softness, axis=1).astype(float)


@dataclass(frozen=True)
class Shift:
    """How far one batch lies off the reference, at each landmark."""

    landmarks: Landmarks
    at_landmarks: Array

    @classmethod
    def learn(cls, cells: Array, landmarks: Landmarks) -> Shift:
        """Assign cells to landmarks and smooth their mean offsets over the landmarks, in turn."""
        directions, centers = landmarks["directions"], landmarks["centers"]
        moved = points = cells - landmarks["origin"]
        covariance = 1 + np.exp((directions @ directions.T - 1) / _SETTINGS.shift_range)
        for _ in range(_SETTINGS.n_rounds):
            shares = _memberships(moved, directions)
            expected = shares @ centers
            distances = np.square((moved - expected) / spread_of(landmarks)).sum(axis=1)
            weights = shares / (1 + (distances / _SETTINGS.outlying) ** 2)[:, None]
            sizes = weights.sum(axis=0) + 1e-6
            offsets = weights.T @ (points - expected) / sizes[:, None]
            noise = np.diag(_SETTINGS.cell_variance / sizes + _SETTINGS.state_variance)
            at_landmarks = covariance @ np.linalg.solve(covariance + noise, offsets)
            moved = points - shares @ at_landmarks
        return cls(landmarks, at_landmarks)

    def of(self, cells: Array) -> Array:
        """Return each cell's own shift: that of the landmarks near which it lands."""
        points, shifts = cells - self.landmarks["origin"], self.at_landmarks.mean(axis=0)
        for _ in range(2):
            shifts = _memberships(points - shifts, self.landmarks["directions"]) @ self.at_landmarks
        return shifts

    def destinations(self, cells: Array) -> Array:
        """Return the centre of the reference's population on which each cell would land."""
        points = cells - self.of(cells) - self.landmarks["origin"]
        return _memberships(points, self.landmarks["directions"]) @ self.landmarks["centers"]

    def remove(self, embedding: Array, rows: Array) -> None:
        """Move some rows, in place."""
        for start in range(0, len(rows), _SETTINGS.cells_at_once):
            some = rows[start : start + _SETTINGS.cells_at_once]
            embedding[some] -= self.of(embedding[some])


def learning_rows(rows: Array) -> Array:
    """Choose enough of a batch's rows to learn its shift."""
    return np.random.default_rng(0).permutation(rows)[: _SETTINGS.learning_cells]
