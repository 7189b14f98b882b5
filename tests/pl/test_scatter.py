"""The scatter plots of the layouts."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from figures import GREY, assert_legible, cell_colors, drawing_order, fitted, legend_colors, strings
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import sparse
from scipy.spatial.distance import cdist
from tiers import diagonal

import stablepca as spc

pytestmark = pytest.mark.filterwarnings("error:.*(Glyph|constrained_layout|Do not trust)")


def test_cells_are_shuffled_and_match_the_legend(adata):
    ax = spc.pl.umap(adata, show=False)
    legend = legend_colors(ax)
    assert len(set(legend.values())) == 5
    assert cell_colors(ax, adata) == [legend[label] for label in adata.obs["batch"]]
    assert adata.obs["batch"].iloc[drawing_order(ax, adata)[-30:]].nunique() == 5
    assert not ax.collections[0].get_rasterized()


def test_grid_pairs_each_layout_with_each_column(adata):
    axes = spc.pl.embedding_grid(adata, show=False)
    assert [ax.get_title() for ax in axes] == ["batch", "batch", "cell_type", "cell_type"]
    for ax, method in zip(axes, ["tsne", "umap"] * 2, strict=True):
        layout = f"X_stablepca_{method}"
        points = adata.obsm[layout][drawing_order(ax, adata, layout)]
        np.testing.assert_array_equal(ax.collections[0].get_offsets(), points)


def test_stored_palette_follows_the_categories_even_unused_ones(adata):
    adata.obs["batch"] = adata.obs["batch"].cat.set_categories(["unused", *"edcba"])
    adata.uns["batch_colors"] = np.array([f"#0000{digit}0" for digit in range(6)])
    expected = dict(zip("edcba", adata.uns["batch_colors"][1:], strict=True))
    assert legend_colors(spc.pl.umap(adata, show=False)) == expected
    assert expected.items() <= legend_colors(spc.pl.variance_ratio(adata, show=False)).items()
    overridden = legend_colors(spc.pl.umap(adata, palette={"a": "red"}, show=False))
    assert overridden == expected | {"a": "#ff0000"}


def test_a_stored_palette_that_is_too_short_is_passed_over(adata):
    expected = legend_colors(spc.pl.umap(adata, show=False))
    adata.uns["batch_colors"] = ["red"]
    assert legend_colors(spc.pl.umap(adata, show=False)) == expected


@pytest.mark.parametrize(
    ("values", "dtype", "names"),
    [
        (["s10", "s2", None], object, ["s2", "s10"]),
        (["s10", "s2", None], "string", ["s2", "s10"]),
        ([True, False, None], "boolean", ["False", "True"]),
        ([None, None, None], "category", []),
    ],
)
def test_missing_labels_are_grey_and_beneath(adata, values, dtype, names):
    adata.obs["label"] = pd.Series(values * 65, dtype=dtype, index=adata.obs_names)
    ax, missing = spc.pl.umap(adata, "label", show=False), adata.obs["label"].isna().to_numpy()
    assert list(legend_colors(ax)) == [*names, "(missing)"]
    np.testing.assert_array_equal(np.array(cell_colors(ax, adata)) == GREY, missing)
    assert missing[drawing_order(ax, adata)[: missing.sum()]].all()


@pytest.mark.parametrize("dtype", ["float32", "Int64"])
def test_numbers_follow_the_colour_map(adata, dtype):
    adata.obs["depth"] = pd.array([0, 1, None, 2, 4] * 39, dtype=dtype)
    colors = cell_colors(spc.pl.umap(adata, "depth", cmap="magma", show=False), adata)
    low, quarter, half, high = map(to_hex, plt.colormaps["magma"]([0, 0.25, 0.5, 1.0]))
    assert colors == [low, quarter, GREY, half, high] * 39


def test_genes_come_from_the_chosen_layer(adata):
    adata.layers["doubled"] = sparse.csr_matrix(2 * adata.X)
    ax = spc.pl.umap(adata, "x3", layer="doubled", show=False)
    expected = 2 * adata.X[drawing_order(ax, adata), 2]
    np.testing.assert_allclose(ax.collections[0].get_array(), expected)


def test_crossed_and_integer_batches_are_named_as_in_the_fit():
    crossed, numbered = fitted(["a|b", "c"], batch_key=["batch", "cell_type"]), fitted([10, 2])
    numbered.obs["batch"] = numbered.obs["batch"].astype(int)
    for adata, color in [(crossed, None), (numbered, "batch")]:
        legend = legend_colors(spc.pl.umap(adata, color, show=False))
        assert set(legend) == set(adata.uns["stablepca"]["batches"])
    ax = spc.pl.umap(crossed, groups=[("c", "T")], show=False)
    chosen = (crossed.obs["batch"] == "c") & (crossed.obs["cell_type"] == "T")
    np.testing.assert_array_equal(np.array(cell_colors(ax, crossed)) != GREY, chosen)
    assert list(legend_colors(ax)) == ["c|T", "(other)"]


def test_labels_on_the_data_stay_text(adata):
    adata.obs["label"] = pd.Categorical(["$x$", "NA", "_a", None, None] * 39)
    texts = spc.pl.umap(adata, "label", legend_loc="on data", show=False).texts
    assert strings(texts) == ["$x$", "NA", "_a"]
    assert not any(text.get_parse_math() for text in texts)


def test_projected_cells_need_no_fit_of_their_own(adata):
    del adata.uns["stablepca"]
    assert list(legend_colors(spc.pl.umap(adata, "cell_type", show=False))) == ["B", "T"]
    with pytest.raises(ValueError, match="Pass `color`"):
        spc.pl.umap(adata)


@pytest.mark.slow
def test_a_hundred_batches_have_a_colour_each(hundred):
    figure = spc.pl.umap(hundred, [None, "cell_type"], return_fig=True)
    assert_legible(figure)
    ax = figure.axes[0]
    assert len(set(legend_colors(ax).values())) == 100
    assert ax.collections[0].get_rasterized()


def test_too_many_groups_are_counted_in_place_of_a_legend(hundred):
    adata = hundred.copy()
    adata.obs["sample"] = pd.Categorical(np.arange(adata.n_obs) % 500)
    ax = spc.pl.umap(adata, "sample", show=False)
    assert ax.get_legend() is None
    assert "500 groups" in ax.get_title()


@diagonal(
    name=["umap", "tsne"],
    options=[
        {"color": "batch"},
        {"color": "many"},
        {"color": "batch", "palette": "tab20"},
        {"color": "batch", "groups": ["a", "c"], "na_color": "black"},
        {"color": "batch", "mask_obs": "chosen", "alpha": 0.5},
        {"color": "x3", "vmin": -1, "vmax": "p90", "color_map": "magma"},
        {"color": "x3", "use_raw": False, "vcenter": 0},
        {"color": "x10"},
        {"color": "X2", "gene_symbols": "symbol"},
    ],
    ids=str,
)
def test_cells_have_the_colours_that_scanpy_gives_them(adata, name, options):
    adata.obs["many"] = pd.Categorical(np.arange(adata.n_obs) % 15)
    adata.obs["chosen"] = np.arange(adata.n_obs) % 3 > 0
    adata.var["symbol"] = adata.var_names.str.upper()
    adata.raw = adata.copy()
    adata = adata[:, :9].copy()
    adata.X = -adata.X
    layout = f"X_stablepca_{name}"
    ours = getattr(spc.pl, name)(adata, show=False, **options)
    theirs = sc.pl.embedding(adata, layout, show=False, **options)
    assert cell_colors(ours, adata, layout) == cell_colors(theirs, adata, layout)


def test_genes_outside_raw_and_symbols_added_after_it(adata):
    adata.raw = adata[:, :5].copy()
    adata.X, adata.var["symbol"] = -adata.X, adata.var_names.str.upper()
    axes = spc.pl.umap(adata, ["X2", "X9"], gene_symbols="symbol", show=False)
    for ax, expected in zip(axes, [-adata.X[:, 1], adata.X[:, 8]], strict=True):
        np.testing.assert_allclose(
            ax.collections[0].get_array(), expected[drawing_order(ax, adata)]
        )


def test_lists_of_options_follow_the_panels_and_the_cells(adata):
    sizes = np.arange(adata.n_obs) + 1.0
    options = {"title": ["$a$", "b"], "vmax": [1, 2], "vmin": [0], "frameon": False}
    axes = spc.pl.umap(adata, ["x1", "x2", "x3"], size=sizes, ncols=3, show=False, **options)
    assert [ax.get_title() for ax in axes] == ["$a$", "b", "x3"]
    assert axes[0].title.get_parse_math()
    limits = [ax.collections[0].get_clim() for ax in axes]
    assert limits == [(0, 1), (0, 2), (0, adata.X[:, 2].max())]
    for ax in axes:
        assert not ax.axison
        np.testing.assert_array_equal(
            ax.collections[0].get_sizes(), sizes[drawing_order(ax, adata)]
        )


def test_panels_follow_the_figure_size_that_is_set(adata):
    with plt.rc_context({"figure.figsize": (6, 2)}):
        ax = spc.pl.umap(adata, show=False)
    ax.figure.canvas.draw()
    np.testing.assert_allclose(ax.bbox.size / ax.figure.dpi, [6, 2], atol=0.15)


def test_edges_join_the_same_cells_after_the_shuffle(adata):
    adata.obsp["connectivities"] = sparse.csr_matrix(([1.0], ([3], [7])), (adata.n_obs,) * 2)
    ax = spc.pl.umap(adata, edges=True, show=False)
    [[ends]] = [each.get_segments() for each in ax.collections if hasattr(each, "get_segments")]
    assert set(cdist(ends, adata.obsm["X_stablepca_umap"]).argmin(axis=1)) == {3, 7}


def test_a_colour_bar_needs_no_pyplot_figure(adata):
    ax = spc.pl.umap(adata, "x1", ax=Figure().subplots(), show=False)
    assert ax.collections[0].colorbar.vmax == pytest.approx(adata.X[:, 0].max())
    assert not plt.get_fignums()


def test_a_query_is_drawn_over_its_grey_reference(adata):
    query = ad.AnnData(adata.X[:30], obs=adata.obs[:30], var=adata.var)
    with pytest.raises(KeyError, match=r"tl.project\(query, reference\)"):
        spc.pl.umap(query, reference=adata)
    spc.tl.project(query, adata)
    placed = query.obsm["X_stablepca_umap"]
    query.obsm["X_stablepca_umap"] = -placed  # as if it had got a UMAP of its own
    ax = spc.pl.umap(query, "cell_type", reference=adata, show=False)
    grey, colored = (each for each in ax.collections if len(each.get_offsets()))
    np.testing.assert_array_equal(grey.get_offsets(), adata.obsm["X_stablepca_umap"])
    assert {to_hex(color) for color in grey.get_facecolors()} == {GREY}
    assert set(map(tuple, colored.get_offsets())) == set(map(tuple, placed))
    assert list(legend_colors(ax)) == ["(reference)", "B", "T"]
    assert "query" in legend_colors(spc.pl.umap(query, reference=adata, show=False))
    del adata.obsm["X_stablepca_umap"]
    with pytest.raises(KeyError, match=r"tl.umap\(reference\)"):
        spc.pl.umap(query, reference=adata)
