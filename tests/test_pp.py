import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from counts import dense, said
from reference import in_silence, recorded_warnings
from scipy import sparse
from tiers import diagonal, first_quick

import stablepca as spc


@pytest.fixture
def adata():
    """Counts in which the default filters drop the first 2 cells and the first 3 genes."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, rng.uniform(1, 4, 300), (60, 300))).astype(np.float32)
    counts[:2, 100:] = 0
    counts[4:, :3] = 0
    counts[:4, :3] = 1  # in 4 cells, of which 2 are dropped
    adata = ad.AnnData(counts)
    adata.obs["batch"] = pd.Categorical(["a", "b", "c"] * 20)
    adata.obsm["position"] = np.arange(60.0)[:, None]
    return adata


def assert_equal(first, second):
    pd.testing.assert_frame_equal(first.obs, second.obs)
    pd.testing.assert_frame_equal(first.var, second.var)
    np.testing.assert_equal(dict(first.uns), dict(second.uns))
    arrays = [
        {name: dense(value) for name, value in {"X": each.X, **each.layers, **each.obsm}.items()}
        for each in (first, second)
    ]
    np.testing.assert_equal(*arrays)


def assert_refused(adata, match, **options):
    before = adata.copy()
    with pytest.raises(ValueError, match=match):
        spc.pp.recipe(adata, **options)
    assert_equal(adata, before)


def assert_same_result(result, expected):
    np.testing.assert_allclose(dense(result.X), dense(expected.X), rtol=1e-5)
    np.testing.assert_array_equal(dense(result.layers["counts"]), dense(expected.layers["counts"]))
    np.testing.assert_array_equal(result.var["highly_variable"], expected.var["highly_variable"])


@pytest.mark.filterwarnings("ignore:The argument batch_key is deprecated")
@pytest.mark.parametrize(("batch_key", "subset"), [(None, False), (None, True), ("batch", False)])
def test_equals_the_scanpy_steps(adata, batch_key, subset):
    expected = adata.copy()
    sc.pp.filter_cells(expected, min_genes=200)
    sc.pp.filter_genes(expected, min_cells=3)
    expected.layers["counts"] = expected.X.copy()
    sc.pp.normalize_total(expected, target_sum=1e4)
    sc.pp.log1p(expected)
    sc.pp.highly_variable_genes(expected, n_top_genes=50, batch_key=batch_key, subset=subset)

    assert spc.pp.recipe(adata, 50, batch_key=batch_key, subset=subset) is None
    assert adata.shape == (58, 50 if subset else 297)
    record = adata.uns.pop("stablepca_recipe")
    assert list(record["undetected_genes"]) == ["0", "1", "2"]
    assert list(record["counted_genes"]) == [str(gene) for gene in range(3, 300)]
    if batch_key:  # up to a quarter of the places follow a rule of our own
        assert (adata.var.pop("highly_variable") & expected.var.pop("highly_variable")).sum() >= 38
        scores = (each.var.pop("dispersions_norm") for each in (adata, expected))
        pd.testing.assert_series_equal(*scores, atol=1e-5)  # scanpy unlogs in float32
    assert_equal(adata, expected)


@pytest.mark.parametrize(
    ("container", "dtype"),
    [
        (np.array, np.uint8),
        (np.array, np.float16),
        (sparse.csr_matrix, np.float32),
        (sparse.csc_array, np.int64),
    ],
)
def test_storage_does_not_matter(adata, container, dtype):
    expected = spc.pp.recipe(adata, 50, copy=True)
    matrix = container(adata.X.astype(dtype))
    other = ad.AnnData(matrix)
    spc.pp.recipe(other, 50)
    assert_same_result(other, expected)
    assert other.layers["counts"].dtype == dtype
    np.testing.assert_array_equal(dense(matrix), adata.X)


def test_repeated_sparse_entries_are_summed(adata):
    tidy = sparse.csr_matrix(adata.X)
    data = np.column_stack([tidy.data - 1, np.ones_like(tidy.data)]).ravel()
    split = sparse.csr_matrix((data, tidy.indices.repeat(2), 2 * tidy.indptr), tidy.shape)
    assert_same_result(
        spc.pp.recipe(ad.AnnData(split), 50, copy=True), spc.pp.recipe(adata, 50, copy=True)
    )


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_duplicate_gene_names(adata):
    expected = spc.pp.recipe(adata, 50, batch_key="batch", copy=True)
    adata.var_names = ["same"] * adata.n_vars
    spc.pp.recipe(adata, 50, batch_key="batch")
    assert_same_result(adata, expected)


def test_copies_and_views_leave_the_parent_alone(adata):
    before = adata.copy()
    expected = spc.pp.recipe(adata[:40], 50, copy=True)
    view = adata[:40]
    spc.pp.recipe(view, 50)
    spc.pp.recipe(adata, 50, copy=True)
    assert_same_result(view, expected)
    assert_equal(adata, before)


def test_layer_without_x(adata):
    expected = spc.pp.recipe(adata, 50, copy=True)
    adata.layers["umi"], adata.X = adata.X, None
    assert_refused(adata, "no X.*'umi'")
    spc.pp.recipe(adata, 50, layer="umi")
    assert_same_result(adata, expected)
    assert not np.shares_memory(adata.layers["umi"], adata.layers["counts"])


def test_a_second_run_must_start_from_the_counts(adata):
    expected = spc.pp.recipe(adata, 20, copy=True)
    spc.pp.recipe(adata, 50, batch_key="batch")
    assert_refused(adata, 'already log-transformed.* Pass `layer="counts"`')
    spc.pp.recipe(adata, 20, layer="counts")
    assert_same_result(adata, expected)
    assert "highly_variable_nbatches" not in adata.var

    adata.X = adata.layers["counts"].copy()  # uns["log1p"] is now out of date
    spc.pp.recipe(adata, 20)
    assert_same_result(adata, expected)


def test_logged_values_are_recognised_by_mark_or_by_value(adata):
    sc.pp.log1p(adata, base=2)
    assert_refused(adata, "already log-transformed")
    assert_refused(spc.datasets.pbmc68k_channels(), "already log-transformed")


@diagonal(base=[None, 2, 10, 5], total=[None, 1e4, 1e6, "as counted"])
def test_logged_values_without_a_mark_are_refused(adata, base, total):
    if total != "as counted":
        sc.pp.normalize_total(adata, target_sum=total)
    sc.pp.log1p(adata, base=base)
    adata.uns.clear()
    assert_refused(adata, "already log-transformed")
    assert_refused(adata[:, :100].copy(), "already log-transformed")


def test_fractional_counts_beside_a_logged_layer(adata):
    adata.X *= np.random.default_rng(0).uniform(0.8, 1, adata.shape).astype(np.float32)
    counts = adata.X[2:, 3:].copy()
    adata.layers["logged"] = adata.X.copy()
    sc.pp.log1p(adata, layer="logged")
    assert not said(spc.pp.recipe, adata, 50)
    expected = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(adata.X, expected, rtol=1e-5)


@pytest.mark.parametrize("raw", ["same genes", "more genes", "names in a column"])
def test_counts_in_raw(adata, raw):
    adata.var_names = "G" + adata.var_names
    expected, counts = spc.pp.recipe(adata, 50, copy=True), adata.copy()
    if raw == "names in a column":  # as SeuratDisk writes them
        counts.var = pd.DataFrame({"_index": adata.var_names}, np.arange(300).astype(str))
    sc.pp.log1p(adata)
    adata = adata[:, :80].copy() if raw == "more genes" else adata
    adata.raw = counts
    assert_refused(adata, "use_raw=True")
    assert_refused(adata, "only one of", use_raw=True, layer="counts")
    spc.pp.recipe(adata, 50, use_raw=True)
    assert_same_result(adata, expected)
    assert list(adata.var_names) == list(expected.var_names)
    np.testing.assert_array_equal(adata.raw.X, counts.X[2:])


def test_layers_of_other_genes_than_raws_are_not_lost(adata):
    adata.raw = adata.copy()
    adata = adata[:, :80].copy()
    adata.layers["spliced"] = adata.X.copy()
    assert_refused(adata, "spliced.* would be lost", use_raw=True)


@pytest.mark.parametrize("kind", first_quick(["Antibody Capture", "CRISPR Guide Capture", "Peaks"]))
def test_other_features_count_neither_in_totals_nor_as_variable(adata, kind):
    expected = spc.pp.recipe(adata[:, :290], 50, copy=True)
    adata.X[:, 290:] = np.random.default_rng(0).lognormal(5, 2, (60, 10)).round()
    adata.var["feature_types"] = ["Gene Expression"] * 290 + [kind] * 10
    query = adata.copy()
    assert not said(spc.pp.recipe, adata, 50)
    assert_same_result(adata[:, :-10], expected)
    np.testing.assert_array_equal(adata.layers["counts"][:, -10:], query.X[2:, -10:])

    spc.tl.stable_pca(adata, "batch", 3, objective="pooled")
    spc.tl.project(query, adata)
    np.testing.assert_allclose(query.obsm["X_stablepca"][2:], adata.obsm["X_stablepca"], atol=1e-4)


def test_biotypes_are_all_genes(adata):
    expected = spc.pp.recipe(adata, 50, copy=True)
    adata.var["feature_type"] = ["protein_coding", "lncRNA"] * 150
    assert_same_result(spc.pp.recipe(adata, 50, copy=True), expected)


def test_an_existing_counts_layer_is_never_lost(adata):
    adata.layers["counts"] = sparse.csr_matrix(adata.X)
    assert sparse.issparse(spc.pp.recipe(adata, copy=True).layers["counts"])
    adata.X[5, 5] += 1
    assert_refused(adata, "would be overwritten")


@pytest.mark.parametrize("factor", [0.7, 1000.5])
def test_fractional_counts_are_counts(adata, factor):
    expected = spc.pp.recipe(adata, 50, copy=True)
    adata.X *= factor
    assert not recorded_warnings(spc.pp.recipe, adata, 50)
    np.testing.assert_allclose(adata.X, expected.X, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"min_genes": 301}, "leaves 0 of 60 cells"),
        ({"min_cells": 61}, "leaves no detected gene"),
        ({"batch_key": "Batch"}, "Did you mean 'batch'"),
        ({"batch_key": "barcode"}, "60 distinct values"),
        ({"batch_key": "partial"}, "19 of 58 cells have no label"),
        ({"layer": "umis"}, "Did you mean 'umi'"),
        ({"n_top_genes": 0}, "n_top_genes"),
        ({"target_sum": 0}, "target_sum"),
    ],
)
def test_bad_options(adata, options, match):
    adata.layers["umi"] = adata.X.copy()
    adata.obs["barcode"] = adata.obs_names
    adata.obs["partial"] = adata.obs["batch"].cat.remove_categories("a")
    assert_refused(adata, match, **options)


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize(("value", "match"), [(-1, "1 negative"), (np.nan, "1 NaN")])
def test_bad_values(adata, container, value, match):
    adata.X[7, 7] = value
    assert_refused(ad.AnnData(container(adata.X)), match)


OPEN = {
    "lazy": ad.experimental.read_lazy,
    "backed": lambda path: ad.read_h5ad(path, backed="r"),
    "lazy without names": lambda path: ad.experimental.read_lazy(path, load_annotation_index=False),
}


@diagonal(n_quick=2, way=list(OPEN), container=[sparse.csr_matrix, sparse.csc_matrix, np.array])
def test_counts_on_disk_stay_there_and_give_the_same_fit(adata, tmp_path, way, container):
    adata.obs_names, adata.X = "cell" + adata.obs_names, container(adata.X)
    adata.layers["counts"], adata.raw = adata.X.copy(), adata
    adata.write_h5ad(tmp_path / "a.h5ad")
    stored, query = OPEN[way](tmp_path / "a.h5ad"), adata.copy()
    for each in (adata, stored):
        spc.pp.recipe(each, 50)
        spc.tl.stable_pca(each, "batch", 3, objective="pooled")
    assert isinstance(stored.X, da.Array)
    with ad.settings.override(allow_write_nullable_strings=True):
        stored.write_h5ad(tmp_path / "b.h5ad")
    result = ad.read_h5ad(tmp_path / "b.h5ad")
    assert_same_result(result, adata)
    assert list(result.obs_names) == list(adata.obs_names)
    spc.tl.project(query, result)  # which normalises counts only if the fit knows the recipe
    np.testing.assert_allclose(query.obsm["X_stablepca"][2:], adata.obsm["X_stablepca"], atol=1e-3)


@pytest.mark.parametrize("chunks", first_quick([(20, -1), (-1, 100)]), ids=str)
def test_dask_ranks_genes_by_batch_in_few_passes(adata, chunks):
    def counted(chunk):
        reads.append(chunk.size)
        return (sparse.csr_matrix if chunks[0] > 0 else sparse.csc_matrix)(chunk)

    reads, adata.obs["batch"] = [], np.arange(60) % 6
    lazy = ad.AnnData(da.from_array(adata.X, chunks).map_blocks(counted), adata.obs)
    spc.pp.recipe(lazy, 50, batch_key="batch")
    assert sum(reads) < 4 * adata.X.size
    assert_same_result(lazy.to_memory(), spc.pp.recipe(adata, 50, batch_key="batch", copy=True))


@pytest.mark.parametrize(
    ("change", "match"), [(np.log1p, "log-transformed|Some cells"), (np.negative, "neg")]
)
def test_a_fault_in_the_last_chunk_is_found(adata, change, match):
    adata.X[30:] = change(adata.X[30:])
    with pytest.raises(ValueError, match=match):
        spc.pp.recipe(ad.AnnData(da.from_array(adata.X, (30, -1))))


def test_a_late_failure_changes_nothing(adata, monkeypatch):
    def fail(*args, **kwargs):
        raise ValueError("the last step failed")

    monkeypatch.setattr(sc.pp, "highly_variable_genes", fail)
    assert_refused(adata, "the last step failed")


def test_tiny_batches_are_kept_but_do_not_rank_genes(adata):
    adata.obs["batch"] = [7, 7, 8] + [9] * 57
    with in_silence():
        spc.pp.recipe(adata, 50, batch_key="batch")
    assert adata.obs["batch"].tolist() == [8] + [9] * 57
    assert adata.var["highly_variable"].sum() == 50


def test_asking_for_more_genes_than_exist_flags_all(adata):
    with in_silence():
        spc.pp.recipe(adata, min_cells=0, min_genes=0)
    assert adata.var["highly_variable"].sum() == 300


def test_dropped_cells_are_reported_at_the_default_verbosity(adata, scanpy_log):
    messages = scanpy_log(1)
    spc.pp.recipe(adata, 50, min_genes=0, copy=True)
    assert not messages.getvalue()
    spc.pp.recipe(adata, 50, subset=True)
    assert "left out 2 of 60 cells and 3 of 300 genes" in messages.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n_cells"),
    [("kang_ctrl_8donors", 12100), ("mixology_7batches", 2044), ("worm_embryo_7batches", 1796)],
)
def test_real_data(real_data_dir, name, n_cells):
    adata = ad.read_h5ad(real_data_dir / f"{name}.h5ad")
    spc.pp.recipe(adata)
    assert adata.n_obs == n_cells
    assert adata.var["highly_variable"].sum() == 1000
    np.testing.assert_allclose(adata.X.expm1().sum(axis=1), 1e4, rtol=1e-3)
