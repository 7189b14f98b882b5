"""Dask arrays, on the default scheduler and on worker processes."""

import os
import subprocess
import sys
from collections import Counter

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from distributed import Client, LocalCluster
from large import K, assert_same_fit, make_cells, shrink_slabs, take_route
from numpy.testing import assert_allclose
from scipy import sparse
from tiers import diagonal, slow

import stablepca as spc


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    shrink_slabs(monkeypatch)


def lazy_cells(chunks=(100, -1), convert=sparse.csr_matrix):
    adata = make_cells()
    adata.X = da.from_array(adata.X.toarray(), chunks).map_blocks(
        convert, meta=convert(np.eye(1, dtype="f"))
    )
    return adata


def fitted(adata, **options):
    spc.tl.stable_pca(adata, "batch", K, **options)
    return adata


@diagonal(
    convert=[np.asarray, sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array],
    chunks=[(100, -1), (350, 40), (-1, 40), ((700, 0, 1, 499), -1)],
    ids=str,
)
def test_any_chunks_give_the_in_memory_fit_and_a_lazy_embedding(chunks, convert):
    adata = fitted(lazy_cells(chunks, convert))
    assert isinstance(adata.obsm["X_stablepca"], da.Array)
    assert_same_fit(adata, fitted(make_cells()))


@diagonal(
    n_quick=2,
    declared=[np.asarray, sparse.csr_matrix],
    chunks=[(100, -1), (350, 40), (-1, 40)],
    ids=str,
)
def test_chunks_may_be_dense_and_sparse_in_turn(chunks, declared):
    def in_turn(block, block_id=None):
        return sparse.csr_matrix(block) if sum(block_id) % 2 else block

    adata, expected = lazy_cells(chunks, np.asarray), fitted(make_cells())
    adata.X = adata.X.map_blocks(in_turn, meta=declared(np.eye(1, dtype="f")))
    query = adata.copy()
    assert_same_fit(fitted(adata), expected)
    spc.tl.project(query, expected)
    assert_allclose(query.obsm["X_stablepca"], expected.obsm["X_stablepca"], atol=1e-3)


@pytest.mark.parametrize("dense", [0, slow(1)])
@pytest.mark.slow
def test_a_dense_and_a_sparse_file_joined_lazily(tmp_path, dense):
    parts = [make_cells()[rows].copy() for rows in (slice(500), slice(500, None))]
    parts[dense].X = parts[dense].X.toarray()
    for number, part in enumerate(parts):
        part.write_h5ad(tmp_path / f"{number}.h5ad")
    lazy = [ad.experimental.read_lazy(tmp_path / f"{number}.h5ad") for number in range(2)]
    ours = fitted(ad.concat(lazy), integrate=True, mask_var=None)
    expected = fitted(make_cells(), integrate=True, mask_var=None)
    assert_allclose(ours.obsm["X_stablepca"], expected.obsm["X_stablepca"], atol=1e-2)


PLANNED_QUERY = """
import dask.array as da, pytest, stablepca as spc
reference = spc.datasets.simulate_shared_subspace(3, n_cells=60, n_genes=60)
lazy = reference.copy()
lazy.X = da.from_array(lazy.X, chunks=(60, 60))
spc.tl.stable_pca(reference, "batch", 3)
for call in (
    lambda: spc.tl.stable_pca(lazy, "batch", 3),
    lambda: spc.tl.project(lazy, reference),
    lambda: spc.tl.evaluate(lazy, "batch", 3, n_splits=1),
):
    if hasattr(lazy.X, "to_delayed"):
        call()
    else:
        with pytest.raises(TypeError, match="query-planning"):
            call()
"""


@pytest.mark.slow
def test_query_planning_is_named_if_it_hides_the_chunks():
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}  # read when Dask is imported
    command = [sys.executable, "-c", PLANNED_QUERY]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_an_array_without_chunks_to_hand_out_is_refused(monkeypatch):
    adata = lazy_cells()
    monkeypatch.delattr(da.Array, "to_delayed")
    with pytest.raises(TypeError, match="query-planning"):
        fitted(adata)


@pytest.mark.parametrize("route", ["mixture", "operator"])
def test_matrix_free_on_dask(monkeypatch, route):
    expected = fitted(make_cells(), objective="fair")
    take_route(monkeypatch, route)
    assert_same_fit(fitted(lazy_cells((300, 80)), objective="fair"), expected)


def test_lazy_preprocessing_runs_once_per_fit():
    reads = Counter()

    def counted(block, block_id=None):
        reads[block_id] += 1
        return block

    adata, expected = lazy_cells(), make_cells()
    adata.X = adata.X.map_blocks(counted, meta=da.utils.meta_from_array(adata.X))
    for each in (adata, expected):
        sc.pp.normalize_total(each, target_sum=100)
        sc.pp.log1p(each)
    reads.clear()
    fitted(adata, scale=True, shrinkage="auto")
    # The first chunk and the last are read beforehand, to see their scale.
    assert [reads[each] for each in sorted(reads)] == [2, *[1] * 10, 2]
    assert_same_fit(adata, fitted(expected, scale=True, shrinkage="auto"))


def test_a_failed_chunk_leaves_adata_as_it_was():
    def failing(block, block_id=None):
        if block_id[0] == 7:
            raise OSError("bad sector")
        return block

    adata = lazy_cells()
    adata.X = adata.X.map_blocks(failing, meta=da.utils.meta_from_array(adata.X))
    with pytest.raises(OSError, match="bad sector"):
        fitted(adata)
    assert [*adata.uns, *adata.obsm, *adata.varm] == []


@pytest.mark.parametrize("route", ["stacked", "mixture"])
def test_a_client_in_this_process_gives_the_in_memory_fit(monkeypatch, route):
    expected = fitted(make_cells())
    take_route(monkeypatch, route)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with Client(n_workers=1, processes=False, **options):
        assert_same_fit(fitted(lazy_cells((400, -1))), expected)


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster:
        yield cluster


@pytest.mark.slow
def test_the_work_runs_on_the_users_cluster(cluster, tmp_path):
    def signed(block):
        (tmp_path / str(os.getpid())).touch()
        return block

    adata = lazy_cells((100, 80))
    adata.X = adata.X.map_blocks(signed, meta=da.utils.meta_from_array(adata.X))
    with Client(cluster) as client:
        assert_same_fit(fitted(adata), fitted(make_cells()))
        workers = {str(pid) for pid in client.run(os.getpid).values()}
    assert set() < {path.name for path in tmp_path.iterdir()} <= workers


@pytest.mark.slow
@pytest.mark.parametrize("route", ["stacked", "mixture"])
def test_a_worker_that_ends_mid_fit_does_not_change_the_result(
    monkeypatch, cluster, tmp_path, route
):
    take_route(monkeypatch, route)
    marker, own_process = tmp_path / "ended", os.getpid()

    def fatal_once(block, block_id=None):
        if block_id[0] == 6 and os.getpid() != own_process and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    adata = lazy_cells()
    adata.X = adata.X.map_blocks(fatal_once, meta=da.utils.meta_from_array(adata.X))
    with Client(cluster):
        fitted(adata)
        assert marker.exists()
        assert_same_fit(adata, fitted(make_cells()))
