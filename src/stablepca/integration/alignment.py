"""Judging a query's batches, and moving them onto a reference's embedding, which stays as it is.

Names alone cannot tell which batches are new: a query may have no batch column, and two studies
may each have a batch "1". So the reference's cells are recognised by their coordinates, and a
known name is believed unless its cells lie clearly further off than that batch did.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._cells.columns import Batches
from .._cells.neighbors import members_of, radius
from .._parallel import single_threaded_blas
from .._store.fits import StoredFit
from .._store.formats import (
    ALIGNED,
    KNOWN,
    MISFIT,
    NOT_ALIGNED,
    BatchVerdicts,
    Integration,
    Landmarks,
    SampledCells,
)
from .._types import Array
from .landmarks import Fading, Shift, find_landmarks, own_shifts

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
# Once a fading is undone, the batch's populations may miss their places by this share of their
# spread. Those of another tissue, or the parts of one new type, miss by about all of it.
_ALLOWED_MISS = 2 / 3

# So many coordinates tell a cell from every other, and are cheap to store and to search.
_IDENTIFYING_COMPS = 4
# Two objects may share a cell or two by chance, such as one without counts.
_CONVINCING_CELLS = 3
# Cells without counts are alike in any batch, so a few twins may be in another.
_ONE_BATCH = 0.99
# Under a known name, cells are another batch if they lie this many times as far off.
_FURTHER = 2.0
# A shift below this share of a population's spread never makes them another batch.
_NEGLIGIBLE = 0.2
# The shift of fewer cells, on either side, tells nothing.
_ENOUGH_CELLS = 10
# The sizes at which a fit measures the shift that cells show by chance. The last is enough to
# measure a batch's own.
_NOISE_CELLS = (10, 30, 100, 400)
# Bounds the memory of the search.
_CELLS_SEARCHED_AT_ONCE = 2**16
# More cells of a batch do not change its shift.
_LEARNING_CELLS = 2000


def _score(distance: float, allowed: float) -> float:
    """Return 1 for no distance, and `FITS` for the one that is allowed."""
    return allowed**2 / ((allowed**2 + distance**2) or 1)


def judge(cells: Array, shift: Shift, ordinary: float, *, may_fade: bool) -> tuple[float, Shift]:
    """Return how well a batch fits, from 0 to 1, and the move that the score is for.

    Alignment would move a sorted sample of a new type onto its nearest neighbour, and hide it. The
    filter has already removed the directions in which the reference's batches differ, so this
    shift lies in another. It is believed if its size is `ordinary`, or if several distinct
    populations of the batch agree on it. A poor sample's shift is large and differs by type, but
    its populations agree once their common fading is undone. A known batch stays as the fit put
    it, so it is judged without `may_fade`.
    """
    distance, landmarks = radius(shift.of(cells)), shift.landmarks
    fit = _score(distance, max(ordinary, _ALLOWED_OF_VARIETY * shift.variety(cells)))
    if not may_fade or distance <= ordinary:
        return fit, shift
    fading = Fading.learn(cells, landmarks)
    variety, miss = fading.populations(cells)
    if (agreement := _score(miss, _ALLOWED_MISS * variety)) < FITS or variety < landmarks.unit:
        return fit, shift
    rest = Shift.learn(fading.undone(cells), landmarks)
    return max(fit, agreement), replace(rest, fading=fading)


def with_landmarks(
    found: Integration, cells: Array, codes: Array, conditions: Array | None, *, align: bool
) -> Integration:
    """Add what it takes to align new batches and, if asked, the fit's own.

    `cells` are the coordinates of the fit's sample, and `codes` their batches.
    """
    n_batches, sizes = len(found.counterpart_share), np.array(_NOISE_CELLS)
    with single_threaded_blas():
        landmarks, groups = find_landmarks(cells), members_of(codes, n_batches)
        known = SampledCells(
            coordinates=cells[:, :_IDENTIFYING_COMPS].astype(np.float32),
            batches=codes.astype(np.min_scalar_type(n_batches)),
            shifts=np.array([_shift(cells[rows[: sizes[-1]]], landmarks) for rows in groups]),
            noise_cells=sizes,
            noise=np.array([_shift(cells[:size], landmarks) for size in sizes]),
        )
        own = own_shifts(cells, codes, conditions, found, landmarks) if align else None
    return replace(found, landmarks=landmarks, own_shifts=own, known_cells=known)


def _shift(cells: Array, landmarks: Landmarks) -> float:
    return radius(Shift.learn(cells, landmarks).of(cells)) if len(cells) else 0.0


def _embedded_cells(fit: StoredFit) -> Array:
    """Return the cells that the reference still has, for a fit that stores none, as a plain one."""
    cells = fit.adata.obsm.get(fit.keys.obsm)
    # A lazy embedding would read the reference's X.
    if not (isinstance(cells, np.ndarray) and fit.embedded.fit):
        return np.empty((0, 0))
    return cells[np.isfinite(cells).all(axis=1), :_IDENTIFYING_COMPS]


@dataclass(frozen=True)
class KnownCells:
    """Some cells of a reference, and how far its batches lie off it."""

    coordinates: Array
    stand_for: Array
    """For each of these cells, how many of the reference's cells it was drawn from."""
    farthest: Callable[[int, int], float]
    """The largest shift that so many further cells of a batch, given by its code, could show."""
    names: Array
    """Those of the reference's batches."""
    usual_shift: float = 0.0
    """That of the reference's batches, or 0 if it is not known."""

    @classmethod
    def of(cls, fit: StoredFit) -> KnownCells:
        """Use what the fit stored, so that it does not matter which cells the reference kept."""
        negligible = _NEGLIGIBLE * fit.landmarks.unit if fit.landmarks else 0.0
        if fit.integration is None or (stored := fit.integration.known_cells) is None:
            coordinates = _embedded_cells(fit)
            return cls(coordinates, np.ones(len(coordinates)), lambda *_: negligible, fit.batches)

        def farthest(code: int, n: int) -> float:
            if min(n, fit.n_cells[code]) < _ENOUGH_CELLS:
                return np.inf
            by_chance = np.interp(np.log(n), np.log(stored.noise_cells), stored.noise)
            return max(_FURTHER * max(stored.shifts[code], by_chance), negligible)

        n_sampled = np.bincount(stored.batches, minlength=len(fit.batches))
        stand_for = (fit.n_cells / np.maximum(n_sampled, 1))[stored.batches]
        usual = float(np.median(stored.shifts[stored.batches]))
        return cls(stored.coordinates, stand_for, farthest, fit.batches, usual)

    def find(self, embedding: Array) -> Array:
        """Return which of the known cells has each query cell's coordinates, or −1."""
        from scipy.spatial import KDTree

        twins = np.full(len(embedding), -1, np.int32)
        if not len(self.coordinates):
            return twins
        # Not our own search, whose float32 products could not tell a twin from a neighbour.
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

    def own_cells(self, twins: Array, batches: Batches) -> Array:
        """Flag the query cells that are the reference's own, given the result of `find`.

        Only some can be recognised. A batch with such cells is taken whole if it has the name of
        a reference's batch, or if those cells stand for most of its other cells.
        """
        found = np.flatnonzero(twins >= 0)
        distinct = found[np.unique(twins[found], return_index=True)[1]]
        codes, sizes = batches.codes[distinct], np.bincount(batches.codes, minlength=len(batches))
        n_found = np.bincount(codes, minlength=len(batches))
        n_hidden = np.bincount(codes, self.stand_for[twins[distinct]] - 1, len(batches))
        is_whole = pd.Index(batches.labels).isin(self.names) | (n_hidden >= (sizes - n_found) / 2)
        is_whole &= n_found >= np.minimum(sizes, _CONVINCING_CELLS)
        return is_whole[batches.codes] | (twins >= 0)


