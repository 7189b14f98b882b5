"""A query is normalised as its reference was, or refused."""

import os
import tracemalloc
from copy import deepcopy
from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from counts import (
    KEY,
    N_GENES,
    assert_projects_to,
    by_recipe,
    dense,
    expected_embedding,
    fitted,
    logged,
    make_counts,
    normalized,
    said,
    with_values,
)
from reference import whole_state
from scipy import sparse
from tiers import slow

import stablepca as spc
from stablepca.moments.sources import disk

TOTAL = 5000
COUNTED = np.arange(N_GENES) >= 3
FITTED = np.arange(N_GENES) % 4 == 0


def reference_counts():
    """The recipe drops the first three genes, so they do not count towards a query's totals."""
    adata = make_counts()
    return with_values(adata, dense(adata.X) * COUNTED)


@pytest.fixture(scope="module")
def reference():
    return fitted(by_recipe(reference_counts(), target_sum=TOTAL))


@pytest.fixture(scope="module")
def own_reference():
    return fitted(logged(make_counts()), mask_var=FITTED)


@pytest.fixture
def query():
    return make_counts(90, seed=1)


@pytest.fixture
def expected(query, reference):
    return expected_embedding(logged(query, TOTAL, counted=COUNTED), reference)


def stored_as(adata, how, path):
    if how in ("dense", "integers", "csc"):
        values = dense(adata.X)
        adata.X = {"dense": values, "integers": values.astype("u2"), "csc": adata.X.tocsc()}[how]
    elif how == "dask":
        adata.X = da.from_array(dense(adata.X), chunks=(40, 70))
    elif how != "csr":
        adata.X = adata.X.tocsc() if "csc" in how else adata.X
        adata.write_h5ad(path)
        return ad.experimental.read_lazy(path) if "lazy" in how else ad.read_h5ad(path, backed="r")
    return adata


@pytest.mark.parametrize(
    "how", ["csr", "csc", "dense", "integers", "dask", "backed", "backed csc", "lazy"]
)
def test_counts_are_normalised_as_the_reference_was(query, reference, expected, how, tmp_path):
    before = dense(query.X)[:, ::-1]
    query = stored_as(query[:, ::-1].copy(), how, tmp_path / "query.h5ad")
    assert_projects_to(expected, query, reference)
    assert isinstance(query.obsm[KEY], da.Array) == (how in ("dask", "lazy"))
    np.testing.assert_array_equal(dense(query.to_memory().X), before)


@pytest.mark.parametrize("how", ["dask", "backed", slow("backed csc"), slow("lazy")])
def test_a_fit_of_cells_on_disk_remembers_the_recipe(query, expected, how, tmp_path):
    adata = by_recipe(reference_counts(), target_sum=TOTAL)
    assert_projects_to(expected, query, fitted(stored_as(adata, how, tmp_path / "a.h5ad")))


@pytest.mark.parametrize("file", ["slim.h5ad", slow("slim.zarr")])
def test_a_slim_reference_of_only_the_variable_genes(query, expected, round_trip, file):
    reference = fitted(by_recipe(reference_counts(), target_sum=TOTAL, subset=True))
    assert_projects_to(expected, query, round_trip(spc.tl.reference(reference), file))


def test_every_form_of_the_same_cells_lands_in_one_place(query, reference, expected):
    assert_projects_to(expected[:1], query[:1].copy(), reference)
    assert_projects_to(expected, normalized(query, 1e6), reference)
    assert_projects_to(expected, logged(query, TOTAL, counted=COUNTED), reference)
    assert_projects_to(expected, by_recipe(query.copy(), target_sum=1e6), reference)

    portal = logged(query, 1e6)[:, :20].copy()
    portal.raw = query
    assert_projects_to(expected, portal, reference, use_raw=True)
    query.layers["umi"], query.X = query.X, None
    assert_projects_to(expected, query, reference, layer="umi")


def test_the_reference_and_its_counts_give_its_own_embedding(reference):
    for cells in (reference.copy(), reference_counts()):
        assert_projects_to(reference.obsm[KEY], cells, reference)


