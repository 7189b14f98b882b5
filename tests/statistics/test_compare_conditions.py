import pickle
import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from known_truth import stored_forms
from large import shrink_slabs
from pandas.testing import assert_frame_equal
from reference import input_state
from scipy import sparse, stats
from tiers import first_quick
from trials import FALLING, RISING, trial

import stablepca as spc

pytestmark = pytest.mark.usefixtures("silence")
TESTED = ["distance", "p_value", "fdr", "agreement_up", "agreement_down"]


def compare(adata, sample_key="sample", **options):
    return spc.tl.compare_conditions(adata, sample_key, "arm", "type", **{"control": "c"} | options)


def details(table, what, group="B"):
    rows = pd.DataFrame(table.attrs[what])
    return rows[rows["group"] == group].set_index(what[:-1])


def assert_same(table, expected, rtol=1e-6):
    assert_frame_equal(table.sort_index(), expected.sort_index(), rtol=rtol)


def sample_means(adata, group="B"):
    """Pseudobulk, normalised and logged as the cells are."""
    cells = adata[adata.obs["type"] == group]
    sums = cells.to_df("counts").astype(float).groupby(cells.obs["sample"], observed=True).sum()
    return np.log1p(100 * sums.div(sums.sum(axis=1), axis=0))


def test_only_the_type_that_responds_is_found(scanpy_log):
    adata, log = trial(), scanpy_log(1)
    before, table = input_state(adata), compare(adata)
    assert input_state(adata) == before
    assert list(table.index[table["fdr"] < 0.05]) == ["B"] == list(table.index[:1])
    row = table.loc["B"]
    assert sorted(row["genes_up"].split(", ")[:3]) == RISING
    assert sorted(row["genes_down"].split(", ")[:2]) == FALLING
    sizes = pd.crosstab(adata.obs["type"], adata.obs["arm"]).loc["B"]
    assert list(row[["n_cells_control", "n_cells", "n_samples"]]) == [*sizes, 4]
    assert table["fdr"].to_numpy() == pytest.approx(stats.false_discovery_control(table["p_value"]))
    assert "'d' against the control 'c', in 4 and 4 samples" in log.getvalue()
    assert "in 1 of the 3 groups tested: 'B'." in log.getvalue()


@pytest.mark.parametrize("is_paired", [False, True])
def test_the_leading_genes_agree_with_plain_sums(is_paired):
    adata = trial(donors="abcdabcd" if is_paired else None, effect=0.7)
    genes = details(compare(adata, "donor"), "genes")
    control, treated = np.split(sample_means(adata)[genes.index].to_numpy(), 2)
    assert genes["change"].to_numpy() == pytest.approx((treated - control).mean(axis=0), abs=0.15)
    assert (genes["agreement"][RISING] == 1).all()
    assert 0.5 <= genes["agreement"].min() < 1


def test_the_distance_does_not_follow_the_number_of_cells():
    means = sample_means(trial(sizes=3000, spread=0))
    truth = np.linalg.norm(means[4:].mean() - means[:4].mean())
    for sizes in (45, 600):
        table = compare(trial(sizes=sizes))
        assert table["distance"]["B"] == pytest.approx(truth, rel=0.15)
        assert table["distance"][["T", "M"]].max() < 0.4 * truth


@pytest.mark.slow
def test_samples_do_not_seem_to_respond_in_an_idle_figure():
    gaps = []
    for seed in range(12):
        samples = pd.DataFrame(compare(trial(effect=0, seed=seed)).attrs["samples"])
        gaps.append(samples["position"][~samples["is_control"]].mean())
    assert stats.ttest_1samp(gaps, 0).pvalue > 0.01
    table = compare(trial())
    places = details(table, "samples")["position"]
    assert places[:4].mean() == pytest.approx(0, abs=1e-9)
    assert places[4:].mean() == pytest.approx(table["distance"]["B"], rel=0.1)


@pytest.mark.parametrize("seed", first_quick(range(3)))
def test_no_order_matters(seed):
    rng = np.random.default_rng(seed)
    adata = trial(donors="abcdabcd", sizes=rng.integers(30, 200, 8), seed=seed)
    adata.obs["age"] = rng.normal(size=8)[adata.obs["sample"].cat.codes]
    options = {"covariate_keys": ["donor", "age"], "control": "c"}
    other = adata[rng.permutation(adata.n_obs), rng.permutation(adata.n_vars)].copy()
    for name in ("sample", "arm", "type", "donor"):
        labels = other.obs[name].cat.categories
        other.obs[name] = other.obs[name].cat.reorder_categories(rng.permutation(labels))
    expected = compare(adata, **options)
    assert_frame_equal(
        compare(other, **options | {"covariate_keys": ["age", "donor"]}), expected, rtol=1e-9
    )
    swapped = compare(adata, **options | {"control": "d"}).loc[expected.index]
    for name in ("p_value", "distance", "share_p_value"):
        assert swapped[name].to_numpy() == pytest.approx(expected[name].to_numpy())
    assert list(swapped["genes_up"]) == list(expected["genes_down"])


