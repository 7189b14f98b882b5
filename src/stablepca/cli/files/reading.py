"""Reading just the needed parts of an h5ad or zarr. The matrix stays on disk."""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import pandas as pd
import zarr
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset

from ..._anndata.reading import check_layer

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
        has_x = "X" in self.root and self.root["X"].attrs.get("encoding-type") != "null"
        check_layer(layer, self.names_in("layers"), has_x)
        with self._decoding():
            matrix = self.root["X" if layer is None else f"layers/{layer}"]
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