def fractional(adata):
    values = dense(adata.X)
    return with_values(adata, values * np.random.default_rng(0).uniform(0.8, 1, values.shape))


def test_fractional_counts_are_counts(query, reference):
    query = fractional(query)
    expected = expected_embedding(logged(query, TOTAL, counted=COUNTED), reference)
    assert_projects_to(expected, query, reference)


@pytest.mark.parametrize("subset", [False, True])
def test_genes_that_the_querys_own_recipe_dropped_are_zero(query, reference, subset):
    absent = query.var_names.isin(reference.uns["stablepca"]["genes"][:10])
    query = with_values(query, dense(query.X) * (COUNTED & ~absent))
    expected = expected_embedding(logged(query, TOTAL), reference)
    by_recipe(query, target_sum=TOTAL)
    assert query.n_vars == N_GENES - 13
    if subset:  # its counts no longer give the totals, but X still holds the right values
        query = query[:, query.var_names.isin(reference.uns["stablepca"]["genes"])].copy()
    assert_projects_to(expected, query, reference)
    with pytest.raises(ValueError, match="lacks 1 of the 50"):
        spc.tl.project(
            query[:, query.var_names != reference.uns["stablepca"]["genes"][-1]], reference
        )


@pytest.mark.parametrize("subset", [False, True])
@pytest.mark.parametrize("change", ["scaled", "another total", "counts again"])
def test_a_recipe_that_was_overridden_is_not_remembered(change, subset):
    adata = by_recipe(make_counts(), subset=subset)
    if change == "scaled":
        adata.X = dense(adata.X)
        sc.pp.scale(adata)
    else:
        adata.X = adata.layers["counts"].copy()
        adata = logged(adata, 1e3) if change == "another total" else adata
    said(fitted, adata)
    assert adata.uns["stablepca"]["input"].get("total") == (1e3 if "total" in change else None)


def test_the_commands_first_record_of_the_recipe_is_read(query, reference, expected):
    older = reference.copy()
    fit = older.uns["stablepca"] = deepcopy(older.uns["stablepca"])
    del fit["input"], fit["recipe"]["gene_shares"]
    fit["format_version"] = 1
    assert_projects_to(expected, query, older)


def test_a_fit_without_any_record_projects_values_as_given(query, own_reference):
    older = own_reference.copy()
    older.uns["stablepca"] = {**older.uns["stablepca"]}
    del older.uns["stablepca"]["input"]
    assert_projects_to(expected_embedding(logged(query), older), logged(query), older)
    with pytest.raises(ValueError, match="is raw counts"):
        spc.tl.project(query, older)


def test_from_counts_insists_on_counts(query, reference, expected):
    assert_projects_to(expected, query, reference, from_counts=True)
    with pytest.raises(ValueError, match="does not hold counts"):
        spc.tl.project(logged(query), reference, from_counts=True)


@pytest.mark.parametrize("value", [-1, np.nan])
def test_counts_that_cannot_be_normalised(query, reference, value):
    query.X = dense(query.X)
    query.X[40, query.var_names.get_loc(reference.uns["stablepca"]["genes"][0])] = value
    before = whole_state(query)
    with pytest.raises(ValueError, match=r"negative, NaN or infinite|does not hold counts"):
        spc.tl.project(query, reference, from_counts=True)
    np.testing.assert_equal(whole_state(query), before)


def test_the_fitted_layer_is_read_where_the_query_has_it(query):
    reference, query = logged(make_counts()), logged(query)
    for each in (reference, query):
        each.layers["logged"], each.X = each.X, each.X * 7
    fitted(reference, layer="logged")
    in_x = with_values(query, query.layers["logged"])
    del in_x.layers["logged"]
    for each in (query, in_x):
        assert_projects_to(expected_embedding(in_x, reference), each, reference)


def z_scores(counts):
    values = dense(logged(counts).X)
    return with_values(
        counts, (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-9)
    )


