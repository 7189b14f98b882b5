"""Moving a batch onto a reference's embedding, which stays where it is.

Each cell is compared with the landmarks that it resembles, and never with the reference's mean. So
a batch of one cell type is moved toward that type.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import softmax

from .._cells.clusters import group_means, k_means, members_of, unit_length
from .._checks import listing
from .._types import Array

Landmarks: TypeAlias = Mapping[str, Array]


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
# More cells of a batch do not change its shift.
_LEARNING_CELLS = 2000
# Bounds the memory that moving a batch takes.
_CELLS_AT_ONCE = 20_000

ALIGNED, KNOWN, MISFIT, NOT_ALIGNED = "aligned", "known batch", "does not fit", "not aligned"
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


def find_landmarks(embedding: Array) -> dict[str, Array]:
    """Summarise a sample of the reference in a few small arrays, which are stored with the fit."""
    origin = embedding.mean(axis=0, dtype=float)
    rows = np.random.default_rng(0).permutation(len(embedding))[:_SUMMARISED_CELLS]
    points = embedding[rows] - origin
    n_landmarks = min(max(len(points) // _CELLS_PER_LANDMARK, 1), _MOST_LANDMARKS)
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
    return softmax(unit_length(points) @ directions.T / _SOFTNESS, axis=1).astype(float)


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
        covariance = 1 + np.exp((directions @ directions.T - 1) / _SHIFT_RANGE)
        for _ in range(_N_ROUNDS):
            shares = _memberships(moved, directions)
            expected = shares @ centers
            distances = np.square((moved - expected) / spread_of(landmarks)).sum(axis=1)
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

    def destinations(self, cells: Array) -> Array:
        """Return the centre of the reference's population on which each cell would land."""
        points = cells - self.of(cells) - self.landmarks["origin"]
        return _memberships(points, self.landmarks["directions"]) @ self.landmarks["centers"]

    def remove(self, embedding: Array, rows: Array) -> None:
        """Move some rows, in place."""
        for start in range(0, len(rows), _CELLS_AT_ONCE):
            some = rows[start : start + _CELLS_AT_ONCE]
            embedding[some] -= self.of(embedding[some])


def learning_rows(rows: Array) -> Array:
    """Choose enough of a batch's rows to learn its shift."""
    return np.random.default_rng(0).permutation(rows)[:_LEARNING_CELLS]


@dataclass(frozen=True)
class Verdict:
    """What became of one query batch. Distances are in units of a population's spread."""

    batch: str
    n_cells: int
    verdict: str
    fit: float = np.nan
    shift: float = np.nan
    moved: float = 0.0


def judge(cells: Array, shift: Shift, usual_shift: float) -> tuple[float, float]:
    """Return how well a batch fits, from 0 to 1, and its shift's size."""
    places, spread = shift.destinations(cells), spread_of(shift.landmarks)
    allowed = max(
        _ALLOWED_OF_SPREAD * spread,
        _ALLOWED_OF_USUAL_SHIFT * usual_shift,
        _ALLOWED_OF_VARIETY * radius(places - places.mean(axis=0)),
    )
    distance = radius(shift.of(cells))
    return 1 / (1 + (distance / allowed) ** 2), distance / spread


def as_columns(verdicts: Sequence[Verdict]) -> dict[str, Any]:
    """Lay the verdicts out as arrays that survive h5ad and zarr."""
    columns = {
        name: np.array([vars(each)[name] for each in verdicts]) for name in vars(verdicts[0])
    }
    return columns | {name: columns[name].astype(object) for name in ("batch", "verdict")}


def misfit_warnings(verdicts: Sequence[Verdict]) -> list[str]:
    """Word the warning about the batches that do not fit, if there are any."""
    if not (misfits := [each for each in verdicts if each.verdict == MISFIT]):
        return []
    done = (
        "They were aligned all the same, since an earlier release made this fit"
        if any(each.moved for each in misfits)
        else "They were not aligned"
    )
    return [
        f"Query batch {listing(each.batch for each in misfits)} does not fit the reference: its "
        "cells lie too far off, and have too few cell types in common with it, to tell a batch "
        f"effect from a cell type that the reference lacks or has few of. {done}. Check their "
        "marker genes before you trust their labels. If they were sorted, give them one batch "
        "label with other cells of the same run, and project them together."
    ]


@dataclass(frozen=True)
class AsIfAligned:
    """Gives the coordinates of some rows at a time, so that the embedding is never copied."""

    embedding: Array
    batches: Array
    shifts: dict[int, Shift]
    misfits: dict[int, float]
    """How well each batch fits that does not fit, and so has no shift."""

    @classmethod
    def learn(cls, embedding: Array, batches: Array, reference: Array) -> AsIfAligned:
        """Learn the shift of each batch that fits. Cells of the batch −1 stay where they are."""
        shifts, misfits = {}, {}
        if (batches >= 0).any():
            landmarks = find_landmarks(reference)
            for code, rows in enumerate(members_of(batches + 1, batches.max() + 2)[1:]):
                if len(cells := embedding[learning_rows(rows)]):
                    shift = Shift.learn(cells, landmarks)
                    if (fit := judge(cells, shift, usual_shift=0.0)[0]) >= FITS:
                        shifts[code] = shift
                    else:
                        misfits[code] = fit
        return cls(embedding, batches, shifts, misfits)

    def at(self, rows: Array) -> Array:
        """Return some cells' coordinates."""
        cells, batches = self.embedding[rows], self.batches[rows]
        for code in self.shifts.keys() & set(batches.tolist()):
            self.shifts[code].remove(cells, np.flatnonzero(batches == code))
        return cells
