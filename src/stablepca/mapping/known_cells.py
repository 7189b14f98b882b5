"""Recognising a reference's own cells and batches in a query.

Names alone cannot tell which batches are new: a query may have no batch column, and two studies
may each have a batch "1". So the reference's cells are recognised by their coordinates, and a
known name is believed unless its cells lie clearly further off than that batch did.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._cells.clusters import members_of
from .._cells.columns import Batches
from .._checks import listing
from .._messages import finding
from .._parallel import single_threaded_blas
from .._store.fits import StoredFit
from .._store.reading import read_batches
from .._types import Array
from ..fitting.fit import Fit
from .alignment import (
    ALIGNED,
    FITS,
    KNOWN,
    MISFIT,
    NOT_ALIGNED,
    Landmarks,
    Shift,
    Verdict,
    find_landmarks,
    judge,
    learning_rows,
    radius,
    spread_of,
)

# So many coordinates tell a cell from every other, and are cheap to store and to search.
_IDENTIFYING_COMPS = 4
# Two objects may share a cell or two by chance, such as one without counts.
_CONVINCING_CELLS = 3
# Under a known name, cells are another batch if they lie this many times as far off.
_FURTHER = 2.0
# A shift below this share of a population's spread never makes them another batch.
_NEGLIGIBLE = 0.2
# The same for fits of the first release, which measured it by the embedding's radius.
_NEGLIGIBLE_OF_RADIUS = 0.1
# The shift of fewer cells, on either side, tells nothing.
_ENOUGH_CELLS = 10
# The sizes at which a fit measures the shift that cells show by chance. The last is enough to
# measure a batch's own.
_NOISE_CELLS = (10, 30, 100, 400)
# Bounds the memory of the search.
_CELLS_SEARCHED_AT_ONCE = 2**16


def describe_cells(embedding: Array, codes: Array, n_batches: int, landmarks: Landmarks) -> dict:
    """Return what a fit stores about its sample, whose cells are in random order."""
    sizes, groups = np.array(_NOISE_CELLS), members_of(codes, n_batches)
    return {
        "coordinates": embedding[:, :_IDENTIFYING_COMPS].astype(np.float32),
        "batches": codes.astype(np.min_scalar_type(n_batches)),
        "shifts": np.array([_shift(embedding[rows[: sizes[-1]]], landmarks) for rows in groups]),
        "noise_cells": sizes,
        "noise": np.array([_shift(embedding[:size], landmarks) for size in sizes]),
    }


def _shift(cells: Array, landmarks: Landmarks) -> float:
    return radius(Shift.learn(cells, landmarks).of(cells)) if len(cells) else 0.0


@dataclass(frozen=True)
class KnownCells:
    """Some cells of a reference, and how far its batches lie off it."""

    coordinates: Array
    stand_for: Array
    """For each of these cells, how many of the reference's cells it was drawn from."""
    farthest: Callable[[str, int], float]
    """The largest shift that so many further cells of the named batch could show."""
    usual_shift: float = 0.0
    """That of the reference's batches, or 0 if it is not known."""

    @classmethod
    def of(cls, fit: StoredFit) -> KnownCells:
        """Use what the fit stored, so that it does not matter which cells the reference kept."""
        if fit.integration is None or "known_cells" not in fit.integration:
            return cls._from_embedding(fit)
        stored = {name: np.asarray(each) for name, each in fit.integration["known_cells"].items()}
        n_cells, shifts = np.asarray(fit.uns["n_cells"]), stored["shifts"]
        n_sampled = np.bincount(stored["batches"], minlength=len(shifts))
        code_of = {str(label): code for code, label in enumerate(np.asarray(fit.uns["batches"]))}
        negligible = _NEGLIGIBLE * spread_of(landmarks_of(fit))

        def farthest(label: str, n: int) -> float:
            if min(n, n_cells[code_of[label]]) < _ENOUGH_CELLS:
                return np.inf
            by_chance = np.interp(np.log(n), np.log(stored["noise_cells"]), stored["noise"])
            return max(_FURTHER * max(shifts[code_of[label]], by_chance), negligible)

        stand_for = (n_cells / np.maximum(n_sampled, 1))[stored["batches"]]
        usual = float(np.median(shifts[stored["batches"]]))
        return cls(stored["coordinates"], stand_for, farthest, usual)

    @classmethod
    def _from_embedding(cls, fit: StoredFit) -> KnownCells:
        """Use the cells that the reference still has, for a fit that stored none."""
        cells: Any = fit.adata.obsm.get(fit.keys.obsm)
        # A lazy embedding would read the reference's X.
        if not (isinstance(cells, np.ndarray) and len(cells) and fit.has_own_embedding):
            return cls(np.empty((0, 0)), np.empty(0), lambda label, n: np.inf)
        is_finite, rows_of = np.isfinite(cells).all(axis=1), {}
        if fit.integration is not None:
            rows_of = _rows_by_batch(fit)

        def farthest(label: str, n: int) -> float:
            rows = rows_of.get(label, np.arange(0))
            if min(n, len(rows := rows[is_finite[rows]])) < _ENOUGH_CELLS:
                return np.inf
            # As many cells as the query's, so that chance shifts both alike.
            own = cells[rows[np.random.default_rng(0).permutation(len(rows))[:n]]]
            distance = _FURTHER * _shift(own, landmarks_of(fit))
            return max(distance, _NEGLIGIBLE_OF_RADIUS * radius(own))

        is_thinned = len(cells) < np.asarray(fit.uns["n_cells"]).sum()
        coordinates = cells[is_finite, :_IDENTIFYING_COMPS]
        return cls(coordinates, np.full(len(coordinates), np.inf if is_thinned else 1), farthest)

    def find(self, embedding: Array) -> Array:
        """Return which of the known cells has each query cell's coordinates, or −1."""
        from scipy.spatial import KDTree

        twins = np.full(len(embedding), -1, np.int32)
        if not len(self.coordinates):
            return twins
        points = self.coordinates.astype(float)
        rounding = max(np.finfo(embedding.dtype).eps, 10 * np.finfo(np.float32).eps)
        tree, reach = KDTree(points, balanced_tree=False), 4 * rounding * radius(points)
        for start in range(0, len(embedding), _CELLS_SEARCHED_AT_ONCE):
            rows = slice(start, start + _CELLS_SEARCHED_AT_ONCE)
            found = tree.query(embedding[rows, : points.shape[1]], distance_upper_bound=reach)[1]
            twins[rows] = np.where(found < len(points), found, -1)
        # In very few components, other cells come that close by chance.
        is_chance = embedding.shape[1] <= 2 and (twins >= 0).mean() <= 0.9
        return np.full_like(twins, -1) if is_chance else twins

    def are_among(self, twins: Array) -> bool:
        """Tell whether a query holds cells of the reference, given the result of `find`."""
        return len(np.unique(twins[twins >= 0])) >= _CONVINCING_CELLS

    def own_cells(self, twins: Array, batches: Batches, is_named: Array) -> Array:
        """Flag the query cells that are the reference's own, given the result of `find`.

        Only some can be recognised. A batch with such cells is taken whole if it has the name of
        a reference's batch, or if those cells stand for most of its other cells.
        """
        found = np.flatnonzero(twins >= 0)
        distinct = found[np.unique(twins[found], return_index=True)[1]]
        codes, sizes = batches.codes[distinct], np.bincount(batches.codes, minlength=len(batches))
        n_found = np.bincount(codes, minlength=len(batches))
        n_hidden = np.bincount(codes, self.stand_for[twins[distinct]] - 1, len(batches))
        is_whole = is_named | (n_hidden >= (sizes - n_found) / 2)
        is_whole &= n_found >= np.minimum(sizes, _CONVINCING_CELLS)
        return is_whole[batches.codes] | (twins >= 0)


