"""Writing HDF5 on a disk that may fill. After one failed write, HDF5 crashes the process."""

from __future__ import annotations

import io
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import h5py

T = TypeVar("T")


def open_hdf5(file: Any, mode: str = "r") -> h5py.File:
    """Open a file without a cache of chunks, which for long runs of cells only costs a copy."""
    return h5py.File(file, mode, rdcc_nbytes=0)


class _ForgivingFile(io.FileIO):
    """Never fails: after the first error, it keeps in memory whatever is written."""

    def __init__(self, descriptor: int) -> None:
        # Its own, since the caller's may be closed and reused while an interrupted write ends.
        super().__init__(os.dup(descriptor), "r+")
        self.error: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_if_failed(self) -> None:
        if self.error is not None:
            raise self.error

    def write(self, data: Any) -> int:
        view, done = memoryview(data).cast("B"), 0
        while self.error is None and done < len(view):
            try:
                done += super().write(view[done:])
            except OSError as error:
                self.error = error.with_traceback(None)  # its frame points into HDF5's memory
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
            self.error = self.error or error
            return size or 0


def write_hdf5(file: Any, write: Callable[[h5py.File, Callable[[], None]], T]) -> T:
    """Fill an open, empty file by `write(root, check)`.

    `write` must call `check` between its steps, which raises a failed write or an interruption.
    """
    stream = _ForgivingFile(file.fileno())

    def work() -> T:
        with stream, open_hdf5(stream, "w") as root:
            result = write(root, stream.raise_if_failed)
        stream.raise_if_failed()
        return result

    # Only the main thread is interrupted by signals, which in a write would make it fail too.
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(work).result()
        except BaseException:
            stream.error = stream.error or InterruptedError()
            raise
