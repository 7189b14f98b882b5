"""The stored format: it survives files, keeps its fields, and the manual lists it all."""

import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from reference import make_adata, recorded_warnings

import stablepca as spc
from stablepca._store import formats
from stablepca._store.records import Record

HERE = Path(__file__).parents[1]
FILES = ["a.h5ad", pytest.param("a.zarr", marks=pytest.mark.slow)]
ODD_LABELS = ["a/b", "=1+1 $x_{", "é🧬\n"]


@pytest.fixture(scope="module")
def old():
    """Simulated cells as stablepca 0.1.0 left them. Never write this file again."""
    return ad.read_h5ad(HERE / "fixtures" / "format_1.h5ad")


@pytest.fixture(scope="module")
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


def leaves(entry, path=()):
    """Flatten nested mappings and tables to `{path: array}`."""
    if not isinstance(entry, Mapping | pd.DataFrame):
        return {path: np.asarray(entry)}
    return {k: v for name in entry for k, v in leaves(entry[name], (*path, name)).items()}


def assert_same_values(found, expected):
    found, expected = ({k: v.tolist() for k, v in leaves(x).items()} for x in (found, expected))
    assert found == expected


ODD_OPTIONS = [
    {"batch_key": ("batch", "lane"), "shrinkage": "auto", "key_added": "my fit é"},
    {"batch_key": ["one"], "n_comps": 1, "mask_var": np.arange(12) == 3},
    {"prior": dict.fromkeys(ODD_LABELS, 1), "radius": np.float32(0.1), "scale": np.True_},
    {"prior": "uniform", "objective": "pooled", "layer": "x", "max_iter": np.int64(5)},
    {"objective": np.str_("fair"), "key_added": np.str_("k"), "dtype": np.float64},
]


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("a.h5ad", ODD_OPTIONS[2]),
        *(pytest.param("a.h5ad", ODD_OPTIONS[i], marks=pytest.mark.slow) for i in (0, 1, 3, 4)),
        pytest.param("a.zarr", ODD_OPTIONS[0] | {"integrate": True}, marks=pytest.mark.slow),
    ],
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


@pytest.mark.slow
def test_an_old_file_can_be_written_again(old, round_trip):
    assert_same_values(round_trip(old.copy(), "a.h5ad").uns, old.uns)


def test_no_field_is_lost_or_changes_its_kind(old, fresh):
    def kinds(uns):
        return {(path, each.dtype.kind, each.ndim) for path, each in leaves(uns).items()}

    assert kinds(old.uns) <= kinds(fresh.uns)


def test_every_fit_is_written_in_the_current_format(fresh):
    assert fresh.uns["stablepca"]["format_version"] == formats.FORMAT_VERSION


@pytest.mark.slow
def test_no_field_of_a_released_fit_is_lost():
    old = ad.read_h5ad(HERE / "fixtures" / "design_2.h5ad")
    new = ad.AnnData(old.X, old.obs, old.var, {"stablepca_recipe": old.uns["stablepca_recipe"]})
    design = {"condition_key": "condition", "guide_key": "cell_type"}
    spc.tl.stable_pca(new, "batch", 6, integrate=True, scale=False, **design)
    kinds = [
        {(k, v.dtype.kind, v.ndim) for k, v in leaves(x.uns["stablepca"]).items()}
        for x in (old, new)
    ]
    lost = {path for path, *_ in kinds[0] - kinds[1] if "known_cells" not in path}
    assert lost == {("warnings",), ("input", "n_genes")}  # as the changelog says


def test_the_manual_names_every_field_and_column(fresh):
    manual = (HERE.parent / "docs" / "stored-format.md").read_text(encoding="utf-8")
    records = [
        each for each in vars(formats).values() if is_dataclass(each) and issubclass(each, Record)
    ]
    names = {field.name for each in records for field in fields(each)}
    names |= {name for path in leaves(fresh.uns) for name in path[1:]}
    assert {"landmarks", "dropped", "earlier_labels"} < names
    assert names - set(re.findall(r"`(\w+)`", manual)) == set()
