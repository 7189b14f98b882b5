import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from figures import assert_legible, strings
from known_truth import stored_forms
from large import take_route
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from planted import PRIVATE, SHARED, planted, row_of, tumours
from reference import input_state, whole_state
from tiers import first_quick, slow

import stablepca as spc

pytestmark = pytest.mark.usefixtures("silence")


def programs(adata, k=4, **options):
    return spc.tl.gene_programs(adata, "batch", k, **{"n_genes": 10} | options)


@pytest.mark.parametrize("seed", first_quick(range(3)))
def test_planted_programs_are_found_counted_and_told_apart(seed, scanpy_log):
    log, table = scanpy_log(1), programs(planted(seed=seed), None)
    assert len(table) == 4
    for genes in SHARED:
        row = row_of(table, genes)
        assert (row["batch_share"], row["only_in"], row["replication"] > 0.8) == (1, "", True)
    row = row_of(table, PRIVATE)
    assert (row["batches"], row["only_in"], row["replication"] < 0.5) == ("b0", "b0", True)
    assert f"Only the batch 'b0' has '{row.name}'" in log.getvalue()


@pytest.mark.parametrize("n_patients", first_quick([3, 2, 8]))
def test_a_patients_baseline_is_no_program(n_patients):
    table = programs(tumours(n_patients), None)
    assert len(table) == 3
    assert [row_of(table, each)["batch_share"] for each in SHARED] == [1] * 3


@pytest.mark.parametrize("seed", first_quick(range(3)))
def test_a_response_in_every_cell_of_some_patients_is_a_program(seed):
    row = row_of(programs(adata := tumours(8, n_treated=4, seed=seed), None), PRIVATE)
    assert (row["batches"], row["replication"] > 0.6) == ("b0, b1, b2, b3", True)
    means = adata.obs.groupby("batch", observed=True)[row.name].mean()
    assert means[:4].min() > 0 > means[4:].max()


def test_a_batch_with_few_of_a_programs_cells_has_it_but_not_one_with_a_stray_cell():
    adata = planted((300,) * 4, private=False)
    is_on = adata.obs["type"] != "off"
    place = is_on.groupby(adata.obs["batch"], observed=True).cumsum()
    most = np.repeat([300, 300, 20, 1], 300)
    table = programs(adata[~is_on | (place <= most)].copy(), 3)
    assert row_of(table, SHARED[0])["batches"] == "b0, b1, b2"


def test_scores_stay_when_half_of_the_counts_are_lost():
    def logged(counts):
        adata = ad.AnnData(counts.astype(np.float32))
        adata.obs["batch"] = [*"abc"] * 300
        sc.pp.normalize_total(adata, target_sum=1e4)
        sc.pp.log1p(adata)
        return adata

    counts = planted(private=False).layers["counts"].toarray().astype(int)
    table = programs(deep := logged(counts), 3, n_genes=20)
    shallow = logged(np.random.default_rng(0).binomial(counts, 0.5))
    spc.tl.project(shallow, deep, key="programs")
    scores = deep.obsm["programs"]
    assert (np.abs((shallow.obsm["programs"] - scores).mean(axis=0)) < 0.1 * scores.std(0)).all()
    for genes in table["genes"].str.split(", "):  # which a plain sum would not do
        before, after = (each[:, genes].X.sum(axis=1) for each in (deep, shallow))
        assert (before - after).mean() > 0.25 * before.std()


def test_genes_are_named_by_their_symbols():
    adata = planted()
    adata.var["symbol"] = [None, *adata.var_names[1:].str.upper()]
    table = programs(adata, gene_symbols="symbol")
    name = row_of(table, {"gene0", *(f"GENE{i}" for i in range(1, 8))}).name
    assert adata.varm["programs"][name].idxmax() in SHARED[0]
    ax = spc.pl.programs(adata, n_genes=1, gene_symbols="symbol", show=False)
    names = [each.split(": ")[1] for each in strings(ax.get_yticklabels())]
    assert names == table["genes"].str.split(", ").str[0].tolist()
    plt.close("all")


