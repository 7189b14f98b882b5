"""From columns of labels to numbered batches."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array

_PLACEHOLDERS = {
    *("", "-", "?", "<na>", "n/a", "na", "nan", "none", "null"),
    *("unannotated", "unassigned", "unclassified", "unknown", "unlabeled", "unlabelled"),
}


# When a column is refused as batches. A value is lone if only one cell has it.

# If more than this share of the values are lone, they name cells and not batches.
_LONE_BARCODES = 0.5
# Up to so many values pass even then, as in a small trial.
_FEW_LABELS = 10
# Up to so many distinct numbers may be doses, ages or days.
_FEW_NUMBERS = 50
# The extremes of a measurement, such as a cell's depth, are lone. Batch numbers seldom are.
_LONE_MEASUREMENTS = 0.1


def label_text(label: object) -> str:
    """Write a label as it is stored. A tuple stands for a crossing of columns."""
    parts = [_text(part) for part in (label if isinstance(label, tuple) else [label])]
    if len(parts) == 1:
        return parts[0]
    # Escaping keeps ("a|b", "c") apart from ("a", "b|c").
    return "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts)


def _text(value: object) -> str:
    # pandas hands out a float32 0.1 as the Python float 0.10000000149011612.
    if isinstance(value, float) and not value.is_integer() and float(np.float32(value)) == value:
        return str(np.float32(value))
    return str(value)


def cross(factors: Sequence[pd.Categorical]) -> tuple[Array, Array]:
    """Return each cell's combination of labels as a number, and each combination's first cell."""
    codes = np.zeros(len(factors[0]), np.int64)
    for factor in factors:
        crossed = codes * len(factor.categories) + factor.codes
        _, first_cells, codes = np.unique(crossed, return_index=True, return_inverse=True)
    return codes, first_cells


def labels_of(factors: Sequence[pd.Categorical], cells: Array) -> list[str]:
    """Write the crossed labels of some cells."""
    parts = [factor.categories[factor.codes[cells]] for factor in factors]
    return [label_text(label) for label in zip(*parts, strict=True)]


@dataclass(frozen=True)
class Batches:
    """Each cell's batch, as an index into `labels`."""

    codes: Array
    labels: Array

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def single(cls, n_cells: int) -> Batches:
        """Put all cells in one batch."""
        return cls(np.zeros(n_cells, np.int32), np.array(["all"], dtype=object))

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any], *, to_fit: bool = True) -> Batches:
        """Cross named columns of labels. Only combinations that occur become batches.

        Batches of one cell are suspect only in a fit; a query may take a cell from each.
        """
        factors = [_factor(name, values) for name, values in columns.items()]
        codes, first_cells = cross(factors)
        if to_fit:
            _refuse_non_batches(columns, factors, codes)
        # Labels that read the same, such as 1 and "1", are one batch.
        merged, labels = pd.factorize(np.array(labels_of(factors, first_cells), dtype=object))
        return cls(merged[codes].astype(np.int32), np.asarray(labels, dtype=object))


def _factor(name: str, values: Any) -> pd.Categorical:
    factor = pd.Categorical(values)
    if n_missing := int((factor.codes < 0).sum()):
        raise ValueError(
            f"{n_missing:,} of {len(factor):,} cells have no label in {name!r}. "
            "Give them one, or leave them out."
        )
    return factor


def _refuse_non_batches(
    columns: Mapping[str, Any], factors: list[pd.Categorical], codes: Array
) -> None:
    """Refuse a column that holds barcodes or a measurement."""
    sizes = np.bincount(codes)
    lone_share = np.mean(sizes == 1)
    is_barcodes = lone_share > _LONE_BARCODES and len(sizes) > _FEW_LABELS
    is_measured = any(
        len(factor.categories) > _FEW_NUMBERS
        and pd.api.types.is_numeric_dtype(pd.Series(columns[name]).dtype)
        and (lone_share > _LONE_MEASUREMENTS or (factor.categories.to_numpy() % 1).any())
        for name, factor in zip(columns, factors, strict=True)
    )
    if is_barcodes or is_measured:
        looks_like = "a continuous measurement" if is_measured else "barcodes"
        remedy = " If these are batches, convert them to categories." if not is_barcodes else ""
        raise ValueError(
            f"{' × '.join(map(repr, columns))} has {len(sizes):,} distinct values among "
            f"{len(codes):,} cells, so it looks like {looks_like} and not like batches. "
            f"Use a column such as the donor or the sample.{remedy}"
        )


def is_placeholder(labels: Any) -> Array:
    """Tell which of some distinct labels only say that a cell's type is not known."""
    return np.array([str(each).strip().lower() in _PLACEHOLDERS for each in labels], bool)


def shuffled_ranks(batches: Batches, rng: np.random.Generator) -> Array:
    """Rank the cells within each batch, from zero, in random order."""
    order = np.lexsort((rng.random(len(batches.codes)), batches.codes))
    starts = np.r_[0, np.bincount(batches.codes).cumsum()]
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order)) - starts[batches.codes[order]]
    return ranks
