"""Writing groups and arrays to HDF5 and zarr, on a disk that may fill, and between the two."""

from __future__ import annotations

import io
import json
import logging
import math
import os
import shutil
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import zarr
from anndata.io import read_elem, write_elem

from ._main import signals_held, stop_if_asked

# An array is copied one block at a time, and in zarr cut into chunks that compress well.
_BLOCK_BYTES, _CHUNK_BYTES = 2**25, 2**21


class _ForgivingFile(io.FileIO):
    """Keeps in memory whatever is written after the first error.

    HDF5 cannot recover from a failed write, and crashes the process. So it writes through this
    file, which never fails, and we raise the error when HDF5 is between calls.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_if_failed(self) -> None:
        if self._error is not None:
            raise self._error

    def write(self, data: Any) -> int:
        view, done = memoryview(data).cast("B"), 0
        while self._error is None and done < len(view):
            try:
                done += super().write(view[done:])
            except OSError as error:
                self._error = error.with_traceback(None)  # its frame points into HDF5's memory
        if done < len(view):
            self._unwritten.append((self.tell(), bytes(view[done:])))
            self.seek(len(view) - done, os.SEEK_CUR)
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view, start, done = memoryview(buffer).cast("B"), self.tell(), 0
        while done < len(view) and (n_read := super().readinto(view[done:])):
            done += n_read
        view[done:] = bytes(len(view) - done)
        for at, data in self._unwritten:
            low, high = max(at, start), min(at + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - at : high - at]
        self.seek(start + len(view))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0


@contextmanager
def writable(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Open or create a store. Signals and failed writes are raised by the check that it yields."""
    with signals_held():
        if path.suffix == ".zarr":
            with _writable_zarr(path) as root:
                yield root, stop_if_asked
        else:
            mode = "r+" if path.exists() else "w+"

            def between_blocks() -> None:
                stop_if_asked()
                stream.raise_if_failed()

            with _ForgivingFile(path, mode) as stream:
                with h5py.File(stream, "w" if mode == "w+" else mode) as root:
                    yield root, between_blocks
                stream.raise_if_failed()
    stop_if_asked()


@contextmanager
def _writable_zarr(path: Path) -> Iterator[zarr.Group]:
    version: Any = None if path.exists() else getattr(anndata.settings, "zarr_write_format", 3)
    with warnings.catch_warnings():
        # Notes on the zarr specification and on coming defaults, which the user cannot act on.
        # Our own warning on the output's layout is let through.
        warnings.filterwarnings("ignore", "(?!The output needs)")
        try:
            root = zarr.open_group(path, mode="a", zarr_format=version, use_consolidated=False)
            yield root
            zarr.consolidate_metadata(root.store)
        except OSError:
            # Every chunk that is still being written would report the same full disk.
            logging.getLogger("asyncio").setLevel(logging.CRITICAL)
            raise


def copy_bytes(source: Path, target: Path) -> None:
    """Copy contents only: the copy of a read-only or linked store must be ours to change."""
    if not source.is_dir():
        shutil.copyfile(source, target)
        return
    target.mkdir()
    for child in source.iterdir():
        copy_bytes(child, target / child.name)


def put_in_place_of(root: Any, element: Any, name: str) -> None:
    """Let a stored element replace the one at `name`, unread. Its old name must then be deleted."""
    if name in root:
        del root[name]
    if isinstance(root, h5py.Group):
        root[name] = element
    else:
        folder = Path(root.store.root)  # type: ignore[attr-defined]
        (folder / element.path).rename(folder / name.lstrip("/"))


def copy_array(
    array: Any, parent: Any, name: str, read: Callable[..., Any], between_blocks: Callable[[], None]
) -> None:
    """Copy an array into either format, numbers in blocks. Each read is `read(function, ...)`."""
    if not array.shape or 0 in array.shape or array.dtype.kind not in "biufc":
        value = read(_read_whole, array)
        is_text = isinstance(value, np.ndarray) and value.dtype.kind == "T"
        write_elem(parent, name, value.astype(object) if is_text else value)
    else:
        n_rows = max(1, _CHUNK_BYTES // (math.prod(array.shape[1:]) * array.dtype.itemsize))
        if isinstance(parent, h5py.Group):
            copy = parent.create_dataset(name, shape=array.shape, dtype=array.dtype)
        else:
            chunks = (min(n_rows, array.shape[0]), *array.shape[1:])
            copy = parent.create_array(name, shape=array.shape, dtype=array.dtype, chunks=chunks)
        step = n_rows * (_BLOCK_BYTES // _CHUNK_BYTES)
        for start in range(0, array.shape[0], step):
            copy[start : start + step] = read(array.__getitem__, slice(start, start + step))
            between_blocks()
    copy_attributes(array, parent[name])


def _read_whole(element: Any) -> Any:
    if isinstance(element, h5py.Dataset) and "encoding-type" not in element.attrs:
        if element.shape is None:
            return None
        if h5py.check_string_dtype(element.dtype):  # anndata would leave some as bytes
            return element.asstr("utf-8")[()]
        names = list(element.dtype.names or ())
        if len(names) == 1 and element.dtype[0].kind in "OS":
            text = np.char.decode(element[names[0]].astype("S"))  # likewise
            return np.rec.fromarrays([text.astype(object)], names=names)
    return read_elem(element)


def copy_attributes(element: Any, copy: Any, but: Collection[str] = ()) -> None:
    """Copy those attributes that the copy does not have yet."""
    translate = _for_hdf5 if isinstance(copy, h5py.HLObject) else _for_zarr
    names = [name for name in element.attrs if name not in copy.attrs and name not in but]
    try:
        attributes = {name: translate(element.attrs[name]) for name in names}
    except (TypeError, UnicodeDecodeError) as error:
        raise ValueError(
            f"An attribute of {element.name} has no counterpart in zarr. Write an h5ad instead."
        ) from error
    if attributes:
        copy.attrs.update(attributes)


def _for_zarr(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_for_zarr(each) for each in value]
    if isinstance(value, str | int | float | bytes):
        return value.decode() if isinstance(value, bytes) else value
    if isinstance(value, h5py.Empty):
        return None
    raise TypeError(type(value))


def _for_hdf5(value: Any) -> Any:
    """Keep scalars and flat lists. HDF5 has no nested attributes, so those become JSON text."""
    kinds = {type(each) for each in (value if isinstance(value, list) else [value])}
    is_flat = kinds <= {int, float} or kinds in ({str}, {bool})
    return json.dumps(value) if isinstance(value, list | dict | None) and not is_flat else value
