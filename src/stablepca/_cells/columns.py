"""Reading a column of `obs` as groups of cells: batches, conditions, cell types or clusters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import UnknownKeyError, unknown_choice
from .._types import Array

if TYPE_CHECKING:
    from anndata import AnnData


# Labels that can only mean that a cell's type is not known.
_UNKNOWN = {"unannotated", "unassigned", "unclassified", "unknown", "unlabeled", "unlabelled"}
# These mean the same among cell types. Elsewhere, as for a treatment or a marker, they are labels.
_BLANK = {"", "-", "?", "<na>", "n/a", "na", "nan", "none", "null"}
# A column in which most cells have a value of their own holds barcodes, if it has more values than
# this. Nothing can be fitted to lone cells, so only a small trial passes.
FEW_TO_FIT = 10
# But a small query may have one cell of each batch, and a reference one profile of each type.
FEW_TO_MAP = 200
# Up to so many distinct numbers may be doses, ages or days.
_FEW_NUMBERS = 50
# The extremes of a measurement, such as a cell's depth, are lone. Batch numbers seldom are.
_LONE_MEASUREMENTS = 0.1
_EXAMPLES = {
    "batches": "the donor or the sample",
    "samples": "the donor",
    "conditions": "the treatment",
    "a covariate": "the library",
    "cell types": "an annotation",
}
# The most that a call takes of each, as a message names them, and what to do with more. At each
# limit a call needs a few GB at most. `docs/large-data.md` lists them.
LIMITS = {
    "batches": (10_000, "batches", "Name a coarser column, such as the donor or the run."),
    "sheet": (10_000, "samples in a sheet", "Join some of them in one h5ad."),
    "radius": (1_000, "batches with `radius`", "Use `shrinkage` in its place."),
    "samples": (5_000, "samples in a test of conditions", "Take a part of the study at a time."),
    "conditions": (1_000, "conditions", "Merge some, or take a part of them at a time."),
    "a covariate": (1_000, "groups to adjust for", "Name a coarser column, or take fewer groups."),
    "cell types": (2_000, "cell types", "Name a coarser annotation."),
}


def column(table: Any, name: str, what: str) -> pd.Series:
    """Read one column of `obs` or `var`, which may be lazy."""
    if name not in list(table.columns):
        raise UnknownKeyError(unknown_choice(what, name, table.columns))
    if isinstance(table, pd.DataFrame):
        return table[name]
    return table[[name]].to_memory()[name]


def column_names(argument: str, key: Any) -> list[str]:
    """Turn an argument that takes one `obs` column, or several, into a list."""
    names = [key] if isinstance(key, str) else key
    if np.ndim(names) != 1 or not all(isinstance(each, str) for each in names):
        raise TypeError(
            f"`{argument}` must be the name of an `obs` column, or a list of such names, "
            f"not {key!r:.80}."
        )
    return list(map(str, names))


def row_names(table: Any) -> pd.Index:
    """Return the names in `obs` or `var`. A lazy table may show only row numbers in their place."""
    return table.index if isinstance(table, pd.DataFrame) else table.true_index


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


def cross(*codes: Array) -> Array:
    """Give each combination of some codes a number, in ascending order and without gaps."""
    crossed = np.zeros(len(codes[0]), np.int64)
    for each in codes:  # −1 is a code like any other
        size = int(each.max(initial=0)) + 2
        crossed = pd.factorize(crossed * size + each + 1, sort=True)[0]
    return crossed


def cross_table(first: Array, second: Array, weights: Array | None = None) -> Array:
    """Count the cells with each pair of codes."""
    shape = (int(first.max(initial=0)) + 1, int(second.max(initial=0)) + 1)
    places = np.ravel_multi_index((first, second), shape)
    return np.bincount(places, weights, math.prod(shape)).reshape(shape)


def have_in_common(batches: Array, codes: Array, cells: Array | None = None) -> Array:
    """Tell, batches × batches, which share a code, in all cells or in those of a mask."""
    shared = np.zeros((batches.max() + 1,) * 2, bool)
    for has in cross_table(codes, batches, cells) > 0:
        shared[has] |= has
    return shared


def n_alike(*codes: Array) -> Array:
    """Count, for each cell, the cells that have all of its codes."""
    crossed = cross(*codes)
    return np.bincount(crossed)[crossed]


@dataclass(frozen=True)
class Batches:
    """Each cell's batch or other group, as an index into `labels`; −1 where it has none."""

    codes: Array
    labels: Array

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def single(cls, n_cells: int) -> Batches:
        """Put all cells in one batch."""
        return cls(np.zeros(n_cells, np.int32), np.array(["all"], dtype=object))

    @classmethod
    def crossing(cls, columns: Iterable[Any]) -> Batches:
        """Cross columns of labels. Only combinations that occur become groups."""
        factors = [pd.Categorical(each) for each in columns]
        rows = np.flatnonzero(np.all([each.codes >= 0 for each in factors], axis=0))
        crossed = cross(*(each.codes[rows] for each in factors))
        examples = np.empty(crossed.max(initial=-1) + 1, int)
        examples[crossed] = rows
        parts = (each.categories[each.codes[examples]] for each in factors)
        # Labels that read the same, such as 1 and "1", are one group.
        merged, labels = pd.factorize(
            np.array([*map(label_text, zip(*parts, strict=True))], object)
        )
        codes = np.full(len(factors[0]), -1, np.int32)
        codes[rows] = merged[crossed]
        return cls(codes, np.asarray(labels, dtype=object))

    @classmethod
    def checked(
        cls,
        columns: Mapping[str, Any],
        what: str = "batches",
        few: float = FEW_TO_FIT,
        few_numbers: int | None = None,
    ) -> Batches:
        """Cross named columns in which every cell must have a label."""
        groups = cls.crossing(columns.values())
        for name, values in columns.items() if (groups.codes < 0).any() else ():
            if n_missing := int(pd.isna(values).sum()):
                raise ValueError(
                    f"{n_missing:,} of {len(values):,} cells have no label in {name!r}. "
                    "Give them one, or leave them out."
                )
        _refuse_non_groups(columns, groups.codes, what, few, few_numbers)
        return groups

    def among(self, labels: Array) -> Array:
        """Return each cell's group as an index into other labels, or −1 if it is not there."""
        return np.append(pd.Index(labels).get_indexer(pd.Index(self.labels)), -1)[self.codes]


