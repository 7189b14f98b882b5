"""`tl.project`, against dense NumPy."""

import anndata as ad
import numpy as np
import pytest
from reference import make_adata, recorded_warnings, whole_state
from scipy import sparse
from tiers import diagonal, slow

import stablepca as spc

K = 3
FITTED = np.arange(12) % 4 > 0


def fitted(**options):
    adata = make_adata()
    adata.var["highly_variable"] = FITTED
    spc.tl.stable_pca(adata, "batch", K, **options)
    return adata


@pytest.fixture(scope="module")
def original():
    return fitted()


@pytest.fixture
def reference(original):
    return original.copy()


@pytest.fixture
def query():
    return make_adata((30, 40), seed=1)


def shuffled_genes(adata):
    return adata[:, np.random.default_rng(0).permutation(adata.n_vars)].copy()


def assert_embedding(query, z, reference, key=None):
    expected = z @ reference.varm[key or "stablepca"]
    np.testing.assert_allclose(query.obsm[key or "X_stablepca"], expected, atol=1e-5)


def assert_refused(query, reference, match, **options):
    before = whole_state(query), whole_state(reference)
    with pytest.raises(ValueError, match=match):
        spc.tl.project(query, reference, **options)
    np.testing.assert_equal((whole_state(query), whole_state(reference)), before)


@diagonal(
    container=[np.array, sparse.csr_matrix, sparse.csc_array],
    scale=[False, True],
    center=["global", "batch", "none"],
)
def test_new_cells_with_reordered_and_extra_genes(query, container, center, scale):
    reference = fitted(center=center, scale=scale)
    z = query.X - (reference.X.mean(axis=0) if center == "global" else 0)
    if center == "batch":
        z -= query.to_df().groupby(query.obs["batch"], observed=True).transform("mean").to_numpy()
    z /= reference.X.std(axis=0) if scale else 1

    matrix = np.hstack([query.X, np.full((query.n_obs, 2), np.nan)])
    wider = ad.AnnData(container(matrix), obs=query.obs)
    wider.var_names = [*query.var_names, "extra", "spare"]
    wider, before = shuffled_genes(wider), whole_state(reference)
    assert not recorded_warnings(spc.tl.project, wider, reference)
    assert_embedding(wider, z, reference)
    assert wider.obsm["X_stablepca"].dtype == np.float32
    np.testing.assert_equal(whole_state(reference), before)


@pytest.mark.parametrize("file", ["fit.h5ad", slow("fit.zarr")])
@pytest.mark.parametrize("center", [slow("global"), "batch", slow("none")])
def test_the_reference_gives_its_own_embedding_after_a_round_trip(round_trip, file, center):
    original = fitted(center=center, scale=True, normalize=True)
    reference = round_trip(original, file)
    for stored in (reference, shuffled_genes(reference)):
        query = shuffled_genes(make_adata())[:, ::-1].copy()
        spc.tl.project(query, stored)
        np.testing.assert_allclose(
            query.obsm["X_stablepca"], original.obsm["X_stablepca"], atol=1e-6
        )


def test_the_reference_needs_only_its_fitted_genes(reference, query):
    slim = reference[:0, FITTED].copy()
    slim.X = None
    spc.tl.project(query, slim)
    assert_embedding(query, query.X - reference.X.mean(axis=0), reference)


def test_one_cell_with_only_the_fitted_genes(reference, query):
    cell = query[:1, FITTED].copy()
    del cell.obs["batch"]
    spc.tl.project(cell, reference)
    assert_embedding(cell, query.X[:1] - reference.X.mean(axis=0), reference)


def test_batches_of_the_query(query):
    reference = fitted(center="batch")
    query.obs = query.obs.rename(columns={"batch": "run"})
    spc.tl.project(query, reference)
    assert_embedding(query, query.X - query.X.mean(axis=0), reference)

    spc.tl.project(query, reference, batch_key="run")
    means = query.to_df().groupby(query.obs["run"], observed=True).transform("mean")
    assert_embedding(query, query.X - means.to_numpy(), reference)


@pytest.mark.parametrize("key", ["mine", "stablepca"])
def test_key_layer_and_dtype(query, key):
    reference, z = fitted(key_added=key, dtype="float64"), query.X
    query.layers["logged"], query.X = z, None
    spc.tl.project(query, reference, key=key, layer="logged")
    assert list(query.obsm) == [key]
    assert query.obsm[key].dtype == np.float64
    assert_embedding(query, z - reference.X.mean(axis=0), reference, key)


