"""`read_samples`. The counts pass through a temporary file, so that memory holds one sample."""

from __future__ import annotations

import os
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import sparse_dataset
from scipy import sparse

from .. import _messages
from .._checks import check_flag, counted, listing
from .._files.hdf5 import open_hdf5, write_hdf5
from .._files.opening import open_anndata
from .._files.saving import append_all
from .._store.formats import COUNTED, Scale
from .._store.lazy import lazy_matrix
from .._store.reading import MEASURED, read_expression, read_gene_mask
from .._store.writing import repeated_names_allowed
from ..moments.sources import is_lazy
from ..preprocessing.inspection import few_cells
from ..preprocessing.normalization import float_copy
from ..preprocessing.scale import described, scale_of
from .cells import GEM_WELL, joined_obs, storable
from .genes import GeneTable
from .listing import Sample, list_samples
from .tenx import gem_wells, read_matrix

# A matrix is raw if most barcodes have fewer counts than this, and under this share of a cell's.
# The cells of a shallow sample have as few, but are alike.
_DROPLET_COUNTS, _DROPLET_SHARE = 100, 0.05
# The matrix has room for this many genes until the last sample has shown how many there are.
_WIDTH = 2**31 - 1


def read_samples(
    path: str | os.PathLike[str],
    *,
    layer: str | None = None,
    use_raw: bool = False,
    backed: bool = False,
) -> AnnData:
    """Read the counts of many samples, or of one run of Cell Ranger, into one object.

    :doc:`/samples` says how each part is read, and what is refused.

    Parameters
    ----------
    path
        A .csv or .tsv sheet with the columns `sample` and `path`, a 10x folder, or a 10x .h5.
    layer, use_raw
        Where any h5ad or zarr in the sheet has its counts, if not in X.
    backed
        Leave the counts in a temporary file, for a study that does not fit in memory.
        :func:`stablepca.pp.recipe` and the tools read them from there.

    Returns
    -------
    AnnData
        Cells × genes, with these fields:

        `X`
            The counts, as a sparse matrix of float32.
        `obs`
            `sample`, the sheet's further columns, and those of any h5ad.
        `var["measured_in_all"]`, `varm["measured"]`, `uns["measured"]["samples"]`
            Only if some samples lack genes: which genes all have, and which ones each has.

    Examples
    --------
    >>> import tempfile, pandas as pd, stablepca as spc
    >>> cells = spc.datasets.pbmc68k_protocols(counts=True)
    >>> sheet = {"sample": ["a", "b"], "path": ["a.h5ad", "b.h5ad"], "arm": ["control", "drug"]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cells[:300].write_h5ad(f"{folder}/a.h5ad")
    ...     cells[300:].write_h5ad(f"{folder}/b.h5ad")
    ...     pd.DataFrame(sheet).to_csv(f"{folder}/samples.csv", index=False)
    ...     adata = spc.read_samples(f"{folder}/samples.csv")
    >>> adata.obs["arm"].value_counts().to_dict()
    {'drug': 400, 'control': 300}
    """
    check_flag("backed", backed)
    if not (path := Path(path).expanduser()).exists():
        raise FileNotFoundError(f"There is no {path}. Check the name and the folder.")
    if (found := list_samples(path)) is None:
        raise ValueError(
            f"{path} is neither a sample sheet nor Cell Ranger's filtered matrix. For an h5ad, "
            "use `anndata.read_h5ad`."
        )
    (samples, sheet), study = found, _Study(layer, use_raw)
    table = sheet.table()
    with repeated_names_allowed():
        matrix = _in_temporary_file(study, samples)
        var = study.genes.notes().apply(lambda values: pd.Series(storable(values), values.index))
        obs = joined_obs(study.tables, table)
        adata = AnnData(matrix if backed else matrix.to_memory(), obs, var)
    study.tell()
    _mark_unmeasured(adata, study.genes.measured(), [each.name for each in samples])
    return adata


def _in_temporary_file(study: _Study, samples: Sequence[Sample]) -> Any:
    def write(root: h5py.File, check: Callable[[], None]) -> None:
        def blocks() -> Iterator[Any]:
            for sample in samples:
                yield study.add(sample)
                try:
                    check()
                except OSError as error:
                    raise _no_room(error) from error
                bar.update()

        append_all(root, "X", blocks())
        root["X"].attrs["shape"] = sum(map(len, study.tables)), len(study.genes.names)

    # It has no name, so it goes with the last reference to the matrix, or with the process.
    file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
    with _messages.progress("Reading", len(samples), "samples") as bar:
        write_hdf5(file, write)
    return sparse_dataset(open_hdf5(file)["X"])


def _no_room(error: OSError) -> OSError:
    return OSError(
        f"The counts do not fit in {tempfile.gettempdir()} ({error.strerror}). Set the "
        "environment variable TMPDIR to a folder with more room."
    )


