"""Finding and reading the matrix of one sample in Cell Ranger's output."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listing
from ._faults import FileError, damaged, unreadable
from ._inputs import is_zarr_group

GEM_WELL = "gem_well"
_MATRICES = ("matrix.mtx", "matrix.mtx.gz")
# Where Cell Ranger puts the filtered matrix in its `outs`. The .h5 is read far faster.
_FILTERED = (
    "*filtered_feature_bc_matrix.h5",
    "count/*filtered_feature_bc_matrix.h5",
    "filtered_gene_bc_matrices_h5.h5",
    "*filtered_feature_bc_matrix/matrix.mtx*",
    "count/*filtered_feature_bc_matrix/matrix.mtx*",
    "filtered_gene_bc_matrices/*/matrix.mtx*",
)
# Its names for files and folders, which say nothing of the sample.
_OWN_NAMES = ("outs", "count", "matrix", "filtered_", "sample_filtered_")


def find_matrix(path: Path) -> Path | None:
    """Return the .mtx or .h5 that `path` is or holds, or `None` if it is not Cell Ranger's."""
    if not path.is_dir():
        return path if path.name.endswith(_MATRICES) or _is_h5(path) else None
    if is_zarr_group(path):
        return None
    below = [folder + name for folder in ("", "outs/") for name in _FILTERED]
    for pattern in [*_MATRICES, *(f"*{name}" for name in _MATRICES), *below]:
        if len(found := sorted(path.glob(pattern))) > 1:
            names = listing((each.relative_to(path) for each in found), 3)
            raise ValueError(
                f"{path} holds several matrices: {names}. List those files in a sample sheet."
            )
        if found:
            return found[0]
    return None


def _is_h5(path: Path) -> bool:
    """Look for the group "matrix" or, before Cell Ranger 3, for one named after the genome."""
    with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r") as root:
        groups = (each for each in root.values() if isinstance(each, h5py.Group))
        return "obs" not in root and any("barcodes" in each and "indptr" in each for each in groups)
    return False


def sample_name(matrix: Path) -> str:
    """Name a sample that has no sheet: by its files, or else by the nearest folder of its own."""
    folders = [each.name for each in matrix.absolute().parents]
    is_genome = folders[1:2] == ["filtered_gene_bc_matrices"]
    names = [matrix.name.split(".")[0].removesuffix("_matrix"), *folders[is_genome:]]
    return next((name for name in names if name and not name.startswith(_OWN_NAMES)), names[0])


def read_matrix(matrix: Path) -> AnnData:
    """Read all features of a `find_matrix`, with their IDs in `var["gene_ids"]`."""
    import scanpy as sc

    readers: Any = getattr(sc, "io", sc)  # where scanpy 1.13 has moved them
    try:
        if matrix.name.endswith(_MATRICES):
            return _with_names(matrix, readers.read_mtx)
        return readers.read_10x_h5(matrix, gex_only=False)
    except (MemoryError, FileError):
        raise
    except Exception as error:
        raise unreadable(matrix, error) from error


def _with_names(matrix: Path, read_mtx: Any) -> AnnData:
    """Do as `read_10x_mtx` does, which knows only two of the four ways to pack these files."""
    prefix = matrix.name.rpartition("matrix.mtx")[0]

    def beside(*stems: str) -> pd.DataFrame:
        names = [f"{prefix}{stem}.tsv{end}" for stem in stems for end in (".gz", "")]
        if not (found := [each for each in map(matrix.with_name, names) if each.is_file()]):
            raise FileError(f"{matrix} has no {names[0]} beside it. Copy the whole folder.")
        return pd.read_csv(found[0], sep="\t", header=None, dtype=object, na_filter=False)

    genes, barcodes = beside("features", "genes"), beside("barcodes")
    counts = read_mtx(matrix).X.T
    if counts.shape != (len(barcodes), len(genes)):
        raise damaged(matrix, "its size is not that of the lists of barcodes and genes beside it")
    var = pd.DataFrame(index=pd.Index(genes[min(1, genes.shape[1] - 1)].to_numpy()))
    if genes.shape[1] > 1:
        var["gene_ids"] = genes[0].to_numpy()
    if genes.shape[1] > 2:
        var["feature_types"] = genes[2].to_numpy()
    return AnnData(counts, pd.DataFrame(index=pd.Index(barcodes[0].to_numpy())), var)


def gem_wells(barcodes: pd.Index) -> pd.Categorical | None:
    """Return the number after each barcode, if `cellranger aggr` has joined several samples."""
    wells = barcodes.str.extract(r"^[ACGT]+-(\d+)$", expand=False)
    if wells.isna().any() or wells.nunique() < 2:
        return None
    return pd.Categorical(np.asarray(wells, int))
