"""An evaluation table in plain words."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from .._checks import listing

_SETTINGS = {"out_dist": "held-out batches", "in_dist": "cells of the training batches"}


def summarise(table: pd.DataFrame, baselines: Mapping[str, str]) -> str:
    """Give each method's median and worst split, against the PCA that `baselines` names for it."""
    lines, width = [], max(map(len, table["method"]))
    for setting, words in _SETTINGS.items():
        for k, rows in table[table["setting"] == setting].groupby("n_comps"):
            lines.append(f"Explained variance in the worst batch, on {words}, {k} components:")
            variance = rows.groupby("method", sort=False)["explained_variance"]
            figures = pd.DataFrame({"median": variance.median(), "worst split": variance.min()})
            for method, own in figures.iterrows():
                cells = [f"{name} {value:.4g}" for name, value in own.items()]
                if (baseline := baselines.get(method, method)) != method:
                    changes = own / figures.loc[baseline] - 1
                    cells = [
                        f"{cell} ({change:+z.1%} against PCA)"
                        for cell, change in zip(cells, changes, strict=True)
                    ]
                lines.append(f"    {method:<{width}}  {', '.join(cells)}")
    if alone := [method for method in table["method"].unique() if method not in baselines]:
        lines.append(
            f"To compare {listing(alone)} with PCA, add a 'pooled' method with the same "
            "`center`, `scale` and `normalize`."
        )
    return "\n".join(lines)
