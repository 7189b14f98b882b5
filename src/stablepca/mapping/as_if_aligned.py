"""Where a query's cells would lie without their batch effect, if the projection left it in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..neighbors.clusters import members_of
from .alignment import Shift, find_landmarks, learning_rows
from .verdicts import FITS, judge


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
