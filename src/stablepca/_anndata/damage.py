"""Refusing a stored array that was cut or has lost its numbers, by its name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

# For each array, a name for each of its dimensions. Equal names must have equal lengths.
Shapes = Mapping[str, "tuple[str, ...] | Shapes"]


def check_arrays(
    entry: Any, shapes: Shapes, lengths: dict[str, int], path: str, remedy: str
) -> None:
    """Refuse a missing array, a wrong shape, or a value that is not a finite number.

    `lengths` holds the dimensions that are known, and gains the others as they are met.
    """
    for name, dimensions in shapes.items():
        where = f"{path}[{name!r}]"
        if not isinstance(entry, Mapping) or name not in entry:
            fault = "is missing"
        elif isinstance(dimensions, Mapping):
            check_arrays(entry[name], dimensions, lengths, where, remedy)
            continue
        elif not (fault := _fault(np.asarray(entry[name]), dimensions, lengths)):
            continue
        raise ValueError(f"`{where}` {fault}, so it was damaged after it was made. {remedy}")


def _fault(array: Any, dimensions: tuple[str, ...], lengths: dict[str, int]) -> str:
    if array.ndim != len(dimensions):
        return f"has {array.ndim} dimensions in place of {len(dimensions)}"
    shape = tuple(map(lengths.setdefault, dimensions, array.shape))
    if array.shape != shape:
        return f"has the shape {array.shape} in place of {shape}"
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        return "holds NaN, infinity or text"
    return ""
