"""Typed records that lay themselves out in `uns`, and check themselves when they are read.

A record is a frozen dataclass. A field is a plain value, another record, or an array whose
annotation names its dimensions, as in `Annotated[Array, "genes", "comps"]`. A field that may be
absent has a default.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, fields
from functools import cache
from typing import Any, ClassVar, Self, cast, get_args, get_type_hints

import numpy as np

from .._checks import listing
from .._types import Array

# Marks in an array's annotation: it holds text, or numbers of which some may be NaN.
TEXT, GAPS = "<text>", "<gaps>"


class LostFieldsError(ValueError):
    """A stored record lacks some of its fields."""


class Record:
    """What every stored record can do."""

    remedy: ClassVar[str] = "run `stablepca.tl.stable_pca` again"
    is_dispensable: ClassVar[bool] = False
    """Whether the record that holds this one can do without it, if it has lost fields."""

    @classmethod
    def read(cls, entry: Any, path: str, lengths: dict[str, int] | None = None) -> Self:
        """Load and check `entry`, which may be lazy, and which messages call `path`.

        `lengths` holds the dimensions that are known, and gains the others as they are met.
        """
        entry, lengths = entry if isinstance(entry, Mapping) else {}, lengths or {"one": 1}
        needed = [each.name for each in fields(cls) if each.default is MISSING]  # type: ignore[arg-type]
        if lost := [name for name in needed if name not in entry]:
            raise cls.lost(path, lost)
        values: dict[str, Any] = {}
        for name, (kind, marks) in _layout(cast(Any, cls)).items():
            if (value := entry.get(name)) is None and name not in needed:
                continue
            if kind is not None:
                with suppress(*[LostFieldsError] * kind.is_dispensable):
                    values[name] = kind.read(value, f"{path}[{name!r}]", lengths)
            elif not marks:
                values[name] = value if isinstance(value, Mapping) else np.asarray(value).tolist()
            else:
                array = np.asarray(value)
                values[name] = array = array.astype(object) if TEXT in marks else array
                if fault := _fault(array, marks, lengths):
                    raise cls.damaged(f"{path}[{name!r}]", fault)
        return cls(**values)

    @classmethod
    def lost(cls, path: str, names: Sequence[str]) -> LostFieldsError:
        """Word the refusal of a record that lacks some fields."""
        return LostFieldsError(
            f"`{path}` has lost {listing(names)}, as happens when objects with different fits are "
            f"concatenated. It needs refitting: {cls.remedy}."
        )

    @classmethod
    def damaged(cls, path: str, fault: str) -> ValueError:
        """Word the refusal of a field that cannot be as it was written."""
        return ValueError(
            f"`{path}` {fault}, so it was damaged after it was made. Get an intact copy of the "
            f"file, or {cls.remedy}."
        )

    def to_uns(self) -> dict[str, Any]:
        """Lay the record out in values that survive h5ad and zarr, without those that are None."""
        values = {name: getattr(self, name) for name in _layout(cast(Any, type(self)))}
        return {name: _storable(value) for name, value in values.items() if value is not None}


@cache
def _layout(cls: Any) -> dict[str, tuple[type[Record] | None, tuple[str, ...]]]:
    """Return, for each field, the record that it holds if any, and the marks of its array."""
    hints, layout = get_type_hints(cls, include_extras=True), {}
    for each in fields(cls):
        options = get_args(hint := hints[each.name]) or [hint]
        records = [x for x in options if isinstance(x, type) and issubclass(x, Record)]
        layout[each.name] = next(iter(records), None), getattr(hint, "__metadata__", ())
    return layout


def _fault(array: Array, marks: tuple[str, ...], lengths: dict[str, int]) -> str:
    dimensions = [each for each in marks if each not in (TEXT, GAPS)]
    if array.ndim != len(dimensions):
        return f"has {array.ndim} dimensions in place of {len(dimensions)}"
    if array.shape != (shape := tuple(map(lengths.setdefault, dimensions, array.shape))):
        return f"has the shape {array.shape} in place of {shape}"
    if TEXT in marks or (
        array.dtype.kind in "biuf" and (GAPS in marks or np.isfinite(array).all())
    ):
        return ""
    return "holds NaN, infinity or text"


def _storable(value: Any) -> Any:
    if isinstance(value, Record):
        return value.to_uns()
    if isinstance(value, list | tuple):
        return np.array(value, object if all(isinstance(each, str) for each in value) else None)
    return value.item() if isinstance(value, np.generic) else value
