"""Landmarks in an embedding, and a batch's shift at them: of a query's, or of the fit's own.

Each cell is compared with the landmarks that it resembles, and never with the mean of all cells. So
a batch of one cell type is moved toward that type.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from .._cells.columns import cross
from .._cells.neighbors import cluster_centers, k_means, members_of, radius, unit_length
from .._parallel import as_worker, ordered_map, single_threaded_blas
from .._store.formats import Integration, Landmarks
from .._types import Array
from .batch_effect import LEAST_EVIDENCE

# More than the cell types of most tissues.
_MOST_LANDMARKS = 50
# The mean of fewer cells is mostly noise.
_CELLS_PER_LANDMARK = 30
# They give each landmark about a hundred cells.
_SUMMARISED_CELLS = 6000
# A cell belongs e times more to a landmark whose cosine with it is higher by this. Stored fits
# rely on it.
_SOFTNESS = 0.05
# Half of a batch's shift is taken to be the same everywhere. Two landmarks also share the other
# half, but e times less for each such step that their cosine is below 1.
_SHIFT_RANGE = 0.2
# A cell at this many times the usual squared distance from the landmarks counts half.
_OUTLYING = 2.0
# Bounds the memory that moving a batch takes.
_CELLS_AT_ONCE = 20_000
# Fewer cells do not repay a call.
_CELLS_PER_MOVE = 200
# A new protocol's populations lie closer together than the reference's, but not by this factor.
_MOST_STRETCH = 2.0
# More rounds change no label.
_FADING_ROUNDS = 10
# Only keeps a division finite. No batch that has faded so far fits.
_LEAST_CONTRAST = 0.1
# Cells fade toward a place that lies at most so many times as far out as any landmark. An empty
# cell lies further out than a mixture of types does.
_FARTHEST_FOCUS = 2.0
# A tissue has about so many.
_MAIN_TYPES = 10
# One cell's noise, and a real difference in one population's state, in units of the variance of
# either half of a shift. So a few stray cells at a landmark that their batch lacks move nothing.
_CELL_VARIANCE, _STATE_VARIANCE = 10.0, 0.3
# Of assigning a batch's cells to landmarks.
_SHIFT_ROUNDS = 5


def find_landmarks(embedding: Array) -> Landmarks:
    """Summarise a sample of the reference in a few small arrays, which are stored with the fit."""
    origin = embedding.mean(axis=0, dtype=float)
    rows = np.random.default_rng(0).permutation(len(embedding))[:_SUMMARISED_CELLS]
    points = embedding[rows] - origin
    # A reference of a few summed profiles still has several types, which one landmark would hide.
    fewest = min(math.isqrt(len(points)), _MAIN_TYPES)
    n_landmarks = min(max(len(points) // _CELLS_PER_LANDMARK, fewest), _MOST_LANDMARKS)
    clusters = k_means(unit_length(points), n_landmarks, seed=0, n_steps=10)
    directions = unit_length(cluster_centers(points, clusters))
    shares = _memberships(points, directions)
    centers = _centers(points, shares)
    spread = np.sqrt(np.square(points - shares @ centers).sum(axis=1).mean(keepdims=True))
    return Landmarks(origin=origin, directions=directions, centers=centers, spread=spread)


def _centers(points: Array, shares: Array) -> Array:
    """Fit the landmarks' centres by least squares, so that these cells show no shift."""
    # Two landmarks may have the same cells, so a penalty of 1% keeps the solution unique.
    penalty = np.diag(0.01 * shares.sum(axis=0) + 1e-9)
    return np.linalg.solve(shares.T @ shares + penalty, 1.01 * shares.T @ points)


def _memberships(points: Array, directions: Array) -> Array:
    return softmax(unit_length(points) @ directions.T / _SOFTNESS, axis=1).astype(float)


def _expected(points: Array, landmarks: Landmarks) -> Array:
    return _memberships(points, landmarks.directions) @ landmarks.centers


def _typicality(squares: Array) -> Array:
    """Weigh cells by their squared distance from the landmarks, where 1 is usual."""
    return 1 / (1 + (squares / _OUTLYING) ** 2)


