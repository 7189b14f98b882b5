"""Tables and summaries of results: in words, for `--json`, and in .csv files."""

from __future__ import annotations

import codecs
import csv
import math
import re
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._diagnosis import fit_batches
from .._messages import printable
from .._store.fits import StoredFit
from .._store.formats import CERTIFICATE
from ..scoring.scores import SCORES

# A longer table would push the verdict off the screen.
_MOST_BATCHES = 12
WEIGHTS = (
    "The weight goes to the batches that are hardest to explain. One with weight 0.000 is not\n"
    "left out: it is explained at least as well as those."
)
# Text that a spreadsheet would run as a formula gets an apostrophe. So does text that starts with
# one, so that removing a single apostrophe always restores the label.
_NEEDS_MARK = r"^(?=\s*[=+\-@＝＋－＠]|['\t\r\n])"


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """List the rows for `--json`, in which a missing score is null."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def table_text(table: pd.DataFrame, formats: Mapping[str, str]) -> str:
    """Lay out the first column, which names the rows, and those in `formats`."""
    shown = pd.DataFrame(
        {name: table[name].map(f"{{:{spec}}}".format) for name, spec in formats.items()}
    )
    shown.index = pd.Index(table.iloc[:, 0].map(printable), name=None)
    shown.columns = pd.Index(
        [" " + name.removeprefix("n_").replace("_", " ") for name in formats], name=table.columns[0]
    )
    with pd.option_context("display.max_colwidth", None):
        return shown.rename_axis(index=None).to_string()


def batch_table(fit: StoredFit) -> pd.DataFrame:
    """Give each batch a row, with the columns that `--json` tells."""
    table = fit_batches(fit).assign(explained_variance=fit.batch_variance.sum(axis=1))
    told = ["n_cells", "weight", "explained_variance", "counterpart_share"]
    return table.filter(told).reset_index(names="batch")


def fit_summary(fit: StoredFit) -> dict[str, Any]:
    """Pick what `--json` tells of a fit."""
    options = ("n_comps", "objective", "solver", "shrinkage")
    return {
        "n_cells": fit.n_cells.sum(),
        "n_genes": len(fit.genes),
        **{name: getattr(fit.params, name) for name in options},
        "integrate": fit.params.integrate or 0.0,
        **{name: getattr(fit, name) for name in CERTIFICATE},
        "batches": records(batch_table(fit)),
    }


def batches_text(fit: StoredFit) -> str:
    """Say what a fit did for each batch. An integrated fit's weights are left to `--json`."""
    batches, formats = batch_table(fit), {"n_cells": ","}
    if fit.integration is None:
        formats |= {"weight": ".3f", "explained_variance": "#.5g"}
        notes = [_worst_batch(batches, fit), WEIGHTS, certificate(fit)]
    else:
        batches["with_a_counterpart"] = batches["counterpart_share"].astype(float)
        formats["with_a_counterpart"] = ".0%"
        notes = ["A cell has a counterpart if other batches hold cells like it."]
    if len(batches) > _MOST_BATCHES:
        cut = f"These are the lowest {_MOST_BATCHES} of {len(batches):,} batches. --json has all."
        notes.insert(0, cut)
        batches = batches.nsmallest(_MOST_BATCHES, list(formats)[-1])
    return "\n".join([table_text(batches, formats), "", *notes])


def _worst_batch(batches: pd.DataFrame, fit: StoredFit) -> str:
    worst = batches.loc[batches["explained_variance"].where(batches["n_cells"] > 1).idxmin()]
    variance, params = worst["explained_variance"], fit.params
    text = f"The worst batch is '{printable(worst['batch'])}', with {variance:#.5g}."
    # With other options, the bound is on a blend of batches or on another quantity.
    is_free = params.objective == "stable" and not params.shrinkage
    if is_free and params.radius is None and math.isclose(variance, fit.value):
        text += f" No fit can give its worst batch more than {fit.upper_bound:#.5g}."
    return text


def certificate(fit: StoredFit) -> str:
    """Say how exactly the problem was solved."""
    text = (
        f"The gap to the best possible fit is at most {fit.gap:.1e} of the explained variance, and "
        f"0 is exact.\nThe paper's measure of that, tau, is {fit.tau:.1e}."
    )
    if share := fit.params.shrinkage:
        text += f"\nShrinkage is {share:g}: at 0 the worst batch decides the fit, and 1 is PCA."
    return text


def scores_text(table: pd.DataFrame) -> str:
    """Lay out the table of `tl.compare`, and say how to read it."""
    scores = list(table.columns[1:])
    lines = [f"{name.replace('_', ' ').capitalize()}: {SCORES[name].meaning}." for name in scores]
    lines.append("1 is best. An embedding helps if it mixes better than PCA and keeps the rest.")
    if "purity" not in scores:
        lines.append("With --label-key, the scores tell whether the cell types stay apart.")
    shown = table.astype(dict.fromkeys(scores, float))
    return "\n".join([table_text(shown, dict.fromkeys(scores, ".2f")), "", *lines])


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV or TSV, with an apostrophe before any text that would be run as a formula.

    A missing value is left empty.
    """
    columns = [_marked(values) for _, values in table.items()]
    marked = pd.DataFrame(dict(enumerate(columns)), index=range(len(table)))
    text = marked.to_csv(
        sep="\t" if path.suffix.lower() == ".tsv" else ",",
        header=[_as_text(name) for name in table.columns],
        index=False,
        quoting=csv.QUOTE_NONNUMERIC,
        lineterminator="\n",
    )
    # Excel takes a file for UTF-8 only by its byte-order mark, which other tools can do without.
    path.write_bytes((b"" if text.isascii() else codecs.BOM_UTF8) + text.encode())


def _marked(values: pd.Series) -> Any:
    if values.dtype == np.float32:  # or 0.1 would be written as 0.10000000149011612
        return values.to_numpy().astype(str).astype(float)
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.array
    codes, distinct = pd.factorize(values)
    # A category may be a number, and a negative number is no formula.
    cells = [each if isinstance(each, Real) else _as_text(each) for each in distinct]
    return np.array([*cells, None], dtype=object)[codes]


def _as_text(value: object) -> str:
    return re.sub(_NEEDS_MARK, "'", str(value))
