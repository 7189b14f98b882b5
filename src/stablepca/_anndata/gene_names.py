"""Reading the names of genes, from whichever column holds them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .reading import column

_VERSIONED = re.compile(r"^(ENS[A-Z]*G\d+)\.\d+(_PAR_Y)?$")


def name_columns(var: pd.DataFrame) -> dict[str, pd.Index]:
    """Return the columns that name the genes, as symbols or IDs do: text that rarely repeats."""
    return {
        str(name): names_in(var, name)
        for name, values in var.items()
        if values.dtype.kind in "OU" and values.nunique() > len(var) / 2
    }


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
