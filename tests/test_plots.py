"""The plots: what they draw is read back from the figure, and compared with the data."""

import io
import os
import subprocess
import sys
from functools import partial
from itertools import combinations

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import stablepca as spc

pytestmark = pytest.mark.filterwarnings("error:.*(Glyph|constrained_layout)")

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


@pytest.fixture(scope="module")
def original():
    return evaluated(fitted("abcde"))


@pytest.fixture
def adata(original):
    return original.copy()


@pytest.fixture(scope="module")
def hundred():
    return fitted([f"donor {index}" for index in range(100)], n_cells=25)


@pytest.fixture(autouse=True)
def close_figures():
    plt.close("all")
    yield
    plt.close("all")


def strings(texts):
    return [text.get_text() for text in texts]


def legend_colors(ax):
    legend = ax.get_legend()
    colors = [to_hex(handle.get_color()) for handle in legend.legend_handles]
    return dict(zip(strings(legend.get_texts()), colors, strict=True))


def drawing_order(ax, adata, layout="X_stablepca_umap"):
    order = cdist(ax.collections[0].get_offsets(), adata.obsm[layout]).argmin(axis=1)
    assert sorted(order) == list(range(adata.n_obs))
    return order


def cell_colors(ax, adata):
    ax.figure.canvas.draw()
    colors = np.array([to_hex(color) for color in ax.collections[0].get_facecolors()])
    return list(colors[np.argsort(drawing_order(ax, adata))])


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


# Scanpy's habits


@every_plot
def test_draws_on_the_callers_axes(adata, name):
    figure, axes = plt.subplots(1, N_PANELS[name], figsize=(7, 3))
    returned = getattr(spc.pl, name)(adata, ax=axes, show=False)
    assert list(np.ravel(returned)) == figure.axes
    assert all(ax.has_data() for ax in figure.axes)
    assert plt.get_fignums() == [figure.number]
    assert tuple(figure.get_size_inches()) == (7, 3)


def test_show_and_return_fig(adata, monkeypatch, request):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    figure = spc.pl.umap(adata, ["batch", "cell_type"], return_fig=True)
    assert isinstance(figure, Figure)
    assert [ax.get_title() for ax in figure.axes] == ["batch", "cell_type"]
    assert not shown
    assert spc.pl.weights(adata) is None
    assert len(shown) == 1
    request.addfinalizer(partial(setattr, sc.settings, "autoshow", sc.settings.autoshow))
    sc.settings.autoshow = False
    assert isinstance(spc.pl.weights(adata), plt.Axes)
    assert len(shown) == 1


def test_a_subfigure_returns_the_whole_figure(adata):
    figure = plt.figure()
    ax = figure.subfigures(1, 2)[0].subplots()
    assert spc.pl.umap(adata, ax=ax, return_fig=True) is figure


@pytest.fixture(scope="module")
def read_back(original, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plots")
    original.copy().write_h5ad(h5ad := folder / "cells.h5ad")
    original.copy().write_zarr(zarr := folder / "cells.zarr")
    return [ad.read_h5ad(h5ad, backed="r"), ad.read_zarr(zarr), ad.experimental.read_lazy(zarr)]


@every_plot
def test_same_picture_after_a_round_trip(original, read_back, name):
    options = {"color": [None, "x3"]} if name == "umap" else {}
    expected = pixels(name, original, **options)
    assert [pixels(name, each, **options) == expected for each in read_back] == [True] * 3


def test_plots_take_a_key_and_change_nothing():
    adata = evaluated(fitted("abc", key="mine"), key_added="scores")
    adata.obs["cell_type"] = adata.obs["cell_type"].astype(str)
    before = adata.copy()
    for name in N_PANELS:
        key = "scores" if name == "explained_variance" else "mine"
        with pytest.raises(KeyError, match=f"as `key`: '{key}'"):
            getattr(spc.pl, name)(adata)
        assert len(getattr(spc.pl, name)(adata, key=key, return_fig=True).axes) == N_PANELS[name]
    pd.testing.assert_frame_equal(adata.obs, before.obs)
    pd.testing.assert_frame_equal(adata.uns.pop("scores"), before.uns.pop("scores"))
    for attribute in ["uns", "obsm", "varm"]:
        np.testing.assert_equal(dict(getattr(adata, attribute)), dict(getattr(before, attribute)))


def test_importing_loads_no_plotting_library():
    code = (
        "import sys, stablepca.pl; "
        "sys.exit(', '.join({'matplotlib', 'scanpy', 'umap'} & set(sys.modules)) or None)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


# Scatter plots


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


# The other plots


@pytest.mark.parametrize("column", ["scaled", "explained_variance_ratio"])
def test_stars_and_medians_match_the_table(adata, column):
    table = evaluated(adata, [3, 2]).uns["stablepca_eval"]
    axes = spc.pl.explained_variance(table, column=column, show=False)
    for ax, ((k, _), rows) in zip(axes, table.groupby(["n_comps", "setting"]), strict=True):
        scores = rows.groupby("method")[column].agg(["min", "median"])
        scores = scores.loc[strings(ax.get_xticklabels())]
        assert ax.get_title().endswith(f"k = {k}")
        np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 1], scores["min"])
        medians = [line.get_ydata()[0] for line in ax.lines[4::6]]
        np.testing.assert_allclose(medians, scores["median"])
    one = spc.pl.explained_variance(adata, n_comps=2, setting="out_dist", show=False)
    assert one.get_title() == "Held-out batches, k = 2"


