"""Finding what is wrong with a file, and saying it. Only evident damage is called damage."""

from __future__ import annotations

from importlib.metadata import version
from itertools import groupby
from json import JSONDecodeError
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import zarr

from .. import _messages
from ..moments.intact import DamagedMatrixError, check_offsets

# HDF5 and zarr tell these causes apart only in their words.
_CAUSES = {
    "already open for write": (
        "is open for writing in another program, or one crashed while it was. Close it there, or "
        "clear its lock with `h5clear -s`."
    ),
    "lock file": (
        "cannot be locked, as happens on some network drives. If no other program is writing it, "
        "set the environment variable HDF5_USE_FILE_LOCKING=FALSE."
    ),
    "bad superblock version": "was written by a newer HDF5 than h5py has here. Upgrade h5py.",
    "rectilinear": (
        "has chunks of unequal sizes, which only a recent zarr reads, and only on request. Set "
        "the environment variable ZARR_ARRAY__RECTILINEAR_CHUNKS=True. ({})"
    ),
    **dict.fromkeys(
        ("codec not available", "unknown codec", "implementation for codec"),
        "is compressed with a codec that is not installed. Install it. ({})",
    ),
}
# Their words for bytes that are not what was written.
_SIGNS_OF_DAMAGE = (
    *("truncated", "checksum", "decompression", "decompressing", "filter returned failure"),
    *("end-of-stream", "signature", "bad object header", "addr overflow", "cannot reshape"),
)
# So few values at the end of a sparse matrix may well all be stored zeros.
_TINY_CHUNK = 8


class FileError(ValueError):
    """A refusal that names the file and the cause already."""


def damaged(path: Path, cause: object) -> FileError:
    """Word the refusal of a file that cannot be read to its end."""
    return FileError(f"{path} is cut off or damaged ({cause}). Copy or write it again.")


def unreadable(path: Path, error: Exception, root: Any = None) -> FileError:
    """Explain an error that reading `path` raised. `root` is the file, if it could be opened."""
    if isinstance(error, BlockingIOError) or "GetLastError() = 33" in str(error):
        return FileError(
            f"{path} is locked: another program has it open for writing. Close it there."
        )
    if isinstance(error, DamagedMatrixError):
        return damaged(path, f"in a sparse matrix, {error.cause}")
    if isinstance(error, PermissionError):
        return FileError(f"Cannot read {error.filename or path}: Permission denied.")
    if type(error).__name__ == "IORegistryError":  # anndata keeps the class private
        return FileError(
            f"{path} has a part in a newer encoding than anndata {version('anndata')} can read. "
            f"Upgrade anndata. ({error})"
        )
    for words, cause in _CAUSES.items():
        if words in str(error).lower():
            return FileError(f"{path} {cause.format(error)}")
    if isinstance(root, h5py.File) and (lack := _lacking(root, error)):
        return FileError(f"{path} {lack}")
    if isinstance(error, KeyError):
        return damaged(path, f"a part is missing: {error}")
    if isinstance(error, JSONDecodeError) or any(s in str(error).lower() for s in _SIGNS_OF_DAMAGE):
        return damaged(path, error)
    return FileError(
        f"{path} cannot be read, and the cause is not known ({type(error).__name__}: {error}). "
        "If anndata reads it in Python, save it from there. If not, copy or write it again."
    )


def _lacking(root: h5py.File, error: Exception) -> str | None:
    """Look for a linked file or a compression plugin that the failed read needed."""

    def plugin_for(name: str, element: Any) -> str | None:
        settings: Any = element.id.get_create_plist() if isinstance(element, h5py.Dataset) else None
        for index in range(settings.get_nfilters() if settings else 0):
            if not h5py.h5z.filter_avail(number := settings.get_filter(index)[0]):
                return (
                    f"has its {name} compressed with HDF5 filter {number}, which needs a plugin. "
                    "`pip install hdf5plugin` gives the common ones."
                )
        return None

    try:
        for name, file in _external_links(root).items():
            if root.get(name) is None:
                return f"has its {name} in the file {file}, which is not there. Put it back."
        return root.visititems(plugin_for) if isinstance(error, OSError) else None
    except (OSError, KeyError, RuntimeError):  # too damaged to look through
        return None


def _external_links(root: h5py.File) -> dict[str, str]:
    links: dict[str, Any] = {}
    root.visititems_links(links.__setitem__)
    return {name: each.filename for name, each in links.items() if hasattr(each, "filename")}


def parts_in_other_files(path: Path, root: h5py.File) -> list[tuple[str, str]]:
    """Pair each link, virtual dataset or external dataset of an h5ad with the files that hold it.

    A virtual dataset that lacks a file is refused, since HDF5 would read zeros in its place.
    """
    parts = list(_external_links(root).items())

    def add_files(name: str, element: Any) -> None:
        if not isinstance(element, h5py.Dataset):
            return
        parts.extend((name, file) for file, *_ in element.external or ())
        sources = element.virtual_sources() if element.is_virtual else ()
        for file in sorted({each.file_name for each in sources} - {"."}):
            parts.append((name, file))
            folders = (path.parent, path.resolve().parent, Path())  # where HDF5 looks
            names = (file, Path(file).name) if Path(file).is_absolute() else (file,)
            if not any((folder / each).is_file() for folder in folders for each in names):
                raise FileError(
                    f"{path} has its {name} in the file {file}, which is not there. Put it back."
                )

    root.visititems(add_files)
    return parts


def check_sparse(path: Path, matrix: Any) -> None:
    """Check a stored sparse matrix, also for lost chunks, which zarr would read as zeros."""
    offsets, data, indices = matrix["indptr"][:], matrix["data"], matrix["indices"]
    check_offsets(offsets, len(offsets) - 1, data.shape[0], indices.shape[0])
    if (n_stored := int(offsets[-1])) == 0 and data.shape[0] > 0:
        raise damaged(path, f"the parts of {matrix.name} do not match")
    if not isinstance(matrix, zarr.Group):
        return
    # zarr also leaves out a chunk that holds only zeros, so a gap alone proves nothing.
    for chunk, start, stop in _gaps(indices, n_stored):
        # An index occurs once in a row, so equal indices must each start a row of their own.
        if len(np.unique(offsets[(offsets > start) & (offsets < stop)])) < stop - start - 1:
            raise damaged(path, f"chunk {chunk} of {indices.name} is missing")
    for chunk, start, stop in _gaps(data, n_stored):
        if start >= n_stored - _TINY_CHUNK:
            continue
        if stop - start == n_stored and data[start] == 0:
            raise damaged(path, f"every chunk of {data.name} is missing")
        doubt = (
            f"{path} has no chunk {chunk} of {data.name}. Whether it was lost or held only zeros, "
            "which zarr does not store, cannot be known."
        )
        if not any(data[at] == data[start] for at in (start - 1, stop) if 0 <= at < n_stored):
            raise FileError(
                f"{doubt} Copy the store again or, if it is whole, save it after the matrix's "
                "`eliminate_zeros()`."
            )
        _messages.warn(f"{doubt} It is read as zeros, because zeros are stored next to it.")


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
