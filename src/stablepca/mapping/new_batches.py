"""Which cells of a query come from new batches, and are moved onto the reference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import listing
from .._messages import finding
from .._parallel import single_threaded_blas
from .._types import Array
from ..fitting.batches import Batches
from ..fitting.fit import Fit
from ..neighbors.clusters import members_of
from .alignment import Landmarks, Shift, find_landmarks, learning_rows, spread_of
from .known_cells import KnownCells, describe_cells
from .verdicts import ALIGNED, FITS, KNOWN, MISFIT, NOT_ALIGNED, Verdict, judge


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
