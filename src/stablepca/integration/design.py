"""What the user knows of the study, beyond its batches."""

from __future__ import annotations

from dataclasses import dataclass

from .._types import Array


@dataclass(frozen=True)
class Design:
    """Codes from 0, one for each cell."""

    conditions: Array | None = None
    """Differences between these are biology."""
    guides: Array | None = None
    """Rough cell types, with −1 for a cell that has none."""

    def __getitem__(self, rows: Array) -> Design:
        return Design(*(each if each is None else each[rows] for each in vars(self).values()))