def test_weights_stand_beside_the_shares_of_cells(adata):
    ax, uns = spc.pl.weights(adata, show=False), adata.uns["stablepca"]
    names = strings(ax.get_yticklabels())
    weights, shares = (bars.datavalues for bars in ax.containers)
    np.testing.assert_array_equal(weights, pd.Series(uns["weights"], uns["batches"])[names])
    np.testing.assert_allclose(shares, adata.obs["batch"].value_counts(normalize=True)[names])
    assert sorted(names) == [*"abcde"]


@pytest.mark.parametrize("max_batches", [3, 90])
def test_weights_of_many_batches_say_what_is_left_out(hundred, max_batches):
    ax, uns = spc.pl.weights(hundred, max_batches=max_batches, show=False), hundred.uns["stablepca"]
    weights, names = pd.Series(uns["weights"], uns["batches"]), strings(ax.get_yticklabels())
    assert names == list(weights[weights > 1e-3 * weights.max()].nlargest(max_batches).index)
    assert f"{100 - len(names)} of 100 batches" in ax.get_xlabel()
    assert f"{weights.drop(names).sum():.1%} of the weight" in ax.get_xlabel()
    assert_legible(ax.figure)


def test_variance_ratio_matches_the_embedding(adata):
    ax = spc.pl.variance_ratio(adata, cumulative=True, n_comps=3, show=False)
    centred = adata.X - adata.X.mean(axis=0)
    for line, label in zip(ax.lines, "abcde", strict=False):
        cells = (adata.obs["batch"] == label).to_numpy()
        shares = (adata.obsm["X_stablepca"][cells] ** 2).sum(axis=0) / (centred[cells] ** 2).sum()
        np.testing.assert_allclose(line.get_ydata(), shares.cumsum()[:3], rtol=1e-4)
    assert list(legend_colors(ax)) == [*"abcde", "Mixture"]


def test_variance_ratio_draws_every_batch_and_names_a_few(hundred):
    ax = spc.pl.variance_ratio(hundred, max_batches=4, log=True, show=False)
    assert len(ax.lines) == 101
    assert list(legend_colors(ax))[4:] == ["96 more", "Mixture"]


@pytest.mark.parametrize(("last", "scale"), [(0.2, "linear"), (0.01, "log"), (1e-30, "linear")])
def test_variance_ratio_turns_logarithmic_for_a_steep_spectrum(adata, last, scale):
    adata.uns["stablepca"]["variance_ratio"] = np.array([0.3, 0.25, 0.2, last])
    assert spc.pl.variance_ratio(adata, show=False).get_yscale() == scale


def test_loadings_follow_the_genes_through_a_reordering(adata):
    expected = pd.Series(adata.varm["stablepca"][:, 1], adata.var_names.str.upper())
    adata.var["symbol"] = expected.index
    ax = spc.pl.loadings(adata[:, ::-1], 2, n_genes=4, gene_symbols="symbol", show=False)
    names = strings(ax.get_yticklabels())
    assert set(names) == set(expected.abs().nlargest(4).index)
    np.testing.assert_array_equal(ax.containers[0].datavalues, expected[names])


