"""`pl.compare`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from anndata import AnnData

from ..comparison.scoring import Comparison, Embeddings
from ..neighbors.quick_umap import quick_umap
from ._coloring import chosen_groups, read_groups
from ._figure import AxesLike, Drawn, Panels, Save, name_axes
from ._labels import readable
from ._scatter import draw_cells


def compare(
    adata: AnnData,
    batch_key: str | Sequence[str],
    label_key: str | None = None,
    *,
    embeddings: Embeddings = None,
    ax: AxesLike = None,
    show: bool | None = None,
    save: Save = None,
    return_fig: bool = False,
    **kwargs: Any,
) -> Drawn:
    """Plot the UMAPs of several embeddings side by side, by batch and by label, with their scores.

    The scores are those of :func:`stablepca.tl.compare`. Its sample of 5,000 cells is laid out
    afresh from each embedding, with the same settings. Nothing is stored.

    Parameters
    ----------
    adata, batch_key, label_key, embeddings
        As for :func:`stablepca.tl.compare`.
    ax, show, save, return_fig
        As for :func:`umap`.
    **kwargs
        Options of :func:`scanpy.pl.embedding` for every panel, such as `size` or `palette`.
        `title` heads the whole figure.

    Returns
    -------
    Figure, Axes, list of Axes or None
        The figure if `return_fig`; otherwise the axes row by row, unless they were shown.

    Examples
    --------
    >>> import stablepca as spc
    >>> adata = spc.datasets.simulate_shared_subspace(3, n_cells=60)
    >>> spc.tl.stable_pca(adata, "batch", 3)
    >>> [ax.get_title().split()[0] for ax in spc.pl.compare(adata, "batch", show=False)]
    ['PCA', 'X_stablepca']
    """
    compared = Comparison.of(adata, batch_key, label_key, embeddings)
    table, names = compared.table, list(compared.points)
    colorings = [read_groups(adata, [batch_key] if isinstance(batch_key, str) else batch_key)]
    scores = [list(table.columns)]
    if label_key is not None:
        colorings.append(read_groups(adata, [label_key]))
        scores = [["mixing"], list(table.columns.drop("mixing"))]
    titles = dict(zip(names, readable(names), strict=True))
    legend_loc, heading = kwargs.pop("legend_loc", "right margin"), kwargs.pop("title", None)
    kwargs["groups"] = chosen_groups(kwargs.get("groups"), colorings)

    count = len(colorings) * len(names)
    with Panels("compare", ax, count, n_columns=len(names), size=(3, 3), save=save) as panels:
        layouts = {name: quick_umap(points) for name, points in compared.points.items()}
        if heading is not None:
            panels.figure.suptitle(heading)
        rows = zip(colorings, scores, strict=True)
        for each, ((coloring, shown), name) in zip(panels.axes, product(rows, names), strict=True):
            # The panels of a row share the legend at its end.
            own = None if name != names[-1] and legend_loc == "right margin" else legend_loc
            sampled = replace(coloring, values=coloring.values[compared.rows])
            draw_cells(each, "umap", layouts[name], sampled, legend_loc=own, **kwargs)
            figures = ", ".join(
                f"{score.replace('_', ' ')} {value:.2f}"
                for score, value in table.loc[name, shown].dropna().items()
            )
            y = readable([coloring.title])[0] if name == names[0] else ""
            name_axes(each, y=y, title=f"{titles[name]}\n{figures}")
    return panels.finish(show, return_fig)
