"""Whether a query batch's shift is a batch effect, or a cell type that the reference lacks.

Alignment would move a sorted sample of a new type onto its nearest neighbour, and hide it. The
filter has already removed the directions in which the reference's batches differ, so what is
judged here is a shift in another direction. It is believed if it is small, if the reference's own
batches show as much, or if several distinct populations of the batch agree on it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import listing
from .._types import Array
from .alignment import Shift, radius, spread_of

ALIGNED, KNOWN, MISFIT, NOT_ALIGNED = "aligned", "known batch", "does not fit", "not aligned"
# A batch fits from this score on.
FITS = 0.5


@dataclass(frozen=True)
class _Allowances:
    """A batch fits if its shift is within any one of these."""

    of_spread: float = 0.45
    """In units of a population's spread. A sorted sample from another donor stays below this, and
    one of a distinct new type lies above 0.5."""
    of_usual_shift: float = 2.0
    """Times the shift of the reference's own batches."""
    of_variety: float = 0.8
    """Times the spread of the populations on which the batch lands. A whole sample stays below
    0.5, even from another protocol."""


_ALLOWANCES = _Allowances()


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
        _ALLOWANCES.of_spread * spread,
        _ALLOWANCES.of_usual_shift * usual_shift,
        _ALLOWANCES.of_variety * radius(places - places.mean(axis=0)),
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
