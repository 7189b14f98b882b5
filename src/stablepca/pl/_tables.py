"""Plots of tables: an audit, an evaluation, and the labels within each cluster."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from .._cells.columns import cross_table, says_unknown
from .._checks import UnknownKeyError, check_choice, check_limit, listing, unknown_choice
from .._store.fits import (
    EVALUATION,
    EVALUATION_COLUMNS,
    is_evaluation,
    read_result,
    transferred_keys,
)
from .._types import Array
from ._coloring import BLUE, GREY, SCORE_PARTS, VERMILION, final_labels, read_groups, split_column
from ._figure import (
    TEXT_SIZE,
    Drawn,
    FigureOptions,
    Panels,
    documented,
    name_axes,
    name_rows,
    name_ticks,
    readable,
    side_legend,
    write,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_AUDIT = {"n_cells", "merged", "merged_with", "mixing", "mixing_before", "purity", "purity_before"}
_DARK_GREY = "#666666"

_SETTINGS = {"in_dist": "Training batches", "out_dist": "Held-out batches"}
_VARIANCES = {
    "explained_variance": "Explained variance, worst batch",
    "scaled": "Explained variance, worst batch\n÷ top eigenvalue of any batch",
    "explained_variance_ratio": "Share of variance explained,\nworst batch",
}
_SCORES = {"mixing": "Mixing", "transfer": "Label transfer"}
_METHOD_NAMES = {name: f"{name.title()}PCA" for name in ("stable", "pooled", "squared", "fair")}
_LONGEST_UPRIGHT_NAME = 10

_SQUARE_INCHES = 0.3
_LEAST_SHARE_WRITTEN = 0.05


@documented
def audit(
    adata: AnnData | pd.DataFrame,
    batch_key: str | Sequence[str] | None = None,
    label_key: str | None = None,
    *,
    embedding: str | None = None,
    max_types: int | None = 40,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot each cell type's mixing and purity, in PCA and in an embedding, and name its merges.

    Parameters
    ----------
    adata
        The cells, or the table that :func:`stablepca.tl.audit` returned for them.
    batch_key, label_key, embedding
        As for :func:`stablepca.tl.audit`. Leave them out with a table.
    max_types
        Show at most this many: the merged types first, then the least mixed. `None` shows all.
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.pbmc68k_protocols()
    >>> spc.tl.stable_pca(adata, "batch", 20, integrate=True)
    >>> [ax.get_title() for ax in spc.pl.audit(adata, "batch", "cell_type", show=False)]
    ['Did its batches mix?', 'Did it stay itself?']
    """
    check_limit("max_types", max_types)
    table = _table(adata, batch_key, label_key, embedding)
    shown = table.sort_values(["merged", "mixing"], ascending=[False, True])[:max_types]
    markers = shown["markers"] if "markers" in shown else [""] * len(shown)
    names = [f"{n}: {genes}" if genes else n for n, genes in zip(shown.index, markers, strict=True)]
    rows = [f"{name} ({n:,})" for name, n in zip(readable(names), shown["n_cells"], strict=True)]
    [title] = readable([table.attrs.get("embedding", "Embedding")])

    size = (2.4, max(0.21 * len(shown), 0.8))
    with Panels("audit", 2, n_columns=2, size=size, **figure) as panels:
        left, right = panels.axes
        _draw_changes(left, shown, "mixing", rows, "too few in other batches")
        _draw_changes(right, shown, "purity", [""] * len(rows), "too few cells")
        _name_partners(right, shown)
        cut = f"\n{len(shown):,} of {len(table):,} are shown" * (len(shown) < len(table))
        flattered = "\nFlattered: these labels guided the fit" * bool(table.attrs.get("flattered"))
        name_axes(left, x=f"Mixing: ○ PCA, ● {title}{cut}", title="Did its batches mix?")
        name_axes(right, x=f"Purity: ○ PCA, ● {title}{flattered}", title="Did it stay itself?")
    return panels.finish()


def _table(
    adata: AnnData | pd.DataFrame,
    batch_key: str | Sequence[str] | None,
    label_key: str | None,
    embedding: str | None,
) -> pd.DataFrame:
    if not isinstance(adata, pd.DataFrame):
        if batch_key is None:
            raise TypeError("Pass `batch_key`, the `obs` column of batch labels.")
        return tl.audit(adata, batch_key, label_key, embedding=embedding)
    if adata.empty or not set(adata.columns) >= _AUDIT:
        raise ValueError("Pass a table from `stablepca.tl.audit`, with at least one of its rows.")
    if not (batch_key is None and label_key is None and embedding is None):
        raise ValueError(
            "A table is drawn as it is. Omit `batch_key`, `label_key` and `embedding`."
        )
    return adata