@pytest.mark.parametrize("center", ["global", "batch"])
def test_absent_genes_can_be_taken_at_their_mean(query, center):
    reference = fitted(center=center)
    partial = query[:, 3:].copy()
    (warning,) = recorded_warnings(spc.tl.project, partial, reference, missing_genes="mean")
    assert "lacks 2 fitted genes" in str(warning.message)
    query.X[:, :3] = reference.X[:, :3].mean(axis=0)
    spc.tl.project(query, reference)
    np.testing.assert_allclose(partial.obsm["X_stablepca"], query.obsm["X_stablepca"], atol=1e-6)


def test_absent_genes_are_refused(reference, query):
    match = "lacks 2 of the 9 fitted genes, such as 'g1', 'g2'.*missing_genes='mean'"
    assert_refused(query[:, 3:], reference, match)


@pytest.mark.parametrize("missing_genes", ["raise", "mean"])
@pytest.mark.parametrize(
    ("pattern", "hint"),
    [("G{}", "letter case"), ("ENSG{:011}", "Ensembl"), ("ENSMUSG{:011}.2", "Ensembl")],
)
def test_other_kinds_of_names_get_a_hint(reference, query, pattern, hint, missing_genes):
    query.var_names = [pattern.format(number) for number in range(12)]
    assert_refused(query, reference, f"lacks 9 of the 9.*{hint}", missing_genes=missing_genes)
    spc.tl.stable_pca(query, "batch", K)
    assert_refused(reference, query, hint, missing_genes=missing_genes)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_only_repeats_of_fitted_genes_are_refused(reference, query):
    assert_refused(query[:, [*range(12), 1]].copy(), reference, "1 fitted .* in the query.*'g1'")
    repeated = query[:, [0, *range(12)]].copy()
    spc.tl.project(repeated, reference)
    assert_embedding(repeated, query.X - reference.X.mean(axis=0), reference)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_repeated_names_in_the_reference(query):
    reference = make_adata()
    reference.var_names = ["g1", *reference.var_names[1:]]
    spc.tl.stable_pca(reference, "batch", K)
    assert_refused(query, reference, "repeated in the fit.*'g1'")

    spc.tl.stable_pca(reference, "batch", K, mask_var=FITTED)  # takes the second "g1" only
    spc.tl.project(query, reference)
    assert_embedding(query, query.X - reference.X.mean(axis=0), reference)
    assert_refused(query, reference[:, np.arange(12) != 1].copy(), "needs refitting")


def test_a_reference_that_lost_fitted_genes(reference, query):
    assert_refused(query, reference[:, 2:].copy(), "needs refitting")
    del reference.varm["stablepca"]
    assert_refused(query, reference, "needs refitting")


@pytest.mark.parametrize("merge", ["same", "unique"])
def test_a_fit_that_lost_fields_in_a_concatenation(reference, query, merge):
    other = make_adata(seed=2)
    spc.tl.stable_pca(other, "batch", K)
    joined = ad.concat([reference, other], merge=merge, uns_merge=merge, index_unique="-")
    assert_refused(query, joined, "has lost .*'mean'.*needs refitting")


def test_before_the_fit(query):
    assert_refused(query, make_adata(), "Run `stablepca.tl.stable_pca` first")
    assert_refused(query, fitted(key_added="mine"), "as `key`: 'mine'")


def test_a_newer_format(reference, query):
    reference.uns["stablepca"] = {"format_version": 99}
    assert_refused(query, reference, "version 99.*upgrade")


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"missing_genes": "means"}, "Did you mean 'mean'"),
        ({"layer": "logged"}, "Unknown layer"),
        ({"batch_key": "Batch"}, "Did you mean 'batch'"),
    ],
)
def test_bad_options(reference, query, options, match):
    assert_refused(query, reference, match, **options)


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("center", ["global", "batch"])
def test_values_that_are_not_finite(query, container, center):
    query.X[[3, 4], 6] = np.nan, np.inf
    query.X = container(query.X)
    assert_refused(shuffled_genes(query), fitted(center=center), "2 NaN or infinite.*'g6'")


def test_no_cells(reference, query):
    assert_refused(query[:0], reference, "no cells")


def test_a_reference_that_is_no_anndata(reference, query):
    with pytest.raises(TypeError, match="Expected an AnnData"):
        spc.tl.project(query, reference.uns["stablepca"])
