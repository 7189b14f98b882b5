"""Opening an h5ad or zarr, and saying what a file is when it is neither."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import anndata
import h5py
import zarr
from anndata import OldFormatWarning

from .causes import damaged, unreadable
from .reading import Input, in_memory_store


@contextmanager
def open_input(path: Path) -> Iterator[Input]:
    """Open a store for reading. Its format is told by its content, not by its name."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=OldFormatWarning))
        # Cells and genes are taken by position.
        warnings.filterwarnings("ignore", "(Observation|Variable) names are not unique")
        root = _open_zarr(path) if path.is_dir() else stack.enter_context(_open_hdf5(path))
        source = Input(path, root)
        with source.streaming():
            _check_is_anndata(source)
        with source.decoding():
            tables = {root[name].attrs.get("encoding-type") for name in ("obs", "var")}
            if tables != {"dataframe"} or "raw.X" in root:  # before anndata 0.7, so read whole
                read = anndata.read_zarr if path.is_dir() else anndata.read_h5ad
                source = Input(path, in_memory_store(read(path)), is_as_stored=False)
        yield source


def _open_zarr(path: Path) -> zarr.Group:
    if not is_zarr_group(path):
        raise ValueError(f"{path} is a directory, but not a zarr store. Give an h5ad or a zarr.")
    try:
        # Consolidated metadata would list parts that a cut-off copy lacks.
        return zarr.open_group(path, mode="r", use_consolidated=False)
    except Exception as error:
        raise unreadable(path, error) from error


def _open_hdf5(path: Path) -> h5py.File:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  (gives HDF5 zstd, blosc and more)
    try:
        with path.open("rb") as stream:
            start = stream.read(2)
    except OSError as error:
        raise OSError(f"Cannot read {path}: {error.strerror}.") from error
    if not start:
        raise damaged(path, "it is empty")
    if start in {b"\x1f\x8b", b"PK"}:
        raise ValueError(f"{path} is a gzip or zip archive, not an h5ad or zarr. Unpack it first.")
    if not h5py.is_hdf5(path):
        raise ValueError(f"{path} is not an h5ad file. Convert it with anndata or scanpy first.")
    try:
        return h5py.File(path, "r")
    except OSError as error:
        raise unreadable(path, error) from error


def _check_is_anndata(source: Input) -> None:
    path, root = source.path, source.root
    if absent := [name for name in ("obs", "var") if name not in root]:
        if root.attrs.get("encoding-type") == "anndata":
            raise damaged(path, f"it has no {absent[0]}")
        raise ValueError(
            f"{path} is not an AnnData: it has no {absent[0]}. Read it with scanpy's reader for "
            "its format, and save it as h5ad."
        )
    if "mod" in root and root.attrs.get("encoding-type") == "MuData":
        raise ValueError(f"{path} is a MuData. Save one of its modalities as h5ad.")


def is_zarr_group(path: Path) -> bool:
    """Recognise a zarr directory, of format 2 or 3."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))
