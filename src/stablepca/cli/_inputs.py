"""Reading just the needed parts of an h5ad or zarr, through anndata. Matrices stay on disk."""

from __future__ import annotations

import io
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import anndata
import h5py
import pandas as pd
import zarr
from anndata import AnnData, OldFormatWarning
from anndata.experimental import read_dispatched
from anndata.io import read_elem, sparse_dataset, write_elem

from .. import _messages
from .._checks import UnknownKeyError, unknown_choice
from .._store.fits import LAYOUTS, RECIPE, Keys
from .._store.reading import check_layer
from ..moments.intact import DamagedMatrixError, check_intact
from ._faults import FileError, check_sparse, damaged, parts_in_other_files, unreadable

TABLES = ("obs", "var")
# An error that passed through one of these came from reading the file.
_STORAGE_LIBRARIES = ("h5py", "zarr", "numcodecs", "anndata._io")
# The endings of the `uns` keys that `tl.project` and `tl.transfer_labels` add to a query.
_RECORDS = ("_projected_with", "_transfer")


def is_group(element: Any) -> bool:
    """Tell a group from an array, in either format."""
    return isinstance(element, h5py.Group | zarr.Group)


def is_table(element: Any) -> bool:
    """Recognise a stored data frame, in any of anndata's layouts."""
    return element.attrs.get("encoding-type") == "dataframe"


def _is_matrix(element: Any) -> bool:
    if not is_group(element):
        return len(element.shape or ()) > 1
    is_sparse = element.attrs.get("encoding-type") in {"csr_matrix", "csc_matrix"}
    return is_sparse or "h5sparse_format" in element.attrs


def _is_fit(element: Any) -> bool:
    is_mapping = is_group(element) and element.attrs.get("encoding-type") == "dict"
    return is_mapping and "format_version" in entries_of(element)


def _on_disk(matrix: Any) -> Any:
    return sparse_dataset(matrix) if is_group(matrix) else matrix


def entries_of(element: Any) -> dict[str, Any]:
    """Have anndata find a stored mapping's entries, and leave them unread."""

    def open_entry(read: Callable[..., Any], elem_name: str, elem: Any, iospec: Any) -> Any:
        return read(elem) if elem is element else elem

    entries: Any = None if element is None else read_dispatched(element, open_entry)
    if not isinstance(entries, dict | None):
        raise TypeError(f"{element.name} is not stored as a mapping")
    return entries or {}


def read_but_matrices(element: Any, stand_in: Callable[[Any], Any] = _on_disk) -> Any:
    """Have anndata read an element, with what `stand_in` gives in the place of each matrix."""

    def read_part(read: Callable[..., Any], elem_name: str, elem: Any, iospec: Any) -> Any:
        return stand_in(elem) if _is_matrix(elem) else read(elem)

    return read_dispatched(element, read_part)