def test_pairs_show_what_the_donors_hide():
    adata = trial(donors="abcdabcd", effect=0.7)
    paired = compare(adata, covariate_keys="donor")
    assert paired["fdr"]["B"] < 0.05 < compare(adata)["fdr"]["B"]
    assert_same(compare(adata, "donor"), paired)
    adata.obs["donor"] = adata.obs["donor"].cat.codes
    assert_same(compare(adata, covariate_keys="donor"), paired)


def test_a_sample_without_its_partner_counts():
    adata = trial("ccccddd", donors="abcdabc", effect=0.7)
    table = compare(adata, "donor")
    assert list(table.index[table["fdr"] < 0.05]) == ["B"]
    assert (table["n_samples_control"] == 4).all()
    assert "of which 6 are paired" in table.attrs["notes"][0]


def test_lanes_of_one_donor_are_pooled():
    adata = trial("ccccccdddddd", donors="aabbccddeeff", effect=0)
    assert (compare(adata, "donor")["n_samples"] == 3).all()
    assert compare(adata)["fdr"].min() < 0.05 < compare(adata, "donor")["fdr"].min()
    adata.obs["dish"] = adata.obs["donor"]
    assert_same(compare(adata, covariate_keys="dish"), compare(adata, "donor"))
    assert_same(compare(adata, ["dish", "sample"]), compare(adata, "donor"))


def test_a_covariate_explains_a_false_response():
    adata = trial("ccccccdddddd", effect=0)
    age = np.array([20, 25, 31, 36, 42, 55, 38, 52, 58, 63, 69, 75])
    adata.obs["age"] = adata.obs["sample"].map({f"s{i}": age[i] for i in range(12)}).astype(int)
    adata.X = adata.X.toarray() + np.outer(adata.obs["age"] / 50, np.arange(60) < 10)
    table = compare(adata, covariate_keys="age")
    assert compare(adata)["fdr"].min() < 0.05 < table["fdr"].min()
    assert "with a slope for 'age'" in table.attrs["notes"][0]


def test_each_condition_is_set_against_the_control():
    adata = trial("aaaddddcccc")
    table = compare(adata, control="c")
    assert list(table["condition"]) == [*"aaaddd"]
    assert table[table["distance"] > 1]["condition"].to_dict() == {"B": "d"}
    alone = compare(adata[adata.obs["arm"] != "a"])
    assert_same(table[3:][["p_value", "distance"]], alone[["p_value", "distance"]])


def test_a_change_in_share():
    adata = trial(sizes=600, effect=0)
    is_lost = (adata.obs["arm"] == "d") & (adata.obs["type"] == "T") & (np.arange(4800) % 4 > 0)
    adata = adata[~is_lost]
    table = compare(adata)
    shares = pd.crosstab(adata.obs["sample"], adata.obs["type"], normalize="index")["T"]
    odds, row = np.log2(shares / (1 - shares)), table.loc["T"]
    assert [row["share_control"], row["share"]] == pytest.approx(
        [shares[:4].mean(), shares[4:].mean()]
    )
    assert row["share_log2_ratio"] == pytest.approx(odds[4:].mean() - odds[:4].mean(), abs=0.05)
    assert row["share_fdr"] < 0.001 < 0.05 < row["fdr"]
    assert "Shares sum to one" in table.attrs["notes"][0]


def test_a_type_that_too_few_samples_have():
    adata = trial()
    is_lost = (adata.obs["type"] == "M") & adata.obs["sample"].isin(["s4", "s5", "s6"])
    table = compare(adata[~is_lost])
    assert table.index[-1] == "M"
    assert table.loc["M", TESTED].isna().all()
    assert "'d' has 1 and 'c' has 4" in table["reason"]["M"]
    assert table["share_p_value"].notna().all()
    assert list(table["reason"][:2]) == ["", ""]


