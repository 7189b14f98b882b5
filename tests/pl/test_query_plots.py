"""The plots of transferred labels."""

import numpy as np
import pandas as pd
import pytest
from figures import GREY, assert_legible, drawing_order, legend_colors, strings
from matplotlib.colors import to_rgb
from tiers import slow

import stablepca as spc


def is_grey(color):
    return len(set(to_rgb(color))) == 1


def label(adata, n_types):
    """Return a reference, and a query as `tl.transfer_labels` leaves one. It lacks two types."""
    types = [f"type {index}" for index in range(n_types)]
    adata.obs["cell_type"] = pd.Categorical(np.resize(types, adata.n_obs), types)
    query, rng = adata.copy(), np.random.default_rng(0)
    predicted = pd.Categorical(np.resize(types[2:], adata.n_obs), types)
    query.obs["cell_type"] = np.resize([types[-1], "a new type"], adata.n_obs)
    query.obs["cell_type_predicted"] = predicted
    query.obs["cell_type_accepted"] = predicted.add_categories("Unknown")
    query.obs.loc[query.obs_names[:20], "cell_type_accepted"] = "Unknown"
    for score in ("confidence", "probability"):
        query.obs[f"cell_type_{score}"] = rng.uniform(0.4, 0.8, adata.n_obs)
    return adata, query


@pytest.mark.parametrize(("n_types", "is_stored"), [slow(10, False), (20, False), (4, True)])
def test_a_type_keeps_its_colour_and_only_unknown_is_grey(adata, n_types, is_stored):
    reference, query = label(adata, n_types)
    if is_stored:
        reference.uns["cell_type_colors"] = ["#110000", "#002200", "#000033", "#440044"]
    expected = legend_colors(spc.pl.umap(reference, "cell_type", show=False))
    assert not any(map(is_grey, expected.values()))
    columns = ["cell_type_predicted", "cell_type_accepted", "cell_type"]
    for options in [{"reference": reference}, {}][: 1 if is_stored else 2]:
        axes = spc.pl.umap(query, columns, show=False, **options)
        predicted, accepted, own = map(legend_colors, axes)
        unknown, new = accepted.pop("Unknown"), own.pop("a new type")
        assert is_grey(unknown)
        assert unknown != GREY
        assert new not in expected.values()
        for colors in (predicted, accepted, own):
            assert colors.items() - {("(reference)", GREY)} <= expected.items()


def test_labels_such_as_none_are_not_the_grey_of_unknown(adata):
    adata.obs["treatment"] = np.resize(["none", "-", "drug", "Unknown"], adata.n_obs)
    colors = legend_colors(spc.pl.umap(adata, "treatment", show=False))
    assert [name for name, color in colors.items() if is_grey(color)] == ["Unknown"]
    assert len(set(colors.values())) == 4


def test_scores_run_from_0_to_1_under_titles_in_words(adata):
    query = label(adata, 4)[1]
    query.obs["own_confidence"] = query.obs["cell_type_confidence"]
    columns = [f"cell_type_{part}" for part in ("accepted", "probability", "confidence")]
    axes = spc.pl.umap(query, [*columns, "own_confidence"], show=False)
    assert [ax.get_title() for ax in axes] == [
        "Accepted cell type",
        "Probability that the cell type is right",
        "Confidence in the cell type",
        "own_confidence",
    ]
    assert [ax.collections[0].get_clim() == (0, 1) for ax in axes[1:]] == [True, True, False]
    on_top = query.obs[columns[1]].iloc[drawing_order(axes[1], query)[-30:]]
    assert on_top.min() < 0.5
    ax = spc.pl.umap(query, columns[1], vmin=0.5, show=False)
    assert ax.collections[0].get_clim() == (0.5, 1)


@pytest.mark.parametrize("part", ["", "_predicted"])
def test_labels_by_cluster_is_the_cross_table(adata, part):
    query = label(adata, 5)[1]
    query.obs["mine"] = np.resize(["$x$", "_b", "c", "c", "c", None], adata.n_obs)
    figure = spc.pl.labels_by_cluster(query, f"cell_type{part}", "mine", return_fig=True)
    assert_legible(figure)
    [ax], labels = figure.axes, query.obs[f"cell_type{part or '_accepted'}"].astype(str)
    rows = [name.split(" (")[0] for name in strings(ax.get_yticklabels())]
    expected = pd.crosstab(query.obs["mine"], labels, normalize="index")
    columns = strings(ax.get_xticklabels())
    assert (set(rows), set(columns)) == (set(expected.index), set(expected.columns))
    np.testing.assert_allclose(ax.images[0].get_array(), expected.loc[rows, columns])
    assert (columns[-1] == "Unknown") == (not part)


def test_labels_by_cluster_with_too_many_clusters_or_wrong_names(adata):
    query = label(adata, 5)[1]
    ax = spc.pl.labels_by_cluster(query, "cell_type", "batch", max_clusters=4, show=False)
    assert sorted(strings(ax.get_yticklabels())) == [f"{name} (40)" for name in "bcde"]
    assert "largest 4 of 5" in ax.get_title()
    with pytest.raises(KeyError, match="transfer_labels` first, or pass one of these: 'cell_type'"):
        spc.pl.labels_by_cluster(query, "batch", "cell_type")
    with pytest.raises(KeyError, match="Unknown cluster key 'leiden'"):
        spc.pl.labels_by_cluster(query, "cell_type", "leiden")
