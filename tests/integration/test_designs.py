"""Studies in which the batches differ in more than a batch effect, or in nothing at all."""

from functools import partial
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import tissue
from scipy import sparse
from scipy.spatial.distance import pdist
from scipy.special import expit
from sklearn.neighbors import NearestNeighbors
from studies import KEY, K, alike, integrated, make_cells
from tiers import first_quick, slow
from trials import trial

import stablepca as spc
from stablepca.cli import main
from stablepca.integration.conditions import _alike

SEEDS = pytest.mark.parametrize("seed", first_quick(range(3)))


def stored(adata):
    return adata.uns["stablepca"]["integration"]


@SEEDS
@pytest.mark.parametrize(
    "types_of",
    [lambda batch: range(4), lambda batch: [0, 1, 2, 3, *[batch] * 4], lambda batch: [0]],
    ids=["alike", "other proportions", "one population"],
)
def test_no_batch_effect_gives_no_filter(scanpy_log, types_of, seed):
    adata, log = make_cells(shift=0, types_of=types_of, seed=seed), scanpy_log(1)
    integrated(as_one := ad.AnnData(adata.X, adata.obs.assign(batch="all")))
    assert not integrated(adata)
    assert "No batch effect was found" in log.getvalue()
    assert len(stored(adata)["factors"]) == 0
    assert spc.tl.batch_genes(adata).empty
    np.testing.assert_allclose(adata.obsm[KEY], as_one.obsm[KEY], atol=1e-3)


def test_the_noise_of_more_genes_than_cells_is_no_evidence():
    assert not integrated(adata := make_cells(n_genes=1500, shift=0))
    assert stored(adata)["evidence"] < 1.25


@pytest.mark.parametrize(
    ("sizes", "seed"), [((300, 200, 250), 0), slow((300, 200, 250), 1), ((13_000, 300, 60), 2)]
)
def test_the_order_of_cells_batches_and_genes_does_not_matter(sizes, seed):
    adata, rng = make_cells(sizes, 30, seed=seed), np.random.default_rng(seed)
    adata.obs["depth"] = rng.normal(size=adata.n_obs)
    adata.X += np.outer(adata.obs["depth"], rng.normal(size=30))
    other = adata[rng.permutation(adata.n_obs), rng.permutation(adata.n_vars)].copy()
    other.obs["batch"] = other.obs["batch"].map({"b0": "z", "b1": "y", "b2": "x"})
    for each in (adata, other):
        integrated(each, 3, covariate_keys="depth")
    assert stored(adata)["factors"].min() < 0.1
    before, after = (pdist(each[adata.obs_names[-200:]].obsm[KEY]) for each in (adata, other))
    np.testing.assert_allclose(after, before, atol=0.01 * before.mean())


@pytest.mark.parametrize(
    ("call", "form"),
    [
        *product(["tl", "layer", "obsm", "evaluate", "estimator"], ["csr"]),
        *(slow(call, "csc") for call in ["tl", "layer", "obsm", "evaluate", "estimator"]),
        ("estimator", "coo"),
    ],
)
def test_no_array_of_the_input_changes(call, form):
    adata = make_cells((60, 60, 60), 30)
    tidy = sparse.csr_matrix(np.maximum(adata.X, 0))[:, ::-1].asformat(form.replace("coo", "csr"))
    parts = (np.repeat(tidy.data / 2, 2), np.repeat(tidy.indices, 2), 2 * tidy.indptr)
    matrix = type(tidy)(parts, tidy.shape)  # unsorted, and each entry stored in two halves
    if form == "coo":
        matrix = matrix.tocoo()
    arrays = [matrix.data, *(matrix.coords if form == "coo" else [matrix.indices, matrix.indptr])]
    copies = [each.copy() for each in arrays]
    for each in arrays:
        each.flags.writeable = False
    adata.X = adata.layers["own"] = adata.obsm["own"] = matrix if form != "coo" else tidy
    groups = adata.obs["batch"]
    if call == "evaluate":
        spc.tl.evaluate(adata, "batch", 3, methods=["integrated"], n_splits=1)
    elif call == "estimator":
        found = spc.StablePCA(3, integrate=True).fit_transform(matrix, groups=groups)
    else:
        integrated(adata, 3, align=False, **({} if call == "tl" else {call: "own"}))
        found = adata.obsm[KEY]
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(array, copy)
    if call != "evaluate":
        expected = spc.StablePCA(3, integrate=True).fit_transform(tidy.toarray(), groups=groups)
        np.testing.assert_allclose(found, expected, atol=0.02)