@dataclass(frozen=True)
class Fading:
    """One move for a whole batch: its cells lie at `offset + contrast × their true place`.

    Few counts draw all cell types toward an empty cell, and ambient RNA toward its own profile.
    """

    landmarks: Landmarks
    offset: Array
    contrast: float

    @classmethod
    def learn(cls, cells: Array, landmarks: Landmarks) -> Fading:
        """Search from where the cells lie, from the reference's middle, and from between them."""
        points = cells - landmarks.origin
        starts = np.outer([0, 0.5, 1], points.mean(axis=0))
        found = (cls._climbed(points, landmarks, start) for start in starts)
        return min(found, key=lambda each: each[0])[1]

    @classmethod
    def _climbed(cls, points: Array, landmarks: Landmarks, offset: Array) -> tuple[float, Fading]:
        """Assign cells to landmarks and regress them on those, in turn. Also return the error."""
        contrast, tiny = 1.0, 1e-9 * landmarks.unit**2
        for _ in range(_FADING_ROUNDS):
            expected = _expected(points - offset, landmarks)
            squares = np.square(points - offset - contrast * expected).sum(axis=1)
            weights = _typicality(squares / (np.median(squares) + tiny))
            centred = expected - np.average(expected, 0, weights)
            along, spread = (weights @ (centred * each).sum(axis=1) for each in (points, centred))
            contrast = float(np.clip(along / (spread + tiny), _LEAST_CONTRAST, 1))
            offset = np.average(points - contrast * expected, 0, weights)
        return radius(points - offset - contrast * expected), cls(landmarks, offset, contrast)

    def undone(self, cells: Array) -> Array:
        """Return the cells' true places."""
        return self.landmarks.origin + (cells - self.landmarks.origin - self.offset) / self.contrast

    def populations(self, cells: Array) -> tuple[float, float]:
        """Return how far apart the batch's own populations land, and how far they miss their place.

        Single cells would land on whichever landmark their noise resembles. A cluster's do not.
        """
        points = self.undone(cells) - self.landmarks.origin
        n_clusters = int(np.clip(len(points) // _CELLS_PER_LANDMARK, 1, _MAIN_TYPES))
        clusters = k_means(points - points.mean(axis=0), n_clusters, seed=0, n_steps=10)
        found, expected = (
            cluster_centers(each, clusters)[clusters]
            for each in (points, _expected(points, self.landmarks))
        )
        # An offset that no fading explains is a miss too.
        focus = _FARTHEST_FOCUS * np.linalg.norm(self.landmarks.centers, axis=1).max()
        beyond = max(np.linalg.norm(self.offset) - (1 - self.contrast) * focus, 0) / self.contrast
        miss = math.hypot(radius(found - expected), beyond)
        return radius(expected - expected.mean(axis=0)), miss


@dataclass(frozen=True)
class Shift:
    """How far one batch lies off the others, at each landmark."""

    landmarks: Landmarks
    at_landmarks: Array
    fading: Fading | None = None
    """What is undone first."""

    @classmethod
    def learn(cls, cells: Array, landmarks: Landmarks) -> Shift:
        """Assign cells to landmarks and smooth their mean offsets over the landmarks, in turn."""
        directions, centers = landmarks.directions, landmarks.centers
        moved = points = cells - landmarks.origin
        covariance = 1 + np.exp((directions @ directions.T - 1) / _SHIFT_RANGE)
        for _ in range(_SHIFT_ROUNDS):
            shares = _memberships(moved, directions)
            expected = shares @ centers
            distances = np.square((moved - expected) / landmarks.unit).sum(axis=1)
            distances /= max(np.median(distances), 1)  # a batch may be noisier than the others
            weights = shares * _typicality(distances)[:, None]
            sizes = weights.sum(axis=0) + 1e-6
            offsets = weights.T @ (points - expected) / sizes[:, None]
            noise = np.diag(_CELL_VARIANCE / sizes + _STATE_VARIANCE)
            at_landmarks = covariance @ np.linalg.solve(covariance + noise, offsets)
            moved = points - shares @ at_landmarks
        return cls(landmarks, at_landmarks)

    def of(self, cells: Array) -> Array:
        """Return each cell's own shift: that of the landmarks near which it lands."""
        restored = cells if self.fading is None else self.fading.undone(cells)
        points, shifts = restored - self.landmarks.origin, self.at_landmarks.mean(axis=0)
        for _ in range(2):
            shifts = _memberships(points - shifts, self.landmarks.directions) @ self.at_landmarks
        return shifts if self.fading is None else shifts + cells - restored

    def variety(self, cells: Array) -> float:
        """Return the spread of the reference's populations on which the cells would land.

        One new type that falls between two populations is pulled apart onto both. So they count
        only as far as the cells that land on them lay apart already.
        """
        points = cells - self.of(cells) - self.landmarks.origin
        shares = _memberships(points, self.landmarks.directions)
        origins = shares.T @ cells / (shares.sum(axis=0)[:, None] + 1e-9)
        before, after = shares @ origins, shares @ self.landmarks.centers
        return min(
            radius(after - after.mean(axis=0)), _MOST_STRETCH * radius(before - before.mean(axis=0))
        )


def without_shifts(shifts: Mapping[int, Shift], cells: Array, batches: Array) -> Array:
    """Move the cells of some batches, in place. A cell of batch −1 stays where it is."""
    groups = members_of(batches + 1, max([int(batches.max(initial=0)), *shifts]) + 2)

    def move(batch: int) -> None:
        for start in range(0, len(rows := groups[batch + 1]), _CELLS_AT_ONCE):
            some = rows[start : start + _CELLS_AT_ONCE]
            cells[some] -= shifts[batch].of(cells[some])

    list(ordered_map(move, shifts))
    return cells


def own_shifts(
    cells: Array, batches: Array, conditions: Array | None, found: Integration, landmarks: Landmarks
) -> Array:
    """Return batches × landmarks × components: how far each lies off those that it is to mix with.

    Those are the batches of its family, in the same kept condition.
    """
    shifts = np.zeros((len(found.family), *landmarks.centers.shape), np.float32)
    if found.evidence < LEAST_EVIDENCE or not len(found.factors):
        return shifts
    groups, counts = found.family[batches], found.compared.any(axis=1)[batches]
    if conditions is not None and found.condition_groups is not None:
        groups = cross(groups, found.condition_groups[conditions])
    cells, batches, groups = cells[counts], batches[counts], cross(groups[counts])

    # Each group has centres of its own. With their offset gone, its cells can use the common ones.
    for rows in members_of(groups, groups.max(initial=0) + 1):
        points = cells[rows] - landmarks.origin
        shares = _memberships(points, landmarks.directions)
        cells[rows] -= shares @ (_centers(points, shares) - landmarks.centers)
    parts = [cells[rows] for rows in members_of(batches, len(shifts)) if len(rows)]
    learn = partial(Shift.learn, landmarks=landmarks)
    for batch, shift in zip(np.unique(batches), ordered_map(learn, parts), strict=True):
        shifts[batch] = shift.at_landmarks
    return shifts


def without_own_shifts(embedding: Any, batches: Array, found: Integration | None) -> Any:
    """Move cells by their batch's stored shift, if it has one: in place, or lazily if they are."""
    if found is None or found.own_shifts is None or found.landmarks is None:
        return embedding
    shifts = {i: Shift(found.landmarks, own) for i, own in enumerate(found.own_shifts) if own.any()}
    if isinstance(embedding, np.ndarray):
        with single_threaded_blas():
            return without_shifts(shifts, embedding, batches)
    import dask.array as da

    # Each batch in each chunk is a call of its own, so many batches need larger chunks.
    n_rows, chunks = _CELLS_PER_MOVE * len(found.own_shifts), embedding.chunks
    if n_rows > embedding.chunksize[0]:
        embedding = embedding.rechunk({0: n_rows})
    column = da.from_array(batches[:, None], (embedding.chunks[0], 1))

    def moved_copy(cells: Array, codes: Array) -> Any:
        return as_worker(without_shifts, shifts, cells.copy(), codes[:, 0])

    return da.map_blocks(moved_copy, embedding, column, meta=embedding._meta).rechunk(chunks)
