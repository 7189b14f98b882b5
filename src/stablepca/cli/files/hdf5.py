"""Writing HDF5 to a disk that may fill.

HDF5 cannot recover from a failed write, and crashes the process. So it writes through a file
object that never fails, and we raise the error when HDF5 is between calls.
"""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


class _ForgivingFile(io.FileIO):
    """Keeps in memory whatever is written after the first error."""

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
def writable_hdf5(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Open or create a file. Also yields a check that raises if a write has failed so far."""
    exists = path.exists()
    with _ForgivingFile(path, "r+" if exists else "w+") as stream:
        with h5py.File(stream, "r+" if exists else "w") as root:
            yield root, stream.raise_if_failed
        stream.raise_if_failed()