def residuals(counts):
    values = dense(counts.X)
    means = np.outer(values.sum(axis=1), values.sum(axis=0)) / values.sum()
    return with_values(counts, (values - means) / np.sqrt(means + means**2 / 100 + 1e-9))


KNOWN_SCALES = {
    "a million": lambda counts: logged(counts, 1e6),
    "the median": lambda counts: logged(counts, None),
    "base 2": lambda counts: logged(counts, base=2),
    "base 10": lambda counts: logged(counts, base=10),
    "not logged": normalized,
    "counts": lambda counts: counts,
}
UNKNOWN_SCALES = {
    "not normalised": lambda counts: with_values(counts, np.log1p(dense(counts.X))),
    "z-scores": z_scores,
    "residuals": residuals,
    "a million, cut": lambda counts: logged(counts, 1e6)[:, FITTED].copy(),
    "a thousand, cut": lambda counts: logged(counts, 1e3)[:, FITTED].copy(),
}


def assert_refused(query, reference, match):
    before = whole_state(query)
    with pytest.raises(ValueError, match=match):
        spc.tl.project(query, reference)
    np.testing.assert_equal(whole_state(query), before)


@pytest.mark.parametrize("scale", KNOWN_SCALES)
@pytest.mark.parametrize(("total", "base"), [(1e4, np.e), (3e3, 2)])
def test_a_known_scale_is_converted(query, scale, total, base):
    reference = fitted(logged(make_counts(), total, base), mask_var=FITTED)
    expected = expected_embedding(logged(query, total, base), reference)
    assert_projects_to(expected, KNOWN_SCALES[scale](query), spc.tl.reference(reference))


@pytest.mark.parametrize("scale", UNKNOWN_SCALES)
def test_an_unknown_scale_is_refused(query, own_reference, scale):
    assert_refused(UNKNOWN_SCALES[scale](query), own_reference, "Project its raw counts")


def test_a_query_of_several_scales_is_refused(query, own_reference):
    assert_refused(ad.concat([query[:40], logged(query)[40:]]), own_reference, "Some cells hold")


def test_no_total_is_assumed_of_a_reference_that_was_cut(query):
    reference = fitted(logged(make_counts(), 2e4)[:, FITTED].copy())
    for wrong in (query, logged(query), z_scores(query)):
        assert_refused(wrong, reference, r"does not show its total.*`from_counts=False`")
    assert_refused(logged(query, 1e6)[:, FITTED].copy(), reference, "quite another size")
    alike = logged(query, 2e4)
    for each in (alike, alike[:, FITTED].copy()):
        assert_projects_to(expected_embedding(alike, reference), each, reference)


def test_the_user_may_vouch_for_a_query_but_is_told_if_it_lies_far_off(query):
    reference = fitted(logged(make_counts(), 2e4)[:, FITTED].copy())
    near = logged(query, 1.5e4)
    assert_projects_to(expected_embedding(near, reference), near, reference, from_counts=False)
    for far in (query, logged(query, 1e7)):
        (warning,) = said(spc.tl.project, far, reference, from_counts=False)
        assert "lie far from the reference's" in warning


@pytest.mark.parametrize("prepare", [z_scores, residuals, normalized])
def test_any_scale_is_accepted_on_both_sides(query, prepare):
    said(fitted, reference := prepare(make_counts()))
    assert not said(spc.tl.project, prepare(query), reference)
    assert_refused(logged(query), reference, "Prepare the query in the same way")


def test_one_logged_cell_shows_the_references_total(query, own_reference):
    for row in range(5):
        cell = logged(query)[[row]].copy()
        assert_projects_to(expected_embedding(cell, own_reference), cell, own_reference)


def test_totals_are_taken_over_the_references_genes(query, own_reference, scanpy_log):
    panel, log = fitted(logged(make_counts()[:, FITTED])), scanpy_log(1)
    expected = expected_embedding(logged(query[:, FITTED]), panel)
    for whole in (query, logged(query)):
        assert_projects_to(expected, whole, panel)
    assert not log.getvalue()

    expected = expected_embedding(logged(query), own_reference)
    for cut in (query[:, FITTED].copy(), logged(query[:, FITTED])):
        spc.tl.project(cut, own_reference)
        assert np.linalg.norm(cut.obsm[KEY] - expected) < 0.2 * np.linalg.norm(expected)
    assert "total was estimated" in log.getvalue()