def _draw_changes(ax: Axes, table: pd.DataFrame, score: str, rows: list[str], gap: str) -> None:
    """Draw a line from each type's score in PCA to its score in the embedding."""
    before, after = table[f"{score}_before"].to_numpy(), table[score].to_numpy()
    places, colors = np.arange(len(table)), np.where(table["merged"], VERMILION, BLUE)
    ax.set_axisbelow(True)
    ax.grid(True, axis="y", color=GREY, linewidth=0.4)
    ax.hlines(places, before, after, colors=list(colors), linewidth=1.5)
    ax.scatter(before, places, s=26, facecolors="white", edgecolors=_DARK_GREY, zorder=3)
    ax.scatter(after, places, s=26, c=colors, zorder=4)
    for place in places[np.isnan(after)]:
        note = ax.text(0.5, place, gap, ha="center", va="center", size=TEXT_SIZE - 1)
        note.set(color=_DARK_GREY, bbox={"color": "white", "pad": 1})
    # Mixing can exceed 1 by chance.
    ax.set_xlim(-0.04, np.nanmax([1, *before, *after]) + 0.04)
    ax.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
    name_rows(ax, rows)


def _name_partners(ax: Axes, table: pd.DataFrame) -> None:
    for place in np.flatnonzero(table["merged"]).tolist():
        text = ax.text(1.02, place, "", va="center", size=TEXT_SIZE, color=VERMILION)
        text.set_transform(ax.get_yaxis_transform())
        write([text], [f"merged with {readable([table['merged_with'].iloc[place]])[0]}"])


