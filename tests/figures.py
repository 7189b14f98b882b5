"""Fits to plot, and ways to read back from a figure what was drawn."""

import io
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from scipy.spatial.distance import cdist

import stablepca as spc

GREY = "#d3d3d3"
N_PANELS = {
    "umap": 1,
    "tsne": 1,
    "embedding_grid": 4,
    "explained_variance": 2,
    "weights": 1,
    "variance_ratio": 1,
    "loadings": 3,
    "convergence": 1,
}
every_plot = pytest.mark.parametrize("name", N_PANELS)


def fitted(labels, *, n_cells=40, batch_key="batch", key=None, **options):
    adata = spc.datasets.simulate_shared_subspace(len(labels), n_cells=n_cells, n_genes=10)
    adata.obs["batch"] = adata.obs["batch"].cat.rename_categories(list(labels))
    adata = adata[5:].copy()  # so that the batches differ in size
    rng = np.random.default_rng(0)
    adata.obs["cell_type"] = pd.Categorical(rng.choice(["B", "T"], adata.n_obs))
    spc.tl.stable_pca(adata, batch_key, 4, solver="newton", key_added=key, **options)
    for method in ["umap", "tsne"]:
        adata.obsm[f"{key or 'X_stablepca'}_{method}"] = rng.normal(size=(adata.n_obs, 2))
    return adata


def evaluated(adata, n_comps=3, methods=("stable", "pooled"), **options):
    spc.tl.evaluate(
        adata, "batch", n_comps, methods=methods, n_splits=5, solver="newton", **options
    )
    return adata


def strings(texts):
    return [text.get_text() for text in texts]


def color_of(handle):
    return handle.get_color() if hasattr(handle, "get_color") else handle.get_facecolor()[0]


def legend_colors(ax):
    legend = ax.get_legend()
    colors = [to_hex(color_of(handle)) for handle in legend.legend_handles]
    return dict(zip(strings(legend.get_texts()), colors, strict=True))


def drawing_order(ax, adata, layout="X_stablepca_umap"):
    order = cdist(ax.collections[0].get_offsets(), adata.obsm[layout]).argmin(axis=1)
    assert sorted(order) == list(range(adata.n_obs))
    return order


def cell_colors(ax, adata, layout="X_stablepca_umap"):
    ax.figure.canvas.draw()
    colors = np.array([to_hex(color) for color in ax.collections[0].get_facecolors()])
    return list(colors[np.argsort(drawing_order(ax, adata, layout))])


def pixels(name, adata, **options):
    figure = getattr(spc.pl, name)(adata, return_fig=True, **options)
    figure.savefig(buffer := io.BytesIO(), format="raw", dpi=40)
    plt.close(figure)
    return buffer.getvalue()


def assert_legible(figure):
    """Labels lie inside the figure and clear of each other, and the panels keep their room."""
    figure.canvas.draw()
    for ax in figure.axes:
        assert ax.bbox.width / figure.dpi > 1.5
        assert figure.bbox.padded(1).count_contains(ax.get_tightbbox().corners()) == 4
        names = ax.get_legend().get_texts() if ax.get_legend() else []
        boxes = [text.get_window_extent().padded(-1) for text in names]
        assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    outlines = [ax.get_tightbbox() for ax in figure.axes]
    assert not any(first.overlaps(second) for first, second in combinations(outlines, 2))