def _refuse_non_groups(
    columns: Mapping[str, Any], codes: Array, what: str, few: float, few_numbers: int | None = None
) -> None:
    """Refuse barcodes, too many groups, and measurements, as numbers beyond `few_numbers` are."""
    sizes = np.bincount(codes[codes >= 0])
    sizes = sizes[sizes > 0]
    if len(sizes) <= FEW_TO_FIT or math.isinf(few):
        return

    def is_measured(values: pd.Series) -> bool:
        if values.dtype.kind not in "fiu":
            return False
        numbers = values.dropna().unique().astype(float)
        if few_numbers is not None:
            return len(numbers) > few_numbers
        is_scattered = np.mean(sizes == 1) > _LONE_MEASUREMENTS and len(sizes) > few
        return len(numbers) > _FEW_NUMBERS and bool(is_scattered or (numbers % 1).any())

    if any(is_measured(pd.Series(each).infer_objects()) for each in columns.values()):
        looks_like = "a continuous measurement"
        remedy = (
            ' `pandas.cut` turns a measurement into groups, and `.astype("category")` says that '
            "numbers are categories already."
        )
    elif len(sizes) > few and np.sum(sizes == 1) > sizes.sum() / 2:
        looks_like, remedy = "barcodes", ""
    else:
        refuse_too_many(columns, len(sizes), what)
        return
    raise ValueError(
        f"{' × '.join(map(repr, columns))} has {len(sizes):,} distinct values among "
        f"{sizes.sum():,} cells, so it looks like {looks_like} and not like {what}. Name a column "
        f"of groups, such as {_EXAMPLES[what]}.{remedy}"
    )


def refuse_too_many(names: Iterable[str], count: int, what: str) -> None:
    """Hold the groups of some crossed columns to one of the `LIMITS`."""
    limit, noun, remedy = LIMITS[what]
    if count > limit:
        raise ValueError(
            f"{' × '.join(map(repr, names))} has {count:,} distinct values, and the limit is "
            f"{limit:,} {noun}. {remedy}"
        )


def read_batches(
    adata: AnnData, batch_key: str | Sequence[str], few: float = FEW_TO_FIT, *, gaps: bool = False
) -> Batches:
    """Read the batches from one `obs` column, or several crossed. With `gaps`, some may be −1."""
    names = column_names("batch_key", batch_key)
    if not names or len(names) == adata.n_obs > len(adata.obs.columns) + 1:  # each cell's label
        raise TypeError(f"`batch_key` must be the name of an `obs` column, not {batch_key!r:.80}.")
    columns = {name: column(adata.obs, name, "batch key") for name in names}
    if not gaps:
        return Batches.checked(columns, few=few)
    _refuse_non_groups(columns, (found := Batches.crossing(columns.values())).codes, "batches", few)
    return found


def recorded_groups(adata: AnnData, names: Sequence[str]) -> Batches | None:
    """Read again the columns that an earlier call accepted, or return `None` if one is gone."""
    if not len(names) or not set(names) <= set(adata.obs.columns):
        return None
    return Batches.crossing(column(adata.obs, name, "column") for name in names)


def says_unknown(labels: Iterable[object], *, of_types: bool = True) -> Array:
    """Flag the labels that only say that a cell's type is not known."""
    words = _UNKNOWN | _BLANK if of_types else _UNKNOWN
    return np.array([str(each).strip().lower() in words for each in labels], bool)


def cell_types(name: str, values: Any, few: float = FEW_TO_MAP) -> pd.Categorical:
    """Read cell types. A cell with a placeholder, such as "Unknown", has none."""
    given = pd.Categorical(values)
    texts = np.array([*map(label_text, given.categories)], object)
    _, first, same_text = np.unique(texts, return_index=True, return_inverse=True)
    codes = np.append(np.where(says_unknown(texts), -1, first[same_text]), -1)[given.codes]
    if not (codes >= 0).any():
        raise ValueError(
            f"No cell has a label in {name!r}, other than one such as 'Unknown'. Name a column of "
            "cell types."
        )
    _refuse_non_groups({name: values}, codes, "cell types", few)
    return pd.Categorical.from_codes(codes, dtype=given.dtype)


def read_clusters(adata: AnnData, cluster_key: str) -> Batches:
    """Read clusters or cell types as groups."""
    return Batches.crossing([read_types(adata, cluster_key, "cluster_key")])


def read_types(adata: AnnData, label_key: str, argument: str = "label_key") -> pd.Categorical:
    """Read the `cell_types` in an `obs` column."""
    if not isinstance(label_key, str):
        raise TypeError(
            f"`{argument}` must be the name of one `obs` column, not {label_key!r:.80}. "
            "Take several columns one at a time."
        )
    return cell_types(label_key, column(adata.obs, label_key, argument.replace("_", " ")))
