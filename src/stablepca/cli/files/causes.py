"""Saying why a file cannot be read. Only what has no other cause is called damage."""

from __future__ import annotations

from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py

from ...moments.intact import DamagedMatrixError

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
    **dict.fromkeys(
        ("codec not available", "unknown codec", "implementation for codec"),
        "is compressed with a codec that is not installed. Install it. ({})",
    ),
}


def damaged(path: Path, cause: object) -> ValueError:
    """Word the refusal of a file that cannot be read to its end."""
    return ValueError(f"{path} is cut off or damaged ({cause}). Copy or write it again.")


def unreadable(path: Path, error: Exception, root: Any = None) -> ValueError:
    """Explain an error that reading `path` raised. `root` is the file, if it could be opened."""
    if isinstance(error, BlockingIOError) or "GetLastError() = 33" in str(error):
        return ValueError(
            f"{path} is locked: another program has it open for writing. Close it there."
        )
    if isinstance(error, DamagedMatrixError):
        return damaged(path, f"in a sparse matrix, {error.cause}")
    if isinstance(error, PermissionError):
        return ValueError(f"Cannot read {error.filename or path}: Permission denied.")
    if type(error).__name__ == "IORegistryError":  # anndata keeps the class private
        return ValueError(
            f"{path} has a part in a newer encoding than anndata {version('anndata')} can read. "
            f"Upgrade anndata. ({error})"
        )
    for words, cause in _CAUSES.items():
        if words in str(error).lower():
            return ValueError(f"{path} {cause.format(error)}")
    if isinstance(root, h5py.File) and (lack := _lacking(root, error)):
        return ValueError(f"{path} {lack}")
    return damaged(path, f"a part is missing: {error}" if isinstance(error, KeyError) else error)


def external_links(root: Any) -> dict[str, str]:
    """Map each part of an h5ad that lives in another file to that file."""
    links: dict[str, Any] = {}
    if isinstance(root, h5py.File):
        root.visititems_links(links.__setitem__)
    return {name: each.filename for name, each in links.items() if hasattr(each, "filename")}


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
        for name, file in external_links(root).items():
            if root.get(name) is None:
                return f"has its {name} in the file {file}, which is not there. Put it back."
        return root.visititems(plugin_for) if isinstance(error, OSError) else None
    except (OSError, KeyError, RuntimeError):  # too damaged to look through
        return None
