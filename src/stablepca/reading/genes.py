"""The genes of all samples, to which each sample's own are matched in turn."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from .._cells.columns import says_unknown
from .._checks import listing
from .._store.reading import id_column, unversioned
from .._types import Array
from .tenx import are_row_numbers


class GeneTable:
    """Every gene that some sample has measured, in the order in which they were met."""

    def __init__(self) -> None:
        self.names = self._ids = pd.Index([], dtype=object)
        self._notes = pd.DataFrame()
        self._measured: list[Array] = []

    def add(self, var: pd.DataFrame) -> Array:
        """Take in a sample's genes, and return each one's column."""
        names, ids = _spellings(var)
        columns = self._positions(names, ids)
        is_unnamed = are_row_numbers(names) and len(names) != len(self.names)
        if len(self.names) and (is_unnamed or (columns < 0).all()):
            raise ValueError(
                f"it has none of the genes of the samples above it. It has {listing(names[:3])}, "
                f"and they have {listing(self.names[:3])}. Give them the same kind of gene names."
            )
        if (is_new := columns < 0).any():
            columns[is_new] = len(self.names) + np.arange(is_new.sum())
            self.names = make_index_unique(self.names.append(names[is_new]))
            self._ids = self._ids.append(ids[is_new])
        # A gene learns an ID from the first sample that has one for it.
        known = self._ids.to_numpy(object, copy=True)
        is_learnt = (known[columns] == "") & ~ids.isin(known)
        known[columns[is_learnt]] = ids[is_learnt]
        self._ids = pd.Index(known, dtype=object)
        # What one file says of its own cells, such as which genes vary, does not hold for all.
        notes = var[[name for name in var if var[name].dtype.kind == "O"]].astype(object)
        self._notes = self._notes.combine_first(notes.set_axis(columns))
        self._measured.append(np.packbits(np.bincount(columns) > 0))
        return columns

    def _positions(self, names: pd.Index, ids: pd.Index) -> Array:
        """Look genes up by ID, or by name where one lacks it, or if the IDs are of two kinds."""
        by_name, clear = self.names.get_indexer(names), np.flatnonzero(self._ids != "")
        by_id = np.append(clear, -1)[self._ids[clear].get_indexer(ids)]
        has_both = (by_name >= 0) & (ids != "") & np.append(self._ids != "", False)[by_name]
        if 2 * (by_id == by_name)[has_both].sum() < has_both.sum():
            return by_name
        return np.where((by_id < 0) & ~has_both & ~np.isin(by_name, by_id), by_name, by_id)

    def notes(self) -> pd.DataFrame:
        """Return the columns of text in the samples' `var`."""
        return self._notes.reindex(range(len(self.names))).set_axis(self.names)

    def measured(self) -> Array:
        """Flag, as genes × samples, the genes that each sample has."""
        flags = [np.unpackbits(each, count=len(self.names)) for each in self._measured]
        return np.array(flags, bool).T


def _spellings(var: Any) -> tuple[pd.Index, pd.Index]:
    """Return the genes' names, made unique as scanpy does, and their IDs, or "" where unclear."""
    names = pd.Index(var.index.to_numpy(str), dtype=object)
    if (found := id_column(var)) is None or are_row_numbers(found[1]):
        return make_index_unique(names), pd.Index([""] * len(names), dtype=object)
    ids = unversioned(found[1])
    is_unclear = ids.duplicated(keep=False) | says_unknown(ids)
    if found[0] is not None:
        is_unclear |= var[found[0]].isna().to_numpy()
    return make_index_unique(ids if are_row_numbers(names) else names), ids.where(~is_unclear, "")
