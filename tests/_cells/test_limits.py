"""Calls refuse more groups than they can take, and below that hold no float table of all pairs."""

import re
import tracemalloc
from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from pages import integrated, study
from scipy.sparse.csgraph import connected_components

import stablepca as spc
from stablepca._cells import columns
from stablepca._cells.neighbors import group_sums
from stablepca.core import path, weight_sets
from stablepca.integration.counterparts import families_of
from stablepca.integration.guide import Guide
from stablepca.integration.matches import BatchPairs
from stablepca.moments.statistics import Sample
from stablepca.scoring.held_out import CellScorer

tl = spc.tl
LIMITS = {
    "batches": 10_000,
    "samples": 5_000,
    "cell types": 2_000,
    "conditions": 1_000,
    "a covariate": 1_000,
    "radius": 1_000,
}


def mixed(adata, batch_key="batch", **options):
    tl.stable_pca(adata, batch_key, 2, integrate=True, **options)


CALLS = {
    "batches": {
        "recipe": lambda a: spc.pp.recipe(a, batch_key="many"),
        "fit": lambda a: tl.stable_pca(a, "many"),
        "evaluate": lambda a: tl.evaluate(a, "many"),
        "compare": lambda a: tl.compare(a, "many"),
        "audit": lambda a: tl.audit(a, "many"),
        "programs": lambda a: tl.gene_programs(a, "many"),
        "estimator": lambda a: spc.StablePCA().fit(np.ones(a.shape), groups=a.obs["many"]),
    },
    "samples": {
        "fit": lambda a: mixed(a, "many", condition_key="batch"),
        "test": lambda a: tl.compare_conditions(a, "many", "batch", "batch"),
    },
    "cell types": {
        "guide": lambda a: mixed(a, guide_key="many"),
        "evaluate": lambda a: tl.evaluate(a, "batch", label_key="many"),
        "compare": lambda a: tl.compare(a, "batch", "many"),
        "audit": lambda a: tl.audit(a, "batch", "many"),
    },
    "conditions": {
        "fit": lambda a: mixed(a, condition_key="many"),
        "test": lambda a: tl.compare_conditions(a, "batch", "many", "batch"),
    },
    "a covariate": {
        "fit": lambda a: mixed(a, covariate_keys="many"),
        "crossed": lambda a: mixed(a, ["batch", "many"], condition_key="batch"),
        "test": lambda a: tl.compare_conditions(
            a, "batch", "batch", "batch", covariate_keys="many"
        ),
    },
    "radius": {"fit": lambda a: tl.stable_pca(a, "many", radius=0.1)},
}


