"""`tl.audit`, on embeddings whose merges are known."""

import json

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from known_truth import TYPES, stored_forms, study
from scipy.spatial.distance import cdist
from scipy.stats import ortho_group

import stablepca as spc

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning:test_audit")

NK_GENES, T_GENES = ({f"g{first + i}" for i in range(5)} for first in (10, 20))


def with_merge(adata, first="NK", second="T"):
    """Add an embedding in which one type lies on another."""
    merged = adata.obsm["ideal"].copy()
    shift = 10 * (np.eye(4, 8)[TYPES.index(second)] - np.eye(4, 8)[TYPES.index(first)])
    merged[adata.obs["type"] == first] += shift
    adata.obsm["merged"] = merged
    return adata


@pytest.fixture
def adata():
    return with_merge(study())


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr("stablepca.scoring.audit._AUDITED_CELLS", 1500)


def test_a_merge_is_named_with_its_genes(adata, scanpy_log):
    log, before = scanpy_log(1), adata.copy()
    table = spc.tl.audit(adata, "batch", "type", embedding="merged")
    assert table["merged_with"].to_dict() == {"B": "", "NK": "T", "T": "NK", "mono": ""}
    assert list(table["merged"]) == [False, True, True, False]
    assert table["n_cells"].to_dict() == adata.obs["type"].value_counts().to_dict()
    assert set(table["n_batches"]) == {3}
    genes = table.loc["NK", "genes"].split(", ")
    assert len(genes) == 6
    assert set(genes[:3]) < NK_GENES
    assert set(genes[3:]) < T_GENES
    assert (table["mixing_before"] < 0.1).all()
    np.testing.assert_allclose(table["mixing"], 1, atol=0.05)

    nearest = cdist(*[adata.obsm["merged"]] * 2).argsort(axis=1)[:, 1:31]
    types = adata.obs["type"].to_numpy(str)
    purity = pd.Series((types[nearest] == types[:, None]).mean(axis=1)).groupby(types).mean()
    np.testing.assert_allclose(table["purity"], purity[table.index], atol=1e-3)

    [merge] = json.loads(json.dumps(table.attrs))["merges"]
    assert merge["within_batch"]
    assert "has merged with" in table.attrs["verdict"][0]
    assert log.getvalue().splitlines() == table.attrs["verdict"]
    assert (adata.X != before.X).nnz == 0
    assert (list(adata.obs), list(adata.obsm)) == (list(before.obs), list(before.obsm))


def test_a_merge_is_found_without_labels(adata):
    table = spc.tl.audit(adata, "batch", embedding="merged", key_added="cluster")
    assert list(table.index) == ["0a", "0b", "1", "2"]
    assert list(table["merged_with"]) == ["0b", "0a", "", ""]
    counts = pd.crosstab(adata.obs["cluster"], adata.obs["type"])
    assert counts.max(axis=1).sum() > 0.99 * adata.n_obs
    assert set(table.loc[counts["NK"].idxmax(), "markers"].split(", ")) < NK_GENES


@pytest.mark.parametrize("label_key", ["type", None])
def test_sound_embeddings_have_no_merge_at_any_scale_or_width(adata, label_key):
    rotated = sc.pp.pca(adata.X, 30) @ ortho_group.rvs(30, random_state=0)
    wide = np.pad(adata.obsm["ideal"], [(0, 0), (0, 200)])
    for points in (1e-20 * rotated, 1e20 * wide + 1e22, adata.obsm["ideal"][:, :3]):
        adata.obsm["sound"] = points
        table = spc.tl.audit(adata, "batch", label_key, embedding="sound")
        assert not table["merged"].any()
        assert table.attrs["verdict"][0].startswith("No merge")


def test_two_names_for_one_type_are_no_merge_if_a_batch_shows_it(adata):
    """The two names mostly follow the batches, so that in PCA they seem to be two types."""
    is_t, in_first = adata.obs["type"] == "T", adata.obs["batch"] == "b0"
    for share_swapped, is_merged in ((0.1, False), (0, True)):
        swapped = np.random.default_rng(0).random(adata.n_obs) < share_swapped
        adata.obs["name"] = np.where(is_t & (in_first ^ swapped), "T cell", adata.obs["type"])
        table = spc.tl.audit(adata, "batch", "name", embedding="ideal")
        assert table.loc["T cell", "purity_before"] - table.loc["T cell", "purity"] > 0.25
        assert table.loc["T cell", "merged"] == is_merged
    assert "check that they are two types" in table.attrs["verdict"][0]


@pytest.mark.parametrize("label_key", ["type", None])
def test_a_rare_type_survives_the_sampling(small_sample, label_key):
    types = np.r_[np.arange(10_000) % 2 * 2, [1] * 40, [3] * 40]
    adata = with_merge(study(len(types), types=types), "NK", "mono")
    table = spc.tl.audit(adata, "batch", label_key, embedding="merged")
    assert table.attrs["n_cells_audited"] < 2500
    assert table["n_cells"].sum() == adata.n_obs
    assert list(table.loc[table["merged"], "n_cells"]) == [40, 40]


@pytest.mark.slow
def test_hundreds_of_batches_do_not_look_mixed_for_being_sampled(small_sample):
    adata = with_merge(study(24_000, n_batches=200))
    table = spc.tl.audit(adata, "batch", "type", embedding="merged")
    assert (table["mixing_before"] < 0.5).all()
    assert (table["mixing"] > 0.9).all()
    assert list(table.index[table["merged"]]) == ["NK", "T"]
    assert set(table["n_batches"]) == {200}


