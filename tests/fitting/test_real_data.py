"""Fits to real cells, checked with dense NumPy."""

from functools import cache
from itertools import product

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from reference import Problem, recorded_warnings, top_sum
from sklearn.neighbors import NearestNeighbors

import stablepca as spc
from stablepca._cells.quick_umap import quick_umap

SETS = ["kang_ctrl_8donors", "mixology_7batches", "worm_embryo_7batches"]
OTHER_SETS = ["lung_travaglini", "pancreas_2tech", "pbmc_10studies", "pbmc_onek1k", "pbmc_symphony"]
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def kang(real_data_dir):
    adata = ad.read_h5ad(real_data_dir / "kang_ctrl_8donors.h5ad")
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


@pytest.fixture(scope="module")
def prepared(real_data_dir):
    @cache
    def read(name):
        adata = ad.read_h5ad(real_data_dir / f"{name}.h5ad")
        if adata.uns.get("values") == "lognorm":
            adata.var["highly_variable"] = True
        else:
            spc.pp.recipe(adata, 1000, min_genes=0 if name == "pbmc_onek1k" else 200)
        return adata

    return read


# Each optimum was bracketed to 1e-7 by another implementation.
@pytest.mark.parametrize(
    ("options", "optimum"),
    [
        ({}, 310.6039),
        pytest.param({"objective": "squared"}, -1029.8599, marks=slow),
        pytest.param({"objective": "fair"}, -94.6234, marks=slow),
        pytest.param({"shrinkage": 0.5}, 312.2828, marks=slow),
        pytest.param({"center": "batch"}, 300.9109, marks=slow),
        pytest.param({"scale": True}, 230.4479, marks=slow),
        pytest.param({"normalize": True}, 0.235967, marks=slow),
    ],
    ids=str,
)
def test_known_optima(kang, options, optimum):
    recorded_warnings(spc.tl.stable_pca, kang, "batch", 50, mask_var=None, **options)
    uns = kang.uns["stablepca"]
    margin = 1e-4 * uns["variance"].sum()
    assert uns["value"] == pytest.approx(optimum, abs=margin)
    assert uns["upper_bound"] == pytest.approx(optimum, abs=margin)
    if not options:
        batches = ["101", "107", "1015", "1016", "1039", "1244", "1256", "1488"]
        expected = dict(zip(batches, [0, 0, 0.047, 0.164, 0.012, 0.298, 0.153, 0.325], strict=True))
        found = dict(zip(uns["batches"], uns["weights"], strict=True))
        assert found == pytest.approx(expected, abs=0.02)


def test_the_known_worst_batch_of_ordinary_pca(kang):
    spc.tl.stable_pca(kang, "batch", 50, objective="pooled", mask_var=None)
    worst = kang.uns["stablepca"]["batch_variance"].sum(axis=1).min()
    assert worst == pytest.approx(295.1241, abs=1e-3)


@slow
@pytest.mark.parametrize(
    ("name", "objective", "k"),
    [
        *zip(SETS, ["stable", "squared", "fair"], [150, 10, 50], strict=True),
        *product(OTHER_SETS, ["stable"], [50]),
    ],
)
def test_the_fit_is_proven_optimal(prepared, name, objective, k):
    adata = prepared(name)
    recorded_warnings(spc.tl.stable_pca, adata, "batch", k, objective=objective)
    uns, mask = adata.uns["stablepca"], adata.var["highly_variable"].to_numpy()
    problem = Problem.of(
        adata.X[:, mask], adata.obs["batch"], uns["batches"], k, objective=objective
    )
    components, weights = adata.varm["stablepca"][mask], uns["weights"]
    np.testing.assert_allclose(components.T @ components, np.eye(k), atol=1e-9)
    assert problem.allows(weights)
    gap = problem.gap(components, weights)
    assert gap <= 1e-4
    assert uns["gap"] == pytest.approx(gap, abs=1e-6)
    assert uns["variance"].sum() == pytest.approx(top_sum(problem.mixture(weights), k), rel=1e-3)


def test_two_pancreas_protocols_mix(prepared):
    adata = prepared("pancreas_2tech").copy()
    assert not recorded_warnings(spc.tl.stable_pca, adata, "batch", 50, integrate=True)
    pca, integrated = (row for _, row in spc.tl.compare(adata, "batch", "cell_type").iterrows())
    assert pca["mixing"] < 0.1
    assert integrated["mixing"] > 0.8
    assert integrated["transfer"] > pca["transfer"] - 0.02


@slow
@pytest.mark.parametrize("name", [*SETS, *OTHER_SETS])
def test_an_integrated_fit_is_proven_optimal_and_leaves_no_batch_apart(prepared, name):
    adata = prepared(name).copy()
    assert not recorded_warnings(spc.tl.stable_pca, adata, "batch", 50, integrate=True)
    uns, mask = adata.uns["stablepca"], adata.var["highly_variable"].to_numpy()
    directions, factors = (uns["integration"][field] for field in ("directions", "factors"))
    damping = np.eye(mask.sum()) + directions * (factors - 1) @ directions.T
    filtering = damping / uns["scale"][:, None]
    problem = Problem.stored(
        adata.X[:, mask] @ filtering - uns["mean"] @ filtering, adata.obs["batch"], uns
    )
    components = np.linalg.solve(damping, adata.varm["stablepca"][mask])
    components /= uns["integration"]["component_weights"]
    assert problem.gap(components, uns["weights"]) <= 1e-4


@slow
def test_auto_with_two_batches_serves_a_third_about_as_well_as_pca(prepared):
    adata = prepared("lung_travaglini")
    for patient in adata.obs["batch"].unique():
        options = {"methods": ["auto", "pooled"], "test_batches": [patient]}
        table = spc.tl.evaluate(adata, "batch", 30, **options).query("setting == 'out_dist'")
        auto, pca = table["explained_variance"]
        assert auto > 0.995 * pca


@slow
def test_from_counts_to_a_umap_that_keeps_cell_types_together(prepared):
    adata = prepared("kang_ctrl_8donors").copy()
    recorded_warnings(spc.tl.stable_pca, adata, "batch")
    layout = quick_umap(adata.obsm["X_stablepca"])
    types = adata.obs["cell_type"].astype("category").cat.codes.to_numpy()
    nearest = NearestNeighbors(n_neighbors=1).fit(layout).kneighbors()[1][:, 0]
    by_chance = ((np.unique(types, return_counts=True)[1] / len(types)) ** 2).sum()
    assert (types[nearest] == types).mean() > (1 + by_chance) / 2


@slow
@pytest.mark.parametrize("responder", ["NK", "B", None])
def test_a_condition_is_kept_if_one_small_type_responds(real_data_dir, responder):
    adata = ad.read_h5ad(real_data_dir / "kang_stim_4donors.h5ad")
    is_control, responds = adata.obs["condition"] == "ctrl", adata.obs["cell_type"] == responder
    # The other types' control cells are dealt into two arms.
    dealt = np.random.default_rng(0).random(adata.n_obs) < 0.5
    adata.obs["arm"] = np.where(np.where(responds, is_control, dealt), "a", "b")
    adata.obs["sample"] = adata.obs["arm"].astype(str) + adata.obs["donor"].astype(str)
    adata = adata[np.where(responds, dealt, is_control)].copy()
    spc.pp.recipe(adata, 2000, batch_key="sample", min_genes=1)
    spc.tl.stable_pca(adata, "sample", 50, integrate=True, condition_key="arm")
    assert adata.uns["stablepca"]["integration"]["conditions_kept"] == (responder is not None)
