"""Arrays in a temporary file without a name, which the system removes however the process ends."""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array


class Stored(NamedTuple):
    """Where an array lies in the file."""

    position: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]


class ArrayFile:
    """One file for many arrays, which any threads of this process may write and read."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0, prefix="stablepca-")  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def close(self) -> None:
        """Free the room now. A traceback could hold the last reference for long."""
        with self._lock:
            self._file.close()

    def append(self, array: Array) -> Stored:
        """Write an array at the end."""
        rest = _bytes_of(np.ascontiguousarray(array))
        with self._lock:
            position = self._file.seek(0, os.SEEK_END)
            while rest:
                rest = rest[self._file.write(rest) :]
        return Stored(position, array.dtype, array.shape)

    def read(self, stored: Stored) -> Array:
        """Load a whole array."""
        self.read_into(out := np.empty(stored.shape, stored.dtype), stored)
        return out

    def read_into(self, out: Array, stored: Stored, start: int = 0) -> None:
        """Fill a contiguous array with the stored values from `start` on."""
        found = out if out.dtype == stored.dtype else np.empty(out.shape, stored.dtype)
        rest, position = _bytes_of(found), stored.position + start * stored.dtype.itemsize
        while rest:
            if not (n_read := self._read_at(position, rest)):
                raise OSError("The temporary copy of the cells was cut short. Run the fit again.")
            rest, position = rest[n_read:], position + n_read
        if found is not out:
            out[...] = found

    def _read_at(self, position: int, buffer: memoryview) -> int:
        if hasattr(os, "preadv"):  # Windows lacks it, so there the threads take turns
            return os.preadv(self._file.fileno(), [buffer], position)
        with self._lock:
            self._file.seek(position)
            return self._file.readinto(buffer)


def _bytes_of(array: Array) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
