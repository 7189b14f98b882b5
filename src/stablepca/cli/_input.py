"""Reading just the needed parts of an h5ad or zarr. The matrix stays on disk."""

from __future__ import annotations

import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import pandas as pd
import zarr
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset

from .._checks import UnknownKeyError, unknown_choice
from ._outputs import is_zarr_group

_STORAGE_LIBRARIES = ("h5py", "zarr", "numcodecs")
# zarr stores no chunk that is all zeros, which in a sparse matrix only a tiny one can be.
_TINY_CHUNK = 8


class DamagedInputError(ValueError):
    """An input that cannot be read to its end."""

    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(f"{path} is cut off or damaged ({cause}). Copy or write it again.")


def is_group(element: Any) -> bool:
    """Tell a group from an array, in either format."""
    return isinstance(element, h5py.Group | zarr.Group)


@dataclass(frozen=True)
class Input:
    """An open AnnData store."""

    path: Path
    root: Any

    def names_in(self, group: str) -> list[str]:
        """List the keys of `obsm`, `uns` or their like, or the columns of `obs` or `var`."""
        return list(self.root[group]) if group in self.root else []

    def cells(self, layer: str | None, *, in_memory: bool = False) -> AnnData:
        """Return `obs`, `var`, and either X or one layer."""
        layers = self.names_in("layers")
        if layer is not None and layer not in layers:
            raise UnknownKeyError(unknown_choice("layer", layer, layers))
        name = "X" if layer is None else f"layers/{layer}"
        if name not in self.root or self.root[name].attrs.get("encoding-type") == "null":
            raise ValueError(f"{self.path} has no X. Pass `layer`, which can be one of: {layers}.")
        with self._decoding():
            matrix = self.root[name]
            if is_group(matrix):
                _check_sparse(matrix)
            if in_memory:
                matrix = read_elem(matrix)
            elif is_group(matrix):
                matrix = sparse_dataset(matrix)
            return AnnData(
                matrix if layer is None else None,
                obs=self._table("obs"),
                var=self._table("var"),
                layers=None if layer is None else {layer: matrix},
                uns={"log1p": {}} if "log1p" in self.names_in("uns") else None,
            )

    def fits(self) -> AnnData:
        """Return the stored fits, without any cells."""
        with self._decoding():
            uns = {
                name: read_elem(entry)
                for name in self.names_in("uns")
                if is_group(entry := self.root["uns"][name]) and "format_version" in entry
            }
            names = uns.keys() & self.names_in("varm")
            varm = {name: read_elem(self.root["varm"][name]) for name in names}
            return AnnData(var=self._table("var"), varm=varm, uns=uns)

    @contextmanager
    def streaming(self) -> Iterator[None]:
        """Blame this input for what its storage library raises while the matrix is being read."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            frames = traceback.walk_tb(error.__traceback__)
            modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
            if any(module.startswith(_STORAGE_LIBRARIES) for module in modules):
                raise DamagedInputError(self.path, error) from error
            raise

    def _table(self, name: str) -> pd.DataFrame:
        table = read_elem(self.root[name])
        if not isinstance(table, pd.DataFrame):
            raise ValueError(f"{name} is not a table")
        return table

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except KeyError as error:
            raise DamagedInputError(self.path, f"a part is missing: {error}") from error
        except Exception as error:
            raise DamagedInputError(self.path, error) from error


@contextmanager
def open_input(path: Path) -> Iterator[Input]:
    """Open a store for reading. Its format is told by its content, not by its name."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # Cells and genes are taken by position.
        warnings.filterwarnings("ignore", "(Observation|Variable) names are not unique")
        root = _open_zarr(path) if path.is_dir() else stack.enter_context(_open_hdf5(path))
        source = Input(path, root)
        with source.streaming():
            _check_is_anndata(source)
        yield source


def _open_zarr(path: Path) -> zarr.Group:
    if not is_zarr_group(path):
        raise ValueError(f"{path} is a directory, but not a zarr store. Give an h5ad or a zarr.")
    try:
        # Consolidated metadata would list parts that a cut-off copy lacks.
        return zarr.open_group(path, mode="r", use_consolidated=False)
    except Exception as error:
        raise DamagedInputError(path, error) from error


def _open_hdf5(path: Path) -> h5py.File:
    try:
        with path.open("rb") as stream:
            start = stream.read(2)
    except OSError as error:
        raise OSError(f"Cannot read {path}: {error.strerror}.") from error
    if not start:
        raise DamagedInputError(path, "it is empty")
    if start in {b"\x1f\x8b", b"PK"}:
        raise ValueError(f"{path} is a gzip or zip archive, not an h5ad or zarr. Unpack it first.")
    if not h5py.is_hdf5(path):
        raise ValueError(f"{path} is not an h5ad file. Convert it with anndata or scanpy first.")
    try:
        return h5py.File(path, "r")
    except BlockingIOError as error:
        raise OSError(f"{path} is open for writing in another program. Close it there.") from error
    except OSError as error:
        raise DamagedInputError(path, error) from error


def _check_is_anndata(source: Input) -> None:
    path, root = source.path, source.root
    if absent := [name for name in ("obs", "var") if name not in root]:
        if root.attrs.get("encoding-type") == "anndata":
            raise DamagedInputError(path, f"it has no {absent[0]}")
        raise ValueError(
            f"{path} is not an AnnData: it has no {absent[0]}. Read it with scanpy's reader for "
            "its format, and save it as h5ad."
        )
    if "mod" in root and root.attrs.get("encoding-type") == "MuData":
        raise ValueError(f"{path} is a MuData. Save one of its modalities as h5ad.")
    if not is_group(root["obs"]):
        raise ValueError(
            f"{path} is in the format of anndata before 0.7. Read and write it with a newer one."
        )


def _check_sparse(matrix: Any) -> None:
    """Notice lost chunks, which zarr would silently read as zeros."""
    offsets, data, indices = matrix["indptr"][:], matrix["data"], matrix["indices"]
    n_stored = int(offsets[-1])
    if (
        (offsets[1:] < offsets[:-1]).any()
        or n_stored > min(data.shape[0], indices.shape[0])
        or (n_stored == 0 and data.shape[0] > 0)
    ):
        raise ValueError(f"the parts of {matrix.name} do not match")
    for array in (data, indices) if isinstance(matrix, zarr.Group) else ():
        folder, (size,) = Path(array.store.root) / array.path, array.shards or array.chunks
        for index in range(len(range(0, n_stored - _TINY_CHUNK, size))):
            if not (folder / array.metadata.encode_chunk_key((index,))).is_file():
                raise ValueError(f"chunk {index} of {array.name} is missing")
