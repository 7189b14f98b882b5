"""An evaluation table in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import pandas as pd

from .._checks import listing

_SETTINGS = {
    "in_dist": "on held-out cells of the training batches",
    "out_dist": "on held-out batches",
}


def summarise(table: pd.DataFrame, baselines: Mapping[str, str], n_distinct: int) -> str:
    """Give each method's figures, against the PCA that `baselines` names for it."""
    is_integrated = table.get("integrated", pd.Series(False, table.index))
    plain, width = table[~is_integrated], max(map(len, table["method"]))
    notes = {method: " (PCA)" for method, baseline in baselines.items() if method == baseline}
    # Beside integrated fits, PCA's variance alone would be compared with nothing.
    has_variances = not is_integrated.any() or not plain["method"].isin(notes).all()
    notes |= {
        name: " (integrated)" for name in table["method"][is_integrated] if name != "integrated"
    }
    lines = [*_variance_lines(plain, baselines, notes, width)] if has_variances else []
    lines += _score_lines(table, notes, width)
    if n_distinct < (n_splits := table["split"].nunique()):
        lines.append(f"The {n_splits:,} random splits include repeats: {n_distinct:,} distinct.")
    if is_integrated.any():
        lines.append(
            "An integrated fit removes variance on purpose, so it is judged by mixing and label "
            "transfer alone."
            + (
                ""
                if "transfer" in table
                else " Pass `label_key` to see whether cell types are kept."
            )
        )
    if alone := [method for method in plain["method"].unique() if method not in baselines]:
        lines.append(
            f"To compare {listing(alone)} with PCA, add a 'pooled' method with the same "
            "`center`, `scale` and `normalize`."
        )
    return "\n".join(lines)


def _sections(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    for setting, words in _SETTINGS.items():
        for k, rows in table[table["setting"] == setting].groupby("n_comps"):
            yield f"{words}, {k} components:", rows


def _line(method: str, cells: list[str], notes: Mapping[str, str], width: int) -> str:
    return f"    {method:<{width}}  {', '.join(cells)}{notes.get(method, '')}"


def _variance_lines(
    table: pd.DataFrame, baselines: Mapping[str, str], notes: Mapping[str, str], width: int
) -> Iterator[str]:
    for words, rows in _sections(table):
        yield f"Explained variance in the worst batch, {words}"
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
            yield _line(method, cells, notes, width)


def _score_lines(table: pd.DataFrame, notes: Mapping[str, str], width: int) -> Iterator[str]:
    names = [name for name in ("mixing", "transfer") if name in table]
    what = "Mixing and label transfer" if len(names) == 2 else "Mixing"
    for words, rows in _sections(table[table[names].notna().any(axis=1)]):
        yield f"{what} (medians; 1 is best), {words}"
        for method, own in rows.groupby("method", sort=False)[names].median().iterrows():
            cells = [f"{name} {value:.2f}" for name, value in own.items()]
            yield _line(method, cells, notes, width)
