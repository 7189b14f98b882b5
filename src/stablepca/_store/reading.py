"""Reading the inputs from an AnnData: its matrices, and the genes that go with them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._cells.columns import column, row_names
from .._checks import UnknownKeyError, check_flag, counted, listing, unknown_choice
from .._types import Array
from ..moments.blocks import densely
from ..moments.sources import Source, open_source

ENSEMBL = r"ENS[A-Z]*G\d+"
# Where scanpy puts those of a 10x matrix, which for a fly or a plant are not Ensembl's.
GENE_IDS = "gene_ids"
# Where `read_samples` flags the genes that every sample measured, if some lack any.
MEASURED = "measured_in_all"
# Where `sc.pp.scale` leaves the means that it subtracted.
SCALED_BY = "mean"
_VERSIONED = re.compile(rf"^({ENSEMBL})\.\d+(_PAR_Y)?$")


class Default(Enum):
    """The default of `mask_var`, for which `None` already means all genes."""

    HIGHLY_VARIABLE = "highly_variable"

    def __repr__(self) -> str:
        return "<highly_variable if present>"


MaskVar: TypeAlias = ArrayLike | str | Default | None

FEATURE_TYPES = ("feature_types", "feature_type")
# What Cell Ranger and the NeurIPS multi-omics sets call a gene, beside antibodies, guides or peaks.
_GENE_TYPES = ("gene expression", "gex", "rna")


def check_is_anndata(adata: object) -> None:
    """Refuse anything else."""
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"Expected an AnnData, not a {type(adata).__name__}. "
            "For a plain matrix, use `stablepca.StablePCA`."
        )


def read_matrix(adata: AnnData, layer: str | None) -> Any:
    """Return X or a layer, as it is."""
    if layer is None and (matrix := adata.X) is not None:
        return matrix
    # Newer anndata lists X among the layers, under None.
    layers = [name for name in adata.layers if name is not None]
    if layer is None:
        raise ValueError(f"There is no X. Pass `layer`, which can be one of: {listing(layers)}.")
    if layer not in layers:
        raise UnknownKeyError(unknown_choice("layer", layer, layers))
    return adata.layers[layer]


def read_expression(adata: AnnData, layer: str | None, use_raw: bool) -> tuple[Any, pd.DataFrame]:
    """Return X, a layer or the matrix in `.raw`, with the table of its genes."""
    check_flag("use_raw", use_raw)
    if not use_raw:
        return read_matrix(adata, layer), read_var(adata, False)
    if layer is not None:
        raise ValueError("`.raw` has no layers. Pass only one of `layer` and `use_raw`.")
    if adata.raw is None:
        raise ValueError("There is no `.raw`. Leave out `use_raw`, or name a `layer`.")
    return adata.raw.X, read_var(adata, True)


def matrix_name(layer: str | None, use_raw: bool) -> str:
    """Name what `read_expression` reads."""
    return "raw.X" if use_raw else "X" if layer is None else f"layers[{layer!r}]"


def read_var(adata: AnnData, use_raw: bool = False) -> pd.DataFrame:
    """Return the table of genes, in memory."""
    var: Any = adata.raw.var if use_raw and adata.raw is not None else adata.var
    return with_names(var if isinstance(var, pd.DataFrame) else var.to_memory())


def with_names(var: pd.DataFrame) -> pd.DataFrame:
    """Mend the `.raw` of SeuratDisk, which numbers the genes and names them in a column."""
    if "_index" not in var.columns:
        return var
    return var.set_index(var["_index"].astype(str).rename(None)).drop(columns="_index")


def read_gene_mask(var: Any) -> Array:
    """Tell genes from the antibodies, guides or peaks that were measured with them."""
    for name in FEATURE_TYPES:
        if name in list(var.columns):
            types = column(var, name, "column")
            is_gene = types.astype(str).str.lower().isin(_GENE_TYPES)
            if is_gene.any():  # otherwise it holds something else, such as CELLxGENE's biotypes
                return (is_gene | types.isna()).to_numpy(bool)
    return np.ones(len(var), bool)


def read_measured(var: Any) -> Array:
    """Flag the genes that every sample measured. A zero in any other may be a gap."""
    if MEASURED not in list(var.columns):
        return np.ones(len(var.index), bool)
    return column(var, MEASURED, "column").to_numpy(bool, na_value=True)


def read_counted(var: Any) -> Array:
    """Flag what counts towards a cell's total: the genes that every sample measured."""
    return read_gene_mask(var) & read_measured(var)


def mask_name(adata: AnnData, mask_var: MaskVar) -> str | None:
    """Name the `var` column that `mask_var` stands for, if any."""
    if isinstance(mask_var, Default):
        return mask_var.value if mask_var.value in adata.var.columns else None
    return mask_var if isinstance(mask_var, str) else None


