"""The stored format: it survives files, old files stay readable, and the manual lists it all."""

import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from reference import Problem, make_adata, recorded_warnings

import stablepca as spc
from stablepca._store import formats
from stablepca._store.records import Record

HERE = Path(__file__).parents[1]
FILES = ["a.h5ad", "a.zarr"]
ODD_LABELS = ["a/b", "=1+1 $x_{", "é🧬\n"]


@pytest.fixture
def old():
    """Simulated cells as stablepca 0.1.0 left them. Never write this file again.

    It was written with anndata 0.14 and pandas 3, so older releases of those are tried on it too.
    """
    return ad.read_h5ad(HERE / "fixtures" / "format_1.h5ad")


@pytest.fixture
def fresh(old):
    """The calls that made the old file, made today."""
    adata = ad.AnnData(old.X, obs=old.obs, var=old.var)
    spc.tl.stable_pca(adata, "batch", 2, scale=True)
    options = {"center": "batch", "shrinkage": "auto", "prior": {("a/b", 0): 1, ("é", 1): 3}}
    recorded_warnings(
        spc.tl.stable_pca,
        adata,
        ["batch", "lane"],
        2,
        mask_var=None,
        key_added="crossed",
        **options,
    )
    spc.tl.evaluate(adata, "batch", 2, n_splits=2)
    return adata


@pytest.fixture
def integrated():
    """Integrated fits of X and of `obsm`, and a query as it was mapped. Never write this again."""
    return ad.read_h5ad(HERE / "fixtures" / "format_2.h5ad")


def leaves(entry, path=()):
    """Flatten nested mappings and tables to `{path: array}`."""
    if not isinstance(entry, Mapping | pd.DataFrame):
        return {path: np.asarray(entry)}
    return {k: v for name in entry for k, v in leaves(entry[name], (*path, name)).items()}


def assert_same_values(found, expected):
    found, expected = ({k: v.tolist() for k, v in leaves(x).items()} for x in (found, expected))
    assert found == expected


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_key": ("batch", "lane"), "shrinkage": "auto", "key_added": "my fit é"},
        {"batch_key": ["one"], "n_comps": 1, "mask_var": np.arange(12) == 3},
        {"prior": dict.fromkeys(ODD_LABELS, 1), "radius": np.float32(0.1), "scale": np.True_},
        {"prior": "uniform", "objective": "pooled", "layer": "x", "max_iter": np.int64(5)},
        {"objective": np.str_("fair"), "key_added": np.str_("k"), "dtype": np.float64},
    ],
    ids="-".join,
)
def test_a_fit_survives_a_file(round_trip, file, options):
    adata = make_adata()
    adata.obs["batch"] = adata.obs["batch"].cat.rename_categories(ODD_LABELS)
    adata.obs["lane"], adata.obs["one"] = np.arange(adata.n_obs) % 2, 0
    adata.layers["x"] = adata.X + 1
    recorded_warnings(spc.tl.stable_pca, adata, **{"batch_key": "batch", "n_comps": 3, **options})
    read = round_trip(adata, file)
    for slot in ("uns", "obsm", "varm"):
        assert_same_values(getattr(read, slot), getattr(adata, slot))
    (embedding,) = adata.obsm.values()
    read.obsm.clear()
    spc.tl.project(read, read, key=options.get("key_added"), layer=options.get("layer"))
    np.testing.assert_allclose(*read.obsm.values(), embedding, atol=1e-6)


@pytest.mark.parametrize("file", FILES)
def test_an_evaluation_survives_a_file(round_trip, file):
    adata = make_adata()
    adata.obs["batch"] = adata.obs["batch"].cat.rename_categories(ODD_LABELS)
    table = spc.tl.evaluate(adata, "batch", [2, 3], methods={"a/b": {}, "": {}}, n_splits=3)
    read = round_trip(adata, file).uns["stablepca_eval"]
    pd.testing.assert_frame_equal(read, table, check_dtype=False, check_exact=True)


