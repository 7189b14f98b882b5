"""What all plots share: scanpy's habits, users' text, and refusals."""

import io
import os

import anndata as ad
import dask.array as da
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
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import stablepca as spc
from stablepca.pl._figure import Panels
from stablepca.report.page import page_style

pytestmark = pytest.mark.filterwarnings("error:.*(Glyph|constrained_layout)")


def plots(*quick):
    """Try every plot, and all but these only in the slow tier."""
    cases = [pytest.param(x, marks=[pytest.mark.slow] * (x not in quick)) for x in N_PANELS]
    return pytest.mark.parametrize("name", cases)


@plots("umap", "loadings")
def test_draws_on_the_callers_axes(adata, name):
    figure, axes = plt.subplots(1, N_PANELS[name], figsize=(7, 3))
    returned = getattr(spc.pl, name)(adata, ax=axes, show=False)
    assert list(np.ravel(returned)) == figure.axes
    assert all(ax.has_data() for ax in figure.axes)
    assert plt.get_fignums() == [figure.number]
    assert tuple(figure.get_size_inches()) == (7, 3)


@pytest.fixture
def unmeasured(monkeypatch):
    """Skip the measuring of the labels, which takes most of a plot's time."""
    monkeypatch.setattr(Panels, "_make_room", lambda _: None)


def test_show_and_return_fig(adata, monkeypatch, scanpy_setting, unmeasured):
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


@plots("convergence")
def test_saves_as_scanpy_does(adata, name, figdir, unmeasured):
    getattr(spc.pl, name)(adata, save="_v1.2.svg", show=False)
    assert (figdir / f"{name}_v1.2.svg").read_text().rstrip().endswith("</svg>")
    assert not plt.get_fignums()


def test_saves_to_a_path_or_by_scanpys_settings(
    adata, figdir, scanpy_setting, unmeasured, monkeypatch
):
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **options: path.touch())
    spc.pl.weights(adata, save=figdir / "new" / "a.png", return_fig=True)
    spc.pl.weights(adata, save=str(figdir / "b.png"), show=False)
    spc.pl.weights(adata, save=True, show=False)
    scanpy_setting("autosave", True)
    spc.pl.umap(adata, ["batch", "cell_type"], show=False)
    spc.pl.tsne(adata, save=False, show=False)
    saved = {file.relative_to(figdir).as_posix() for file in figdir.rglob("*.*")}
    assert saved == {"new/a.png", "b.png", "weights.pdf", "umap.pdf"}


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"integrate": True}, marks=pytest.mark.slow),
        {"integrate": True, "obsm": "model"},
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")  # about so few genes
def test_integrated_and_obsm_fits(adata, options, unmeasured):
    adata.obsm["model"] = adata.X[:, :6].copy()
    spc.tl.stable_pca(adata, "batch", 4, solver="newton", **options)
    adata.obsm["X_stablepca_umap"] = adata.X[:, :2].copy()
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
def lazy(original, tmp_path_factory):
    original.copy().write_h5ad(file := tmp_path_factory.mktemp("plots") / "cells.h5ad")
    return ad.experimental.read_lazy(file)


@plots("weights")
def test_a_lazy_object_gives_the_same_picture(original, lazy, name, unmeasured):
    options = {"color": [None, "x3"]} if name == "umap" else {}
    assert pixels(name, lazy, **options) == pixels(name, original, **options)


@pytest.mark.slow
def test_a_backed_object_gives_the_same_picture(original, tmp_path, unmeasured):
    original.copy().write_h5ad(file := tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(file, backed="r")
    assert pixels("umap", backed, color="x3") == pixels("umap", original, color="x3")


def test_a_stored_palette_is_read_from_a_lazy_object(adata, unmeasured):
    colors = np.array(["red", "green", "blue", "black", "cyan", "pink"])
    adata.uns["batch_colors"] = da.from_array(colors)
    found = legend_colors(spc.pl.umap(adata, show=False))
    assert list(found.values()) == list(map(to_hex, colors[: len(found)]))


def test_plots_take_a_key_and_change_nothing(unmeasured):
    adata = evaluated(
        fitted("abc", key="mine", objective="pooled"), methods=["pooled"], key_added="scores"
    )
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


LITERAL = ["$x$", r"$\bad{$", "_leading", "NA", "Клетка α"]


@pytest.fixture(scope="module")
def odd():
    long = ["a" * 90 + digit + "b" * 90 for digit in "12"]
    adata = fitted([*LITERAL, "", "two\nlines", *long], objective="pooled")
    adata.var_names = adata.uns["stablepca"]["genes"] = np.array([*LITERAL, *"vwxyz"])
    return adata


@pytest.mark.parametrize(
    "name",
    [
        "weights",
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in ["umap", "variance_ratio", "explained_variance", "loadings"]
        ),
    ],
)
def test_odd_labels_stay_text(odd, name):
    if name == "explained_variance":
        odd = evaluated(odd.copy(), methods={label: {"objective": "pooled"} for label in LITERAL})
    figure = getattr(spc.pl, name)(odd, return_fig=True)
    assert_legible(figure)
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert all(f">{label}</text>" in svg.getvalue() for label in LITERAL)


def test_a_legend_puts_each_odd_label_on_one_short_line(odd, unmeasured):
    *literal, empty, lines, first, second = legend_colors(ax := spc.pl.umap(odd, show=False))
    assert (literal, empty, lines) == (LITERAL, '""', r"two\nlines")
    assert not any(each.get_parse_math() for each in ax.get_legend().get_texts())
    assert "a1b" in first
    assert "a2b" in second
    assert len(first) < 50


def test_characters_come_from_the_fonts_in_rcparams(adata, unmeasured):
    # Of matplotlib's own fonts, only STIX has these. A missing one fails the test, by its warning.
    adata.obs["label"] = "\u2316 \u210a"
    with plt.rc_context({"font.family": ["DejaVu Sans", "STIXGeneral"]}), page_style():
        figure = spc.pl.umap(adata, "label", return_fig=True)
        figure.savefig(os.devnull, format="raw", dpi=20)
    assert list(legend_colors(figure.axes[0])) == ["\u2316 \u210a"]


@every_plot
def test_help_describes_the_figure_options(name):
    lines = getattr(spc.pl, name).__doc__.splitlines()
    assert "Returns" in lines
    assert name in ("tsne", "embedding_grid") or {"ax", "show", "save", "return_fig"} < set(lines)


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
        ("weights", {"max_batch": 3}, "max_batch"),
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
