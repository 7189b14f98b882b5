"""A stored fit as a summary, and that summary in words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._messages import printable
from .._store.fits import StoredFit
from ..scoring.scores import SCORES

_CERTIFICATE = ("value", "upper_bound", "gap", "tau", "eigengap", "converged", "n_iter")
# A longer table would push the verdict off the screen.
_MOST_BATCHES = 12
WEIGHTS = (
    "The weight goes to the batches that are hardest to explain. One with weight 0.000 is not\n"
    "left out: it is explained at least as well as those."
)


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


def fit_summary(fit: StoredFit) -> dict[str, Any]:
    """Pick what `--json` tells of a fit."""
    uns, params = fit.uns, fit.uns["params"]
    batches = pd.DataFrame(
        {
            "batch": uns["batches"],
            "n_cells": uns["n_cells"],
            "weight": uns["weights"],
            "explained_variance": uns["batch_variance"].sum(axis=1),
        }
    )
    if fit.integration is not None:
        batches["counterpart_share"] = fit.integration["counterpart_share"]
    return {
        "n_cells": uns["n_cells"].sum(),
        "n_genes": len(uns["genes"]),
        **{name: params[name] for name in ("n_comps", "objective", "solver", "shrinkage")},
        "integrate": params.get("integrate", 0.0),
        **{name: uns[name] for name in _CERTIFICATE},
        "batches": records(batches),
    }


def batches_text(fit: StoredFit, summary: Mapping[str, Any]) -> str:
    """Say what a fit did for each batch. An integrated fit's weights are left to `--json`."""
    batches, formats = pd.DataFrame(summary["batches"]), {"n_cells": ","}
    if fit.integration is None:
        formats |= {"weight": ".3f", "explained_variance": "#.5g"}
        notes = [_worst_batch(batches, fit), WEIGHTS, certificate(summary)]
    else:
        batches["with_a_counterpart"] = batches["counterpart_share"].astype(float)
        formats["with_a_counterpart"] = ".0%"
        notes = ["A cell has a counterpart if other batches hold cells like it."]
    if len(batches) > _MOST_BATCHES:
        notes.insert(
            0, f"These are the lowest {_MOST_BATCHES} of {len(batches):,} batches. --json has all."
        )
        batches = batches.nsmallest(_MOST_BATCHES, list(formats)[-1])
    return "\n".join([table_text(batches, formats), "", *notes])


def _worst_batch(batches: pd.DataFrame, fit: StoredFit) -> str:
    worst = batches.loc[batches["explained_variance"].where(batches["n_cells"] > 1).idxmin()]
    variance, params = worst["explained_variance"], fit.uns["params"]
    text = f"The worst batch is '{printable(worst['batch'])}', with {variance:#.5g}."
    # With other options, the bound is on a blend of batches or on another quantity.
    is_free = params["objective"] == "stable" and not params["shrinkage"]
    if is_free and params.get("radius") is None and math.isclose(variance, fit.uns["value"]):
        text += f" No fit can give its worst batch more than {fit.uns['upper_bound']:#.5g}."
    return text


def certificate(summary: Mapping[str, Any]) -> str:
    """Say how exactly the problem was solved."""
    text = (
        "The gap to the best possible fit is at most {gap:.1e} of the explained variance, and 0 is "
        "exact.\nThe paper's measure of that, tau, is {tau:.1e}."
    )
    if summary["shrinkage"]:
        text += "\nShrinkage is {shrinkage:g}: at 0 the worst batch decides the fit, and 1 is PCA."
    return text.format(**summary)


def scores_text(table: pd.DataFrame) -> str:
    """Lay out the table of `tl.compare`, and say how to read it."""
    scores = list(table.columns[1:])
    lines = [f"{name.replace('_', ' ').capitalize()}: {SCORES[name].meaning}." for name in scores]
    lines.append("1 is best. An embedding helps if it mixes better than PCA and keeps the rest.")
    if "purity" not in scores:
        lines.append("With --label-key, the scores tell whether the cell types stay apart.")
    shown = table.astype(dict.fromkeys(scores, float))
    return "\n".join([table_text(shown, dict.fromkeys(scores, ".2f")), "", *lines])
