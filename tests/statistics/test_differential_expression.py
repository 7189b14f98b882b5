"""What must not pass for a response, what must, and the designs in which to look."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from known_truth import stored_forms
from pandas.testing import assert_frame_equal
from planted import SHARED, planted, row_of
from scipy import sparse, stats
from tiers import first_quick, slow
from trials import FALLING, RISING, trial

import stablepca as spc

pytestmark = pytest.mark.usefixtures("silence")


def genes_of(adata, sample_key="sample", condition_key="arm", **options):
    options = {"control": "c"} | options
    return spc.tl.differential_expression(adata, sample_key, condition_key, "type", **options)


def found(table):
    rows = table[(table["fdr"] < 0.05) & ~table["may_be_ambient"]]
    return {group: set(own["gene"]) for group, own in rows.groupby("group")}


def responding(adata, sample_key="sample", **options):
    table = spc.tl.compare_conditions(adata, sample_key, "arm", "type", control="c", **options)
    return set(table.index[table["fdr"] < 0.05])


def counted(*arguments, **options):
    adata = trial(*arguments, **options)
    adata.X = adata.layers["counts"].toarray()
    return adata


def unchanged(arms, donors, sizes, depths, seed):
    """One type's counts, in which genes differ in how much they vary between cells and donors."""
    rng, donors = np.random.default_rng(seed), np.array(donors)
    sample, n_genes = np.repeat(range(len(arms)), sizes), 250
    of_donors = 0.3 * rng.standard_t(6, n_genes) * rng.normal(size=(len(arms), n_genes))
    logs = rng.normal(-1, 1.3, n_genes) + of_donors[donors] + rng.normal(0, 0.1, of_donors.shape)
    means = (np.exp(logs).T * depths).T[sample] * rng.lognormal(0, 0.4, (len(sample), 1))
    bursts = rng.lognormal(-0.5, 1, n_genes)
    counts = rng.poisson(means * rng.gamma(1 / bursts, bursts, means.shape))
    obs = {"sample": donors[sample], "arm": np.array(list(arms))[sample], "type": "B"}
    return ad.AnnData(sparse.csr_matrix(counts), pd.DataFrame(obs).astype(str).rename(index=str))


