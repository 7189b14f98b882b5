"""Reading the inputs from an AnnData, and writing results to it all or not at all."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData, ImplicitModificationWarning
from numpy.typing import ArrayLike

from ._checks import UnknownKeyError, unknown_choice
from ._types import Array
from ._views import store_in_view
from .fitting.batches import Batches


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


def check_can_store(adata: AnnData, *, copy: bool = False) -> None:
    """Refuse, before any work, an object that could not take the result."""
    check_is_anndata(adata)
    if adata.n_obs == 0:
        raise ValueError("There are no cells. Check the filters that came before.")
    if adata.isbacked and (adata.is_view or copy):
        raise ValueError(
            "anndata cannot copy a backed object, or add to a view of one, without loading X. "
            "Pass the whole object with `copy=False`, or open the file with "
            "`anndata.experimental.read_lazy`, whose subsets stay on disk."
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
    layers = [name for name in adata.layers if name is not None]
    if layer is not None:
        if layer not in layers:
            raise UnknownKeyError(unknown_choice("layer", layer, layers))
        return adata.layers[layer]
    if (matrix := adata.X) is None:
        raise ValueError(f"There is no X. Pass `layer`, which can be one of: {layers}.")
    return matrix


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


def store(
    adata: AnnData,
    entries: Mapping[tuple[str, str], Any],
    read: Mapping[str | None, Any] | None = None,
) -> None:
    """Write `{(attribute, key): value}`, and undo it all if one write fails or is interrupted.

    `read` is `{layer: matrix}` from `read_matrix`, which spares a view from subsetting it again.
    """
    if adata.is_view and store_in_view(adata, entries, read or {}):
        return
    absent, earlier = object(), []
    with warnings.catch_warnings():
        # anndata turns a lazy view into an object of its own here, which copies no values.
        warnings.simplefilter("ignore", ImplicitModificationWarning)
        try:
            for (attribute, key), value in entries.items():
                earlier.append((attribute, key, getattr(adata, attribute).get(key, absent)))
                getattr(adata, attribute)[key] = value
        except BaseException:
            for attribute, key, value in earlier:
                if value is absent:
                    getattr(adata, attribute).pop(key, None)
                else:
                    getattr(adata, attribute)[key] = value
            raise
