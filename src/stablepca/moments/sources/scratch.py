"""A temporary copy of the fitted genes, in which each group's cells lie together.

A pass over it decompresses nothing, runs no lazy step, and reads only the cells that it concerns.
"""

from __future__ import annotations

import operator
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Array
from ..blocks import Block
from .base import Source, with_row_numbers
from .local import LocalSource
from .temporary import ArrayFile, Stored

# Reading a run of fewer cells takes longer than working on them.
_CELLS_PER_READ = 100


class NoRoomError(OSError):
    """The temporary folder cannot take a copy."""


class _Tile(NamedTuple):
    """Some cells' values one after another and, if they are sparse, each value's gene."""

    values: Stored
    genes: Stored | None
    rows: Array
    offsets: Array
    """Where each cell starts among the values, and last their number."""


def _write_tile(file: ArrayFile, n_cells: int, block: Block, labels: Array) -> list[_Tile]:
    """Write a block in the order of its groups. Its labels are each cell's row and group."""
    order = np.lexsort(labels.T)
    block, rows = block[order], labels[order, 0]
    if isinstance(block, np.ndarray):
        parts, offsets = [block], np.arange(len(block) + 1) * block.shape[1]
    else:
        parts = [block.data, block.indices.astype(np.min_scalar_type(block.shape[1]))]
        offsets = block.indptr
    whole = sum(part.nbytes for part in parts) * n_cells / len(rows)
    with _needing_room():
        # Asked at each tile, so that the copy never fills a disk that other programs need.
        if shutil.disk_usage(tempfile.gettempdir()).free < whole:
            raise OSError(
                f"a copy takes {whole / 1e6:,.0f} MB, and up to three times that must be free"
            )
        values, *genes = map(file.append, parts)
    return [_Tile(values, genes[0] if genes else None, rows, offsets)]


@contextmanager
def _needing_room() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise NoRoomError(f"the temporary folder cannot hold them ({error})") from error


def grouped_copy(source: Source, groups: Array) -> Source:
    """Copy the cells to a temporary file, group by group, or raise a `NoRoomError`."""
    return source.copied(partial(_write_copy, groups))


def _write_copy(groups: Array, source: Source) -> ScratchSource:
    """Copy a source as it comes. If that leaves the groups in crumbs, copy it again by groups."""
    as_read = ScratchSource(source.in_small_reads(), np.zeros(len(groups), np.int8), groups)
    if _CELLS_PER_READ * np.count_nonzero(np.diff(groups[as_read._rows])) < len(groups):
        return as_read
    sizes = np.bincount(groups)
    keys = ((sizes.cumsum() - sizes) // source.block_rows)[groups]
    with closing(as_read._file):
        return ScratchSource(as_read, keys, groups)


class ScratchSource(LocalSource):
    """Tiles of cells with one key each. A cell's place is its position through all of them."""

    is_at_hand = True

    def __init__(self, source: Source, keys: Array, groups: Array) -> None:
        self.shape, self.is_sparse = source.shape, source.is_sparse
        with _needing_room():
            self._file = ArrayFile()
        write = partial(_write_tile, self._file, len(groups))
        try:
            found = source.reduce(keys, with_row_numbers(groups), write, operator.add)
        except BaseException:
            self._file.close()
            raise
        tiles = [t for key in sorted(found) for t in sorted(found[key], key=lambda t: t.rows.min())]
        self._dtype = np.result_type(*{tile.values.dtype for tile in tiles})
        self._rows = np.concatenate([tile.rows for tile in tiles])
        self._places = np.empty_like(self._rows)
        self._places[self._rows] = np.arange(len(groups))
        self._tile_edges = np.cumsum([0, *(len(tile.rows) for tile in tiles)])
        self._offsets = np.r_[0, np.concatenate([np.diff(t.offsets) for t in tiles]).cumsum()]
        self._tiles = [
            (tile.values, tile.genes, int(first))
            for tile, first in zip(tiles, self._offsets[self._tile_edges], strict=False)
        ]

    @property
    def n_stored(self) -> float:
        """How many values the matrix stores."""
        return float(self._offsets[-1])

    def slabs(self, wanted: Array) -> Iterator[tuple[int, Any]]:
        """Yield all cells at once, since each task reads its own."""
        yield 0, self

    def blocks(self, keys: Array) -> Iterator[tuple[int, Array]]:
        """Split cells into blocks, in the order in which they are stored."""
        return ((key, self._rows[places]) for key, places in super().blocks(keys[self._rows]))

    def _runs(self, places: Array) -> list[list[int]]:
        """List the stretches of values that hold these cells: each one's tile, start and stop."""
        tiles = np.searchsorted(self._tile_edges, places, side="right") - 1
        firsts = np.flatnonzero(np.diff(places + tiles, prepend=-2) != 1)
        ends = places[np.r_[firsts[1:], len(places)] - 1] + 1
        return np.c_[tiles[firsts], self._offsets[places[firsts]], self._offsets[ends]].tolist()

    def _take(self, slab: Any, rows: Array) -> Block:
        places = self._places[rows]
        edges = np.r_[0, (self._offsets[places + 1] - self._offsets[places]).cumsum()]
        values, at = np.empty(edges[-1], self._dtype), 0
        genes = np.empty(edges[-1] * self.is_sparse, np.min_scalar_type(self.shape[1]))
        for tile, start, stop in self._runs(places):
            stored_values, stored_genes, first = self._tiles[tile]
            run = slice(at, at := at + stop - start)
            self._file.read_into(values[run], stored_values, start - first)
            if stored_genes is not None:
                self._file.read_into(genes[run], stored_genes, start - first)
        if not self.is_sparse:
            return values.reshape(len(rows), -1)
        parts = values, genes.astype(np.int32), edges.astype(np.int32)
        return sparse.csr_array(parts, (len(rows), self.shape[1]))
