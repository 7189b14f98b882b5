"""Opening an h5ad or a zarr: anndata reads it, and its matrices of cells stay on disk."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import pandas as pd
import zarr
from anndata import AnnData, OldFormatWarning
from anndata.experimental import read_dispatched
from anndata.io import sparse_dataset

from .._store.fits import LAYOUTS, Keys
from .._store.lazy import MAPPINGS
from .._store.reading import with_names
from .._store.writing import repeated_names_allowed
from ..moments.intact import blamed_on
from ..moments.sources.disk import is_on_disk
from .gaps import check_chunks, check_sources
from .hdf5 import open_hdf5

_PARTS = {"X", "obs", "var", "uns", "raw", *MAPPINGS}
_LOADED = ("obs", "var", "uns", "varm")


def is_zarr_group(path: Path) -> bool:
    """Recognise a zarr directory, of format 2 or 3."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


@contextmanager
def open_anndata(path: Path) -> Iterator[AnnData]:
    """Open a file for as long as the block lasts.

    `read_lazy` would leave the tables on disk too, and cannot read those of anndata 0.7.
    """
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  (gives HDF5 zstd, blosc and more)
    with ExitStack() as stack:
        with blamed_on(path):
            adata = _read(_open_zarr(path) if path.is_dir() else stack.enter_context(_open(path)))
        yield adata


def _open_zarr(path: Path) -> zarr.Group:
    if not is_zarr_group(path):
        raise ValueError(
            "it is a folder, but neither a zarr store nor one with Cell Ranger's filtered matrix."
        )
    # Consolidated metadata would list parts that a cut-off copy lacks.
    return zarr.open_group(path, mode="r", use_consolidated=False)


def _open(path: Path) -> h5py.File:
    if path.stat().st_size and not h5py.is_hdf5(path):
        raise ValueError("it is not an h5ad file. Unpack it, or convert it with scanpy.")
    return open_hdf5(path)


def _read(root: Any) -> AnnData:
    if others := sorted(set(root) - _PARTS):
        raise ValueError(
            f"it holds {others[0]!r}, which is no part of an AnnData. Read it in Python, and save "
            "the cells with `write_h5ad`."
        )
    if not all(isinstance(root.get(name), h5py.Group | zarr.Group) for name in ("obs", "var")):
        raise ValueError(
            "it lacks the table `obs` or `var`. If it is from before anndata 0.7, read it in "
            "Python and save it again."
        )
    with (
        warnings.catch_warnings(action="ignore", category=OldFormatWarning),
        repeated_names_allowed(),  # cells and genes are taken by position
    ):
        parts: Any = {name: read_dispatched(root[name], _read_part) for name in root}
        adata = AnnData(**parts)
    _load_own_embeddings(adata)
    return adata


def _read_part(read: Any, elem_name: str, elem: Any, iospec: Any) -> Any:
    if isinstance(elem, h5py.Dataset):
        check_sources(elem)
    if elem.name == "/raw/var":
        return with_names(pd.DataFrame(read(elem)))
    # zarr lists entries in any order, which an output would keep.
    if iospec.encoding_type == "dict":
        return dict(sorted(read(elem).items()))
    if any(f"{elem.name}/".startswith((f"/{name}/", f"/raw/{name}/")) for name in _LOADED):
        return read(elem)
    if iospec.encoding_type in ("csr_matrix", "csc_matrix"):
        if isinstance(elem, zarr.Group):
            check_chunks(elem)
        return sparse_dataset(elem)
    is_dense = isinstance(elem, h5py.Dataset | zarr.Array) and len(elem.shape or ()) == 2
    return elem if is_dense and elem.dtype.kind in "biuf" and elem.size else read(elem)


def _load_own_embeddings(adata: AnnData) -> None:
    """Load those of fits and projections, which every command reads whole."""
    for name in {Keys().obsm, *(key.removesuffix("_projected_with") for key in adata.uns)}:
        for key in (name, *map(Keys(name).layout, LAYOUTS)):
            if is_on_disk(stored := adata.obsm.get(key)) and not hasattr(stored, "format"):
                adata.obsm[key] = stored[:]  # type: ignore[index]
