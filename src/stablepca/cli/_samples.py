"""Joining the samples of a sheet, or one of Cell Ranger's, into an input like any other.

They pass through a file beside the output, one at a time, so that memory never holds them all.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import sparse_dataset, write_elem
from anndata.utils import make_index_unique
from natsort import natsorted
from scipy import sparse

from .. import _messages
from .._cells.columns import says_unknown
from .._checks import counted, listing
from .._store.formats import Kind
from .._store.reading import id_column, read_expression, read_gene_mask, unversioned
from .._store.writing import repeated_names_allowed
from .._types import Array
from ..preprocessing.inspection import few_cells
from ..preprocessing.normalization import float_copy
from ..preprocessing.units import CENTRED, LOGGED, UNLOGGED, units_of
from ._inputs import Input, open_input
from ._outputs import Output
from ._sheet import SAMPLE, SUFFIXES, Sample, read_sheet
from ._stores import writable
from ._tenx import GEM_WELL, find_matrix, gem_wells, read_matrix, sample_name

# A matrix is raw if most barcodes have fewer counts than this, and under this share of a cell's.
# The cells of a shallow sample have as few, but are alike.
_DROPLET_COUNTS, _DROPLET_SHARE = 100, 0.05
# The arguments that name columns of the input's `obs`.
_COLUMNS = ("batch_key", "condition_key", "guide_key", "covariate_keys", "cluster_key", "label_key")


@dataclass(frozen=True)
class Part:
    """A sample that was read and checked, whose matrix waits in a file."""

    sample: Sample
    file: Path
    dtype: Any
    kind: Kind
    obs: pd.DataFrame
    var: pd.DataFrame
    n_other_features: int


@contextmanager
def open_cells(path: Path, args: Namespace, outputs: Mapping[str, Output]) -> Iterator[Input]:
    """Open an h5ad or zarr, or else join the samples that `path` stands for.

    The joined X is the matrix that `args` chose, so they are changed to name no other.
    """
    if path.suffix.lower() in SUFFIXES and not (path.is_dir() or h5py.is_hdf5(path)):
        samples, table = read_sheet(path)
    elif (matrix := find_matrix(path)) is not None:
        samples = [Sample(sample_name(matrix), path, "")]
        table = pd.DataFrame({SAMPLE: pd.Categorical([samples[0].name])})
    else:
        with open_input(path) as source:
            yield source
        return
    for sample in samples:
        for output in outputs.values():
            output.check_apart(f"sample {sample.name!r}", sample.path)
    scratch = outputs["output"]
    with repeated_names_allowed():
        with _messages.progress("Reading", len(samples), "samples") as progress:
            parts: list[Part] = []
            for sample in samples:
                parts.append(_part(sample, args, scratch, f"{len(parts)}.npz"))
                progress.update()
        _check_alike(parts)
        obs, (var, columns) = _cells(parts, table), _shared_genes(parts)
        joined = scratch.write_aside("joined.h5ad", _write, parts, columns, obs, var)
        _respell(args, obs.columns)
        del parts, columns, obs
    args.layer, args.use_raw = None, False
    with open_input(joined) as source:
        yield Input(path, source.root, is_as_stored=False, sheet_columns=list(table))


def _part(sample: Sample, args: Namespace, scratch: Output, name: str) -> Part:
    try:
        adata, counts, var = _read(sample.path, args)
        counts, is_gene = sparse.csr_matrix(float_copy(counts)), read_gene_mask(var)
        counts = counts if is_gene.all() else counts[:, is_gene]
        _check_has_cells(sample.path, counts)
    except (ValueError, OSError) as error:
        if not sample.where:
            raise
        raise ValueError(f"{sample.where}: {error}") from error
    file = scratch.write_aside(name, lambda path: sparse.save_npz(path, counts, compressed=False))
    kind = units_of(few_cells(counts)).kind
    obs: Any = adata.obs
    return Part(sample, file, counts.dtype, kind, obs, var[is_gene], int((~is_gene).sum()))


def _read(path: Path, args: Namespace) -> tuple[AnnData, Any, pd.DataFrame]:
    if (matrix := find_matrix(path)) is None:
        with open_input(path) as source:
            adata = source.cells(args.layer, use_raw=args.use_raw, in_memory=True)
            return adata, *read_expression(adata, args.layer, args.use_raw)
    adata = read_matrix(matrix)
    if (wells := gem_wells(adata.obs_names)) is not None:
        adata.obs[GEM_WELL] = wells
    return adata, *read_expression(adata, None, False)


def _check_has_cells(path: Path, counts: sparse.csr_matrix) -> None:
    if not counts.nnz:
        raise ValueError(f"{path} holds no counts of any gene. Leave it out.")
    totals = np.sort(np.asarray(counts.sum(axis=1, dtype=float)).ravel())
    if not np.isfinite(totals).all():
        raise ValueError(f"{path} holds NaN or infinity. Replace those values.")
    if counts.data.min() < 0:
        return
    # However many the droplets are, the barcodes that hold the top quarter of the counts are cells.
    of_cell, usual = totals[totals.cumsum() > 0.75 * totals.sum()][0], np.median(totals)
    if usual < min(_DROPLET_COUNTS, _DROPLET_SHARE * of_cell):
        raise ValueError(
            f"{path} looks like a raw matrix of mostly empty droplets: half of its "
            f"{len(totals):,} barcodes have at most {counted(int(usual), 'count')}. Name the "
            "filtered matrix, such as Cell Ranger's filtered_feature_bc_matrix."
        )


def _check_alike(parts: Sequence[Part]) -> None:
    scales = {"scaled": CENTRED, "log-transformed": LOGGED, "counts": UNLOGGED}
    first = {
        scale: samples[0]
        for scale, kinds in scales.items()
        if (samples := [each.sample for each in parts if each.kind in kinds])
    }
    if len(first) > 1:
        (scale, odd), *_, (_, other) = first.items()
        raise ValueError(
            f"{odd.where}, is {scale}, and {other.name!r} is not. Give the counts of both. If an "
            "h5ad has them outside X, pass --layer or --use-raw."
        )
    if n_others := max(each.n_other_features for each in parts):
        _messages.finding(f"{n_others:,} features that are not genes were left out.")


def _cells(parts: Sequence[Part], table: pd.DataFrame) -> pd.DataFrame:
    """Join the files' own `obs`, and add the sheet's row to each cell."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        own = pd.concat([each.obs for each in parts])
        for name in {name for each in parts for name in each.obs.select_dtypes("category")}:
            if own[name].dtype != "category":  # numbered clusters would become a measurement
                own[name] = pd.concat([x.obs.filter([name]).astype(object) for x in parts])[name]
    obs = table.iloc[np.repeat(np.arange(len(parts)), [len(each.obs) for each in parts])].copy()
    names = pd.Index(own.index.to_numpy(str), dtype=object)
    if not names.is_unique:
        names = make_index_unique(names + "-" + obs[SAMPLE].to_numpy(object))
    own.index = obs.index = names
    for name, values in own.items():
        if name not in obs:
            obs[name] = _storable(values)
        elif (values.notna() & (values.astype(str) != obs[name].astype(str))).any():
            obs[kept := f"{name}_in_file"] = _storable(values)
            _messages.warn(
                f"Some files have a column {name!r} that differs from the sheet's. The sheet's is "
                f"used, and theirs is kept as {kept!r}."
            )
    return obs


