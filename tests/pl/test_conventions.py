"""What all plots share: scanpy's habits, users' text, and refusals."""

import io
import os
import warnings

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from figures import (
    N_PANELS,
    assert_legible,
    evaluated,
    every_plot,
    fitted,
    legend_colors,
    pixels,
    strings,
)
from matplotlib.figure import Figure
from matplotlib.text import Text
from reference import own_warnings

import stablepca as spc

pytestmark = pytest.mark.filterwarnings("error:.*(Glyph|constrained_layout)")


@every_plot
def test_draws_on_the_callers_axes(adata, name):
    figure, axes = plt.subplots(1, N_PANELS[name], figsize=(7, 3))
    returned = getattr(spc.pl, name)(adata, ax=axes, show=False)
    assert list(np.ravel(returned)) == figure.axes
    assert all(ax.has_data() for ax in figure.axes)
    assert plt.get_fignums() == [figure.number]
    assert tuple(figure.get_size_inches()) == (7, 3)


def test_show_and_return_fig(adata, monkeypatch, scanpy_setting):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    figure = spc.pl.umap(adata, ["batch", "cell_type"], return_fig=True)
    assert isinstance(figure, Figure)
    assert [ax.get_title() for ax in figure.axes] == ["batch", "cell_type"]
    assert not shown
    assert spc.pl.weights(adata) is None
    assert len(shown) == 1
    scanpy_setting("autoshow", False)
    assert isinstance(spc.pl.weights(adata), plt.Axes)
    assert len(shown) == 1


@every_plot
def test_saves_as_scanpy_does(adata, name, figdir):
    getattr(spc.pl, name)(adata, save="_v1.2.svg", show=False)
    assert (figdir / f"{name}_v1.2.svg").read_text().rstrip().endswith("</svg>")
    assert not plt.get_fignums()


def test_saves_to_a_path_or_by_scanpys_settings(adata, figdir, scanpy_setting):
    spc.pl.weights(adata, save=figdir / "new" / "a.png", return_fig=True)
    spc.pl.weights(adata, save=str(figdir / "b.png"), show=False)
    spc.pl.weights(adata, save=True, show=False)
    scanpy_setting("autosave", True)
    spc.pl.umap(adata, ["batch", "cell_type"], show=False)
    spc.pl.tsne(adata, save=False, show=False)
    saved = {file.relative_to(figdir).as_posix() for file in figdir.rglob("*.*")}
    assert saved == {"new/a.png", "b.png", "weights.pdf", "umap.pdf"}
    assert plt.imread(figdir / "b.png").std() > 0


@pytest.mark.parametrize("options", [{"integrate": True}, {"obsm": "model"}])
@pytest.mark.filterwarnings("ignore::UserWarning")  # about so few genes
def test_integrated_and_obsm_fits(adata, options):
    adata.obsm["model"] = adata.X[:, :6].copy()
    spc.tl.stable_pca(adata, "batch", 4, solver="newton", **options)
    for name in ["umap", "weights", "variance_ratio", "convergence"]:
        assert getattr(spc.pl, name)(adata, show=False).has_data()
    ax = spc.pl.loadings(adata, 1, n_genes=1, show=False)
    loadings = adata.varm.get("stablepca", adata.uns["stablepca"].get("loadings"))[:, 0]
    top = np.abs(loadings).argmax()
    assert ax.containers[0].datavalues == loadings[top]
    assert strings(ax.get_yticklabels()) == [adata.uns["stablepca"]["genes"][top]]
    if "obsm" in options:
        with pytest.raises(ValueError, match="not genes"):
            spc.pl.loadings(adata, gene_symbols="symbol")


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


def test_a_stored_palette_is_read_from_a_lazy_object(original, tmp_path):
    adata = original.copy()
    adata.uns["batch_colors"] = np.array(["red", "green", "blue", "black", "cyan", "pink"])
    adata.write_zarr(tmp_path / "cells.zarr")
    found = pixels("umap", ad.experimental.read_lazy(tmp_path / "cells.zarr"))
    assert found == pixels("umap", adata)
    assert found != pixels("umap", original)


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


def test_odd_labels_stay_text():
    literal = ["$x$", r"$\bad{$", "_leading", "NA", "Клетка α"]
    long = ["a" * 90 + digit + "b" * 90 for digit in "12"]
    adata = fitted([*literal, "", "two\nlines", *long])
    evaluated(adata, methods={label: {"objective": "pooled"} for label in literal})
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
    with own_warnings() as caught:
        warnings.filterwarnings("error", "Glyph")  # matplotlib's, when it would draw a box
        figure = spc.pl.umap(adata, "label", return_fig=True)
    [warning] = caught
    assert "No installed font" in str(warning.message)
    figure.savefig(os.devnull, format="png")
    assert {"\u2316 \u210a", r"\U00016a40"} <= set(strings(figure.findobj(Text)))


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
        ("umap", {"palette": "tab11"}, "palette"),
        ("umap", {"legend_loc": "left"}, "upper left"),
        ("umap", {"titel": "Blood"}, "titel"),
        ("umap", {"color": "x1", "use_raw": True}, "raw"),
        ("umap", {"color": "CD3", "gene_symbols": "name"}, "Unknown `var` column"),
        ("umap", {"edges": True}, "sc.pp.neighbors"),
        ("weights", {"save": 3}, "`save` must be"),
        ("batch_effect", {}, "integrate=True"),
        ("umap", {"ax": "left"}, "matplotlib Axes"),
        ("loadings", {"ax": Figure().subplots()}, "3 panel"),
        ("loadings", {"components": 5}, "components 1 to 4"),
        ("loadings", {"components": [0]}, "at least 1"),
        ("weights", {"max_batches": 0}, "max_batches"),
        ("explained_variance", {"column": "scale"}, "Did you mean 'scaled'"),
        ("explained_variance", {"n_comps": 7}, "Unknown n_comps 7"),
    ],
)
def test_bad_options_are_refused_and_leave_no_figure(original, name, options, message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        getattr(spc.pl, name)(original, **options)
    assert not plt.get_fignums()


def test_a_wrong_or_empty_table_is_refused(adata):
    with pytest.raises(TypeError, match=r"table from `stablepca\.tl\.evaluate`"):
        spc.pl.explained_variance(adata.obs)
    with pytest.raises(ValueError, match="no rows"):
        spc.pl.explained_variance(adata.uns["stablepca_eval"].iloc[:0])