STUDIES = {
    "shallow and small": ("cccddd", range(6), [7, 20, 12, 130, 250, 60], [0.3] * 3 + [1] * 3),
    "unequal pairs": ("cd" * 4, np.arange(8) // 2, [20, 100] * 4, [0.5, 1] * 4),
    "2 and 2": ("ccdd", range(4), 60, 1),
    "3 small and 12": ("ccc" + "d" * 12, range(15), [8] * 3 + [100] * 12, 1),
    "a lost sample": ("cdcdcdc", np.arange(7) // 2, 60, 1),
    "one pair among others": ("cdccdd", [0, 0, 1, 2, 3, 4], 60, 1),
    "50 unequal pairs": ("cd" * 50, np.arange(100) // 2, [6, 60] * 50, 1),
}


@pytest.mark.parametrize("name", [*[*STUDIES][:2], *map(slow, [*STUDIES][2:])])
def test_p_values_are_uniform_without_an_effect(name):
    tables = [genes_of(unchanged(*STUDIES[name], seed)) for seed in range(12)]
    p_values = np.concatenate([each["p_value"] for each in tables])
    assert stats.kstest(p_values, "uniform").statistic < 0.05
    assert 0.03 < np.mean(p_values < 0.05) < 0.07
    assert np.mean(p_values < 0.001) < 0.003


def test_the_planted_genes_are_found_with_their_fold_changes():
    table = genes_of(adata := trial(spread=0.05, sizes=300))
    assert found(table) == {"B": {*RISING, *FALLING}}
    own = table[table["group"] == "B"].set_index("gene")
    expected = np.array([1, 1, 1, -1, -1]) / np.log(2)
    assert own["log2_fold_change"][RISING + FALLING].to_numpy() == pytest.approx(expected, abs=0.2)
    assert own["fdr"].to_numpy() == pytest.approx(stats.false_discovery_control(own["p_value"]))
    summary = spc.tl.compare_conditions(adata, "sample", "arm", "type", control="c")
    assert summary["p_value"]["B"] == own["fdr"].min()
    controls = adata[(adata.obs["type"] == "B") & (adata.obs["arm"] == "c")].to_df("counts").sum()
    shares = (100 * controls / controls.sum())[RISING]
    assert own["mean_control"][RISING].to_numpy() == pytest.approx(shares, rel=0.15)


@pytest.mark.parametrize("seed", first_quick(range(3)))
def test_no_order_and_no_storage_matters(seed, tmp_path):
    rng = np.random.default_rng(seed)
    adata = trial(donors="abcdabef", sizes=rng.integers(30, 200, 8), seed=seed)
    other = adata[rng.permutation(adata.n_obs), rng.permutation(adata.n_vars)].copy()
    other.obs["donor"] = other.obs["donor"].cat.reorder_categories(other.obs["donor"].unique())
    tables = (genes_of(each, "donor") for each in [adata, other, *stored_forms(adata, tmp_path)])
    expected, *others = (each.set_index(["group", "gene"]).sort_index() for each in tables)
    for each in others:
        assert_frame_equal(each, expected, rtol=1e-6)


@pytest.mark.parametrize("seed", first_quick(range(3)))
def test_a_shallow_arm_is_no_response(seed):
    adata = counted(spread=0.03, sizes=300, seed=seed)
    kept = np.where(adata.obs["arm"] == "d", 0.25, 1)[:, None]
    adata.X = np.random.default_rng(seed).binomial(adata.X.astype(int), kept)
    assert responding(adata) == {"B"}


def with_markers(adata):
    """Give each type six genes that the others lack."""
    own = adata.obs["type"].cat.codes.to_numpy()[:, None] == np.arange(18) // 6
    markers = np.random.default_rng(0).poisson(np.where(own, 8, 0.15))
    return ad.AnnData(np.c_[adata.X, markers], adata.obs)


def test_ambient_rna_is_marked_and_is_no_response():
    adata = with_markers(counted(spread=0.03, sizes=300))
    soup, is_treated = adata[adata.obs["type"] == "M"].X.mean(axis=0), adata.obs["arm"] == "d"
    adata.X[is_treated] += np.random.default_rng(0).poisson(0.15 * soup, (1200, adata.n_vars))
    assert responding(adata) == {"B"}
    markers = (
        genes_of(adata).query("group == 'T'").set_index("gene").loc[[*map(str, range(66, 72))]]
    )
    assert ((markers["fdr"] < 0.05) & markers["may_be_ambient"]).all()


def test_a_response_beside_a_far_larger_one_is_not_taken_for_ambient_rna():
    adata = with_markers(counted(spread=0.03, sizes=300))
    rows = (adata.obs["arm"] == "d") & (adata.obs["type"] == "M")
    adata.X[rows, :3] *= 9  # B cells rise by a fifth as much, and have none of M's markers
    assert found(genes_of(adata))["B"] >= {"0", "1", "2"}


def test_a_knocked_out_gene_is_a_response():
    adata = counted(effect=0)
    adata.X[adata.obs["arm"] == "d", 0] = 0
    assert found(genes_of(adata)) == {each: {"gene0"} for each in "BMT"}


def test_a_few_doublets_are_no_response():
    adata = counted(donors="abcdabcd", effect=0, spread=0, types="B")
    adata.X[:, 10] = np.random.default_rng(0).poisson(0.05, adata.n_obs)
    adata.X[[500, 700, 900], 10] = 400
    assert not found(genes_of(adata, "donor"))


def test_donors_that_lack_a_gene_show_no_change_in_it():
    adata = counted(
        "c" * 12 + "d" * 12, donors="abcdefghijkl" * 2, sizes=[150] * 12 + [15] * 12, types="B"
    )
    adata.X[adata.obs["donor"] != "p0", 10] = 0
    adata.X[adata.obs["donor"] == "p0", 10] = 1
    assert genes_of(adata, "donor").set_index("gene")["p_value"]["gene10"] > 0.1


def test_a_few_pairs_do_not_cost_the_other_donors():
    adata = trial("c" * 8 + "d" * 8, effect=0.5)
    adata.obs["donor"] = adata.obs["donor"].astype(str).replace({"p8": "p0"})
    assert found(genes_of(adata, "donor"))["B"] >= {*RISING}


@pytest.mark.parametrize("n_donors", [4, slow(24)])
def test_numbered_donors_are_pairs_even_if_a_sample_is_lost(n_donors):
    names = [f"n{each}" for each in range(n_donors)]
    adata = trial("c" * n_donors + "d" * (n_donors - 1), donors=names + names[1:], sizes=60)
    adata.obs["number"] = adata.obs["donor"].str[1:].astype(int)
    assert_frame_equal(genes_of(adata, covariate_keys="number"), genes_of(adata, "donor"))


def test_the_lanes_of_paired_donors_are_pooled():
    adata = trial("ccdd" * 4, donors=np.repeat([*"abcd"], 4).tolist(), sizes=60)
    assert_frame_equal(genes_of(adata, covariate_keys="donor"), genes_of(adata, "donor"))


def test_donors_that_share_lanes_are_the_replicates():
    adata = trial(effect=0)
    lanes = np.random.default_rng(0).integers(3, size=adata.n_obs).astype(str)
    adata.obs["lane"] = adata.obs["arm"].astype(str) + lanes
    assert_frame_equal(genes_of(adata, "lane", covariate_keys="donor"), genes_of(adata, "donor"))


def test_numbers_that_group_the_lanes_are_donors():
    adata = trial("c" * 7 + "d" * 7, donors="aabbccdeeffggh", sizes=60)
    adata.obs["code"] = adata.obs["donor"].cat.codes
    assert_frame_equal(genes_of(adata, covariate_keys="code"), genes_of(adata, "donor"))


def test_hashtags_that_every_run_uses_are_no_donors():
    adata = trial("ccdd" * 3, sizes=60)
    adata.obs["run"], adata.obs["hashtag"] = np.divmod(adata.obs["donor"].str[1:].astype(int), 4)
    expected = genes_of(adata, covariate_keys="run")
    assert_frame_equal(genes_of(adata, ["run", "hashtag"]), expected)


@pytest.mark.parametrize("dtype", [int, "category"])
@pytest.mark.parametrize("ages", [[30, 40, 50, 20, 30, 40, 50, 70], [8, 8, 9, 9, 10, 10, 12, 12]])
def test_whole_ages_get_a_slope(ages, dtype):
    adata = trial(sizes=60)
    years = np.array(ages)[adata.obs["sample"].cat.codes]
    adata.obs["Age"], adata.obs["x"] = pd.Series(years, adata.obs_names).astype(dtype), years + 0.5
    assert_frame_equal(genes_of(adata, covariate_keys="Age"), genes_of(adata, covariate_keys="x"))


def test_a_donors_doses_are_no_replicates_of_its_trend():
    rng, p_values = np.random.default_rng(0), []
    for seed in range(4):
        adata = counted("c" * 20, sizes=60, spread=0.03, types="B", seed=seed)
        donor, dose = np.divmod(adata.obs["donor"].str[1:].astype(int).to_numpy(), 5)
        adata.X = rng.poisson(3 * np.exp(rng.normal(0, 0.15, (4, 60))[donor] * dose[:, None]))
        adata.obs["donor"], adata.obs["dose"] = donor, dose
        p_values += list(genes_of(adata, "donor", "dose", control=None)["p_value"])
    assert np.mean(np.array(p_values) < 0.05) < 0.09


def test_a_second_visit_does_not_cost_the_differences_in_age():
    adata = counted("c" * 16, sizes=60, types="B")
    donor, visit = np.divmod(adata.obs["donor"].str[1:].astype(int).to_numpy(), 2)
    adata.obs["donor"], adata.obs["age"] = donor, 25 + 7 * donor + visit
    adata.X[:, 0] = np.random.default_rng(0).poisson(2 ** (adata.obs["age"] / 25))
    assert found(genes_of(adata, "donor", "age", control=None)) == {"B": {"gene0"}}


def test_a_measured_condition_gets_a_slope():
    adata = counted("c" * 10, sizes=200, spread=0.05)
    ages = np.array([21, 25, 33, 38, 44, 50, 57, 63, 71, 80])
    adata.obs["age"] = ages[adata.obs["sample"].cat.codes]
    is_b = (adata.obs["type"] == "B").to_numpy()
    adata.X[is_b, 0] = np.random.default_rng(0).poisson(2 ** (adata.obs["age"][is_b] / 40))
    table = genes_of(adata, condition_key="age", control=None)
    assert found(table) == {"B": {"gene0"}}
    sums = adata[is_b].to_df().groupby(adata.obs["age"]).sum()
    slope = np.polyfit(ages, np.log2(sums.pop("gene0") / sums.sum(axis=1)), 1)[0]
    assert table["log2_fold_change"][0] == pytest.approx(slope, rel=0.1)
    summary = spc.tl.compare_conditions(adata, "sample", "age", "type").loc["B"]
    assert list(summary[["condition", "n_samples", "n_samples_control"]]) == ["higher age", 5, 5]
    only_old = adata[~is_b | (adata.obs["age"] > 45)]
    reason = spc.tl.compare_conditions(only_old, "sample", "age", "type")["reason"]["B"]
    assert "'lower age' has 0" in reason
    adata.obs["age"] = adata.obs["age"].where(adata.obs["sample"] != "s0")
    with pytest.raises(ValueError, match="no finite number in 'age'"):
        genes_of(adata, condition_key="age", control=None)


@pytest.mark.parametrize(
    ("labels", "control", "expected"),
    [
        (["uninfected", "infected"], None, "uninfected"),
        (["Healthy control", "COVID-19"], None, "Healthy control"),
        (["10", "2"], None, "2"),
        ([True, False], None, "False"),
        ([2.5, 0.0], 0, "0.0"),
        (pd.Categorical(["young", "old"], ["young", "old"], ordered=True), None, "young"),
    ],
)
def test_the_control(labels, control, expected):
    adata = trial(sizes=30, types="B")
    adata.obs["x"] = pd.Series(labels)[adata.obs["arm"].cat.codes].array
    assert set(genes_of(adata, condition_key="x", control=control)["control"]) == {expected}


@pytest.mark.parametrize("labels", [["old", "young"], ["healthy", "untreated"]])
def test_the_control_is_not_guessed(labels):
    adata = trial(sizes=30)
    adata.obs["arm"] = adata.obs["arm"].cat.rename_categories(labels)
    with pytest.raises(ValueError, match=r"is the control.*`control`"):
        genes_of(adata, control=None)


def test_corrected_values_are_refused():
    adata = trial(spread=0.4)
    spc.tl.stable_pca(adata, "sample", 5, integrate=True)
    denoised = ad.AnnData(np.tile(adata.X.toarray(), 4) + 0.1, adata.obs)
    scaled = ad.AnnData(sc.pp.scale(adata.X.toarray()), adata.obs)
    for each in (spc.tl.correct_expression(adata), scaled, denoised):
        with pytest.raises(ValueError, match=r"batch correction.*Use the counts"):
            genes_of(each)


def test_chosen_genes_keep_their_results_even_if_all_of_them_rise():
    adata = counted(effect=0)
    adata.X[adata.obs["arm"] == "d", :12] *= 3
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    everything, mask = genes_of(adata), np.arange(60) < 12
    expected = everything[everything["gene"].isin(adata.var_names[mask])]
    assert list(genes_of(adata, mask_var=mask)["p_value"]) == list(expected["p_value"])
    assert (genes_of(adata[:, mask])["log2_fold_change"] > 0).all()


def test_a_sample_of_empty_cells_is_left_out():
    adata = counted()
    adata.X[is_empty := adata.obs["sample"] == "s0"] = 0
    assert_frame_equal(genes_of(adata), genes_of(adata[~is_empty]))


def test_fractional_counts_give_about_the_same():
    adata = counted()
    expected = genes_of(adata).set_index(["group", "gene"])["t"]
    adata.X[::2] += 1e-6 * (adata.X[::2] == 0) * (np.arange(60) % 7 == 0)
    assert genes_of(adata).set_index(["group", "gene"])["t"].corr(expected) > 0.75
    assert found(genes_of(adata)) == {"B": {*RISING, *FALLING}}


def test_a_program_changes_with_its_genes_and_not_with_depth():
    adata = planted((200,) * 8, private=False)
    adata.obs["sample"], adata.obs["type"] = adata.obs["batch"], "T"
    adata.obs["arm"] = np.where(is_treated := adata.obs["batch"].cat.codes % 2 == 1, "d", "c")
    programs = spc.tl.gene_programs(adata, "batch", 3, n_genes=8)
    rng, counts = np.random.default_rng(0), adata.layers["counts"].toarray().astype(int)
    chances = np.where(adata.var_names.isin(SHARED[0]), 0.6, 0.3)
    counts[is_treated] = rng.binomial(counts[is_treated], chances)
    adata.layers["thinned"] = counts
    table = genes_of(adata, layer="thinned", programs="programs").set_index("gene")
    assert list(table.index[table["fdr"] < 0.05]) == [row_of(programs, SHARED[0]).name]
    assert table["log2_fold_change"].to_numpy() == pytest.approx([1, 0, 0], abs=0.25)
    with pytest.raises(ValueError, match="dropped or renamed"):
        genes_of(adata[:, 1:], programs="programs")


def test_a_study_that_allows_no_test_gives_an_empty_table():
    with pytest.warns(UserWarning, match="Nothing could be tested"):
        table = genes_of(trial("cccd"))
    assert table.empty
    assert list(table.columns) == list(genes_of(trial()).columns)
