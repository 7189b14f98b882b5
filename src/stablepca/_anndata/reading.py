"""Reading the inputs from an AnnData."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._checks import UnknownKeyError, listing, unknown_choice
from .._types import Array
from ..fitting.batches import Batches


class Default(Enum):
    """The default of `mask_var`, for which `None` already means all genes."""

    HIGHLY_VARIABLE = "highly_variable"

    def __repr__(self) -> str:
        return "<highly_variable if present>"


MaskVar: TypeAlias = ArrayLike | str | Default | None


def check_is_anndata(adata: object) -> None:
    """Refuse anything else."""
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"Expected an AnnData, not a {type(adata).__name__}. "
            "For a plain matrix, use `stablepca.StablePCA`."
        )


def column(table: Any, name: str, what: str) -> pd.Series:
    """Read one column of `obs` or `var`, which may be lazy."""
    if name not in list(table.columns):
        raise UnknownKeyError(unknown_choice(what, name, table.columns))
    return table[name] if isinstance(table, pd.DataFrame) else table[[name]].to_memory()[name]


def read_batches(adata: AnnData, batch_key: str | Sequence[str]) -> Batches:
    """Read the batches from one `obs` column, or from several crossed."""
    names = [batch_key] if isinstance(batch_key, str) else batch_key
    is_names = np.ndim(names) == 1 and len(names) and all(isinstance(each, str) for each in names)
    if not is_names or (len(names) == adata.n_obs > len(adata.obs.columns) + 1):  # the labels
        raise TypeError(
            "`batch_key` must be the name of an `obs` column, or a list of such names, "
            f"not {batch_key!r:.80}."
        )
    return Batches.from_columns({name: column(adata.obs, name, "batch key") for name in names})


def read_matrix(adata: AnnData, layer: str | None) -> Any:
    """Return X or a layer, as it is."""
    matrix = adata.X if layer is None else None
    # Newer anndata lists X among the layers, under None.
    check_layer(layer, [name for name in adata.layers if name is not None], matrix is not None)
    return matrix if layer is None else adata.layers[layer]


def check_layer(layer: str | None, layers: Sequence[str], has_x: bool) -> None:
    """Refuse a layer, or X, that is not there."""
    if layer is not None and layer not in layers:
        raise UnknownKeyError(unknown_choice("layer", layer, layers))
    if layer is None and not has_x:
        raise ValueError(f"There is no X. Pass `layer`, which can be one of: {listing(layers)}.")


def mask_name(adata: AnnData, mask_var: MaskVar) -> str | None:
    """Name the `var` column that `mask_var` stands for, if any."""
    if isinstance(mask_var, Default):
        return mask_var.value if mask_var.value in adata.var.columns else None
    return mask_var if isinstance(mask_var, str) else None


def read_mask(adata: AnnData, mask_var: MaskVar) -> Array:
    """Return the positions of the genes to fit."""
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
    if mask.dtype != bool and not all(isinstance(flag, bool | np.bool_) for flag in mask):
        raise ValueError(f"The mask {what} must be boolean: True or False for every gene.")
    if not mask.any():
        raise ValueError(
            f"The mask is empty: {what} selects no genes. Select some, or pass `mask_var=None`."
        )
    return np.flatnonzero(mask)


def read_result(
    adata: AnnData, key: str, is_result: Callable[[Any], bool], what: str, *, made_by: str
) -> Any:
    """Return `uns[key]`, or name the function in `tl` that makes it, and the keys that would do."""
    check_is_anndata(adata)
    if not is_result(result := adata.uns.get(key)):
        others = [name for name, entry in adata.uns.items() if is_result(entry)]
        hint = f", or pass one of these as `key`: {listing(others)}" if others else ""
        raise UnknownKeyError(
            f"There is no {what} in `uns[{key!r}]`. Run `stablepca.tl.{made_by}` first{hint}."
        )
    return result
