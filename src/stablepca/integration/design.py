"""What the user knows of the study, beyond its batches."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._types import Array


@dataclass(frozen=True)
class Design:
    """Each cell's condition and guide, as codes from 0. Either may be absent."""

    conditions: Array | None = None
    """Differences between these are biology."""
    condition_names: Array | None = None
    guides: Array | None = None
    """Rough cell types, with −1 for a cell that has none."""

    def __getitem__(self, rows: Array) -> Design:
        conditions, guides = (
            None if each is None else each[rows] for each in (self.conditions, self.guides)
        )
        return replace(self, conditions=conditions, guides=guides)
