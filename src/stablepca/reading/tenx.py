"""Finding and reading the matrices in Cell Ranger's output."""

from __future__ import annotations

import csv
import gzip
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.io import mmread

from .._files.opening import is_zarr_group
from .._store.reading import GENE_IDS
from ..moments.intact import blamed_on

PER_SAMPLE = "per_sample_outs"
_MARKET = ("matrix.mtx.gz", "matrix.mtx")
# Where a folder of outputs holds a matrix. The .h5 comes first, since it is read far faster.
_PLACES = ("*.h5", "*matrix.mtx*", "*_bc_matrix/matrix.mtx*", "*_bc_matrices/*/matrix.mtx*")
_LAYOUT = (
    "What is read is Cell Ranger's layout: matrix.mtx beside features.tsv or genes.tsv, and "
    "barcodes.tsv. Read any other in Python, and save it as h5ad."
)


def find_matrices(path: Path) -> list[Path]:
    """List the .mtx or .h5 files that `path` is or holds, one for each sample."""
    if not path.is_dir():
        return [path] if _is_matrix(path) else []
    if is_zarr_group(path):
        return []
    outputs = [path, path / "outs"]
    # A multiplexed run also has a matrix of all its samples together.
    outputs = [x for each in outputs for x in sorted(each.glob(f"{PER_SAMPLE}/*"))] or outputs
    folders = [x for each in outputs for x in (each, each / "count")]
    found = [x for each in folders for place in _PLACES for x in sorted(each.glob(place))]
    # Names that start with a dot are the notes that a Mac adds to a copy.
    found = [each for each in found if not each.name.startswith(".") and _is_matrix(each)]
    found = [each for each in found if not _is_raw(each.relative_to(path))] or found
    if found and not found[0].name.startswith(("filtered_", "sample_", "matrix.")):
        found += sorted(path.glob("[!.]*.h5ad"))  # files from GEO, which are each a sample
    distinct: dict[Path, Path] = {}
    for each in found:
        distinct.setdefault(identity(each), each)
    return list(distinct.values())


def identity(matrix: Path) -> Path:
    """Return what the forms of one matrix share: its .h5, and its folder, packed or not."""
    matrix = matrix.resolve()
    if matrix.name in _MARKET:
        is_of_genome = matrix.parent.parent.name.endswith("_bc_matrices")  # Cell Ranger 2
        return matrix.parents[is_of_genome]
    return matrix.with_name(matrix.name.removesuffix(".gz").removesuffix(".h5").removesuffix("_h5"))


def _is_raw(matrix: Path) -> bool:
    return any(name in str(matrix) for name in ("raw_feature_bc", "raw_gene_bc", "raw_probe_bc"))


def _is_matrix(path: Path) -> bool:
    """In an .h5, look for the group "matrix" or, before Cell Ranger 3, one named by the genome."""
    if path.name.endswith(_MARKET):
        return True
    with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r") as root:
        groups = (each for each in root.values() if isinstance(each, h5py.Group))
        return "obs" not in root and any("barcodes" in each and "indptr" in each for each in groups)
    return path.name.endswith("_bc_matrix.h5")  # and so a damaged one


def read_matrix(matrix: Path) -> AnnData:
    """Read all features of a matrix, with their IDs in `var["gene_ids"]`."""
    with blamed_on(matrix):
        if matrix.name.endswith(_MARKET):
            return _read_market(matrix)
        import scanpy as sc

        readers: Any = getattr(sc, "io", sc)  # where scanpy 1.13 has moved them
        return readers.read_10x_h5(matrix, gex_only=False)


def _read_market(matrix: Path) -> AnnData:
    """Do as `read_10x_mtx` does, which takes its files only as Cell Ranger packs them."""
    genes, barcodes = _rows_beside(matrix, "features", "genes"), _rows_beside(matrix, "barcodes")
    counts = mmread(matrix)
    for cells in (counts.T, counts):
        # Either list may have a header.
        if {len(barcodes) - cells.shape[0], len(genes) - cells.shape[1]} <= {0, 1}:
            break
    else:
        raise ValueError(
            f"it has {counts.shape[0]:,} rows and {counts.shape[1]:,} columns, but beside it are "
            f"{len(genes):,} genes and {len(barcodes):,} barcodes. Use the lists of its own run."
        )
    names, *_ = _columns(barcodes[len(barcodes) - cells.shape[0] :])
    ids, *others = _columns(genes[len(genes) - cells.shape[1] :])
    columns = dict(zip((GENE_IDS, "feature_types"), (ids, *others[1:]), strict=False))
    var = pd.DataFrame(columns, others[0]) if others else pd.DataFrame(index=ids)
    return AnnData(sparse.csr_matrix(cells), pd.DataFrame(index=names), var)


def _rows_beside(matrix: Path, *stems: str) -> list[list[str]]:
    prefix = matrix.name.rpartition("matrix.mtx")[0]
    names = [f"{prefix}{stem}.tsv{end}" for stem in stems for end in (".gz", "")]
    if not (found := [each for each in map(matrix.with_name, names) if each.is_file()]):
        raise ValueError(f"there is no {names[0]} beside it. {_LAYOUT}")
    opened: Any = gzip.open if found[0].suffix == ".gz" else open
    with opened(found[0], "rt", encoding="utf-8-sig") as stream:
        text = stream.read()
    separator = "\t" if "\t" in text else " "  # as R's `write.table` has it
    return [row for row in csv.reader(text.splitlines(), delimiter=separator) if any(row)]


def _columns(rows: list[list[str]]) -> list[pd.Index]:
    """Return a table's columns, without the row numbers that R and pandas put first."""
    columns = [pd.Index(each, dtype=object) for each in zip(*rows, strict=False)]
    return columns[1:] if len(columns) > 1 and are_row_numbers(columns[0]) else columns


def are_row_numbers(names: pd.Index) -> bool:
    """Recognise a count from 0 or 1. Entrez IDs are numbers too, but have gaps."""
    first = int(len(names) > 0 and names[0] == "1")
    return np.array_equal(names, np.arange(first, first + len(names)).astype(str))


def gem_wells(barcodes: pd.Index) -> pd.Categorical | None:
    """Return the number after each barcode, if `cellranger aggr` has joined several samples."""
    wells = barcodes.str.extract(r"^[ACGT]+-(\d+)$", expand=False)
    return (
        None
        if wells.isna().any() or wells.nunique() < 2
        else pd.Categorical(np.asarray(wells, int))
    )