@pytest.mark.parametrize("shrinkage", [0, 0.5, 1, "auto"])
def test_what_is_stored_agrees_with_dense_numpy(shrinkage):
    adata = planted((60, 200, 100, 140))
    cells = adata.to_df()  # with equal means, no batch has a baseline to take off
    adata.X = (cells - cells.groupby(adata.obs["batch"], observed=True).transform("mean")).values
    adata.var["highly_variable"] = np.arange(120) < 100
    before, table = input_state(adata)["matrices"], programs(adata, shrinkage=shrinkage)
    assert input_state(adata)["matrices"] == before
    x, loadings = adata.X[:, :100].astype(float), adata.varm["programs"].to_numpy()
    assert (np.count_nonzero(loadings, axis=0) == 10).all()
    assert not loadings[100:].any()
    z = (x - x.mean(axis=0)) / np.sqrt(x.var(axis=0) + np.median(x.var(axis=0)) / 4)
    assert_allclose(adata.obsm["programs"], z @ loadings[:100], atol=1e-5)
    assert_array_equal(adata.obs[table.index], adata.obsm["programs"])
    for name, row in table.iterrows():
        weights = adata.varm["programs"][name]
        assert set(row["genes"].split(", ")) == set(adata.var_names[weights > 0])
        assert set(row["genes_down"].split(", ")) - {""} == set(adata.var_names[weights < 0])

    cells = [z[adata.obs["batch"] == each] for each in adata.uns["programs"]["batches"]]
    moments, basis = np.array([x.T @ x / len(x) for x in cells]), np.linalg.qr(loadings[:100])[0]
    scores, found = (basis.T @ moments @ basis).trace(0, 1, 2), table.attrs
    pooled = np.average(scores, weights=list(map(len, cells)))
    assert found["worst_batch"] == pytest.approx(scores.min())
    assert found["value"] == pytest.approx(
        scores.min() + found["shrinkage"] * (pooled - scores.min())
    )
    mixture = np.tensordot(adata.uns["programs"]["weights"], moments, 1)
    assert found["upper_bound"] == pytest.approx(np.linalg.eigvalsh(mixture)[-4:].sum(), rel=1e-4)
    assert found["value"] < found["upper_bound"]


def test_the_stored_weights_give_the_scores_and_the_controls_are_small():
    table = programs(adata := planted())
    x, weights = adata.X.toarray().astype(float), adata.varm["programs"]
    z = (x - x.mean(axis=0)) / np.sqrt(x.var(axis=0) + np.median(x.var(axis=0)) / 4)
    assert_allclose(adata.obsm["programs"], z @ weights, atol=1e-5)
    for name, row in table.iterrows():
        own = f"{row['genes']}, {row['genes_down']}".strip(", ").split(", ")
        assert len(own) == 10
        assert -0.05 < weights[name].drop(own).min() <= weights[name].drop(own).max() < 0
    spc.tl.project(query := planted(), adata, key="programs")
    assert_allclose(query.obsm["programs"], adata.obsm["programs"], atol=1e-5)


def test_the_worst_batch_gains_from_less_shrinkage():
    worst = [programs(planted(), 3, shrinkage=each).attrs["worst_batch"] for each in (0, 1)]
    assert worst[0] > 1.1 * worst[1]


def test_falling_genes_are_kept_where_they_matter():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1)) * np.r_[[2.0] * 5, [-2.0] * 3, [0] * 22] + rng.normal(
        size=(400, 30)
    )
    adata = ad.AnnData(x, pd.DataFrame({"batch": [*"ab"] * 200}, map(str, range(400))))
    row = programs(adata, 1, n_genes=8).iloc[0]
    assert [sorted(row[each].split(", ")) for each in ("genes", "genes_down")] == [
        [*"01234"],
        [*"567"],
    ]


@pytest.mark.parametrize("route", [slow("stacked"), slow("free"), "operator"])
def test_the_same_result_however_the_cells_are_held(tmp_path, monkeypatch, route):
    expected = programs(adata := planted())
    assert_frame_equal(programs(planted()), expected, check_exact=True)
    take_route(monkeypatch, route)
    rng = np.random.default_rng(0)
    shuffled = planted()[rng.permutation(900), rng.permutation(120)].copy()
    for each in [*stored_forms(planted(), tmp_path), shuffled]:
        assert_frame_equal(programs(each), expected, rtol=1e-3)
    assert_allclose(shuffled[adata.obs_names].obsm["programs"], adata.obsm["programs"], atol=0.01)