@pytest.mark.parametrize("how", ["csr", "dask"])
@pytest.mark.parametrize("prepare", [fractional, normalized, lambda counts: counts])
def test_counts_get_a_warning_from_a_plain_fit_and_an_error_from_an_integrated(prepare, how):
    adata = stored_as(prepare(make_counts()), how, None)
    adata.var["highly_variable"] = FITTED
    for call in (spc.tl.stable_pca, spc.tl.evaluate):
        with pytest.raises(ValueError, match=r"raw counts.*recipe"):
            call(adata, "batch", 2, integrate=True)
    (warning,) = said(fitted, adata)
    assert "raw counts" in warning
    assert said(spc.tl.evaluate, adata, "batch", 2, methods=["pooled"], n_splits=1) == [warning]


@pytest.mark.parametrize("order", ["as joined", "shuffled"])
@pytest.mark.parametrize("scale", ["a million", "the median", "counts", "not logged", "z-scores"])
def test_every_fit_refuses_one_small_file_on_another_scale(scale, order):
    odd = (KNOWN_SCALES | UNKNOWN_SCALES)[scale](make_counts(40, 1))
    odd.obs["batch"] = "odd"
    adata = ad.concat([logged(make_counts(1040)), odd, logged(make_counts(900, 2))])
    if order == "shuffled":
        adata = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    for call in (spc.tl.stable_pca, spc.tl.evaluate, spc.tl.gene_programs):
        with pytest.raises(ValueError, match=r"Some cells .* normalise them together"):
            call(adata, "batch", 2)


def test_the_estimator_refuses_what_the_tool_does():
    counts, groups = make_counts(), np.arange(240) % 3
    with pytest.raises(ValueError, match="raw counts"):
        spc.StablePCA(2, integrate=True).fit(counts.X, groups=groups)
    with pytest.raises(ValueError, match="Some cells hold raw counts"):
        spc.StablePCA(2).fit(ad.concat([counts[:99], logged(counts)[99:]]).X, groups=groups)


def test_a_batch_of_counts_is_found_in_any_chunk():
    odd = make_counts(40, 1)
    odd.obs["batch"] = "odd"
    adata = ad.concat([logged(make_counts()), odd, logged(make_counts(seed=2))])
    with pytest.raises(ValueError, match="Some cells hold raw counts"):
        fitted(stored_as(adata, "dask", None))


def test_counts_on_disk_are_never_loaded_whole(reference, tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "SLAB_BYTES", 2**19)
    monkeypatch.setattr(disk, "_READ_BYTES", 2**16)
    cells = make_counts(200, seed=2)
    matrix = sparse.vstack([cells.X] * 100, format="csr")
    ad.AnnData(matrix, var=cells.var).write_h5ad(tmp_path / "query.h5ad")
    query = ad.read_h5ad(tmp_path / "query.h5ad", backed="r")
    tracemalloc.start()
    spc.tl.project(query, reference)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < matrix.data.nbytes


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(each.stem for each in Path(os.environ.get("STABLEPCA_DATA", "")).glob("*.h5ad"))
)
def test_a_new_protocol_is_not_a_new_scale(real_data_dir, name):
    adata = ad.read_h5ad(real_data_dir / f"{name}.h5ad")
    adata = adata[:: -(-adata.n_obs // 1000)].copy()
    if adata.uns.get("values") != "lognorm":
        sc.pp.normalize_total(adata, target_sum=1e4)
        sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=100)
    for batch in adata.obs["batch"].unique()[:10]:
        held_out = (adata.obs["batch"] == batch).to_numpy()
        reference = adata[~held_out].copy()
        said(fitted, reference)
        assert not said(spc.tl.project, adata[held_out].copy(), reference)