def landmarks_of(fit: StoredFit) -> Landmarks:
    """Load the landmarks of an integrated fit."""
    assert fit.integration is not None
    return {name: np.asarray(each) for name, each in fit.integration["landmarks"].items()}


def _rows_by_batch(fit: StoredFit) -> dict[str, Array]:
    try:
        batches = read_batches(fit.adata, fit.batch_key, to_fit=False)
    except ValueError:  # its batch column was dropped or changed
        return {}
    return dict(zip(batches.labels, members_of(batches.codes, len(batches)), strict=True))


def alignment_entries(fit: Fit, batches: Batches) -> dict[str, Any]:
    """Return what an integrated fit stores, so that new batches can be aligned to it."""
    assert fit.sample is not None
    with single_threaded_blas():
        embedded = fit.sample.coordinates(fit.standardization.centers, fit.projection)
        landmarks = find_landmarks(embedded)
        cells = describe_cells(embedded, fit.sample.batches, len(batches), landmarks)
    return {"landmarks": landmarks, "known_cells": cells}


@dataclass
class Aligner:
    """Judges each batch of a query, and removes the shifts that are batch effects."""

    landmarks: Landmarks
    known: KnownCells | None = None
    names: frozenset[str] = frozenset()
    """Those of the reference's batches."""
    moves: tuple[str, ...] = (ALIGNED,)
    """The verdicts under which a batch is moved."""
    largest_move: float = 0.0
    """No cell has been moved further than this."""

    def align(
        self, embedding: Array, batches: Batches, is_own: Array | None = None
    ) -> list[Verdict]:
        """Move the new batches, in place. The cells flagged by `is_own` stay where they are."""
        verdicts, namesakes = [], []
        groups = members_of(batches.codes, len(batches))
        for label, members in zip(batches.labels, groups, strict=True):
            rows = members if is_own is None else members[~is_own[members]]
            verdict = Verdict(label, len(members), KNOWN, fit=1.0, shift=0.0)
            if len(rows):
                verdict = Verdict(label, len(members), *self._align_batch(embedding, rows, label))
            if verdict.moved and label in self.names:
                namesakes.append(label)
            verdicts.append(verdict)
        if namesakes:
            finding(
                f"The reference also has a batch named {listing(namesakes)}, but the query's cells "
                "lie apart from it, so they were aligned as a new batch. `align=False` leaves them."
            )
        return verdicts

    def _align_batch(
        self, embedding: Array, rows: Array, label: str
    ) -> tuple[str, float, float, float]:
        cells = embedding[learning_rows(rows)]
        shift = Shift.learn(cells, self.landmarks)
        fit, size = judge(cells, shift, self.known.usual_shift if self.known else 0.0)
        if self.known is not None and label in self.names:
            farthest = self.known.farthest(label, len(cells))
            if size * spread_of(self.landmarks) <= farthest:
                return KNOWN, fit, size, 0.0
        verdict = ALIGNED if fit >= FITS else MISFIT
        if verdict not in self.moves:
            return NOT_ALIGNED if verdict == ALIGNED else verdict, fit, size, 0.0
        shift.remove(embedding, rows)
        self.largest_move = max(self.largest_move, *np.linalg.norm(shift.at_landmarks, axis=1))
        return verdict, fit, size, size
