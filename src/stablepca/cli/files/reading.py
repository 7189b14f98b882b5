"""Reading just the needed parts of an h5ad or zarr. Matrices stay on disk."""

from __future__ import annotations

import io
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import zarr
from anndata import AnnData
from anndata.experimental import read_dispatched
from anndata.io import read_elem, sparse_dataset, write_elem

from ..._checks import UnknownKeyError, unknown_choice
from ..._store.reading import check_layer
from ...mapping.normalization import RECIPE
from ...moments.intact import DamagedMatrixError, check_intact, check_offsets
from .causes import unreadable

_STORAGE_LIBRARIES = ("h5py", "zarr", "numcodecs", "anndata._io")
# zarr stores no chunk that is all zeros, which in a sparse matrix only a tiny one can be.
_TINY_CHUNK = 8
# The endings of the `uns` keys that `tl.project` and `tl.transfer_labels` add to a query.
_RECORDS = ("_projected_with", "_transfer")


def is_group(element: Any) -> bool:
    """Tell a group from an array, in either format."""
    return isinstance(element, h5py.Group | zarr.Group)


def in_memory_store(value: Any) -> h5py.File:
    """Have anndata encode an object as it would in a file."""
    write_elem(root := h5py.File(io.BytesIO(), "w"), "/", value)
    return root


