"""The scatter plots of the layouts."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from figures import GREY, assert_legible, cell_colors, drawing_order, fitted, legend_colors, strings
from matplotlib.colors import to_hex, to_rgb
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import stablepca as spc

pytestmark = pytest.mark.filterwarnings("error:.*(Glyph|constrained_layout)")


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


def test_labels_on_the_data_sit_on_their_group(adata):
    ax = spc.pl.umap(adata, legend_loc="on data", show=False)
    cells = cdist([text.get_position() for text in ax.texts], adata.obsm["X_stablepca_umap"])
    assert list(adata.obs["batch"].iloc[cells.argmin(axis=1)]) == strings(ax.texts) == [*"abcde"]


def test_projected_cells_need_no_fit_of_their_own(adata):
    del adata.uns["stablepca"]
    assert list(legend_colors(spc.pl.umap(adata, "cell_type", show=False))) == ["B", "T"]
    with pytest.raises(ValueError, match="Pass `color`"):
        spc.pl.umap(adata)


def test_a_hundred_batches_have_a_colour_each_and_shapes(hundred):
    figure = spc.pl.umap(hundred, [None, "cell_type"], return_fig=True)
    assert_legible(figure)
    ax = figure.axes[0]
    assert len(set(legend_colors(ax).values())) == 100
    assert ax.collections[0].get_rasterized()
    shapes = [path.vertices.tobytes() for path in ax.collections[0].get_paths()]
    batches = hundred.obs["batch"].iloc[drawing_order(ax, hundred)]
    assert len(set(shapes)) > 1
    assert len(set(zip(batches, shapes, strict=True))) == 100


def test_too_many_groups_are_counted_in_place_of_a_legend(hundred):
    adata = hundred.copy()
    adata.obs["sample"] = pd.Categorical(np.arange(adata.n_obs) % 500)
    ax = spc.pl.umap(adata, "sample", show=False)
    assert ax.get_legend() is None
    assert "500 groups" in ax.get_title()


def test_colours_stay_apart_without_red_green_vision(adata):
    def closest_pair(colors):
        # Cruder than the palette's own model: red and green merge into one channel.
        red, green, blue = np.array([to_rgb(color) for color in colors]).T
        return pdist(np.column_stack([(red + 2 * green) / 3, blue])).min()

    adata.obs["ten"] = pd.Categorical(np.arange(adata.n_obs) % 10)
    ours = legend_colors(spc.pl.umap(adata, "ten", show=False)).values()
    assert closest_pair(ours) > 1.5 * closest_pair(plt.colormaps["tab10"].colors)