def fitted_batches(twins: Array, batches: Batches, is_known: Array, fit: StoredFit) -> Array:
    """Return the fit's batch for each query cell that `is_known`, or −1 if nothing tells it.

    The recognised cells of a query's batch say which it is, or else its name does. If they say that
    it holds several, only they themselves are placed.
    """
    assert fit.integration is not None
    assert fit.integration.known_cells is not None
    of_twin = np.append(fit.integration.known_cells.batches, -1).astype(int)[twins]
    found = np.full(len(twins), -1)
    namesakes = pd.Index(fit.batches).get_indexer(batches.labels)
    for namesake, rows in zip(namesakes, members_of(batches.codes, len(batches)), strict=True):
        votes = np.bincount(of_twin[rows] + 1, minlength=2)[1:]
        if votes.sum() < min(_CONVINCING_CELLS, len(rows)) and namesake >= 0:
            found[rows] = namesake
        elif votes.max() > _ONE_BATCH * votes.sum():
            found[rows] = votes.argmax()
        else:
            found[rows] = of_twin[rows]
    return np.where(is_known, found, -1)


@dataclass(frozen=True)
class Alignment:
    """The verdict on each batch of a query, and the shifts that are to be removed."""

    verdicts: BatchVerdicts
    shifts: dict[int, Shift]
    codes: Array
    """Each cell's batch, or −1 if it stays where it is."""
    largest_move: float = 0.0
    """That of the cells from which the shifts were learnt."""
    odd: Sequence[int] = ()
    """The batches that are moved further than the reference's own would be."""

    @classmethod
    def of_none(cls, batches: Batches) -> Alignment:
        """Leave every batch as it is, without a look at it."""
        verdicts = BatchVerdicts(
            batch=batches.labels,
            n_cells=np.bincount(batches.codes, minlength=len(batches)),
            verdict=np.full(len(batches), NOT_ALIGNED, object),
            fit=np.full(len(batches), np.nan),
            shift=np.full(len(batches), np.nan),
            moved=np.zeros(len(batches)),
        )
        return cls(verdicts, {}, batches.codes)

    @classmethod
    def judged(
        cls,
        embedding: Array,
        batches: Batches,
        order: Array,
        landmarks: Landmarks,
        *,
        known: KnownCells | None = None,
        stays: Array | bool = False,
        moves: bool = True,
    ) -> Alignment:
        """Learn each batch's shift from its first cells in `order`.

        The cells flagged by `stays` take no part. With `moves`, the batches that fit are to move.
        """
        found = replace(cls.of_none(batches), codes=np.where(stays, -1, batches.codes))
        table, codes = found.verdicts, found.codes[order]
        namesakes = pd.Index([] if known is None else known.names).get_indexer(batches.labels)
        ordinary = max(
            _ALLOWED_OF_SPREAD * landmarks.unit,
            _ALLOWED_OF_USUAL_SHIFT * (known.usual_shift if known else 0.0),
        )
        largest_move, odd = 0.0, []
        for code, members in enumerate(members_of(codes + 1, len(batches) + 1)[1:]):
            if not len(cells := embedding[order[members[:_LEARNING_CELLS]]]):
                table.verdict[code], table.fit[code], table.shift[code] = KNOWN, 1.0, 0.0
                continue
            shift, namesake = Shift.learn(cells, landmarks), namesakes[code]
            limit = known.farthest(namesake, len(cells)) if known and namesake >= 0 else -1
            is_known = radius(shift.of(cells)) <= limit
            fit, shift = judge(cells, shift, ordinary, may_fade=not is_known)
            distances = np.linalg.norm(shift.of(cells), axis=1, keepdims=True)
            size, verdict = radius(distances) / landmarks.unit, ALIGNED if fit >= FITS else MISFIT
            if is_known:
                verdict = KNOWN
            elif verdict == ALIGNED and moves:
                found.shifts[code], table.moved[code] = shift, size
                largest_move = max(largest_move, distances.max())
                odd += [code] * (radius(distances) > ordinary)
            elif verdict == ALIGNED:
                verdict = NOT_ALIGNED
            table.verdict[code], table.fit[code], table.shift[code] = verdict, fit, size
        return replace(found, largest_move=largest_move, odd=odd)

    def move(self, cells: Array, rows: Array | slice = slice(None)) -> Array:
        """Remove the shifts, in place, from the coordinates of the cells `rows`."""
        groups = members_of(self.codes[rows] + 1, len(self.verdicts.batch) + 1)[1:]
        for code, shift in self.shifts.items():
            shift.remove(cells, groups[code])
        return cells