def read_mask(adata: AnnData, mask_var: MaskVar) -> Array:
    """Return the positions of the genes to fit. One that a sample lacks must be asked for."""
    if (name := mask_name(adata, mask_var)) is not None:
        mask, what = column(adata.var, name, "mask column").to_numpy(), f"`var[{name!r}]`"
    elif mask_var is None or isinstance(mask_var, Default):
        mask, what = np.ones(adata.n_vars, bool), "`var`"
    else:
        mask, what = np.asarray(mask_var), "`mask_var`"
    if mask.shape != (adata.n_vars,):
        raise ValueError(
            f"The mask {what} has the shape {mask.shape}, but there are {adata.n_vars:,} genes. "
            "Its length must be the number of genes."
        )
    if n_missing := pd.isna(mask).sum():
        raise ValueError(
            f"The mask {what} has {n_missing:,} missing values, as after joining objects with "
            "different genes, and must be boolean. To leave those genes out, fill them in with "
            "`pd.Series(mask).fillna(False).astype(bool)`."
        )
    if mask.dtype != bool and not all(flag in (0, 1) for flag in mask):
        raise ValueError(
            f"The mask {what} must be boolean: True or False, or 1 or 0, for every gene."
        )
    mask = mask.astype(bool)
    if mask_var is None or isinstance(mask_var, Default):
        mask &= read_measured(adata.var)
    if not mask.any():
        raise ValueError(
            f"The mask is empty: {what} selects no genes. Select some, or pass `mask_var=None`."
        )
    return np.flatnonzero(mask)


def read_obsm(adata: AnnData, obsm: str) -> Any:
    """Return an `obsm` entry as a matrix of cells × features."""
    if not isinstance(obsm, str) or obsm not in adata.obsm:
        raise UnknownKeyError(unknown_choice("`obsm` entry", obsm, adata.obsm))
    matrix = adata.obsm[obsm]
    matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
    if len(matrix.shape) != 2 or matrix.shape[1] == 0:
        raise ValueError(
            f"`obsm[{obsm!r}]` has the shape {matrix.shape}. Name a matrix of cells × features."
        )
    return matrix


def read_varm(adata: AnnData, key: str) -> Array:
    """Copy a `varm` entry, which may be a table, and lazy."""
    entry: Any = adata.varm[key]
    return np.array(entry.to_memory() if hasattr(entry, "to_memory") else entry)


@dataclass(frozen=True)
class Features:
    """The columns to fit, with their names."""

    adata: AnnData
    layer: str | None
    obsm: str | None
    positions: Array
    names: Array

    @classmethod
    def find(cls, adata: AnnData, layer: str | None, obsm: str | None, mask: MaskVar) -> Features:
        """Resolve the options, without reading any values."""
        if obsm is None:
            positions = read_mask(adata, mask)
            return cls(
                adata, layer, None, positions, row_names(adata.var)[positions].to_numpy(object)
            )
        if layer is not None or not (mask is None or isinstance(mask, Default)):
            raise ValueError(
                "`obsm` is fitted whole, in place of the genes, so leave out `layer` and "
                "`mask_var`."
            )
        positions = np.arange(read_obsm(adata, obsm).shape[1])
        names = getattr(adata.obsm[obsm], "columns", [f"{obsm}_{i + 1}" for i in positions])
        return cls(adata, None, obsm, positions, np.array(list(map(str, names)), dtype=object))

    def open(self) -> Source:
        """Start reading."""
        if self.obsm is None:
            return open_source(read_matrix(self.adata, self.layer), self.positions)
        return open_source(read_obsm(self.adata, self.obsm), self.positions)


def name_columns(var: pd.DataFrame) -> dict[str, pd.Index]:
    """Return the columns that name the genes, as symbols or IDs do: text that rarely repeats."""
    return {
        str(name): names_in(var, name)
        for name, values in var.items()
        if values.dtype.kind in "OU" and values.nunique() > len(var) / 2
    }


def id_column(var: pd.DataFrame) -> tuple[str | None, pd.Index] | None:
    """Find the genes' IDs, and their column, which is `None` if the genes are named by them."""
    for name, values in [*name_columns(var).items(), (None, var.index)]:
        if name == GENE_IDS or np.mean(values.astype(str).str.match(ENSEMBL)) > 0.5:
            return name, values
    return None


def names_in(var: pd.DataFrame, name: Any) -> pd.Index:
    """Read a column as gene names. A gene that has none there keeps its own."""
    values = column(var, name, "`var` column")
    return pd.Index(np.where(values.isna(), var.index, values.astype(str)), dtype=object)


def unversioned(names: Any) -> pd.Index:
    """Drop the suffix that counts an Ensembl gene's revisions. "AL627309.1" keeps its own."""
    text = map(str, np.asarray(names, dtype=object).tolist())
    bare = [_VERSIONED.sub(r"\1\2", each) if "." in each else each for each in text]
    return pd.Index(bare, dtype=object)


def is_among(names: Any, others: Any) -> Array:
    """Tell for each name whether `others` has that gene, in any version."""
    return unversioned(names).isin(unversioned(others))


def read_rows(adata: AnnData, key: str, rows: Array | slice) -> Array:
    """Load some rows of an `obsm` entry, in any order, without the rest of a lazy one."""
    matrix = read_obsm(adata, key)
    if isinstance(rows, slice) or isinstance(matrix, np.ndarray):
        return np.asarray(densely(matrix[rows]))
    return np.asarray(densely(matrix[np.sort(rows)]))[rows.argsort().argsort()]


def read_points(
    adata: AnnData, key: str, rows: Array | slice = slice(None), noun: str = "cell"
) -> Array:
    """Load some cells' coordinates, which must be finite numbers."""
    points = read_rows(adata, key, rows)
    if points.dtype.kind not in "biuf":
        raise ValueError(f"`obsm[{key!r}]` holds text. Name an embedding.")
    if n_bad := np.count_nonzero(~np.isfinite(points).all(axis=1)):
        raise ValueError(
            f"{counted(int(n_bad), noun)} {'has' if n_bad == 1 else 'have'} NaN or infinity in "
            f"`obsm[{key!r}]`. Embed them with `stablepca.tl.project`, or leave them out."
        )
    return points