@pytest.mark.parametrize("gaps", [[0.0], [0.3, 1e-3, 1e-17], [2.0, 0.01]])
def test_convergence_shows_every_round_even_a_gap_of_zero(adata, gaps):
    adata.uns["stablepca"]["history"]["gap"] = np.array(gaps)
    ax = spc.pl.convergence(adata, show=False)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), gaps)
    low, high = ax.get_ylim()
    assert all(low <= gap <= high for gap in [*gaps, 1e-4])


# Users' text


def test_odd_labels_stay_text():
    literal = ["$x$", r"$\bad{$", "_leading", "=1+1", "Клетка α"]
    long = ["a" * 90 + digit + "b" * 90 for digit in "12"]
    adata = fitted([*literal, "", "two\nlines", *long])
    evaluated(adata, methods={label: {} for label in literal})
    adata.var_names = adata.uns["stablepca"]["genes"] = np.array([*literal, *"vwxyz"])
    for name in ["umap", "weights", "variance_ratio", "explained_variance", "loadings"]:
        figure = getattr(spc.pl, name)(adata, return_fig=True)
        assert_legible(figure)
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg := io.StringIO(), format="svg")
        assert all(f">{label}</text>" in svg.getvalue() for label in literal), name
    *_, empty, lines, first, second = legend_colors(spc.pl.umap(adata, show=False))
    assert (empty, lines) == ('""', r"two\nlines")
    assert "a1b" in first
    assert "a2b" in second
    assert len(first) < 50


def test_characters_come_from_any_font_that_has_them(adata):
    # Of matplotlib's own fonts, only STIX has the first; none has the second.
    adata.obs["label"] = np.resize(["\u2316 \u210a", "\U00016a40", "\U00016a41"], adata.n_obs)
    if any("Mro" in font.name for font in plt.matplotlib.font_manager.fontManager.ttflist):
        pytest.skip("a font for the Mro script is installed")
    with pytest.warns(UserWarning, match="No installed font") as caught:
        figure = spc.pl.umap(adata, "label", return_fig=True)
    assert len(caught) == 1
    figure.savefig(os.devnull, format="png")
    assert {"\u2316 \u210a", r"\U00016a40"} <= set(strings(figure.findobj(Text)))


# Refusals


@every_plot
def test_a_plot_before_its_result_names_the_call(name):
    call = "evaluate" if name == "explained_variance" else "stable_pca"
    with pytest.raises(KeyError, match=f"Run `stablepca.tl.{call}` first"):
        getattr(spc.pl, name)(spc.datasets.simulate_shared_direction())


@pytest.mark.parametrize("name", ["tsne", "embedding_grid"])
def test_a_missing_layout_names_the_call(adata, name):
    del adata.obsm["X_stablepca_tsne"]
    with pytest.raises(KeyError, match=r"stablepca.tl.tsne\(adata\)"):
        getattr(spc.pl, name)(adata)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("umap", {"color": "celltype"}, "Did you mean 'cell_type'"),
        ("umap", {"color": []}, "empty list"),
        ("umap", {"color": 3}, "names of `obs` columns"),
        ("umap", {"groups": "z"}, "Unknown group 'z'"),
        ("umap", {"palette": ["red"]}, "1 colours for 5 groups"),
        ("umap", {"palette": "tab10"}, "list of colours"),
        ("umap", {"legend_loc": "left"}, "right margin"),
        ("umap", {"ax": "left"}, "matplotlib Axes"),
        ("loadings", {"ax": Figure().subplots()}, "3 panel"),
        ("loadings", {"components": 5}, "components 1 to 4"),
        ("loadings", {"components": [0]}, "at least 1"),
        ("weights", {"max_batches": 0}, "max_batches"),
        ("explained_variance", {"column": "scale"}, "Did you mean 'scaled'"),
        ("explained_variance", {"n_comps": 7}, "Unknown n_comps 7"),
    ],
)
def test_bad_options_are_refused_before_a_figure_opens(original, name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(spc.pl, name)(original, **options)
    assert not plt.get_fignums()


def test_a_wrong_or_empty_table_is_refused(adata):
    with pytest.raises(TypeError, match=r"table from `stablepca\.tl\.evaluate`"):
        spc.pl.explained_variance(adata.obs)
    with pytest.raises(ValueError, match="no rows"):
        spc.pl.explained_variance(adata.uns["stablepca_eval"].iloc[:0])