@documented
def explained_variance(
    adata_or_table: AnnData | pd.DataFrame,
    *,
    key: str | None = None,
    column: str | None = None,
    n_comps: int | Sequence[int] | None = None,
    setting: Literal["in_dist", "out_dist"] | None = None,
    paired: bool = False,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot each method's scores over the splits of :func:`stablepca.tl.evaluate`.

    There is a row for each number of components. It has the worst batch's explained variance, in
    the training batches and in the held-out batches, and then mixing and label transfer if the
    table has them. A star marks each method's worst split. Integrated fits remove variance on
    purpose, so they are left out of the panels of variance. The names are the paper's, in which
    PooledPCA is ordinary PCA.

    Parameters
    ----------
    adata_or_table
        The evaluated object, or the table that the evaluation returned.
    key
        The `key_added` of the evaluation.
    column
        Plot only this column of the table. By default, those that the evaluation prints. The
        paper plots `"scaled"`.
    n_comps
        Plot only these numbers of components.
    setting
        Plot only `"in_dist"` or `"out_dist"`.
    paired
        Plot each method's difference from `"pooled"` in the same split: in percent for variances,
        and as it is for mixing and transfer. Splits often differ more than methods do.
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(6, n_cells=200)
    >>> table = spc.tl.evaluate(adata, "batch", 3, methods=["stable", "pooled"], n_splits=5)
    >>> [ax.get_title() for ax in spc.pl.explained_variance(table, show=False)]
    ['Training batches, k = 3', 'Held-out batches, k = 3']
    """
    table = _read_table(adata_or_table, key)
    sizes = _selected("n_comps", n_comps, sorted(table["n_comps"].unique().tolist()))
    settings = _selected("setting", setting, [s for s in _SETTINGS if s in set(table["setting"])])
    columns, names = _columns(table, column), _method_names(table)
    table = _against_pca(table, columns) if paired else table
    row = [
        (score, name)
        for score, name in product(columns, settings)
        if table.loc[table["setting"] == name, score].notna().any()
    ]
    if not row:
        raise ValueError(
            "The table has no such scores to plot. Leave out `column` and `setting`. Integrated "
            "fits have only `mixing` and `transfer`, since their variance cannot be compared."
        )
    colors = {method: f"C{index}" for index, method in enumerate(names)}

    size, count = (max(0.9 * len(names), 2.0), 2.4), len(sizes) * len(row)
    panels = Panels("explained_variance", count, n_columns=len(row), size=size, **figure)
    for each, (k, (score, name)) in zip(panels.axes, product(sizes, row), strict=True):
        methods = list(table.dropna(subset=score)["method"].unique())
        rows = table[(table["n_comps"] == k) & (table["setting"] == name)].dropna(subset=score)
        scores = [rows.loc[rows["method"] == method, score].to_numpy() for method in methods]
        stars = _boxes(each, scores, [names[m] for m in methods], [colors[m] for m in methods])
        label = (_VARIANCES | _SCORES)[score]
        if paired:
            each.axhline(0, color=_DARK_GREY, linewidth=0.8, zorder=0)
            label += "\ndifference from ordinary PCA" + " (%)" * (score in _VARIANCES)
        name_axes(each, y=label, title=f"{_SETTINGS[name]}, k = {k}")
        if (k, (score, name)) == (sizes[0], row[-1]):
            side_legend(each, [stars], ["Worst split"])
    return panels.finish()


def _read_table(source: AnnData | pd.DataFrame, key: str | None) -> pd.DataFrame:
    table: Any = source
    if isinstance(source, AnnData):
        name = EVALUATION if key is None else key
        table = read_result(source, name, is_evaluation, "evaluation", made_by="evaluate")
    elif not is_evaluation(table):
        raise TypeError(
            "Expected an AnnData, or the table from `stablepca.tl.evaluate`, with its columns "
            f"{listing(EVALUATION_COLUMNS)}."
        )
    read = pd.DataFrame(table if isinstance(table, pd.DataFrame) else table.to_memory(), copy=True)
    read = read.reset_index(drop=True).astype({"method": object, "setting": object})
    if not read["setting"].isin(_SETTINGS).any():
        raise ValueError("The table has no rows to plot. Check how it was filtered.")
    # In tables that were joined, the rows of one without integrated fits have NaN here.
    read["integrated"] = read["integrated"].isin([True]) if "integrated" in read else False
    for name in _VARIANCES.keys() & set(read):
        read[name] = read[name].mask(read["integrated"])
    return read


def _against_pca(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    keys, is_pca = ["split", "n_comps", "setting"], table["method"] == "pooled"
    pca, others = table[is_pca], table[~is_pca]
    if pca.empty or others.empty or "split" not in table or pca.duplicated(keys).any():
        raise ValueError(
            '`paired=True` needs one evaluation, with its column `split`, the method "pooled" and '
            'another. Run `stablepca.tl.evaluate` with `methods=["stable", "pooled"]`, for example.'
        )
    pca = others[keys].merge(pca, how="left", on=keys).set_index(others.index)
    units = {name: pca[name] / 100 if name in _VARIANCES else 1 for name in columns}
    return others.assign(**{name: (others[name] - pca[name]) / units[name] for name in columns})


def _columns(table: pd.DataFrame, column: str | None) -> list[str]:
    present = [name for name in _VARIANCES | _SCORES if name in table]
    if column is not None:
        check_choice("column", column, present)
        return [column]
    scores = [name for name in present if name in _SCORES]
    has_rivals = table.loc[~table["integrated"], "method"].nunique() > 1
    variances = [name for name in present if name in _VARIANCES and (has_rivals or not scores)]
    return variances[:1] + scores


def _method_names(table: pd.DataFrame) -> dict[str, str]:
    integrates = table.groupby("method", sort=False)["integrated"].any()
    names = [
        f"{_METHOD_NAMES.get(method, method)}{', integrated' * (flag and method in _METHOD_NAMES)}"
        for method, flag in integrates.items()
    ]
    names = [name + "\n(ordinary PCA)" * (name == "PooledPCA") for name in readable(names)]
    return dict(zip(integrates.index, names, strict=True))


def _selected(what: str, asked: Any, present: list[Any]) -> list[Any]:
    if asked is None:
        return present
    chosen = list(dict.fromkeys(np.atleast_1d(asked).tolist()))
    for value in chosen or [asked]:
        if value not in present:
            raise ValueError(unknown_choice(what, value, present))
    return chosen


def _boxes(ax: Axes, scores: list[Array], names: list[str], colors: list[str]) -> Artist:
    """Draw a box for each method, and return the stars."""
    from matplotlib.colors import to_rgba

    parts = ax.boxplot(
        scores,
        positions=range(len(scores)),
        widths=0.6,
        patch_artist=True,
        medianprops={"color": "black", "linewidth": 1.5},
        flierprops={"marker": "o", "markersize": 2.5, "markeredgecolor": "0.4"},
    )
    for box, color in zip(parts["boxes"], colors, strict=True):
        box.set_facecolor(to_rgba(color, 0.6))
    name_ticks(ax.xaxis, names)
    if max(len(name.partition("\n")[0]) for name in names) > _LONGEST_UPRIGHT_NAME:
        for label in ax.get_xticklabels():
            label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.margins(y=0.08)
    worst = [values.min() if len(values) else np.nan for values in scores]
    return ax.scatter(
        range(len(worst)), worst, 110, VERMILION, marker="*", edgecolors="black", lw=0.5, zorder=3
    )


@documented
def labels_by_cluster(
    adata: AnnData,
    label_key: str,
    cluster_key: str,
    *,
    max_clusters: int | None = 50,
    **figure: Unpack[FigureOptions],
) -> Drawn:
    """Plot which transferred labels the cells of each of your own clusters got.

    A cluster with one dark square is one of the reference's types. A cluster that is mostly
    `"Unknown"` may be a type that the reference lacks, so look at its marker genes.

    Parameters
    ----------
    adata
        A query, after :func:`stablepca.tl.transfer_labels`.
    label_key
        The column that was transferred, such as `"cell_type"`. Its accepted labels are shown.
        For others, name their column in full, such as `"cell_type_predicted"`.
    cluster_key
        The `obs` column of your clusters, or of your own cell types.
    max_clusters
        With more clusters than this, show the largest. `None` shows all.
    $figure

    $returns

    Examples
    --------
    >>> import stablepca as spc
    >>> cells = spc.datasets.pbmc68k_channels()
    >>> is_new = cells.obs["batch"] == "8"
    >>> reference, query = cells[~is_new].copy(), cells[is_new].copy()
    >>> spc.tl.stable_pca(reference, "batch", 10, shrinkage=1)
    >>> spc.tl.project(query, reference)
    >>> spc.tl.transfer_labels(query, reference, "cell_type")
    >>> query.obs["mine"] = query.obs["cell_type"]
    >>> spc.pl.labels_by_cluster(query, "cell_type", "mine", show=False).get_ylabel()
    'mine (cells)'
    """
    check_limit("max_clusters", max_clusters)
    labels = read_groups(adata, [_label_column(adata, label_key)])
    clusters = read_groups(adata, [cluster_key], "cluster key")
    label_names, cluster_names = (np.array(each.labels, object) for each in (labels, clusters))
    counts = cross_table(clusters.values + 1, labels.values + 1)[1:, 1:]  # without the gaps
    if not (sizes := counts.sum(axis=1)).any():
        raise ValueError(f"No cell has both a label and a cluster in {cluster_key!r}.")
    rows = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)][:max_clusters]
    columns = np.flatnonzero(counts[rows].any(axis=0))
    columns = columns[np.argsort(says_unknown(label_names[columns]), kind="stable")]
    # Sorted by their commonest label, the clusters that agree with the labels form a diagonal.
    rows = rows[np.argsort(counts[np.ix_(rows, columns)].argmax(axis=1), kind="stable")]
    shares = counts[np.ix_(rows, columns)] / sizes[rows, None]

    size = (max(_SQUARE_INCHES * len(columns), 2.6), max(_SQUARE_INCHES * len(rows), 1))
    with Panels("labels_by_cluster", size=size, **figure) as panels:
        [ax] = panels.axes
        _draw_shares(ax, shares)
        names = zip(readable(cluster_names[rows]), sizes[rows], strict=True)
        name_rows(ax, [f"{name} ({n:,})" for name, n in names])
        name_ticks(ax.xaxis, readable(label_names[columns]))
        ax.tick_params(axis="x", length=0, labelrotation=90)
        ax.set_ylim(len(rows) - 0.5, -0.5)
        title, n_clusters = "Share of each cluster's cells (%)", np.count_nonzero(sizes)
        if len(rows) < n_clusters:
            title += f"\nThe largest {len(rows):,} of {n_clusters:,} clusters"
        [x], [y] = readable([labels.title]), readable([clusters.title])
        name_axes(ax, x=x, y=f"{y} (cells)", title=title)
    return panels.finish()


def _label_column(adata: AnnData, label_key: str) -> str:
    if label_key in (keys := transferred_keys(adata)):
        return final_labels(adata, label_key)
    if split_column(adata, str(label_key))[1] not in ("", *SCORE_PARTS):
        return label_key
    others = f", or pass one of these: {listing(keys)}" if keys else ""
    raise UnknownKeyError(
        f"The labels {label_key!r} were not transferred to these cells. "
        f"Run `stablepca.tl.transfer_labels` first{others}."
    )


def _draw_shares(ax: Axes, shares: Array) -> None:
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    ax.spines[:].set_visible(False)
    for row, column in np.argwhere(shares >= _LEAST_SHARE_WRITTEN):
        share = shares[row, column]
        color = "white" if share > 0.55 else "black"
        text = f"{100 * share:.0f}"
        ax.text(column, row, text, color=color, size=TEXT_SIZE - 1, ha="center", va="center")