def test_a_new_sample_is_scored_from_a_file_or_a_reference(round_trip, tmp_path):
    table = programs(adata := planted())
    fit, loadings = adata.uns["programs"], adata.varm["programs"].to_numpy()
    small = spc.tl.reference(adata, "type", key="programs")
    references = [round_trip(adata, "a.h5ad"), round_trip(small, "b.h5ad")]
    for reference in [*references, ad.experimental.read_lazy(tmp_path / "a.h5ad")]:
        query = planted((80,), private=False, seed=1)[:, ::-1].copy()
        spc.tl.project(query, reference, key="programs")
        expected = (query.X.toarray()[:, ::-1] - fit["mean"]) / fit["scale"] @ loadings
        assert_allclose(query.obsm["programs"], expected, atol=1e-4)
        assert_array_equal(query.obs[table.index], query.obsm["programs"])


def test_other_results_are_left_alone(tmp_path):
    spc.tl.stable_pca(adata := planted(), "batch", 5, objective="pooled")
    scores, before = spc.tl.compare(adata, "batch", "type"), whole_state(adata)
    with pytest.raises(ValueError, match="another `key_added`"):
        programs(adata, key_added="stablepca")
    np.testing.assert_equal(whole_state(adata), before)
    embedding = adata.obsm["X_stablepca"].copy()
    programs(adata)
    programs(adata, 2)
    assert list(adata.obs) == ["batch", "type", "programs_1", "programs_2"]
    assert_array_equal(adata.obsm["X_stablepca"], embedding)
    assert_frame_equal(spc.tl.compare(adata, "batch", "type"), scores)
    with pytest.raises(ValueError, match="have no report"):
        spc.pl.report(adata, tmp_path / "a.html", key="programs")
    adata.obs["mine_2"] = 0
    with pytest.raises(ValueError, match=r"would replace .*mine_2"):
        programs(adata, key_added="mine")


def test_a_projection_replaces_earlier_scores_and_no_other_column():
    programs(reference := planted())
    query = planted((80,), seed=1)
    query.obs["programs_3"] = 7
    before = whole_state(query)
    with pytest.raises(ValueError, match=r"would replace .*programs_3"):
        spc.tl.project(query, reference, key="programs")
    np.testing.assert_equal(whole_state(query), before)
    del query.obs["programs_3"]
    for _ in range(2):
        spc.tl.project(query, reference, key="programs")
    assert_array_equal(query.obs["programs_3"], query.obsm["programs"][:, 2])


def test_one_batch_is_split_by_its_cells():
    table = programs(planted((700,)), None)
    assert [row_of(table, each)["replication"] > 0.8 for each in [*SHARED, PRIVATE]] == [True] * 4
    assert (table["only_in"] == "").all()
    assert "halves of the cells" in table.attrs["notes"][0]
    shuffled = planted((700,))[np.random.default_rng(0).permutation(700)].copy()
    shuffled.obs_names = [*map(str, range(700))]
    assert_frame_equal(programs(shuffled, None), table, rtol=1e-4)


@pytest.mark.parametrize("sizes", [(300, 300, 1, 2, 5), slow((600, 1)), (6,) * 100])
def test_batches_of_a_few_cells_are_scored_but_not_judged(sizes):
    table = programs(adata := planted(sizes, private=False), 3)
    shares = [row_of(table, each)["batch_share"] for each in SHARED]
    assert_array_equal(shares, [1 if max(sizes) > 12 else np.nan] * 3)
    assert "Under 12 cells" in table.attrs["notes"][-1]
    assert np.isfinite(adata.obsm["programs"]).all()


def test_a_small_panel_gets_no_programs_of_noise():
    assert len(programs(planted()[:, :80].copy(), None)) == 4


def test_noise_has_no_programs_to_rely_on():
    with pytest.warns(UserWarning, match="none came out alike"):
        programs(planted(private=False)[:, 32:72].copy(), None)