@pytest.mark.parametrize(
    ("study", "covariate", "reason"),
    [
        ({"arms": "cccd"}, None, "'d' has 1 and 'c' has 3"),
        ({"donors": "aaaabbbb"}, "donor", "'d' has 1 and 'c' has 1"),
        ({"donors": "aaaabbbb"}, "run", "coincides with 'run'"),
        ({"donors": "aabbaccc"}, "run", "one sample or pair"),
    ],
)
def test_a_study_that_allows_no_test(study, covariate, reason):
    adata = trial(**study)
    adata.obs["run"] = adata.obs["donor"]
    with pytest.warns(UserWarning, match=f"Nothing could be tested.*{reason}"):
        table = compare(adata, covariate_keys=covariate)
    assert table[[*TESTED, "share_p_value", "share_log2_ratio"]].isna().all(axis=None)
    assert table["reason"].str.contains(reason).all()
    assert (table["genes_up"] == "").all()


@pytest.mark.usefixtures("silence")
@pytest.mark.parametrize("kind", ["raw counts", "not log-transformed", "not normalised"])
def test_values_that_follow_the_depth_are_normalised_first(kind):
    adata = trial()
    counts, unlogged = adata.layers["counts"], adata.X.expm1()
    adata.X = (100 * unlogged).log1p()
    expected = compare(adata)
    adata.X = {"raw counts": counts, "not normalised": counts.log1p()}.get(kind, unlogged)
    np.testing.assert_allclose(compare(adata)[TESTED], expected[TESTED], rtol=1e-3)


def test_one_small_sample_of_counts_is_found():
    adata = trial(sizes=[400, 8, *[400] * 6])
    is_raw = (adata.obs["sample"] == "s1").to_numpy()[:, None]
    adata.X = np.where(is_raw, adata.layers["counts"].toarray(), adata.X.toarray())
    with pytest.raises(ValueError, match="Some cells hold raw counts"):
        compare(adata)


def test_conditions_that_were_normalised_apart_are_refused():
    adata = trial(effect=0)
    factors = np.where(adata.obs["arm"] == "d", 100, 1)[:, None]
    adata.X = sparse.csr_matrix(adata.X.expm1().multiply(factors)).log1p()
    with pytest.raises(ValueError, match="total of 100, and others to 10,000"):
        compare(adata)


def test_more_debris_in_one_condition_lowers_no_share():
    adata = trial()
    is_debris = (adata.obs["arm"] == "d") & (np.random.default_rng(0).random(adata.n_obs) < 0.5)
    adata.obs["type"] = adata.obs["type"].astype(object).mask(is_debris, "Unknown")
    table, expected = (
        compare(x).filter(like="share").sort_index() for x in (adata, adata[~is_debris])
    )
    assert_frame_equal(table, expected)
    assert (table["share_fdr"] > 0.05).all()


def test_beside_a_single_type_the_cells_without_one_make_up_the_total():
    adata = trial()
    expected = compare(adata).loc[["B"], ["p_value", "share"]]
    adata.obs["type"] = adata.obs["type"].map({"B": "B", "T": "Unknown", "M": None})
    assert_frame_equal(compare(adata)[expected.columns], expected)


def test_one_type_and_constant_values():
    adata = trial(types="B")
    assert compare(adata)["share_p_value"].isna().all()
    adata.X = np.full(adata.shape, 0.3)
    row = compare(adata).loc["B"]
    assert (row["p_value"], row["distance"], row["genes_up"]) == (pytest.approx(1), 0, "")


def test_every_way_to_store_the_values(tmp_path, round_trip):
    adata = trial()
    expected = compare(adata)
    for each in stored_forms(adata, tmp_path):
        assert_same(compare(each), expected)
    adata.raw, adata.layers["logged"] = adata.copy(), adata.X.tocsc()
    adata.X = adata.layers["counts"]
    assert_same(compare(adata, layer="logged"), expected)
    assert_same(compare(adata[:, 30:], use_raw=True), expected)
    adata.uns["table"] = expected
    assert list(round_trip(adata, "a.h5ad").uns["table"]["reason"]) == [""] * 3
    assert pd.concat([expected, expected[:1]]).attrs == expected.attrs


def test_copies_of_the_table_share_its_details_and_a_pickle_is_plain():
    table = compare(trial())
    assert table.loc["B"].attrs["samples"] is table.attrs["samples"]
    assert b"stablepca" not in (stored := pickle.dumps(table))
    assert pickle.loads(stored).attrs["genes"] == table.attrs["genes"]