@dataclass
class _Study:
    """What is kept of the samples that were read so far."""

    layer: str | None
    use_raw: bool
    genes: GeneTable = field(default_factory=GeneTable)
    tables: list[pd.DataFrame] = field(default_factory=list)
    first_of_scale: dict[bool, tuple[Sample, Scale]] = field(default_factory=dict)
    """By whether it holds counts."""
    alike: dict[tuple[int, int], list[str]] = field(default_factory=dict)
    """The samples' names, by a checksum of their counts."""
    n_other_features: int = 0

    def add(self, sample: Sample) -> sparse.csr_matrix:
        """Read and check a sample. Return its counts, in the columns of all samples' genes."""
        try:
            counts, obs, var = self._read(sample)
            is_gene = read_gene_mask(var)
            counts = counts if is_gene.all() else counts[:, is_gene]
            _check_has_cells(counts)
            columns = self.genes.add(var[is_gene]).astype(np.int32)
        except (ValueError, OSError) as error:
            raise ValueError(f"{sample.where}: {error}") from error
        self._check_scale(sample, scale_of(few_cells(counts)))
        self.tables.append(obs)
        self.n_other_features = max(self.n_other_features, int((~is_gene).sum()))
        parts = counts.data.astype(np.float32, copy=False), columns[counts.indices], counts.indptr
        counts = sparse.csr_matrix(parts, (len(obs), _WIDTH)).sorted_indices()
        checksum = zlib.crc32(counts.indices, zlib.crc32(counts.data))
        self.alike.setdefault((counts.nnz, checksum), []).append(sample.name)
        return counts

    def _read(self, sample: Sample) -> tuple[sparse.csr_matrix, Any, pd.DataFrame]:
        if sample.is_10x:
            adata = read_matrix(sample.file)
            if (wells := gem_wells(adata.obs_names)) is not None:
                adata.obs[GEM_WELL] = wells
            matrix, var = read_expression(adata, None, False)
        else:
            with open_anndata(sample.file) as adata:
                matrix, var = read_expression(adata, self.layer, self.use_raw)
                matrix = lazy.compute() if is_lazy(lazy := lazy_matrix(matrix)) else matrix
        return sparse.csr_matrix(float_copy(matrix)), adata.obs, var

    def _check_scale(self, sample: Sample, scale: Scale) -> None:
        self.first_of_scale.setdefault(scale.kind == COUNTED, (sample, scale))
        if len(self.first_of_scale) > 1:
            (odd, scale), (other, _) = self.first_of_scale[False], self.first_of_scale[True]
            raise ValueError(
                f"{odd.where}, is {described(scale)}, and {other.name!r} holds counts. Give the "
                "counts of both. If an h5ad has them outside X, pass `layer` or `use_raw=True`."
            )

    def tell(self) -> None:
        """Say what the user may not know of these samples."""
        if self.n_other_features:
            _messages.finding(
                f"{self.n_other_features:,} features that are not genes are left out."
            )
        if any(GEM_WELL in each for each in self.tables):
            _messages.finding(f"Some matrices join several samples. {GEM_WELL!r} tells them apart.")
        for names in (names for names in self.alike.values() if len(names) > 1):
            _messages.warn(
                f"The samples {listing(names)} have the very same counts, so they are copies and "
                "no replicates. Check their files."
            )


def _check_has_cells(counts: sparse.csr_matrix) -> None:
    if not counts.nnz:
        raise ValueError("it holds no counts of any gene. Leave it out.")
    totals = np.sort(np.asarray(counts.sum(axis=1, dtype=float)).ravel())
    if not np.isfinite(totals).all():
        raise ValueError("it holds NaN or infinity. Replace those values.")
    if counts.data.min() < 0:
        return
    # However many the droplets are, the barcodes that hold the top quarter of the counts are cells.
    of_cell, usual = totals[totals.cumsum() > 0.75 * totals.sum()][0], np.median(totals)
    if usual < min(_DROPLET_COUNTS, _DROPLET_SHARE * of_cell):
        raise ValueError(
            f"it looks like a raw matrix of mostly empty droplets: half of its {len(totals):,} "
            f"barcodes have at most {counted(int(usual), 'count')}. Name the filtered matrix, "
            "such as Cell Ranger's filtered_feature_bc_matrix."
        )


def _mark_unmeasured(adata: AnnData, measured: Any, names: list[str]) -> None:
    if (in_all := measured.all(axis=1)).all():
        return
    samples = np.array(names, object)
    if not in_all.any():
        raise ValueError("No gene is in every sample. Give them the same kind of gene names.")
    adata.var[MEASURED], adata.varm["measured"] = in_all, measured
    adata.uns["measured"] = {"samples": samples}
    genes, lacking = adata.var_names[~in_all], samples[~measured.all(axis=0)]
    _messages.finding(
        f"Not every sample measured {counted(len(genes), 'gene')}, such as {listing(genes[:3])}. "
        f"They are zero where they are missing, in {listing(lacking, 3)}. Fits and tests use the "
        f"{in_all.sum():,} genes that all samples have."
    )