@pytest.mark.parametrize(
    ("n_cells", "n_vars", "k", "n_genes"),
    [(900, 5, 5, 50), (900, 120, 6, 1), (4, 120, 4, 5), (900, 1, 1, 1)],
)
def test_extreme_shapes(n_cells, n_vars, k, n_genes):
    adata = planted()[:: 900 // n_cells, :n_vars].copy()
    adata.obs["batch"] = [*"ab"] * (n_cells // 2)
    table = programs(adata, k, n_genes=n_genes)
    assert (table["genes"] != "").all()
    assert np.isfinite(adata.obsm["programs"]).all()
    assert 0 < table.attrs["value"] <= table.attrs["upper_bound"]


def test_refusals_leave_nothing_behind():
    adata = planted()
    adata.layers["unlogged"], adata.layers["flat"] = adata.X.expm1(), np.full(adata.shape, 0.5)
    adata.layers["two"] = adata.X.toarray() * (np.arange(120) < 2)
    before = whole_state(adata)
    for k, options, message in [
        (121, {}, "`n_programs` is 121.*at most 120"),
        (3, {"layer": "two"}, "only 2 genes vary"),
        (0, {}, "`n_programs` must be a whole number"),
        (4, {"n_genes": 0}, "`n_genes` must be a whole number"),
        (4, {"layer": "counts"}, "are raw counts"),
        (4, {"layer": "unlogged"}, "are raw counts"),
        (4, {"layer": "flat"}, "No gene varies"),
        (4, {"key_added": "a/b"}, "without '/'"),
    ]:
        with pytest.raises(ValueError, match=message):
            programs(adata, k, **options)
    np.testing.assert_equal(whole_state(adata), before)


def test_the_figure_and_scanpys_plots():
    with pytest.raises(KeyError, match="gene_programs"):
        spc.pl.programs(adata := planted())
    table = programs(adata)
    figure = spc.pl.programs(adata, "type", n_genes=2, return_fig=True)
    assert_legible(figure)
    types, batches = figure.axes
    assert strings(types.get_yticklabels())[0] == "1: " + ", ".join(
        table["genes"].iloc[0].split(", ")[:2]
    )
    assert strings(types.get_xticklabels()) == ["$on^$", "off"]
    scores = adata.obs[table.index] / adata.obs[table.index].std(ddof=0)
    for ax, name in ((types, "type"), (batches, "batch")):
        means = scores.groupby(adata.obs[name], observed=True).mean()
        assert_allclose(ax.images[0].get_array(), means.T, atol=1e-4)
    assert len(batches.collections[0].get_offsets()) == 3 * 6 + 1
    assert spc.pl.programs(adata, show=False).has_data()
    assert sc.pl.embedding(adata, "programs", color="programs_2", show=False).has_data()
    plt.close("all")


def test_the_figure_groups_the_batches_by_condition():
    table = programs(adata := planted())
    is_late = adata.obs["batch"].isin(["b0", "b3"])
    adata.obs["time"] = pd.Categorical(np.where(is_late, "$late^$", "start"), ["start", "$late^$"])
    figure = spc.pl.programs(adata, condition_key="time", return_fig=True)
    assert_legible(figure)
    [ax], order = figure.axes, ["b1", "b2", "b4", "b5", "b0", "b3"]
    assert strings(ax.get_xticklabels()) == order
    assert strings((top := ax.child_axes[0]).get_xticklabels()) == ["start", "$late^$"]
    assert top.get_xticks().tolist() == [1.5, 4.5]
    scores = adata.obs[table.index] / adata.obs[table.index].std(ddof=0)
    means = scores.groupby(adata.obs["batch"], observed=True).mean()
    assert_allclose(ax.images[0].get_array(), means.loc[order].T, atol=1e-4)
    private = table.index.get_loc(row_of(table, PRIVATE).name)
    assert [x for x, y in ax.collections[0].get_offsets() if y == private] == [4]

    some = spc.pl.programs(adata[is_late].copy(), condition_key="time", show=False)
    assert strings(some.get_xticklabels()) == ["b0", "b3"]
    with pytest.raises(ValueError, match=r"several conditions.*\['batch', 'type'\]"):
        spc.pl.programs(adata, condition_key="type")
    del adata.obs["batch"]
    with pytest.raises(ValueError, match="Put that column back"):
        spc.pl.programs(adata, condition_key="time")
    plt.close("all")
