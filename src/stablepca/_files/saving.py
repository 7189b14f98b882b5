"""Having anndata write an object, a chunk at a time if its matrices are on disk or lazy."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
import zarr
from anndata.experimental import write_dispatched
from anndata.io import sparse_dataset, write_elem
from scipy import sparse

from .._checks import listing
from .._parallel import ordered_map
from .._store.lazy import MAPPINGS, lazy_matrix
from ..moments.sources import is_lazy
from .hdf5 import write_hdf5

# The values in a stored chunk. Fewer are slow to read, and more would bloat a small file.
_CHUNK_VALUES = (2**13, 2**18)


def save_anndata(adata: anndata.AnnData, path: Path) -> None:
    """Write an h5ad or a zarr, by the suffix of `path`."""
    write = partial(_write, adata, layout_for(adata, path))
    # anndata writes nullable strings, and HDF5 columns such as "CD4/CD8", only on request.
    allowed = {"allow_write_nullable_strings": True, "disallow_forward_slash_in_h5ad": False}
    # Its warnings are of coming defaults, which the user of a command cannot act on.
    with anndata.settings.override(**allowed), warnings.catch_warnings(action="ignore"):
        if path.suffix != ".zarr":
            with path.open("w+b") as file:
                write_hdf5(file, write)
            return
        version: Any = getattr(anndata.settings, "zarr_write_format", 3)
        try:
            write(root := zarr.open_group(path, mode="w", zarr_format=version), lambda: None)
        except OSError:
            # Every chunk that is still being written would report the same full disk.
            logging.getLogger("asyncio").setLevel(logging.CRITICAL)
            raise
        zarr.consolidate_metadata(root.store)


def layout_for(adata: anndata.AnnData, path: Path) -> dict[str, Any]:
    """Choose the layout of anndata 0.14 if a name would otherwise be taken for a folder."""
    parts = [getattr(adata, slot) for slot in ("obs", "var", "uns", *MAPPINGS)]
    is_zarr = path.suffix.lower() == ".zarr"
    names = (name for part in parts for name in _names(part, is_zarr))
    if not (odd := [name for name in names if "/" in name or (is_zarr and "\\" in name)]):
        return {}
    if not hasattr(anndata, "WriteCompat"):
        raise ValueError(
            f"This anndata cannot save {listing(odd)} in a {path.suffix}. Use names without a "
            "slash or a backslash, or anndata 0.14 or later."
        )
    return {"compat": "0.14"}


def _names(value: Any, with_columns: bool) -> Iterator[str]:
    if isinstance(value, pd.DataFrame) and with_columns:
        yield from map(str, value.columns)
    for key in value if isinstance(value, Mapping) else ():
        yield str(key)
        yield from _names(value[key], with_columns)


def _write(
    adata: anndata.AnnData, layout: dict[str, Any], root: Any, check: Callable[[], None]
) -> None:
    def checked(chunk: Any) -> Any:
        check()
        return chunk

    def write_part(write: Any, group: Any, key: str, value: Any, **options: Any) -> None:
        check()
        if not is_lazy(matrix := lazy_matrix(value)):
            # As in `write_h5ad`. An empty entry would pass for a `.raw` in backed mode.
            if value is not None or key.strip("/") not in ("X", "raw"):
                write(group, key, value, dataset_kwargs=options["dataset_kwargs"])
        elif sparse.issparse(matrix._meta):
            # anndata's own loop works on one core, and takes half as much room again.
            chunks = ordered_map(lambda x: x.compute(scheduler="sync"), matrix.to_delayed().ravel())
            append_all(group, key, map(checked, chunks))
        else:
            write_elem(group, key, matrix.map_blocks(checked, meta=matrix._meta))

    write_dispatched(root, "/", adata, write_part, **layout)


def append_all(group: Any, key: str, blocks: Iterable[Any]) -> None:
    """Write one sparse matrix: from runs of its rows or, if they are CSC, of its columns."""
    for block in blocks:
        if key in group:
            sparse_dataset(group[key]).append(block)
        else:
            chunks = (int(np.clip(block.nnz, *_CHUNK_VALUES)),)
            options = {"indptr_dtype": "int64", "chunks": chunks}
            write_elem(group, key, block, dataset_kwargs=options)
