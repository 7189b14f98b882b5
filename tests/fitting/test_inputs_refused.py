"""Inputs that a fit or an evaluation refuses, naming the cause and leaving `adata` as it was."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from reference import make_adata, whole_state
from scipy import sparse
from tiers import diagonal

import stablepca as spc


@pytest.fixture(scope="module")
def original():
    """It holds earlier results, which a failed call must keep."""
    adata = make_adata()
    adata.layers["counts"] = sparse.csr_matrix(adata.X)
    adata.var["chosen"], adata.var["score"] = True, np.linspace(0, 1, 12)
    spc.tl.stable_pca(adata, "batch", 2)
    adata.uns["stablepca_eval"] = pd.DataFrame({"split": [0]})
    return adata


@pytest.fixture
def adata(original):
    return original.copy()


@pytest.fixture(params=["stable_pca", "evaluate"])
def refuses(request, monkeypatch):
    def check(adata, match, batch_key="batch", *, error=ValueError, reads_x=False, **options):
        def read(*args, **kwargs):
            pytest.fail("X was read before the refusal")

        before = whole_state(adata)
        if not reads_x:
            monkeypatch.setattr("stablepca.moments.sources.MemorySource.reduce", read)
        with pytest.raises(error, match=match):
            getattr(spc.tl, request.param)(adata, batch_key, **options)
        np.testing.assert_equal(whole_state(adata), before)

    return check


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"batch_key": "Batch"}, "Did you mean 'batch'.*choices are: 'batch'"),
        ({"batch_key": ["batch", "donor"]}, "batch key 'donor'.*choices are: 'batch'"),
        ({"layer": "count"}, "Did you mean 'counts'.*choices are: 'counts'"),
        ({"mask_var": "choosen"}, "Did you mean 'chosen'.*'chosen', 'score'"),
        ({"mask_var": "highly_variable"}, "mask column 'highly_variable'"),
        ({"center": "globl"}, "Did you mean 'global'.*'global', 'batch', 'none'"),
        ({"center": True}, "'global', 'batch', 'none'"),
        ({"solver": "mirror-prox"}, "Did you mean 'mirror_prox'.*'newton'"),
        ({"prior": "Uniform"}, "Did you mean 'uniform'"),
        ({"shrinkage": "Auto"}, "Did you mean 'auto'"),
        ({"shrinkage": 1.5}, "`shrinkage`.*from 0 to 1"),
        ({"shrinkage": np.nan}, "`shrinkage`.*from 0 to 1"),
        ({"shrinkage": 0.5, "radius": 0.1}, "only one"),
        ({"shrinkage": "auto", "radius": 0.1}, "only one"),
        ({"radius": -1}, "`radius`.*at least 0"),
        ({"scale": "no"}, "`scale` must be True or False"),
        ({"tol": 0}, "`tol`"),
        ({"max_iter": 0}, "`max_iter`"),
        ({"key_added": "a/b"}, "without '/'"),
        ({"key_added": ""}, "non-empty"),
        ({"key_added": "a\\b"}, "key must be"),
        ({"mask_var": np.zeros(12, bool)}, "selects no genes"),
        ({"mask_var": np.ones(11, bool)}, "11.*12 genes"),
        ({"mask_var": ["g1", "g2"]}, "12 genes"),
        ({"mask_var": np.arange(12)}, "must be boolean"),
        ({"mask_var": "score"}, "must be boolean"),
        ({"mask_var": pd.array([True] * 11 + [None], "boolean")}, "1 missing.*fillna"),
        ({"mask_var": [1.0] * 10 + [np.nan] * 2}, "2 missing.*fillna"),
        ({"n_comps": 13}, "at most 12"),
        ({"n_comps": 5, "mask_var": np.arange(12) < 4}, "at most 4"),
        ({"n_comps": 0}, "at least 1"),
        ({"n_comps": 2.5}, "whole number"),
        ({"prior": {"b0": 1, "x": 1, "y": 1}}, "unknown batches: 'x', 'y'.*'b0', 'b1', 'b2'"),
        ({"prior": {"b0": 1, "b1": -1}}, "negative.* for 'b1'"),
        ({"prior": {"b0": np.nan}}, "for 'b0'"),
        ({"prior": {"b0": 1, "b2": "high"}}, "for 'b2'"),
        ({"prior": {"b0": 0}}, "zero for every batch"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_bad_options(adata, refuses, options, match):
    refuses(adata, match, **options)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"batch_key": None}, "name of an `obs` column"),
        ({"batch_key": []}, "name of an `obs` column"),
        ({"batch_key": np.zeros(360)}, "name of an `obs` column"),
        ({"prior": [1, 1, 1]}, "map batch labels"),
    ],
)
def test_options_of_the_wrong_type(adata, refuses, options, match):
    refuses(adata, match, error=TypeError, **options)


def test_labels_in_place_of_their_column_name(adata, refuses):
    refuses(adata, "name of an `obs` column", adata.obs["batch"], error=TypeError)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"objective": "Fair"}, "Did you mean 'fair'.*'stable', 'squared', 'fair', 'pooled'"),
        ({"dtype": "int32"}, "float type"),
        ({"dtype": "floot"}, "float type"),
    ],
)
def test_bad_options_of_a_fit_alone(adata, options, match):
    before = whole_state(adata)
    with pytest.raises(ValueError, match=match):
        spc.tl.stable_pca(adata, "batch", **options)
    np.testing.assert_equal(whole_state(adata), before)


def test_an_unknown_name_is_also_a_key_error(adata, refuses):
    refuses(adata, "^Unknown batch key", "donor", error=KeyError)


@pytest.mark.parametrize("dtype", ["category", object, "string", float, "Int64", "boolean"])
def test_missing_labels(adata, refuses, dtype):
    adata.obs["partial"] = pd.Series([None] * 7 + [0] + [1] * 352, adata.obs_names, dtype)
    refuses(adata, "7 of 360 cells have no label in 'partial'", ["batch", "partial"])


@pytest.mark.parametrize(
    "values",
    [
        [f"AAAC{i}" for i in range(360)],
        pd.Categorical([f"AAAC{i % 330}" for i in range(360)]),
        np.arange(360),
        np.random.default_rng(0).random(360),
        np.random.default_rng(0).random(360).round(2).astype(np.float32),
        np.random.default_rng(0).lognormal(4, 0.5, 360).astype(int),
    ],
    ids=["barcodes", "some repeated", "row numbers", "fractions", "rounded", "genes detected"],
)
def test_columns_that_are_not_batches(adata, refuses, values):
    adata.obs["wrong"] = values
    refuses(adata, f"'wrong' has {len(set(values))} distinct values.*donor", "wrong")


@diagonal(
    container=[np.array, sparse.csr_matrix, sparse.csc_array],
    values=[[np.nan] * 3, [np.inf] * 3, [np.inf, -np.inf, np.nan]],
    ids=str,
)
def test_values_that_are_not_finite(adata, refuses, container, values):
    adata.X[[0, 7, 200], [5, 5, 9]] = values
    adata.X[:, 0] = np.nan  # outside the mask, so not counted
    adata.X = container(adata.X)
    refuses(adata, "3 NaN or infinite.*'g5'", mask_var=np.arange(12) > 0, reads_x=True)


def test_values_that_overflow(adata, refuses):
    adata.X *= 1e200
    refuses(adata, "overflow.*Divide", reads_x=True)


@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_values_that_the_embedding_cannot_hold(adata, unit):
    adata.X *= unit
    before = whole_state(adata)
    with pytest.raises(ValueError, match="dtype='float64'"):
        spc.tl.stable_pca(adata, "batch", 3)
    np.testing.assert_equal(whole_state(adata), before)


def test_values_that_are_not_real(adata, refuses):
    adata.X = adata.X.astype(complex)
    refuses(adata, "real numbers", error=TypeError)


def test_no_variance_at_all(adata, refuses):
    adata.X[:] = 0.5
    refuses(adata, "No batch has any variance", reads_x=True)


def test_no_cells_or_no_genes(adata, refuses):
    refuses(adata[:0], "no cells")
    refuses(adata[:, :0], "no genes")


def test_no_x(adata, refuses):
    adata.X = None
    refuses(adata, "no X.*`layer`.*'counts'")


def test_more_components_than_cells():
    adata = make_adata((3, 4), 20)
    with pytest.raises(ValueError, match="at most 7"):
        spc.tl.stable_pca(adata, "batch", 8)


def test_a_job_too_large_for_memory(refuses):
    adata = ad.AnnData(sparse.csr_matrix((4000, 20_000)), obs={"batch": np.arange(4000) // 2})
    refuses(adata, r"would take about [\d,.]+ GB", solver="mirror_descent", error=MemoryError)


@pytest.mark.parametrize("function", ["stable_pca", "evaluate"])
def test_a_plain_matrix(function):
    with pytest.raises(TypeError, match=r"AnnData.*StablePCA"):
        getattr(spc.tl, function)(np.ones((5, 5)), "batch")


@pytest.mark.parametrize("has_earlier_fit", [False, True])
def test_an_interrupt_while_storing_undoes_it(adata, has_earlier_fit):
    class Interrupted(dict):
        armed = True

        def __setitem__(self, key, value):
            if self.armed:
                self.armed = False
                raise KeyboardInterrupt
            super().__setitem__(key, value)

    adata = adata if has_earlier_fit else make_adata()
    adata.uns = Interrupted(adata.uns)
    before = whole_state(adata)
    with pytest.raises(KeyboardInterrupt):
        spc.tl.stable_pca(adata, "batch", 3)
    np.testing.assert_equal(whole_state(adata), before)