def test_the_choice_and_the_names_of_genes():
    adata = trial()
    adata.var["highly_variable"], adata.var["symbol"] = (
        np.arange(60) > 4,
        adata.var_names.str.upper(),
    )
    assert compare(adata, gene_symbols="symbol")["genes_up"]["B"][:5] in {"GENE0", "GENE1", "GENE2"}
    masked = compare(adata, mask_var="highly_variable")
    assert not set(details(masked, "genes").index) & {*RISING, *FALLING}
    adata.var["feature_types"] = ["Antibody Capture"] * 5 + ["Gene Expression"] * 55
    assert_same(compare(adata), compare(adata[:, 5:]))


def test_memory_does_not_grow_with_the_cells(tmp_path, monkeypatch):
    shrink_slabs(monkeypatch)
    adata = trial(sizes=800)
    ad.AnnData(np.tile(adata.X.toarray(), 10), adata.obs).write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    compare(trial())
    tracemalloc.start()
    compare(backed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * np.prod(backed.shape) / 4


def test_refusals(monkeypatch):
    adata = trial()
    adata.obs["depth"], adata.obs["barcode"] = np.linspace(0, 1, adata.n_obs), adata.obs_names
    adata.obs["gaps"] = adata.obs["arm"].where(adata.obs["type"] != "B")
    adata.obs["same"] = "x"
    for arguments, options, message in [
        (["sampel", "arm", "type"], {}, "Did you mean 'sample'"),
        (["barcode", "arm", "type"], {}, "looks like barcodes"),
        ([[], "arm", "type"], {}, "must each name"),
        (["sample", "depth", "type"], {}, "continuous measurement"),
        (["sample", "gaps", "type"], {}, "no label in 'gaps'"),
        (["sample", "same", "type"], {}, "nothing to compare"),
        (["sample", "arm", "kind"], {"control": "c"}, "Unknown groupby 'kind'"),
        (["sample", "arm", "type"], {"control": "e"}, "Unknown control 'e'"),
        (["sample", "arm", "type"], {"covariate_keys": "gaps"}, "no label in 'gaps'"),
    ]:
        with pytest.raises(ValueError, match=message):
            spc.tl.compare_conditions(adata, *arguments, **options)
    with pytest.raises(TypeError, match="Expected an AnnData"):
        compare(adata.to_df())
    adata.X.data[0] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity: 'gene"):
        compare(adata)
    monkeypatch.setattr("stablepca.statistics.pseudobulk.free_memory", lambda: 1000)
    with pytest.raises(MemoryError, match="Take fewer groups"):
        compare(adata)


@pytest.mark.slow
def test_monocytes_lead_the_response_to_interferon(real_data_dir):
    adata = ad.read_h5ad(real_data_dir / "kang_stim_4donors.h5ad")
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    table = spc.tl.compare_conditions(adata, "donor", "condition", "cell_type")
    assert table.index[0] == "CD14 Mono"
    assert (table["fdr"] < 0.01).all()
    assert {"ISG15", "CCL8", "ISG20"} <= set(table["genes_up"].iloc[0].split(", "))
    genes = spc.tl.differential_expression(adata, "donor", "condition", "cell_type")
    marks = genes[genes["fdr"] < 0.001].set_index(["group", "gene"])["may_be_ambient"]
    assert not marks[[("CD14 Mono", "CXCL10"), ("CD4 Naive T", "ISG15")]].any()
    assert marks["CD4 Naive T", "CXCL10"]  # at a hundredth of the monocytes' level


@pytest.mark.parametrize(("factor", "is_found"), [(1.08, False), (1.5, True)])
def test_a_share_that_shifts_only_as_a_lanes_handling_can_is_no_finding(factor, is_found):
    """Eight donors agree exactly, with so many cells that any shift would be significant."""
    rows = [
        (f"d{donor}", arm, kind)
        for donor in range(8)
        for arm in ("control", "treated")
        for kind in "ABC"
    ]
    sizes = [round(3000 * factor) if row[1:] == ("treated", "A") else 3000 for row in rows]
    obs = pd.DataFrame(rows, columns=["donor", "arm", "type"], dtype="category").loc[
        np.repeat(range(len(rows)), sizes)
    ]
    counts = np.random.default_rng(0).poisson(2, (len(obs), 2)).astype(np.float32)
    adata = ad.AnnData(counts, obs.reset_index(drop=True).rename(str))
    row = spc.tl.compare_conditions(adata, "donor", "arm", "type").loc["A"]
    assert row["share_log2_ratio"] == pytest.approx(np.log2(factor), abs=0.01)
    assert (row["share_fdr"] < 0.05) == is_found