def _storable(values: pd.Series) -> Any:
    """Give one type to a column that some samples lack, or hold in another type."""
    if pd.api.types.infer_dtype(values) == "boolean" and values.dtype == object:
        return values.astype("boolean")
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    texts = values.astype(object).map(str, na_action="ignore")
    return pd.Categorical(texts, pd.Index(natsorted(texts.dropna().unique()), dtype=object))


def _shared_genes(parts: Sequence[Part]) -> tuple[pd.DataFrame, list[Array]]:
    """Return the genes that all samples measured, and their columns in each."""
    spellings = [_spellings(each.var) for each in parts]
    # A sample with both names and IDs can be matched with any other.
    first = int(np.argmax([ids is not None and not ids.equals(names) for names, ids in spellings]))
    is_shared, columns = np.ones(len(parts[first].var), bool), []
    for part, spelt in zip(parts, spellings, strict=True):
        columns.append(_positions(spellings[first], spelt))
        if not (is_shared := is_shared & (columns[-1] >= 0)).any():
            raise ValueError(
                f"{part.sample.where}, has none of the genes that the others share. It has "
                f"{listing(spelt[0][:3])}, and {parts[first].sample.name!r} has "
                f"{listing(spellings[first][0][:3])}. Give both the same kind of gene names."
            )
    n_matched = [(each >= 0).sum() for each in columns]
    columns = [each[is_shared] for each in columns]
    left_out: dict[str, str] = {}
    for (names, ids), kept in zip(spellings, columns, strict=True):
        # By ID, so that a gene that was renamed counts once.
        keys = names if ids is None else ids.where(ids != "", names)
        left_out = dict(zip(keys.delete(kept), names.delete(kept), strict=True)) | left_out
    if genes := dict.fromkeys(left_out.values()):
        # The sample that the others are matched to lacks genes if they have any more.
        fewer = np.flatnonzero(np.less(n_matched, len(is_shared))).tolist()
        lacking = [parts[index].sample.name for index in fewer or [first]]
        _messages.warn(
            f"The result is usable, but {counted(len(genes), 'gene')} that not every sample "
            f"measured had to be left out, such as {listing(list(genes)[:3])}. The samples share "
            f"{is_shared.sum():,}, and some are missing in {listing(lacking)}."
        )
    var = pd.DataFrame(index=spellings[first][0][is_shared])
    for index in (first, *range(len(parts))):
        for name, values in parts[index].var.items():
            # What one file says of its own cells, such as which genes vary, does not hold for all.
            if name not in var and values.dtype.kind == "O":
                var[name] = _storable(values.iloc[columns[index]].set_axis(var.index))
    return var, columns