@dataclass(frozen=True)
class Input:
    """An open AnnData store."""

    path: Path
    root: Any
    is_as_stored: bool = True
    """Whether a copy of the file's bytes is a copy of `root`."""
    replaced: Mapping[str, Any] = field(default_factory=dict)
    """Parts that a copy takes in place of the root's own. It leaves out those that are `None`."""

    def names_in(self, group: str) -> list[str]:
        """List the keys of `obsm`, `uns` or their like, or the columns of `obs` or `var`."""
        with self.decoding():
            element = self.replaced.get(group, self.root.get(group))
            return list(element) if is_group(element) else []

    def cells(
        self,
        layer: str | None = None,
        *,
        use_raw: bool = False,
        obsm: str | None = None,
        in_memory: bool = False,
    ) -> AnnData:
        """Return `obs`, `var` and the matrices. The one that is named is checked, or loaded."""
        if obsm is not None:
            if obsm not in (names := self.names_in("obsm")):
                raise UnknownKeyError(unknown_choice("`obsm` entry", obsm, names))
            wanted = f"obsm/{obsm}"
        elif use_raw:
            if not self._has("raw/X"):
                raise ValueError(f"{self.path} has no `.raw`. Leave out --use-raw.")
            wanted = "raw/X"
        else:
            check_layer(layer, self.names_in("layers"), self._has("X"))
            wanted = "X" if layer is None else f"layers/{layer}"
        with self.decoding():
            matrix = self._matrix(wanted, in_memory=in_memory)
        return self.with_matrices(**{wanted: matrix})

    def with_matrices(self, others: Iterable[str] = (), **found: Any) -> AnnData:
        """Add to those `found` already X, `.raw`, the layers and `others`, as far as they open."""
        for name in ("X", "raw/X", *(f"layers/{key}" for key in self.names_in("layers")), *others):
            with suppress(Exception):  # a matrix that nobody asked for may be broken
                if name not in found and self._has(name):
                    found[name] = self._matrix(name)
        raw = {"X": found.pop("raw/X"), **self.read("raw", ["var"])} if "raw/X" in found else None
        parts: dict[str, Any] = {"X": found.pop("X", None), "raw": raw}
        for name, matrix in found.items():
            group, key = name.split("/", 1)
            parts.setdefault(group, {})[key] = matrix
        return self.annotated(**parts)

    def annotated(self, **parts: Any) -> AnnData:
        """Return `obs` and `var` with `parts`, colours and the marks of preprocessing."""
        uns = self.read("uns", ["log1p", RECIPE]) | self.colors()
        with self.decoding():
            obs, var = (read_elem(self.root[name]) for name in ("obs", "var"))
            return AnnData(obs=obs, var=var, uns=uns, **parts)

    def colors(self) -> dict[str, Any]:
        """Return the entries of `uns` in which scanpy keeps the colours of labels."""
        return self.read("uns", [f"{name}_colors" for name in self.names_in("obs")])

    def add_results(self, adata: AnnData) -> AnnData:
        """Give `adata` the stored fits, with their embeddings and layouts."""
        names = self.names_in("uns")
        with self.decoding():
            fits = [
                name
                for name in names
                if is_group(entry := self.root["uns"][name]) and "format_version" in entry
            ]
        embeddings = [*fits, "X_stablepca"]
        layouts = [f"{name}_{method}" for name in embeddings for method in ("umap", "tsne")]
        adata.uns.update(self.read("uns", fits))
        adata.varm.update(self.read("varm", fits))
        adata.obsm.update(self.read("obsm", embeddings + layouts))
        return adata

    def with_all_results(self) -> AnnData:
        """Return the matrices, every embedding, and what the fits and mappings have stored."""
        adata = self.with_matrices(f"obsm/{name}" for name in self.names_in("obsm"))
        records = [name for name in self.names_in("uns") if name.endswith(_RECORDS)]
        # "pca" says whether X_pca is a copy of a fit.
        adata.uns.update(self.read("uns", ["pca", *records]))
        mapped = [name.removesuffix("_projected_with") for name in records]
        adata.obsm.update(self.read("obsm", [*mapped, *(f"{name}_umap" for name in mapped)]))
        return self.add_results(adata)

    def read(self, group: str, names: Iterable[str]) -> dict[str, Any]:
        """Load those of the entries that the group has."""
        present = self.names_in(group)
        with self.decoding():
            return {name: read_elem(self.root[group][name]) for name in names if name in present}

    def with_genes_of_raw(self, var: Any) -> Input:
        """Let a copy have `.raw` for X, without what belongs to the genes of the stored X."""
        raw = self.root["raw"]
        parts = {
            "X": raw["X"],
            "var": in_memory_store({"var": var})["var"],
            "varm": raw.get("varm"),
        }
        return replace(self, is_as_stored=False, replaced=parts | {"layers": None, "varp": None})

    @contextmanager
    def streaming(self) -> Iterator[None]:
        """Blame this input for what its storage library raises while the matrix is being read."""
        try:
            yield
        except MemoryError:
            raise
        except DamagedMatrixError as error:
            raise unreadable(self.path, error) from error
        except Exception as error:
            frames = traceback.walk_tb(error.__traceback__)
            modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
            if any(module.startswith(_STORAGE_LIBRARIES) for module in modules):
                raise unreadable(self.path, error, self.root) from error
            raise

    @contextmanager
    def decoding(self) -> Iterator[None]:
        """Blame this input for any error."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            raise unreadable(self.path, error, self.root) from error

    def _has(self, name: str) -> bool:
        with self.decoding():
            group, _, key = name.rpartition("/")
            parent = self.root.get(group) if group else self.root
            if not (is_group(parent) and key in parent):
                return False
            return parent[key].attrs.get("encoding-type") != "null"

    def _matrix(self, name: str, *, in_memory: bool = False) -> Any:
        element = self.root[name]
        # anndata raises the reason if it does not know the encoding, and otherwise reads nothing.
        read_dispatched(element, lambda *_, **__: None)
        encoding = element.attrs.get("encoding-type")
        if is_sparse := is_group(element) and encoding != "dataframe":
            _check_sparse(element)
        if in_memory or encoding == "dataframe":
            check_intact(matrix := read_elem(element))
            return matrix
        return sparse_dataset(element) if is_sparse else element


def _check_sparse(matrix: Any) -> None:
    """Notice lost chunks, which zarr would silently read as zeros."""
    offsets, data, indices = matrix["indptr"][:], matrix["data"], matrix["indices"]
    check_offsets(offsets, len(offsets) - 1, data.shape[0], indices.shape[0])
    if (n_stored := int(offsets[-1])) == 0 and data.shape[0] > 0:
        raise ValueError(f"the parts of {matrix.name} do not match")
    for array in (data, indices) if isinstance(matrix, zarr.Group) else ():
        folder, (size,) = Path(array.store.root) / array.path, array.shards or array.chunks
        for index in range(len(range(0, n_stored - _TINY_CHUNK, size))):
            if not (folder / array.metadata.encode_chunk_key((index,))).is_file():
                raise ValueError(f"chunk {index} of {array.name} is missing")
