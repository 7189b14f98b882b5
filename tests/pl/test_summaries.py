"""The plots of a fit and of an evaluation."""

import numpy as np
import pandas as pd
import pytest
from figures import assert_legible, evaluated, legend_colors, strings
from tiers import slow

import stablepca as spc

pytestmark = pytest.mark.filterwarnings("error:.*(Glyph|constrained_layout)")


@pytest.mark.parametrize("column", [None, slow("scaled")])
def test_stars_and_medians_match_the_table(adata, column):
    table = evaluated(adata, [3, 2]).uns["stablepca_eval"]
    axes = spc.pl.explained_variance(table, column=column, show=False)
    for ax, ((k, _), rows) in zip(axes, table.groupby(["n_comps", "setting"]), strict=True):
        scores = rows.groupby("method")[column or "explained_variance"].agg(["min", "median"])
        scores = scores.loc[["stable", "pooled"]]
        assert strings(ax.get_xticklabels()) == ["StablePCA", "PooledPCA\n(ordinary PCA)"]
        assert ax.get_title().endswith(f"k = {k}")
        np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 1], scores["min"])
        medians = [line.get_ydata()[0] for line in ax.lines[4::6]]
        np.testing.assert_allclose(medians, scores["median"])
    one = spc.pl.explained_variance(adata, n_comps=2, setting="out_dist", show=False)
    assert one.get_title() == "Held-out batches, k = 2"


@pytest.mark.filterwarnings("ignore::UserWarning")  # about so few genes
def test_integrated_fits_are_judged_by_mixing_and_transfer_alone(adata):
    methods = ["pooled", "stable", "integrated"]
    table = evaluated(adata, methods=methods, label_key="cell_type").uns["stablepca_eval"]
    axes = spc.pl.explained_variance(table, show=False)
    assert_legible(axes[0].figure)
    assert [ax.get_ylabel() for ax in axes[2:]] == ["Mixing", "Label transfer"]
    assert [len(ax.get_xticklabels()) for ax in axes] == [2, 2, 3, 3]
    worst = table.groupby("method")["mixing"].min()[methods]
    np.testing.assert_array_equal(axes[2].collections[0].get_offsets()[:, 1], worst)
    only = table[table["integrated"]]
    assert len(spc.pl.explained_variance(only, show=False)) == 2
    with pytest.raises(ValueError, match="variance cannot be compared"):
        spc.pl.explained_variance(only, column="scaled")


@pytest.mark.filterwarnings("ignore::UserWarning")  # about so few genes
def test_paired_boxes_show_each_splits_difference_from_pca(adata):
    methods = ["stable", "pooled", "squared", "fair"]
    table = evaluated(adata, methods=methods, label_key="cell_type").uns["stablepca_eval"]
    shuffled = table.sample(frac=1, random_state=0).sort_values("method", kind="stable")
    axes = spc.pl.explained_variance(shuffled, setting="out_dist", paired=True, show=False)
    assert_legible(axes[0].figure)
    for ax, score in zip(axes, ["explained_variance", "mixing", "transfer"], strict=True):
        wide = table[table["setting"] == "out_dist"].pivot_table(score, "split", "method")
        gains = wide[["fair", "squared", "stable"]].sub(wide["pooled"], axis=0)
        if is_variance := score == "explained_variance":
            gains = 100 * gains.div(wide["pooled"], axis=0)
        names = strings(ax.get_xticklabels())
        gains = gains.set_axis(["FairPCA", "SquaredPCA", "StablePCA"], axis=1)[names]
        assert len(names) == 3
        assert ax.get_ylabel().endswith("from ordinary PCA" + " (%)" * is_variance)
        np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], gains.min())
        np.testing.assert_allclose([x.get_ydata()[0] for x in ax.lines[4::6]], gains.median())
        assert list(ax.lines[-1].get_ydata()) == [0, 0]


def test_pairing_needs_one_pca_for_each_split_and_a_rival(adata):
    table = adata.uns["stablepca_eval"]
    alone = [rows for _, rows in table.groupby("method", observed=True)]
    for each in (*alone, table.drop(columns="split"), pd.concat([table, table])):
        with pytest.raises(ValueError, match=r'"pooled" and another\. Run `stablepca.tl.evaluate`'):
            spc.pl.explained_variance(each, paired=True)


def test_two_batches_have_no_panel_of_held_out_batches(adata, scanpy_log):
    log = scanpy_log(1)
    two = evaluated(adata[adata.obs["batch"].isin(["a", "b"])].copy())
    assert "With only two batches" in log.getvalue()
    assert spc.pl.explained_variance(two, show=False).get_title() == "Training batches, k = 3"


def test_weights_stand_beside_the_shares_of_cells(adata):
    ax, uns = spc.pl.weights(adata, show=False), adata.uns["stablepca"]
    names = strings(ax.get_yticklabels())
    weights, shares = (bars.datavalues for bars in ax.containers)
    np.testing.assert_array_equal(weights, pd.Series(uns["weights"], uns["batches"])[names])
    np.testing.assert_allclose(shares, adata.obs["batch"].value_counts(normalize=True)[names])
    assert sorted(names) == [*"abcde"]


@pytest.mark.parametrize("max_batches", [slow(3), 90])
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


@pytest.mark.parametrize("gaps", [[0.0], [0.3, 1e-3, 1e-17], slow([2.0, 0.01])])
def test_convergence_shows_every_round_even_a_gap_of_zero(adata, gaps):
    history = adata.uns["stablepca"]["history"]
    history.update(dict.fromkeys(history, np.array(gaps)))
    ax = spc.pl.convergence(adata, show=False)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), gaps)
    low, high = ax.get_ylim()
    assert all(low <= gap <= high for gap in [*gaps, 1e-4])
