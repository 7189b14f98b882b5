"""Awkward inputs that must give the result of the clean input, in silence and unchanged."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from reference import dense, in_silence, input_state, make_adata, recorded_warnings, whole_state
from scipy import sparse
from tiers import diagonal, first_quick, slow

import stablepca as spc

K = 3
EXACT = {"tol": 1e-11, "solver": "newton"}
SPARSE = [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array]
KERNELS = ["numpy", "compiled"]


@pytest.fixture
def adata():
    return make_adata()


def results(adata, batch_key="batch", **options):
    """Fit, evaluate and project, and check that none of them warns or changes its input."""
    before = input_state(adata)
    with in_silence():
        spc.tl.stable_pca(adata, batch_key, K, dtype="float64", **EXACT, **options)
        found = {
            **adata.uns["stablepca"],
            "loadings": adata.varm["stablepca"],
            "embedding": adata.obsm.pop("X_stablepca"),
        }
        table = spc.tl.evaluate(
            adata, batch_key, K, methods=["stable"], test_batches=found["batches"][:1],
            holdout=0, **EXACT, **options,
        )  # fmt: skip
        spc.tl.project(adata, adata, layer=options.get("layer"))
    assert input_state(adata) == before
    largest = np.abs(found["embedding"]).max()
    np.testing.assert_allclose(adata.obsm["X_stablepca"], found["embedding"], atol=1e-6 * largest)
    return found | {"scores": table["explained_variance"].to_numpy()}


def assert_same(found, expected, *, unit=1.0, genes=slice(None)):
    close = np.testing.assert_allclose
    close(found["value"] / unit**2, expected["value"], rtol=1e-6)
    close(found["scores"] / unit**2, expected["scores"], rtol=1e-4)
    close(found["weights"], expected["weights"], atol=1e-4)
    close(found["loadings"][genes], expected["loadings"], atol=1e-4)
    largest = np.abs(expected["embedding"]).max()
    close(found["embedding"] / unit, expected["embedding"], atol=1e-4 * largest)


def with_matrix(adata, matrix):
    return ad.AnnData(matrix, obs=adata.obs.copy(), var=adata.var.copy())


def read_only(matrix):
    arrays = [matrix.data, matrix.indices, matrix.indptr] if sparse.issparse(matrix) else [matrix]
    for array in arrays:
        array.flags.writeable = False
    return matrix


@pytest.fixture(scope="module")
def clean():
    return results(make_adata())


@pytest.fixture
def either_kernel(kernel, monkeypatch):
    """Large sparse inputs are multiplied by other code than small ones."""
    if kernel == "compiled":
        monkeypatch.setattr("stablepca.moments.sources.base.Source.repays_compiling", True)


@pytest.mark.filterwarnings("ignore:the matrix subclass", "ignore:.*np.matrix")
@pytest.mark.parametrize(
    "container",
    [
        *SPARSE,
        np.asfortranarray,
        np.matrix,
        lambda x: read_only(x.copy()),
        lambda x: x.repeat(2, axis=1)[:, ::2],
        lambda x: x.astype(">f8"),
    ],
)
def test_containers(adata, clean, container):
    assert_same(results(with_matrix(adata, container(adata.X))), clean)


@pytest.mark.filterwarnings("ignore:.*look like raw counts")
@diagonal(
    container=[np.array, sparse.csr_matrix, sparse.csc_array],
    dtype=["bool", "int8", "uint8", "int16", "uint16", "int32", "int64", "uint64", "float32"],
)
def test_dtypes_whose_squares_overflow(adata, container, dtype):
    largest = {"bool": 1, "float32": 1e25}.get(dtype) or 0.9 * np.iinfo(dtype).max
    values = (adata.X / adata.X.max() * largest).astype(dtype)
    fits = [with_matrix(adata, matrix) for matrix in (container(values), values.astype(float))]
    for each in fits:
        spc.tl.stable_pca(each, "batch", K, **EXACT)
    found, expected = (each.obsm["X_stablepca"] for each in fits)
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    assert fits[0].uns["stablepca"]["value"] == pytest.approx(fits[1].uns["stablepca"]["value"])


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.longdouble])
def test_float_dtypes(adata, dtype):
    values = (100 * adata.X).astype(dtype)
    assert_same(results(with_matrix(adata, values)), results(with_matrix(adata, dense(values))))


def writable(matrix):
    return matrix


def untidy(tidy):
    """The same matrix with each entry in two parts and a stored zero, unsorted, in int64."""
    data = np.column_stack([0.25 * tidy.data, 0 * tidy.data, 0.75 * tidy.data]).ravel()
    indices, indptr = tidy.indices.repeat(3), 3 * tidy.indptr
    lines = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
    order = np.lexsort((np.random.default_rng(0).random(len(data)), lines))
    matrix = type(tidy)((data[order], indices[order], indptr), tidy.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), indptr.astype(np.int64)
    return matrix


@pytest.mark.usefixtures("either_kernel")
@diagonal(
    container=SPARSE,
    lock=[read_only, writable],
    options=[{}, {"center": "batch", "scale": True, "mask_var": np.arange(12) != 4}],
    kernel=KERNELS[::-1],
)
def test_sparse_matrices_in_any_valid_state(adata, container, lock, options):
    adata.X[np.random.default_rng(0).random(adata.shape) < 0.85] = 0
    matrix = lock(untidy(container(adata.X)))
    assert_same(results(with_matrix(adata, matrix), **options), results(adata, **options))


@pytest.mark.usefixtures("either_kernel")
@diagonal(container=[np.array, sparse.csr_matrix], center=["global", "batch"], kernel=KERNELS)
def test_a_large_offset(adata, container, center):
    adata.X[:, 3:][np.random.default_rng(0).random((adata.n_obs, 9)) < 0.8] = 0
    shifted = with_matrix(adata, container(adata.X + 1e8 * (np.arange(12) < 2)))
    assert_same(results(shifted, center=center), results(adata, center=center))


@diagonal(unit=[1e-30, 1e-8, 1e8, 1e12], options=[{}, {"scale": True}, {"radius": 0.1}], ids=str)
def test_units(adata, unit, options):
    found = results(with_matrix(adata, adata.X * unit), **options)
    assert_same(found, results(adata, **options), unit=1.0 if "scale" in options else unit)


def test_large_units_are_not_taken_for_counts(adata):
    """Every float32 above 2²³ is a whole number."""
    adata.X = (1e8 * np.where(adata.X > 0.5, adata.X, 0)).astype(np.float32)
    assert not recorded_warnings(spc.tl.stable_pca, adata, "batch", K)


@pytest.mark.parametrize("unit", [1e-30, 1e12])
def test_the_default_solver_works_in_any_units(unit):
    adata = make_adata((300, 400, 500), 100)
    other = with_matrix(adata, adata.X * unit)
    for each in (adata, other):
        assert not recorded_warnings(spc.tl.stable_pca, each, "batch", K)
    value = other.uns["stablepca"]["value"] / unit**2
    assert value == pytest.approx(adata.uns["stablepca"]["value"], rel=1e-4)


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        (["a", "b", "c"], object),
        (["a", "b", "c"], "string"),
        (["a", "b", "c"], str),
        (["z", "a", "m"], pd.CategoricalDtype(["unused", "z", "a", "spare", "m"], ordered=True)),
        ([-1, 2, 10], int),
        ([1, 2, 3], "Int64"),
        ([0.1, 1.0, 2.5], float),
        ([0.1, 1.0, 2.5], np.float32),
        ([0.1, 1.0, 2.5], "Float64"),
        ([1, "a", "b"], object),
        (["", "None", "nan"], object),
        (["$x_{", "=1+1", "a/b|\\ é🧬\n"], "category"),
    ],
    ids=ascii,
)
def test_batch_labels(adata, clean, labels, dtype):
    values = [labels[code] for code in adata.obs["batch"].cat.codes]
    adata.obs["batch"] = pd.Series(values, adata.obs_names, dtype)
    found = results(adata)
    assert_same(found, clean)
    assert list(found["batches"]) == [str(label) for label in labels]


@pytest.mark.parametrize("dtype", [bool, "boolean"])
def test_boolean_labels(adata, dtype):
    adata.obs["flag"] = (adata.obs["batch"] == "b0").astype(dtype)
    adata.obs["text"] = adata.obs["flag"].astype(str)
    expected, found = (
        spc.tl.stable_pca(adata, key, K, copy=True).uns["stablepca"] for key in ("text", "flag")
    )
    assert list(found["batches"]) == ["False", "True"]
    assert found["value"] == expected["value"]


def test_many_numbered_batches_are_not_taken_for_a_measurement():
    adata = make_adata([20] * 60, 6)
    adata.obs["donor"] = adata.obs["batch"].cat.codes.astype(float)
    spc.tl.stable_pca(adata, "donor", 2)
    assert len(adata.uns["stablepca"]["batches"]) == 60


VIEWS = {
    "all": np.s_[:, :],
    "slices": np.s_[20:, 1:],
    "cells": np.s_[np.arange(360) % 5 > 0, :],
    "genes": np.s_[:, np.arange(12) > 0],
}


@diagonal(container=[np.array, sparse.csr_matrix, sparse.csc_array], index=VIEWS.values())
def test_a_view_gets_its_result_and_never_reaches_its_parent(adata, container, index):
    adata.layers["other"], adata.obsm["position"] = 2 * adata.X, adata.X[:, :2].copy()
    adata.X, adata.uns["notes"] = container(adata.X), {"by": "parent"}
    adata.obsp["graph"], adata.raw = sparse.eye(adata.n_obs, format="csr"), adata.copy()
    before, view, expected = whole_state(adata), adata[index], adata[index].copy()
    spc.tl.stable_pca(view, "batch", K)
    spc.tl.stable_pca(expected, "batch", K)
    np.testing.assert_equal(whole_state(view.copy()), whole_state(expected))
    np.testing.assert_array_equal(dense(view.raw.X), dense(expected.raw.X))
    assert view.obsp["graph"].shape == expected.obsp["graph"].shape

    with warnings.catch_warnings(action="ignore"):
        view.uns["notes"]["by"] = "view"
        view.obsm["position"][0, 0] = view.layers["other"][0, 0] = -1
        view.X[0, :] = -1
    assert dense(view.X)[0, 0] == -1
    np.testing.assert_equal(whole_state(adata), before)


@diagonal(container=[np.array, sparse.csr_matrix, sparse.csc_matrix], index=VIEWS.values())
def test_arithmetic_on_a_fitted_view_never_reaches_its_parent(adata, container, index):
    adata.raw, adata.layers["other"], adata.X = adata.copy(), 2 * adata.X, container(adata.X)
    before, raw, view = whole_state(adata), adata.raw.X.copy(), adata[index]
    spc.tl.stable_pca(view, "batch", K)
    for matrix in (view.X, view.layers["other"], view.raw.X):
        values = matrix.data if sparse.issparse(matrix) else np.asarray(matrix)
        values *= 2
    with warnings.catch_warnings(action="ignore"):
        sc.pp.scale(view)
    np.testing.assert_allclose(dense(view.X).std(axis=0, ddof=1), 1, rtol=1e-5)
    np.testing.assert_equal(whole_state(adata), before)
    np.testing.assert_array_equal(adata.raw.X, raw)


@pytest.mark.parametrize("index", VIEWS.values(), ids=VIEWS)
def test_a_fitted_view_no_longer_follows_its_parent(adata, index):
    view = adata[index]
    spc.tl.stable_pca(view, "batch", K)
    before = view.X.copy()
    sc.pp.scale(adata)
    assert not view.is_view
    np.testing.assert_array_equal(view.X, before)


@pytest.mark.parametrize("index", first_quick(reversed(VIEWS.values())))
def test_a_view_can_be_evaluated_and_projected(adata, index):
    adata.var["highly_variable"] = np.arange(12) > 0
    spc.tl.stable_pca(adata, "batch", K)
    embedding = adata.obsm.pop("X_stablepca")
    before, first, second = whole_state(adata), adata[index], adata[index]
    with in_silence():
        table = spc.tl.evaluate(first, "batch", K, n_splits=2)
        spc.tl.project(second, adata)
    np.testing.assert_equal(whole_state(adata), before)
    np.testing.assert_allclose(second.obsm["X_stablepca"], embedding[index[0]], atol=1e-5)
    pd.testing.assert_frame_equal(first.uns["stablepca_eval"], table)
    expected = spc.tl.evaluate(adata[index].copy(), "batch", K, n_splits=2)
    pd.testing.assert_frame_equal(table, expected)


@diagonal(as_view=[False, True], x=[None, np.full((360, 12), np.nan)])
def test_a_layer(adata, clean, x, as_view):
    other = ad.AnnData(x, obs=adata.obs, var=adata.var, layers={"x": sparse.csr_matrix(adata.X)})
    found = results(other[np.arange(360)] if as_view else other, layer="x")
    assert_same(found, clean)


@diagonal(
    n_quick=3,
    container=[np.array, sparse.csr_matrix, sparse.csc_matrix],
    how=["default", "nullable", "column", "array", "list"],
)
def test_genes_flagged_but_not_subset(adata, container, how):
    mask = np.arange(12) % 4 > 0
    expected = results(adata[:, mask].copy(), scale=True)
    adata.X[:, ~mask] = np.nan
    adata.X = container(adata.X)
    flags = {"default": mask, "nullable": pd.array(mask, "boolean")}
    adata.var["highly_variable"], adata.var["mine"] = flags.get(how, ~mask), mask
    given = {"column": "mine", "array": mask, "list": mask.tolist()}
    found = results(adata, scale=True, **({"mask_var": given[how]} if how in given else {}))
    assert_same(found, expected, genes=mask)
    assert not found["loadings"][~mask].any()
    assert list(found["genes"]) == list(adata.var_names[mask])


@pytest.mark.parametrize(
    "dtype", ["int32", slow("uint8"), slow("float64"), "Int64", "category", slow("object")]
)
def test_a_mask_of_zeros_and_ones(adata, dtype):
    mask = np.arange(12) % 3 > 0
    expected = results(adata.copy(), mask_var=mask)
    adata.var["highly_variable"] = pd.Series(mask.astype(int), adata.var_names).astype(dtype)
    assert_same(results(adata), expected)


def test_no_mask_overrules_the_flags(adata):
    expected = results(adata.copy())
    adata.var["highly_variable"] = np.arange(12) < 5
    assert_same(results(adata, mask_var=None), expected)


@pytest.mark.usefixtures("either_kernel")
@diagonal(
    container=[np.array, sparse.csr_matrix],
    center=["global", "batch"],
    scale=[False, True],
    kernel=KERNELS,
)
def test_constant_genes(adata, container, center, scale):
    constants = np.tile([0, 0.1, -1e6 / 3, *[0] * 20], (adata.n_obs, 1))
    padded = ad.AnnData(container(np.hstack([adata.X, constants])), obs=adata.obs)
    found = results(padded, center=center, scale=scale)
    assert_same(found, results(adata, center=center, scale=scale), genes=np.s_[:12])
    assert not found["loadings"][12:].any()
    assert (found["scale"][12:] == 1).all()


@pytest.mark.filterwarnings("ignore:.* names are not unique")
@pytest.mark.parametrize("mask", [None, np.arange(12) % 3 > 0], ids=["all", "masked"])
def test_duplicate_names(adata, mask):
    expected = results(adata.copy(), mask_var=mask)
    adata.var_names, adata.obs_names = ["gene", "twin"] * 6, ["cell"] * adata.n_obs
    assert_same(results(adata, mask_var=mask), expected)


@pytest.mark.filterwarnings("ignore:.* names are not unique")
def test_a_view_with_duplicate_names_raises_no_new_warning(adata):
    adata.obs_names = ["cell"] * adata.n_obs
    assert not recorded_warnings(spc.tl.stable_pca, adata[10:], "batch", K)