def _spellings(var: pd.DataFrame) -> tuple[pd.Index, pd.Index | None]:
    """Return the genes' names, made unique as scanpy does, and any IDs, which are "" if unclear."""
    names = make_index_unique(pd.Index(var.index.to_numpy(str), dtype=object))
    if (found := id_column(var)) is None:
        return names, None
    ids = unversioned(found[1])
    is_unclear = ids.duplicated(keep=False) | says_unknown(ids)
    if found[0] is not None:
        is_unclear |= var[found[0]].isna().to_numpy()
    return names, ids.where(~is_unclear, "")


def _positions(
    wanted: tuple[pd.Index, pd.Index | None], own: tuple[pd.Index, pd.Index | None]
) -> Array:
    """Look genes up by ID, or by name where one lacks it, or if the IDs are of two kinds."""
    by_name = own[0].get_indexer(wanted[0])
    if wanted[1] is None or own[1] is None:
        return by_name
    clear = np.flatnonzero(own[1] != "")
    by_id = np.append(clear, -1)[own[1][clear].get_indexer(wanted[1])]
    if 2 * (by_id >= 0).sum() < (by_name >= 0).sum():
        return by_name
    lacks_id = (wanted[1] == "") | (own[1] == "")[by_name]
    return np.where((by_id < 0) & lacks_id & ~np.isin(by_name, by_id), by_name, by_id)


def _write(
    parts: Sequence[Part],
    columns: Sequence[Array],
    obs: pd.DataFrame,
    var: pd.DataFrame,
    path: Path,
) -> None:
    dtype = np.result_type(*{each.dtype for each in parts})
    with writable(path) as (root, between_blocks):
        write_elem(root, "/", AnnData(obs=obs, var=var))
        empty = sparse.csr_matrix((0, len(var)), dtype=dtype)
        write_elem(root, "X", empty, dataset_kwargs={"indptr_dtype": "int64", "chunks": (2**16,)})
        for part, genes in zip(parts, columns, strict=True):
            counts = sparse.load_npz(part.file)[:, genes].astype(dtype, copy=False)
            counts.sort_indices()
            sparse_dataset(root["X"]).append(counts)
            part.file.unlink()
            between_blocks()


def _respell(args: Namespace, columns: pd.Index) -> None:
    """Let the arguments name a sheet's columns in any letter case."""
    by_lowercase = {name.lower(): name for name in columns}

    def spelt(name: str) -> str:
        return name if name in columns else by_lowercase.get(name.lower(), name)

    # The labels of `project` are the reference's.
    for argument in _COLUMNS[:-1] if args.command == "project" else _COLUMNS:
        if names := getattr(args, argument, None):
            found = spelt(names) if isinstance(names, str) else list(map(spelt, names))
            setattr(args, argument, found)