def test_params_hold_the_options_as_used():
    adata = make_adata()
    adata.var["highly_variable"] = np.arange(12) < 6
    spc.tl.stable_pca(adata, "batch", prior={"b2": 3, "b0": 1}, shrinkage=0.5, solver="newton")
    expected = {
        "batch_key": "batch",
        "n_comps": 5,
        "objective": "stable",
        "center": "global",
        "scale": False,
        "normalize": False,
        "prior": [0.25, 0, 0.75],
        "shrinkage": 0.5,
        "radius": None,
        "solver": "newton",
        "tol": 1e-4,
        "max_iter": None,
        "layer": None,
        "mask_var": "highly_variable",
        "key_added": None,
        "dtype": "float32",
    }
    assert_same_values(adata.uns["stablepca"]["params"], expected)


@pytest.mark.parametrize("key", [None, "crossed"])
def test_an_old_fit_still_projects(old, key):
    query = ad.AnnData(old.X, obs=old.obs, var=old.var)[:, ::-1].copy()
    spc.tl.project(query, old, key=key)
    name = key or "X_stablepca"
    np.testing.assert_allclose(query.obsm[name], old.obsm[name], atol=1e-6)


def test_an_old_fit_means_what_a_new_one_does(old, fresh):
    uns, mask = old.uns["stablepca"], old.var["highly_variable"].to_numpy()
    problem = Problem.of(old.X[:, mask], old.obs["batch"], uns["batches"], 2, scale=True)
    assert uns["value"] == pytest.approx(problem.value(old.varm["stablepca"][mask]))
    for name in ("value", "upper_bound", "mean", "scale", "batch_total_variance", "n_cells"):
        np.testing.assert_allclose(fresh.uns["stablepca"][name], uns[name], rtol=2e-4)


@pytest.mark.parametrize("file", FILES)
def test_an_old_file_can_be_written_again(old, round_trip, file):
    assert_same_values(round_trip(old, file).uns, old.uns)


def test_no_field_is_lost_or_changes_its_kind(old, fresh):
    def kinds(uns):
        return {(path, each.dtype.kind, each.ndim) for path, each in leaves(uns).items()}

    assert kinds(old.uns) <= kinds(fresh.uns)


@pytest.mark.parametrize("key", [None, "model"])
@pytest.mark.parametrize("file", FILES)
def test_an_old_integrated_fit_still_maps_a_new_batch(integrated, round_trip, key, file):
    reference, kept = round_trip(integrated, file), integrated.uns["query"]
    assert_same_values(reference.uns, integrated.uns)
    query = ad.AnnData(kept["X"], var=reference.var[[]], obsm={"latent": kept["latent"]})
    spc.tl.project(query, reference, key=key)
    name = key or "X_stablepca"
    np.testing.assert_allclose(query.obsm[name], kept[name], atol=1e-4)


@pytest.mark.parametrize("file", FILES)
def test_a_stored_aligned_fit_places_its_own_cells_and_a_new_batch(round_trip, file):
    """Never write this file again."""
    stored = ad.read_h5ad(HERE / "fixtures" / "format_3.h5ad")
    reference, kept = round_trip(stored, file), stored.uns["query"]
    assert_same_values(reference.uns, stored.uns)
    own = ad.AnnData(stored.X, stored.obs[["batch"]], stored.var[[]])
    for query, expected in ((own, stored.obsm), (ad.AnnData(kept["X"], var=own.var), kept)):
        spc.tl.project(query, reference)
        np.testing.assert_allclose(query.obsm["X_stablepca"], expected["X_stablepca"], atol=1e-4)


def test_a_fit_is_written_in_the_oldest_format_that_holds_it():
    adata, versions = make_adata(), []
    adata.obsm["latent"] = adata.X
    linear = {}, {"order": "worst_case"}, {"integrate": True}, {"obsm": "latent"}
    for options in (*linear, {"integrate": True, "align": True}):
        recorded_warnings(spc.tl.stable_pca, adata, "batch", 3, **options)
        versions.append(adata.uns["stablepca"]["format_version"])
    assert versions == [1, 1, 2, 2, 3]


