"""Matrices in an h5ad or zarr store, which are only ever read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..._types import Array
from ..blocks import Block, as_block, stack_columns, stack_rows
from ..intact import blamed_on, check_indices, check_offsets
from .base import SLAB_BYTES, Source
from .local import LocalSource
from .temporary import ArrayFile, Stored

# One read holds all genes of its cells, so it is kept to a small part of a slab.
_READ_BYTES = SLAB_BYTES // 8


def is_on_disk(matrix: Any) -> bool:
    """Recognise h5py and zarr arrays, and anndata's sparse datasets."""
    from anndata.abc import CSCDataset, CSRDataset

    library = type(matrix).__module__.partition(".")[0]
    return library in {"h5py", "zarr"} or isinstance(matrix, CSRDataset | CSCDataset)


def open_on_disk(matrix: Any, columns: Array) -> Source:
    """Stream a stored matrix by rows, transposing it first if it is stored by columns."""
    if getattr(matrix, "format", None) != "csc":
        return RowMajorSource(matrix, columns)
    wanted, stored = np.sort(columns), StoredMatrix(matrix)
    runs = (
        (start, stop, wanted[(wanted >= start) & (wanted < stop)] - start)
        for start, stop in stored.runs()
    )
    by_genes = (as_block(stored.read(start, stop), kept) for start, stop, kept in runs if len(kept))
    return TransposedSource(by_genes, matrix.shape[0], np.searchsorted(wanted, columns), True)


class StoredMatrix:
    """Reads runs of rows, or of a CSC matrix's columns, and checks them before SciPy sees them."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self._format = matrix, getattr(matrix, "format", None)
        stored = matrix if self._format is None else matrix.group
        store = stored.file.filename if hasattr(stored, "file") else stored.store
        self._file = getattr(store, "root", store)  # a local zarr's folder
        if self._format is None:
            self._offsets = np.arange(matrix.shape[0] + 1) * matrix.shape[1]
            return
        n_runs, self._size = matrix.shape[:: 1 if self._format == "csr" else -1]
        with blamed_on(self._file):
            self._data, self._indices = stored["data"], stored["indices"]
            offsets = stored["indptr"][:]
            check_offsets(offsets, n_runs, self._data.shape[0], self._indices.shape[0])
        self._offsets = offsets.astype(np.int64)

    def runs(self, n_bytes: int | None = None) -> list[tuple[int, int]]:
        """Cut the stored axis into runs of about so many bytes, or `_READ_BYTES`."""
        itemsize = np.dtype(self._matrix.dtype).itemsize + 4 * bool(self._format)
        ends = self._offsets[:-1] * itemsize // (n_bytes or _READ_BYTES)
        starts = np.flatnonzero(np.diff(ends, prepend=-1)).tolist()
        return list(zip(starts, [*starts[1:], len(ends)], strict=True))

    def read(self, start: int, stop: int) -> Any:
        """Read one run."""
        with blamed_on(self._file):
            if self._format is None:
                return self._matrix[start:stop]
            offsets = self._offsets[start : stop + 1]
            data, indices = (each[offsets[0] : offsets[-1]] for each in (self._data, self._indices))
            check_indices(indices, self._size)
        offsets = (offsets - offsets[0]).astype(np.int32 if len(data) < 2**31 else np.int64)
        parts = data, indices.astype(offsets.dtype, copy=False), offsets
        run = sparse.csr_array(parts, shape=(stop - start, self._size))
        return run if self._format == "csr" else run.T


def _n_bytes(block: Block) -> int:
    return block.size * (block.dtype.itemsize + 4 * sparse.issparse(block))


class RowMajorSource(LocalSource):
    """A dense or CSR matrix on disk."""

    def __init__(self, matrix: Any, columns: Array) -> None:
        self.shape, self.is_sparse = (matrix.shape[0], len(columns)), hasattr(matrix, "format")
        self._stored, self._columns = StoredMatrix(matrix), columns
        self._slab_bytes = SLAB_BYTES

    def map(
        self, function: Callable[[Block, Array], Array], labels: Array, width: int, dtype: DTypeLike
    ) -> Array:
        """Turn each cell into `width` numbers."""
        return LocalSource.map(self.in_small_reads(), function, labels, width, dtype)

    def in_small_reads(self) -> RowMajorSource:
        """Take one read at a time: large slabs pay only where each adds a summary per batch."""
        by_reads = copy(self)
        by_reads._slab_bytes = 0
        return by_reads

    def slabs(self, wanted: Array) -> Iterator[tuple[int, Block]]:
        """Read all genes of a few cells at a time, until the fitted genes fill a slab."""
        first, parts = 0, []
        for start, stop in self._stored.runs():
            if is_wanted := wanted[start:stop].any():
                parts.append(as_block(self._stored.read(start, stop), self._columns))
            is_full = sum(map(_n_bytes, parts)) >= self._slab_bytes - _READ_BYTES // 2
            if is_full or not is_wanted or stop == self.shape[0]:
                if parts:
                    parts = [stack_rows(parts)]  # frees the parts while the slab is in use
                    yield first, parts.pop()
                first = stop


class TransposedSource(LocalSource):
    """Runs of genes, rewritten once into temporary tiles that can be read by rows.

    Slicing rows from a matrix that is stored by columns would read all of it for each slab.
    """

    def __init__(self, runs: Iterable[Any], n_cells: int, order: Array, is_sparse: bool) -> None:
        self.shape, self.is_sparse = (n_cells, len(order)), is_sparse
        self._runs, self._order = runs, order
        self._tiles: dict[int, list[tuple[tuple[int, int], list[Stored]]]] = defaultdict(list)
        """For each slab's first row, the shape and the arrays of its tile of each run."""

    def _write_tiles(self) -> None:
        with _naming_tmpdir():
            self._file = ArrayFile()
        for run in self._runs:
            for first in range(0, self.shape[0], self.slab_rows):
                tile = run[first : first + self.slab_rows]
                parts = [tile.data, tile.indices, tile.indptr] if self.is_sparse else [tile]
                with _naming_tmpdir():
                    self._tiles[first].append((tile.shape, list(map(self._file.append, parts))))

    def _read_tile(self, shape: tuple[int, int], stored: list[Stored]) -> Block:
        parts = tuple(map(self._file.read, stored))
        return sparse.csr_array(parts, shape) if self.is_sparse else parts[0]

    def slabs(self, wanted: Array) -> Iterator[tuple[int, Block]]:
        """Join the tiles of each run of cells."""
        if not self._tiles:
            self._write_tiles()
        for first, tiles in self._tiles.items():
            if wanted[first : first + self.slab_rows].any():
                blocks = (self._read_tile(*tile) for tile in tiles)
                yield first, as_block(stack_columns(list(blocks)), self._order)


@contextmanager
def _naming_tmpdir() -> Iterator[None]:
    """Not a `NoRoomError`, after which a fit goes on: these cells cannot be read without a copy."""
    try:
        yield
    except OSError as error:
        raise OSError(
            "A matrix that is stored by columns is read from a temporary copy of its fitted genes, "
            f"which cannot be written ({error}). Set TMPDIR to a folder with more room, or store "
            "the matrix as CSR."
        ) from error
