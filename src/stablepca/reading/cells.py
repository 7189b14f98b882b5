"""Joining the samples' tables of cells, with each one's row of the sheet."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from natsort import natsorted

from .. import _messages
from .sheet import SAMPLE

GEM_WELL = "gem_well"


def joined_obs(tables: Sequence[pd.DataFrame], sheet: pd.DataFrame) -> pd.DataFrame:
    """Join the files' own `obs`, and add the sheet's row to each cell."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        own = pd.concat(tables)
        for name in {name for each in tables for name in each.select_dtypes("category")}:
            if own[name].dtype != "category":  # numbered clusters would become a measurement
                own[name] = pd.concat([x.filter([name]).astype(object) for x in tables])[name]
    if GEM_WELL in own:  # any other sample has one well
        wells = own[GEM_WELL].astype(object).where(pd.notna, 1).tolist()
        own[GEM_WELL] = pd.Categorical(storable(pd.Series(wells)))
    obs = sheet.iloc[np.repeat(np.arange(len(tables)), list(map(len, tables)))].copy()
    names = pd.Index(own.index.to_numpy(object), dtype=object)
    if not names.is_unique:
        names = make_index_unique(names + "-" + obs[SAMPLE].to_numpy(object))
    own.index = obs.index = names
    for name, values in own.items():
        if name not in obs:
            obs[name] = storable(values)
        elif (values.notna() & (values.astype(str) != obs[name].astype(str))).any():
            obs[kept := f"{name}_in_file"] = storable(values)
            _messages.warn(
                f"Some files have a column {name!r} that differs from the sheet's. The sheet's is "
                f"used, and theirs is kept as {kept!r}."
            )
    return obs


def sheet_samples(adata: Any, batch_columns: Sequence[str]) -> list[str]:
    """Name the columns that tell the samples apart, if the batches may hold several each."""
    is_coarser = SAMPLE in list(adata.obs.columns) and SAMPLE not in batch_columns
    return [SAMPLE] if is_coarser else list(batch_columns)


def storable(values: pd.Series) -> Any:
    """Give one type to a column that some samples lack, or hold in another type."""
    if pd.api.types.infer_dtype(values) == "boolean" and values.dtype == object:
        return values.astype("boolean")
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    texts = values.astype(object).map(str, na_action="ignore")
    return pd.Categorical(texts, pd.Index(natsorted(texts.dropna().unique()), dtype=object))
