"""An evaluation table in plain words."""

from __future__ import annotations

import pandas as pd

_SETTINGS = {"out_dist": "held-out batches", "in_dist": "cells of the training batches"}


def summarise(table: pd.DataFrame, baseline: str | None) -> str:
    """Give each method's median and worst split, against the method `baseline`, which is PCA."""
    lines, width = [], max(map(len, table["method"]))
    for setting, words in _SETTINGS.items():
        for k, rows in table[table["setting"] == setting].groupby("n_comps"):
            lines.append(f"Explained variance in the worst batch, on {words}, {k} components:")
            variance = rows.groupby("method", sort=False)["explained_variance"]
            figures = pd.DataFrame({"median": variance.median(), "worst split": variance.min()})
            for method, own in figures.iterrows():
                cells = [f"{name} {value:.4g}" for name, value in own.items()]
                if baseline is not None and method != baseline:
                    changes = own / figures.loc[baseline] - 1
                    cells = [
                        f"{cell} ({change:+.1%} against PCA)"
                        for cell, change in zip(cells, changes, strict=True)
                    ]
                lines.append(f"    {method:<{width}}  {', '.join(cells)}")
    if baseline is None:
        lines.append("Add the method 'pooled' to compare with ordinary PCA.")
    return "\n".join(lines)