def unreadable(n_groups):
    """Make groups with two cells in each of two batches. To read their values fails the test."""

    def fail(_):
        pytest.fail("X was read")

    codes = np.arange(4 * n_groups)
    obs = pd.DataFrame({"many": codes // 4, "batch": codes % 2}).astype(str).astype("category")
    X = da.zeros((len(obs), 60)).map_blocks(fail, meta=np.empty((0, 0)))
    return ad.AnnData(X, obs.rename(index=str), study().var)


def refused(limit):
    message = f"' has {limit + 1:,} distinct values, and the limit is {limit:,} .*\\. [A-Z]"
    return pytest.raises(ValueError, match=message)


@pytest.mark.parametrize(("what", "call"), [(what, x) for what in CALLS for x in CALLS[what]])
def test_one_too_many_is_refused_before_the_cells_are_read(what, call):
    with refused(LIMITS[what]):
        CALLS[what][call](unreadable(LIMITS[what] + 1))


def test_a_query_and_a_reference_have_the_same_limits():
    fitted = integrated(study(n_cells=4002))
    with refused(10_000):
        tl.project(unreadable(10_001), fitted, batch_key="many")
    fitted.obs["many"] = (np.arange(4002) // 2).astype(str)
    reference = tl.reference(fitted, "many")  # which keeps any column, also one of barcodes
    with refused(2_000):
        tl.transfer_labels(fitted, reference, "many")


def test_the_limit_itself_is_taken_and_unused_categories_do_not_count():
    assert len(columns.read_batches(unreadable(10_001)[4:], "many")) == 10_000
    types = unreadable(2_001).obs["many"][4:]
    assert len(columns.cell_types("many", types).unique()) == 2_000


def test_crossed_columns_count_by_their_combinations():
    adata = unreadable(5_001)
    adata = adata[~((adata.obs["many"] == "0") & (adata.obs["batch"] == "0"))]
    with pytest.raises(ValueError, match="'many' × 'batch' has 10,001 distinct values"):
        tl.stable_pca(adata, ["many", "batch"])


def test_a_long_sheet_is_refused_before_any_file_is_sought(tmp_path):
    rows = "".join(f"s{row},{row}.h5\n" for row in range(10_001))
    (sheet := tmp_path / "samples.csv").write_text(f"sample,path\n{rows}")
    with refused(10_000):
        spc.read_samples(sheet)


def test_the_manual_lists_every_limit():
    page = (Path(__file__).parents[2] / "docs/large-data.md").read_text(encoding="utf-8")
    listed = re.findall(r"\| ([\d,]+) \|", page.partition("## Limits")[2])
    assert sorted(listed) == sorted(f"{limit:,}" for limit, *_ in columns.LIMITS.values())


N = 2_000
BATCHES = np.repeat(np.arange(N), 5)
STEPS = {
    "partners": lambda: BatchPairs.among(np.random.default_rng(0).random((N, 3), "f4")),
    "families": lambda: families_of(np.ones((N, N), bool)),
    "links": lambda: Guide(0 * BATCHES, BATCHES < 0).links(BATCHES),
    "guide": lambda: Guide.checked(BATCHES % 3, BATCHES, [BATCHES], (BATCHES, BATCHES[::-1])),
}


@pytest.mark.parametrize("step", STEPS)
def test_no_step_holds_a_number_for_each_pair_of_batches(step):
    tracemalloc.start()
    try:
        STEPS[step]()
        assert tracemalloc.get_traced_memory()[1] < 3 * N**2
    finally:
        tracemalloc.stop()


def test_an_evaluation_searches_the_cells_of_at_most_a_thousand_batches():
    rows = np.random.default_rng(0).permutation(len(BATCHES))
    scorer = CellScorer(Sample(np.ones((len(rows), 1)), rows, BATCHES[rows]), None)
    sizes = np.bincount(BATCHES[rows][scorer._some(rows >= 0, 4000)])
    assert sizes[sizes > 0].tolist() == [5] * 1000


def test_families_are_the_connected_components():
    links = np.random.default_rng(0).random((300, 300)) < 0.002
    np.testing.assert_array_equal(families_of(links | links.T), connected_components(links)[1])


def test_partners_are_the_next_batches_and_the_nearest():
    means = np.random.default_rng(0).normal(size=(1000, 3))
    for own, partners in enumerate(BatchPairs.among(means).second.reshape(1000, 16)):
        following = (own + np.arange(9)) % 1000
        order = np.linalg.norm(means - means[own], axis=1).argsort()
        assert set(partners) == {*following[1:], *order[~np.isin(order, following)][:8]}


def test_cells_times_groups_may_pass_the_largest_int32():
    groups = np.arange(300_000, dtype=np.int32) % 10_000
    assert (group_sums(np.ones((len(groups), 1)), groups, groups.max() + 1) == 30).all()


def test_among_many_batches_a_shrinkage_is_chosen_by_moving_few(monkeypatch):
    adata, sizes = study(batches=[f"b{each}" for each in range(200)], n_cells=4000), []
    solve = weight_sets.minimise_on_simplex

    def counted(center, *others):
        sizes.append(len(center))
        return solve(center, *others)

    def gains():
        tl.stable_pca(adata, "batch", 3, shrinkage="auto")
        return adata.uns["stablepca"]["auto_shrinkage"]["gain"]

    handed_on = gains()
    monkeypatch.setattr(path, "_MOST_BATCHES_HANDED_ON", 100)
    monkeypatch.setattr(weight_sets, "minimise_on_simplex", counted)
    np.testing.assert_allclose(gains(), handed_on, atol=0.01)
    assert max(sizes) < 100
