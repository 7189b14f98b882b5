"""Judging a query's batches, and moving them onto a reference's embedding, which stays as it is.

Two studies may each have a batch "1", so a known name is believed unless its cells lie clearly
further off than that batch did.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._cells.columns import Batches
from .._cells.neighbors import members_of, radius
from .._parallel import ordered_map, single_threaded_blas
from .._store.formats import (
    ALIGNED,
    KNOWN,
    MISFIT,
    NOT_ALIGNED,
    BatchShifts,
    BatchVerdicts,
    FitRecord,
    Integration,
    Landmarks,
)
from .._types import Array
from .landmarks import Fading, Shift, find_landmarks, own_shifts, without_shifts

# A batch fits from this score on.
FITS = 0.5


# A batch fits if its shift is within any one of these.

# In units of a population's spread. A sorted sample from another donor stays below this, and one of
# a distinct new type lies above it.
_ALLOWED_OF_SPREAD = 0.38
# Times the shift of the reference's own batches.
_ALLOWED_OF_USUAL_SHIFT = 2.0
# Populations that lie so many spreads apart are distinct. The parts of one type lie closer.
_DISTINCT = 0.8
# Times the spread of the populations on which the batch lands: if they are not distinct, and if
# they are. Stimulated blood on its controls reaches 1.
_ALLOWED_OF_VARIETY = (0.6, 1.2)
# Once a fading is undone, the batch's populations may miss their places by this share of their
# spread. Those of another tissue, or the parts of one new type, miss by about all of it.
_ALLOWED_MISS = 2 / 3

# Under a known name, cells are another batch if they lie this many times as far off.
_FURTHER = 2.0
# A shift below this share of a population's spread never makes them another batch.
_NEGLIGIBLE = 0.2
# The shift of fewer cells, on either side, tells nothing.
_ENOUGH_CELLS = 10
# The sizes at which a fit measures the shift that cells show by chance. The last is enough to
# measure a batch's own.
_NOISE_CELLS = (10, 30, 100, 400)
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
    variety, distinct = shift.variety(cells), _DISTINCT * landmarks.unit
    fit = _score(distance, max(ordinary, _ALLOWED_OF_VARIETY[variety > distinct] * variety))
    if not may_fade or distance <= ordinary:
        return fit, shift
    fading = Fading.learn(cells, landmarks)
    variety, miss = fading.populations(cells)
    if (agreement := _score(miss, _ALLOWED_MISS * variety)) < FITS or variety < distinct:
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
        shifts = np.array(
            list(ordered_map(lambda rows: _shift(cells[rows[: sizes[-1]]], landmarks), groups))
        )
        known = BatchShifts(
            usual=float(np.median(shifts[codes])),
            shifts=shifts,
            noise_cells=sizes,
            noise=np.array([_shift(cells[:size], landmarks) for size in sizes]),
        )
        own = own_shifts(cells, codes, conditions, found, landmarks) if align else None
    return replace(found, landmarks=landmarks, own_shifts=own, batch_shifts=known)


def _shift(cells: Array, landmarks: Landmarks) -> float:
    return radius(Shift.learn(cells, landmarks).of(cells)) if len(cells) else 0.0


def _is_known(fit: FitRecord, code: int, distance: float, n_cells: int) -> bool:
    """Tell whether so many further cells of the fit's batch `code` could lie so far off."""
    assert fit.integration is not None
    assert fit.integration.landmarks is not None
    unit = fit.integration.landmarks.unit
    farthest = _FURTHER * _ALLOWED_OF_SPREAD * unit  # if the fit did not measure its batches
    if (stored := fit.integration.batch_shifts) is not None:
        by_chance = np.interp(np.log(n_cells), np.log(stored.noise_cells), stored.noise)
        farthest = max(_NEGLIGIBLE * unit, _FURTHER * max(stored.shifts[code], by_chance))
    return distance <= farthest or min(n_cells, fit.n_cells[code]) < _ENOUGH_CELLS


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
        reference: FitRecord | None = None,
        stays: Array | bool = False,
        moves: bool = True,
    ) -> Alignment:
        """Learn each batch's shift from its first cells in `order`.

        The cells flagged by `stays` take no part. With `moves`, the batches that fit are to move.
        """
        found = replace(cls.of_none(batches), codes=np.where(stays, -1, batches.codes))
        table, codes = found.verdicts, found.codes[order]
        names = np.array([]) if reference is None else reference.batches
        namesakes = pd.Index(names, dtype=object).get_indexer(batches.labels)
        own = reference.integration.batch_shifts if reference and reference.integration else None
        usual = own.usual if own else 0.0
        ordinary = max(_ALLOWED_OF_SPREAD * landmarks.unit, _ALLOWED_OF_USUAL_SHIFT * usual)
        largest_move, odd = 0.0, []
        for code, members in enumerate(members_of(codes + 1, len(batches) + 1)[1:]):
            if not len(cells := embedding[order[members[:_LEARNING_CELLS]]]):
                continue
            shift, namesake = Shift.learn(cells, landmarks), namesakes[code]
            is_known = False
            if reference is not None and namesake >= 0:
                is_known = _is_known(reference, namesake, radius(shift.of(cells)), len(cells))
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
        return without_shifts(self.shifts, cells, self.codes[rows])