def _check_encoding(element: Any) -> None:
    """Have anndata raise the reason if it does not know the encoding, and read nothing."""
    read_dispatched(element, lambda *_, **__: None)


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
    elsewhere: Iterable[tuple[str, str]] = ()
    """The parts of an h5ad that other files hold, each with such a file."""
    sheet_columns: Sequence[str] = ()
    """If `root` was put together from samples, the columns that describe each of them."""
    _groups: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def group(self, name: str) -> Any:
        """Return `obs` or `var` as a table, or the unread entries of `obsm`, `uns` or the like."""
        if name not in self._groups:
            with self.decoding():
                stored = self.root[name] if name in self.root else None  # noqa: SIM401 (lost links)
                stored = self.replaced.get(name, stored)
                if name not in TABLES:
                    self._groups[name] = entries_of(stored)
                else:
                    self._groups[name] = read_elem(stored) if is_group(stored) else stored
        return self._groups[name]

    def names_in(self, group: str) -> list[str]:
        """List the keys of `obsm`, `uns` or their like, or the columns of `obs` or `var`."""
        return list(self.group(group))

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
            if "raw/X" not in self._matrices():
                raise ValueError(f"{self.path} has no `.raw`. Leave out --use-raw.")
            wanted = "raw/X"
        else:
            check_layer(layer, self.names_in("layers"), "X" in self._matrices())
            wanted = "X" if layer is None else f"layers/{layer}"
        matrix = self._matrix(self._matrices(obsm=True)[wanted], in_memory=in_memory)
        return self.with_matrices({wanted: matrix})

    def with_matrices(self, found: dict[str, Any] | None = None, *, obsm: bool = False) -> AnnData:
        """Add to those `found` already X, `.raw`, the layers and `obsm`, as far as they open."""
        found = dict(found or {})
        for name, element in self._matrices(obsm=obsm).items():
            if name not in found and (_is_matrix(element) or is_table(element)):
                try:
                    found[name] = self._matrix(element)
                except FileError as error:  # a matrix that nobody asked for may be broken
                    _messages.warn(f"{name} is not used: {error}")
        parts: dict[str, Any] = {"X": found.pop("X", None)}
        if "raw/X" in found:
            with self.decoding():
                raw = self.root["raw"]
                genes = {"var": read_elem(raw["var"])} if "var" in raw else {}
            parts["raw"] = {"X": found.pop("raw/X"), **genes}
        for name, matrix in found.items():
            group, key = name.split("/", 1)
            parts.setdefault(group, {})[key] = matrix
        return self.annotated(**parts)

    def annotated(self, **parts: Any) -> AnnData:
        """Return `obs` and `var` with `parts`, the notes on columns and those on preprocessing."""
        uns = self.column_notes() | self.read("uns", ["log1p", RECIPE])
        with self.decoding():
            obs, var = (self.group(name).copy(deep=False) for name in TABLES)
            return AnnData(obs=obs, var=var, uns=uns, **parts)

    def column_notes(self) -> dict[str, Any]:
        """Return what scanpy keeps in `uns` about `obs`: colours, and how clusters were found."""
        columns, uns = self.names_in("obs"), self.group("uns")
        names = [name for name in ("neighbors", *columns) if name in uns]
        with self.decoding():  # old releases kept the graph itself in "neighbors"
            notes = {name: read_but_matrices(uns[name], lambda _: None) for name in names}
        return notes | self.read("uns", [f"{name}_colors" for name in columns])

    def add_results(self, adata: AnnData) -> AnnData:
        """Give `adata` the stored fits, with their embeddings and layouts."""
        with self.decoding():
            fits = [name for name, entry in self.group("uns").items() if _is_fit(entry)]
        embeddings = [*fits, Keys().obsm]
        layouts = [Keys(name).layout(method) for name in embeddings for method in LAYOUTS]
        adata.uns.update(self.read("uns", fits))
        adata.varm.update(self.read("varm", fits))
        adata.obsm.update(self.read("obsm", embeddings + layouts))
        return adata

    def with_all_results(self) -> AnnData:
        """Return the matrices, every embedding, and what the fits and mappings have stored."""
        adata = self.with_matrices(obsm=True)
        records = [name for name in self.names_in("uns") if name.endswith(_RECORDS)]
        # "pca" says whether X_pca is a copy of a fit.
        adata.uns.update(self.read("uns", ["pca", *records]))
        mapped = [name.removesuffix("_projected_with") for name in records]
        layouts = [Keys(name).layout("umap") for name in mapped]
        adata.obsm.update(self.read("obsm", [*mapped, *layouts]))
        return self.add_results(adata)

    def read(self, group: str, names: Iterable[str]) -> dict[str, Any]:
        """Load those of the entries that the group has."""
        stored = self.group(group)
        with self.decoding():
            return {name: read_elem(stored[name]) for name in names if name in stored}

    def with_genes_of_raw(self, var: pd.DataFrame) -> Input:
        """Let a copy have `.raw` for X, without what belongs to the genes of the stored X."""
        raw = self.root["raw"]
        parts = {"X": raw["X"], "var": var, "varm": raw.get("varm"), "layers": None, "varp": None}
        return replace(self, is_as_stored=False, replaced=parts)

    @contextmanager
    def streaming(self) -> Iterator[None]:
        """Blame this input for what its storage library raises while the matrix is being read."""
        try:
            yield
        except (MemoryError, FileError):
            raise
        except Exception as error:
            frames = traceback.walk_tb(error.__traceback__)
            modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
            is_of_storage = any(module.startswith(_STORAGE_LIBRARIES) for module in modules)
            if is_of_storage or isinstance(error, DamagedMatrixError):
                raise unreadable(self.path, error, self.root) from error
            raise

    @contextmanager
    def decoding(self) -> Iterator[None]:
        """Blame this input for any error."""
        try:
            yield
        except (MemoryError, FileError):
            raise
        except Exception as error:
            raise unreadable(self.path, error, self.root) from error

    def _matrices(self, *, obsm: bool = False) -> dict[str, Any]:
        """Return the stored X, `.raw`, layers and perhaps `obsm`, by names such as "layers/a"."""
        with self.decoding():
            found = {"X": self.root["X"]} if "X" in self.root else {}
            if is_group(raw := self.root.get("raw")) and "X" in raw:
                found["raw/X"] = raw["X"]
            found = {k: v for k, v in found.items() if v.attrs.get("encoding-type") != "null"}
        for group in ("layers", "obsm") if obsm else ("layers",):
            found |= {f"{group}/{key}": element for key, element in self.group(group).items()}
        return found

    def _matrix(self, element: Any, *, in_memory: bool = False) -> Any:
        with self.decoding():
            _check_encoding(element)
            if is_group(element) and _is_matrix(element):
                check_sparse(self.path, element)
            if in_memory or not _is_matrix(element):
                check_intact(matrix := read_elem(element))
                return matrix
            return _on_disk(element)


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
            _check_encoding(root)
            if isinstance(root, h5py.File):
                source = replace(source, elsewhere=parts_in_other_files(path, root))
            # A file from before anndata 0.7 can only be read whole.
            if "raw.X" in root or not all(is_table(root[name]) for name in TABLES):
                read = anndata.read_zarr if path.is_dir() else anndata.read_h5ad
                source = Input(path, in_memory_store(read(path)), is_as_stored=False)
        yield source


def _open_zarr(path: Path) -> zarr.Group:
    if not is_zarr_group(path):
        raise ValueError(
            f"{path} is a directory, but not a zarr store. Give an h5ad or a zarr or, to be fitted "
            "or projected, a folder with Cell Ranger's filtered matrix."
        )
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
    if absent := [name for name in TABLES if name not in root]:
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
