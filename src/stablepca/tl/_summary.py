"""An evaluation table in plain words."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from .._checks import listing

_SETTINGS = {
    "in_dist": "in distribution (cells of the training batches)",
    "out_dist": "on held-out batches",
}


def summarise(table: pd.DataFrame, baselines: Mapping[str, str], n_distinct: int) -> str:
    """Give each method's median and worst split, against the PCA that `baselines` names for it."""
    lines, width = [], max(map(len, table["method"]))
    for setting, words in _SETTINGS.items():
        for k, rows in table[table["setting"] == setting].groupby("n_comps"):
            lines.append(f"Explained variance in the worst batch, {words}, {k} components:")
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
                is_pca = baselines.get(method) == method
                note = " (ordinary PCA)" if is_pca else ""
                lines.append(f"    {method:<{width}}  {', '.join(cells)}{note}")
    if n_distinct < (n_splits := table["split"].nunique()):
        lines.append(f"The {n_splits:,} random splits include repeats: {n_distinct:,} distinct.")
    if alone := [method for method in table["method"].unique() if method not in baselines]:
        lines.append(
            f"To compare {listing(alone)} with PCA, add a 'pooled' method with the same "
            "`center`, `scale` and `normalize`."
        )
    return "\n".join(lines)