def sorted_samples(seed=0):
    """Two tubes each of two cell types."""
    return make_cells([200] * 4, shift=0.15, types_of=lambda batch: [batch // 2], seed=seed)


@SEEDS
def test_sorted_samples_mix_only_with_their_like(seed):
    adata = sorted_samples(seed)
    (message,) = integrated(adata, tol=1e-2)
    assert "'b0', 'b1' (compared with each other); 'b2', 'b3' (compared" in message
    assert "`guide_key`" in message
    assert np.argwhere(stored(adata)["compared"]).tolist() == [[0, 1], [1, 0], [2, 3], [3, 2]]
    assert alike(adata, "type").mean() > 0.99
    assert alike(adata, "batch").mean() < 0.6


@pytest.mark.slow
def test_many_sorted_samples_find_their_like():
    adata = make_cells([60] * 48, shift=0.05, types_of=lambda batch: [batch % 8])
    adata.obs["batch"] = pd.Categorical(adata.obs["batch"], [f"b{each}" for each in range(48)])
    integrated(adata, 10, tol=1e-2)
    assert list(stored(adata)["family"]) == list(range(8)) * 6
    assert alike(adata, "type").mean() > 0.99


@SEEDS
def test_each_patients_own_tumour_stays_apart(seed):
    adata = make_cells([400] * 4, 200, shift=0.3, seed=seed)
    is_tumour = (adata.obs["type"] == 3).to_numpy()
    own = np.random.default_rng(seed).normal(0, 0.6, (4, adata.n_vars))
    adata.X[is_tumour] += own[pd.factorize(adata.obs["batch"])[0][is_tumour]]
    integrated(adata, 10, tol=1e-2)
    assert alike(adata, "batch")[is_tumour].mean() > 0.9
    assert alike(adata, "batch")[~is_tumour].mean() < 0.35


@SEEDS
@pytest.mark.parametrize("shift", [slow(0), 0.1])
def test_a_time_course_keeps_its_order(shift, seed):
    """Neighbouring days overlap, so the step between them looks like a batch effect."""
    adata, rng = (
        make_cells([250] * 5, 200, shift, lambda batch: [0], seed),
        np.random.default_rng(9),
    )
    age = rng.normal(np.repeat(np.linspace(0.1, 0.9, 5), 250), 0.1)
    adata.X += rng.normal(0, 2, 200) * expit(10 * (age[:, None] - rng.random(200)))
    integrated(adata, 20)
    neighbors = NearestNeighbors(n_neighbors=15).fit(adata.obsm[KEY]).kneighbors()[1]
    assert np.mean((age[neighbors].mean(axis=1) - age) ** 2) < 0.2 * age.var()


def test_genes_that_an_outer_join_filled_with_zeros_are_named_as_the_cause():
    whole, panel = (
        ad.concat([tissue.sample(each, 200, 0) for each in pair]) for pair in ("ab", "cd")
    )
    adata = ad.concat([whole, panel[:, :40]], join="outer")
    (message,) = integrated(adata)
    assert "first check 'c', 'd', in which up to 110 genes" in message


def with_another_tissue(seed):
    """The large batches have more types than there are components, and the small one its own."""
    rng, sizes = np.random.default_rng(seed), [600, 600, 600, 120]
    adata = make_cells(sizes, 150, shift=0.2, types_of=lambda batch: range(8), seed=seed)
    types = rng.integers(3, size=120)
    adata.X[-120:] = rng.normal(0, 2, 150) + rng.normal(0, 0.9, (3, 150))[types]
    adata.X[-120:] += rng.normal(size=(120, 150))
    adata.obs["type"] = np.r_[adata.obs["type"][:-120], 8 + types]
    return adata


@SEEDS
def test_an_integrated_fit_serves_a_small_batch_of_another_tissue_better_than_pca(seed):
    adata, purity = with_another_tissue(seed), {}
    for objective in ("stable", "pooled", None):
        integrated(adata, 7, objective=objective)
        purity[objective] = alike(adata, "type")[-120:].mean()
    assert purity[None] > max(purity["stable"], purity["pooled"]) + 0.1
    assert alike(adata, "type")[:-120].mean() > 0.95


@pytest.mark.parametrize(
    ("options", "warns"),
    [
        ({"integrate": False}, True),
        ({"objective": "stable"}, True),
        ({"integrate": False, "objective": "fair", "shrinkage": 0.8}, False),
        ({}, False),
    ],
)
def test_the_papers_objective_warns_of_a_batch_that_it_blurs(options, warns):
    messages = integrated(with_another_tissue(0), 10, **options)
    assert any("blurs the cell types of 'b3':" in each for each in messages) == warns


def test_small_batches_get_no_extra_weight_for_their_noise():
    adata = make_cells((900, 900, 30, 30), 300, shift=0.3)
    integrated(adata, 20)
    np.testing.assert_allclose(adata.uns["stablepca"]["weights"], np.array([30, 30, 1, 1]) / 62)


def test_tiny_batches_do_not_steer_the_filter(scanpy_log):
    adata, log = make_cells((300, 300, 2, 5, 10)), scanpy_log(1)
    large = adata[:600].copy()
    assert not integrated(adata, scale=False) + integrated(large, scale=False)
    assert "learnt without these batches, which have too few: 'b2', 'b3', 'b4'" in log.getvalue()
    np.testing.assert_allclose(stored(adata)["factors"], stored(large)["factors"], rtol=1e-3)


def one_type():
    return make_cells((200, 200), types_of=lambda batch: [0])


def test_one_cluster_is_left_apart_until_it_is_guided():
    adata = one_type()
    (message,) = integrated(adata, tol=1e-2)
    assert "left apart: 'b0'; 'b1'" in message
    assert alike(adata, "batch").mean() > 0.99
    assert not integrated(adata, guide_key="type", tol=1e-2)
    assert alike(adata, "batch").mean() < 0.6
    assert adata.uns["stablepca"]["params"]["guide_key"] == "type"


def test_wrong_and_missing_labels_do_not_link_sorted_samples():
    adata = make_cells([200] * 4, types_of=lambda batch: [batch // 2])
    draws, names = np.random.default_rng(0).random(800), np.array(["B", "T"], dtype=object)
    rough = names[np.where(draws < 0.05, 1 - adata.obs["type"], adata.obs["type"])]
    rough[draws > 0.6], rough[draws > 0.8] = "Unknown", None
    adata.obs["rough"] = rough
    assert not integrated(adata, guide_key="rough", tol=1e-2)
    assert list(stored(adata)["family"]) == [0, 0, 1, 1]
    assert alike(adata, "type").mean() > 0.99
    assert alike(adata, "batch").mean() < 0.6


def test_a_batch_without_labels_is_matched_by_its_values():
    adata = make_cells()
    adata.obs["guide"] = adata.obs["type"].where(adata.obs["batch"] != "b2")
    assert not integrated(adata, guide_key="guide")
    assert alike(adata, "batch").mean() < 0.45
    assert alike(adata, "type").mean() > 0.99


def test_a_guide_that_is_coarser_in_one_batch_does_not_stop_the_mixing():
    adata = make_cells((400, 400))
    is_coarse = (adata.obs["batch"] == "b1") & (adata.obs["type"] > 0)
    adata.obs["guide"] = adata.obs["type"].astype(str).mask(is_coarse, "lymphoid")
    adata.X[400:][adata.obs["type"][400:] > 0] += np.random.default_rng(5).normal(0, 0.5, 80)
    assert not integrated(adata, guide_key="guide")
    assert alike(adata, "batch").mean() < 0.6
    assert alike(adata, "type").mean() > 0.99


def test_labels_that_no_other_batch_has_are_warned_of():
    (message,) = integrated(one_type(), guide_key="batch", tol=1e-2)
    assert "By `guide_key`, no other batch has their cell types" in message


def treated(conditions, effects, seed=0, only_type=None):
    """One sample for each letter in `conditions`, moved by `effects[letter]` in one direction."""
    adata = make_cells([150] * len(conditions), shift=0.3, seed=seed)
    adata.obs["condition"] = np.repeat(list(conditions), 150)
    sizes = adata.obs["condition"].map(lambda each: effects.get(each, 0)).to_numpy(float)
    sizes = sizes * (only_type is None or adata.obs["type"].to_numpy() == only_type)
    adata.X += np.outer(sizes, np.random.default_rng(seed + 9).normal(size=adata.n_vars))
    return adata


@SEEDS
@pytest.mark.parametrize("conditions", first_quick(["aabb", "aaaabbbb", "aaaaaaaabbb"]))
def test_a_real_condition_stays_while_its_samples_mix(conditions, seed):
    adata = treated(conditions, {"b": 0.7}, seed)
    integrated(adata)
    assert alike(adata, "condition").mean() < 0.75
    assert not integrated(adata, condition_key="condition", tol=1e-2)
    assert stored(adata)["conditions_kept"]
    assert alike(adata, "condition").mean() > 0.97
    assert alike(adata, "batch").mean() < 2 / len(conditions) + 0.1


def test_a_condition_that_acts_on_one_cell_type_stays():
    adata = treated("aaaabbbb", {"b": 0.7}, only_type=0)
    integrated(adata, condition_key="condition")
    assert stored(adata)["conditions_kept"]
    assert alike(adata, "condition")[adata.obs["type"] == 0].mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("conditions", ["aabb", "aaaabbbb"])
def test_an_idle_condition_is_kept_no_more_often_than_the_tests_level(conditions):
    n_kept = 0
    for seed in range(40):
        integrated(adata := treated(conditions, {}, seed), condition_key="condition", tol=1e-1)
        n_kept += stored(adata)["conditions_kept"]
    assert n_kept <= 2


@pytest.mark.parametrize("conditions", ["aabb", slow("aaaabbbb")])
def test_an_idle_condition_does_not_come_apart(scanpy_log, conditions):
    adata, log = treated(conditions, {}), scanpy_log(1)
    assert not integrated(adata, condition_key="condition", tol=1e-2)
    assert "'a', 'b' differ no more than the samples" in log.getvalue()
    assert not stored(adata)["conditions_kept"]
    assert alike(adata, "condition").mean() < 0.56


def test_only_the_conditions_that_differ_are_kept():
    adata = treated("aaabbbccc", {"c": 0.7})
    integrated(adata, condition_key="condition")
    assert list(stored(adata)["condition_groups"]) == [0, 0, 1]


def test_conditions_that_differ_only_at_their_ends_are_all_kept():
    steps = np.abs(np.subtract.outer(*[np.arange(30)] * 2))
    asked = []
    groups = _alike(steps, lambda *pair: asked.append(pair) or steps[pair] < 3)
    assert len(set(groups)) == 30 == len(asked)
    assert len(set(_alike(steps, lambda *_: True))) == 1


@SEEDS
def test_depth_is_no_condition_to_keep_but_a_response_is(seed):
    for effect in (0, 1.5):
        adata = trial(effect=effect, sizes=200, spread=0.2, seed=seed)
        kept = np.where(adata.obs["arm"] == "d", 0.3, 1)[:, None]
        counts = np.random.default_rng(0).binomial(
            adata.layers["counts"].toarray().astype(int), kept
        )
        adata.X = np.log1p(100 * counts / counts.sum(axis=1, keepdims=True))
        spc.tl.stable_pca(adata, "sample", 5, integrate=True, condition_key="arm", tol=1e-2)
        assert stored(adata)["conditions_kept"] == bool(effect)


def test_a_donors_lanes_are_no_replicates():
    adata = trial("c" * 9 + "d" * 9, donors=np.repeat([*"abcdef"], 3).tolist(), effect=0, sizes=60)
    for key, is_kept in {"sample": True, ("donor", "sample"): False}.items():
        spc.tl.stable_pca(adata, key, 5, integrate=True, condition_key="arm", tol=1e-2)
        assert stored(adata)["conditions_kept"] == is_kept


def test_a_condition_within_each_batch_stays():
    adata = treated("aabb", {"b": 0.7})
    adata.X = make_cells([150] * 4, shift=0).X + np.outer(adata.obs["condition"] == "b", [0.7] * 80)
    adata.obs["batch"] = np.tile(["x", "y"], 300)
    adata.X[::2] += np.random.default_rng(1).normal(0, 0.5, 80)
    assert not integrated(adata, condition_key=["condition"], tol=1e-2)
    assert alike(adata, "condition").mean() > 0.97
    assert alike(adata, "batch").mean() < 0.6


def test_a_condition_with_one_sample_is_warned_of():
    adata = treated("aaab", {"b": 0.7})
    (message,) = integrated(adata, condition_key="condition", tol=1e-2)
    assert "only one sample, as here: 'b'" in message
    assert alike(adata, "condition").mean() > 0.97


def test_the_estimator_takes_conditions_and_guides():
    adata = treated("aabb", {"b": 0.7})
    integrated(adata, condition_key="condition", guide_key="type", align=False)
    columns = {"groups": "batch", "conditions": "condition", "guides": "type"}
    columns = {name: adata.obs[key].tolist() for name, key in columns.items()}
    found = spc.StablePCA(K, integrate=True).fit_transform(adata.X, **columns)
    np.testing.assert_allclose(found, adata.obsm[KEY], atol=1e-4)
    with pytest.raises(ValueError, match="`conditions` steer how groups are mixed"):
        spc.StablePCA(K).fit(adata.X, **columns)


def test_held_out_labels_guide_nothing():
    adata = make_cells([150] * 3, shift=0.4, types_of=lambda batch: [0])
    adata.obs["other"] = adata.obs["type"].where(adata.obs["batch"] != "b2", 7)
    options = {"methods": ["integrated", "pooled"], "test_batches": ["b2"]}
    guided, relabelled, unguided = (
        spc.tl.evaluate(adata, "batch", K, guide_key=key, **options)
        for key in ("type", "other", None)
    )
    pd.testing.assert_frame_equal(guided, relabelled)
    assert guided["explained_variance"][0] < 0.9 * unguided["explained_variance"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"condition_key": "condition", "integrate": False}, "Add `integrate=True`"),
        ({"guide_key": "type", "integrate": False}, "Add `integrate=True`"),
        ({"covariate_keys": "depth", "integrate": False}, "Add `integrate=True`"),
        ({"align": True, "integrate": False}, "Add `integrate=True`"),
        ({"align": "yes"}, "`align` must be True or False"),
        ({"covariate_keys": "gaps"}, "300 of 600 cells have no label in 'gaps'"),
        ({"covariate_keys": "holes"}, "2 of 600 cells have a missing or infinite value"),
        ({"covariate_keys": ["depth", "barcode"]}, "looks like barcodes"),
        ({"covariate_keys": "dept"}, "Did you mean 'depth'"),
        ({"covariate_keys": "dose", "condition_key": "condition"}, "same in all cells of each"),
        ({"condition_key": "gaps"}, "300 of 600 cells have no label in 'gaps'"),
        ({"condition_key": "depth"}, "'depth' .* looks like a continuous measurement"),
        ({"guide_key": "depth"}, "'depth' .* looks like a continuous measurement"),
        ({"guide_key": "barcode"}, "looks like barcodes"),
        ({"guide_key": "blank"}, "No cell has a label in 'blank'"),
        ({"guide_key": "tipe"}, "Did you mean 'type'"),
        ({"guide_key": ["type"]}, "must be the name of an `obs` column"),
        ({"condition_key": np.zeros(600)}, "must be the name of an `obs` column"),
    ],
)
@pytest.mark.parametrize("call", [spc.tl.stable_pca, spc.tl.evaluate])
def test_unusable_columns_are_refused(call, options, message):
    adata = treated("aabb", {})
    adata.obs["gaps"] = adata.obs["condition"].where(adata.obs["condition"] == "a")
    adata.obs = adata.obs.assign(depth=adata.X[:, 0], barcode=adata.obs_names, blank="unknown")
    adata.obs["holes"] = np.r_[np.nan, np.inf, adata.X[2:, 0]]
    adata.obs["dose"] = adata.obs["condition"].map({"a": 0.0, "b": 2.5})
    with pytest.raises((ValueError, TypeError), match=message.replace("Add", "(Add|pass)")):
        call(adata, "batch", K, **{"integrate": True, **options})
    assert not adata.uns


def test_only_genes_with_a_batch_effect_are_listed():
    adata = make_cells(shift=0)
    adata.X[:300, :10] += 2
    integrated(adata)
    genes = spc.tl.batch_genes(adata)
    assert sorted(genes.index.astype(int)) == list(range(10))
    assert genes["variance_removed"].is_monotonic_decreasing


@pytest.mark.parametrize("storage", [slow("sparse"), slow("backed"), slow("lazy"), "command"])
def test_conditions_and_guides_work_on_any_input(tmp_path, storage):
    expected, file = treated("aabb", {"b": 0.7}), tmp_path / "cells.h5ad"
    expected.obs["guide"] = pd.Categorical(expected.obs["type"].where(expected.obs["type"] > 0))
    expected.X = sparse.csr_matrix(expected.X)
    expected.write_h5ad(file)
    keys = {"condition_key": "condition", "guide_key": "guide"}
    if storage == "command":
        flags = ["--integrate", "--condition-key", "condition", "--guide-key", "guide"]
        common = [str(file), "-b", "batch", "-k", str(K), *flags, "-o"]
        assert main(["evaluate", *common, str(tmp_path / "scores.csv"), "--n-splits", "1"]) == 0
        assert main(["fit", *common, str(tmp_path / "fitted.h5ad")]) == 0
        adata = ad.read_h5ad(tmp_path / "fitted.h5ad")
    else:
        read = {"lazy": ad.experimental.read_lazy, "backed": partial(ad.read_h5ad, backed="r")}
        integrated(adata := read.get(storage, ad.read_h5ad)(file), **keys)
    expected.X = expected.X.toarray()
    integrated(expected, **keys)
    assert stored(adata)["conditions_kept"]
    assert keys.items() <= adata.uns["stablepca"]["params"].items()
    np.testing.assert_allclose(stored(adata)["factors"], stored(expected)["factors"], rtol=1e-3)