@pytest.mark.slow
def test_every_storage_gives_the_same_table(adata, tmp_path):
    expected = spc.tl.audit(adata, "batch", "type", embedding="merged")
    for other in stored_forms(adata, tmp_path):
        table = spc.tl.audit(other, "batch", "type", embedding="merged")
        pd.testing.assert_frame_equal(table, expected, atol=0.01, check_index_type=False)


@pytest.mark.parametrize("case", ["counts", "overwritten PCA", "no X"])
def test_what_other_methods_leave_behind(adata, case):
    if case == "counts":
        depths = np.random.default_rng(0).lognormal(1, 1.5, (adata.n_obs, 1)) + 1
        adata.X = np.rint(np.expm1(adata.X.toarray()) * depths)
    elif case == "no X":
        adata = ad.AnnData(obs=adata.obs, obsm={**adata.obsm, "X_pca": sc.pp.pca(adata.X, 20)})
    else:
        adata.obsm["X_pca"] = adata.obsm["merged"]
    table = spc.tl.audit(adata, "batch", "type", embedding="merged")
    assert (table["purity_before"] > 0.99).all()
    assert list(table.index[table["merged"]]) == ["NK", "T"]
    assert bool(table.loc["T", "genes"]) == (case != "no X")


def test_what_cannot_be_judged_is_said(adata):
    names = adata.obs["type"].astype(object)
    names[(names == "B") & (adata.obs["batch"] != "b0")] = "Unknown"
    names.iloc[:3], names.iloc[3:9] = "rare", None
    adata.obs["type"] = names
    table = spc.tl.audit(adata, "batch", "type", embedding="ideal")
    assert list(table.index) == ["B", "NK", "T", "mono", "rare"]
    assert list(table.index[table["mixing"].isna()]) == ["B", "rare"]
    assert list(table.index[table["purity"].isna()]) == ["rare"]
    assert "cannot be judged in 'B'" in table.attrs["verdict"][-2]
    assert "leaves out 'rare'" in table.attrs["verdict"][-1]


@pytest.mark.parametrize("n_cells", [1, 2, 12])
@pytest.mark.parametrize("label_key", ["type", None])
def test_a_handful_of_cells(adata, n_cells, label_key):
    table = spc.tl.audit(adata[:n_cells], "batch", label_key, embedding="merged")
    assert table["n_cells"].sum() == n_cells
    assert not table["merged"].any()


def test_batches_need_only_mix_within_a_kept_condition():
    adata = study(n_batches=4)
    adata.obs["treated"] = adata.obs["batch"].isin(["b0", "b1"])
    spc.tl.stable_pca(adata, "batch", 8, solver="newton")
    adata.obsm["X_stablepca"] = adata.obsm["ideal"] + 9 * adata.obs[["treated"]].to_numpy()
    assert (spc.tl.audit(adata, "batch", "type")["mixing"] < 0.75).all()
    adata.uns["stablepca"]["params"]["condition_key"] = "treated"
    assert (spc.tl.audit(adata, "batch", "type")["mixing"] > 0.9).all()


@pytest.mark.parametrize("tool", [spc.tl.audit, spc.tl.compare])
def test_scores_on_the_guide_are_called_flattered(adata, tool, scanpy_log):
    spc.tl.stable_pca(adata, "batch", 8, solver="newton")
    adata.obs["copy"] = adata.obs["type"].cat.codes.where(np.arange(adata.n_obs) % 3 > 0)
    adata.obs["other"] = np.arange(adata.n_obs) % 5
    for guide, flattered in (("type", True), ("copy", True), ("other", False), ("gone", False)):
        adata.uns["stablepca"]["params"]["guide_key"], log = guide, scanpy_log(1)
        attrs = tool(adata, "batch", "type").attrs
        assert attrs["flattered"] == ["X_stablepca"] * flattered
        assert len(attrs["notes"]) == log.getvalue().count("are flattered") == flattered


def test_a_subset_is_judged_by_its_own_pca():
    """Its parent's three components are spent on the four types, and miss the batches."""
    sc.pp.pca(parent := study(effect=0.2), 3)
    subset = parent[parent.obs["type"] == "T"].copy()
    own = ad.AnnData(subset.X, subset.obs, obsm={"ideal": subset.obsm["ideal"]})
    table = spc.tl.compare(subset, "batch", embeddings=["ideal", "X_pca"])
    assert table.loc["PCA", "mixing"] < table.loc["X_pca", "mixing"] - 0.1
    assert table.loc["PCA"].equals(spc.tl.compare(own, "batch", embeddings="ideal").loc["PCA"])
    audits = [spc.tl.audit(each, "batch", "type", embedding="ideal") for each in (subset, own)]
    pd.testing.assert_frame_equal(*audits)
    assert list(spc.tl.compare(parent, "batch", embeddings="X_pca").index) == ["X_pca"]


def test_refusals(adata):
    adata.obsm["gaps"], adata.obs["none"] = np.full((adata.n_obs, 4), np.nan), "Unknown"
    for options, message in [
        ({}, "stable_pca` first"),
        ({"embedding": "idea"}, "Did you mean 'ideal'"),
        ({"embedding": "gaps"}, "NaN"),
        ({"label_key": "none"}, "No cell has a label"),
        ({"label_key": "type", "key_added": "cluster"}, "no clusters to store"),
        ({"embedding": "ideal", "key_added": "batch"}, "would replace"),
    ]:
        with pytest.raises(ValueError, match=message):
            spc.tl.audit(adata, "batch", **options)
    adata.X.data[0] = np.inf
    with pytest.raises(ValueError, match="expression holds NaN or infinity"):
        spc.tl.audit(adata, "batch", embedding="ideal")
