"""The list of data sets that can be downloaded."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pandas as pd

from .._checks import check_choice

_COLUMNS = [
    "description",
    "n_cells",
    "n_genes",
    "batch_key",
    "label_key",
    "counts_layer",
    "citation",
    "license",
    "url",
    "filename",
    "size",
    "sha256",
]


def _registry_path() -> Path:
    # A wheel carries the file beside this module; a checkout has it at the top level.
    here = Path(__file__).resolve()
    packaged = here.with_name("data_registry.json")
    return packaged if packaged.is_file() else here.parents[3] / packaged.name


def _entries() -> dict[str, dict[str, Any]]:
    return json.loads(_registry_path().read_text(encoding="utf-8"))["datasets"]


def lookup(name: str) -> dict[str, Any]:
    """Return one data set's entry."""
    entries = _entries()
    check_choice("data set", name, entries)
    return entries[name]


def available() -> pd.DataFrame:
    """List the data sets that :func:`fetch` and :func:`load` know.

    Returns
    -------
    pandas.DataFrame
        One row per name: ``description``; ``n_cells`` and ``n_genes`` as loaded; ``batch_key``,
        ``label_key`` and ``counts_layer``; ``citation`` and ``license``; and the download's
        ``url``, ``filename``, ``size`` in bytes and ``sha256``. What is not known is missing.

    Examples
    --------
    >>> import stablepca as spc
    >>> spc.datasets.available().loc["pancreas", "batch_key"]
    'tech'
    """
    table = pd.DataFrame.from_dict(_entries(), orient="index")[_COLUMNS]
    return table.astype({"size": "Int64"}).rename_axis("name")
