"""Refusing the lost parts of a file that HDF5 and zarr would read as zeros."""

from __future__ import annotations

from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..moments.intact import DamagedMatrixError, check_offsets

# So few values at the end of a sparse matrix may well all be stored zeros.
_TINY_CHUNK = 8


def check_sources(array: h5py.Dataset) -> None:
    """Refuse a virtual dataset that lacks one of its files."""
    path = Path(array.file.filename)
    folders = (path.parent, path.resolve().parent, Path())  # where HDF5 looks
    for file in {x.file_name for x in array.virtual_sources()} - {"."} if array.is_virtual else ():
        names = (file, Path(file).name) if Path(file).is_absolute() else (file,)
        if not any((folder / name).is_file() for folder in folders for name in names):
            raise ValueError(f"{array.name} is in the file {file}, which is gone. Put it back.")


def check_chunks(matrix: Any) -> None:
    """Refuse a sparse matrix that has lost a chunk, or a part of one.

    zarr also leaves out a chunk that holds only zeros, so a gap alone proves nothing.
    """
    for array in (matrix[name] for name in ("indptr", "data", "indices")):
        _check_lengths(array)
    offsets, data, indices = matrix["indptr"][:], matrix["data"], matrix["indices"]
    check_offsets(offsets, len(offsets) - 1, data.shape[0], indices.shape[0])
    if (n_stored := int(offsets[-1])) == 0 and data.shape[0] > 0:
        raise DamagedMatrixError(f"the parts of {matrix.name} do not match")
    for chunk, start, stop in _gaps(indices, n_stored):
        # An index occurs once in a row, so equal indices must each start a row of their own.
        if len(np.unique(offsets[(offsets > start) & (offsets < stop)])) < stop - start - 1:
            raise DamagedMatrixError(f"chunk {chunk} of {indices.name} is missing")
    for chunk, start, stop in _gaps(data, n_stored):
        beside = [data[at] for at in (start - 1, stop) if 0 <= at < n_stored]
        if start < n_stored - _TINY_CHUNK and data[start] not in beside:
            raise DamagedMatrixError(
                f"chunk {chunk} of {data.name} is missing, unless it held only stored zeros, "
                "which `eliminate_zeros()` removes"
            )


def _check_lengths(array: Any) -> None:
    """Blosc, which zarr 2 compresses with, would read beyond the end of a chunk that is cut off."""
    if array.metadata.zarr_format == 2 and "Blosc" in repr(array.compressors):
        for file in (Path(array.store.root) / array.path).glob("[0-9]*"):
            with file.open("rb") as stream:  # its header ends with its length
                if int.from_bytes(stream.read(16)[12:], "little") != file.stat().st_size:
                    raise DamagedMatrixError(f"chunk {file.name} of {array.name} is cut off")


def _gaps(array: Any, n_stored: int) -> list[tuple[int, int, int]]:
    """List each run of chunks that have no file: its first chunk, and where it starts and stops."""
    try:
        (size,) = array.shards or array.chunks
        starts = list(range(0, n_stored, size))
    except NotImplementedError:  # the chunks have unequal sizes
        starts = [int(at) for at in np.cumsum([0, *array.write_chunk_sizes[0]]) if at < n_stored]
    folder, edges, gaps = Path(array.store.root) / array.path, [*starts, n_stored], []
    files = [folder / array.metadata.encode_chunk_key((index,)) for index in range(len(starts))]
    for is_there, run in groupby(range(len(files)), lambda index: files[index].is_file()):
        if not is_there:
            chunks = list(run)
            gaps.append((chunks[0], edges[chunks[0]], edges[chunks[-1] + 1]))
    return gaps