def test_the_manual_lists_every_field(fresh, integrated):
    for name in ("query", "hvg", "log1p"):  # the test's own, and scanpy's
        del integrated.uns[name]
    fresh.uns.update({f"old {key}": each for key, each in integrated.uns.items()})
    options = {"integrate": True, "order": "worst_case", "key_added": "new"}
    recorded_warnings(spc.tl.stable_pca, fresh, "batch", 2, **options)
    recorded_warnings(spc.tl.evaluate, fresh, "batch", 2, n_splits=1, label_key="lane")
    manual = (HERE.parent / "docs" / "stored-format.md").read_text(encoding="utf-8")
    names = {name for path in leaves(fresh.uns) for name in path[1:]}
    assert names <= set(re.findall(r"`(\w+)`", manual))


def released(name):
    """A fit with a condition and a guide, its reference, or their query. Never write them again."""
    return ad.read_h5ad(HERE / "fixtures" / f"{name}_2.h5ad")


@pytest.mark.parametrize("name", ["design", "reference"])
def test_a_released_fit_maps_a_query_as_it_did(name):
    stored = released("query")
    query = ad.AnnData(stored.X, stored.obs[["batch"]], stored.var)
    assert not recorded_warnings(spc.tl.project, query, released(name))
    np.testing.assert_allclose(query.obsm["X_stablepca"], stored.obsm["X_stablepca"], atol=1e-5)


def test_a_released_classifier_labels_as_it_did():
    stored, query = released("query"), released("query")
    spc.tl.transfer_labels(query, released("reference"), "cell_type", probabilities=True)
    assert list(query.obs["cell_type_accepted"]) == list(stored.obs["cell_type_accepted"])
    # The probability is the classifier's. How novelty lowers it is not stored, and may improve.
    np.testing.assert_allclose(*(x.obs["cell_type_confidence"] for x in (query, stored)), atol=0.05)
    np.testing.assert_allclose(
        *(x.obsm["cell_type_probabilities"] for x in (query, stored)), atol=1e-6
    )


def test_a_released_fit_aligns_a_large_batch_by_the_same_rows():
    """The first 2,000 of one fixed permutation, whatever the cells are called."""
    stored, rows = released("query"), np.arange(2600) % 120
    counts = np.random.default_rng(0).poisson(stored.X[rows].toarray()).astype(np.float32)
    first, second = (ad.AnnData(counts, var=stored.var) for _ in range(2))
    second.obs_names = second.obs_names + "-1"
    for query in (first, second):
        spc.tl.project(query, released("reference"))
    np.testing.assert_array_equal(first.obsm["X_stablepca"], second.obsm["X_stablepca"])


@pytest.mark.parametrize("name", ["command", "reference"])
def test_the_commands_files_of_format_3_map_a_query_as_they_did(name):
    """Made by `fit --recipe --integrate --align` and `project`. Never write them again."""
    stored, reference = (ad.read_h5ad(HERE / "fixtures" / f"{x}_3.h5ad") for x in ("query", name))
    query = ad.AnnData(stored.X, stored.obs[["batch"]], stored.var)
    assert not recorded_warnings(spc.tl.project, query, reference)
    np.testing.assert_allclose(query.obsm["X_stablepca"], stored.obsm["X_stablepca"], atol=1e-5)
    spc.tl.transfer_labels(query, reference, "cell_type")
    assert list(query.obs["cell_type_predicted"]) == list(stored.obs["cell_type_predicted"])


def test_no_field_of_a_released_fit_is_lost():
    old = released("design")
    new = ad.AnnData(old.X, old.obs, old.var, {"stablepca_recipe": old.uns["stablepca_recipe"]})
    spc.tl.stable_pca(
        new, "batch", 6, integrate=True, condition_key="condition", guide_key="cell_type"
    )
    kinds = [
        {(k, v.dtype.kind, v.ndim) for k, v in leaves(x.uns["stablepca"]).items()}
        for x in (old, new)
    ]
    assert kinds[0] <= kinds[1]


def test_the_manual_names_every_field_of_every_record():
    manual = (HERE.parent / "docs" / "stored-format.md").read_text(encoding="utf-8")
    records = [
        each for each in vars(formats).values() if is_dataclass(each) and issubclass(each, Record)
    ]
    names = {field.name for each in records for field in fields(each)}
    assert {"landmarks", "dropped", "earlier_labels"} < names
    assert names - set(re.findall(r"`(\w+)`", manual)) == set()
