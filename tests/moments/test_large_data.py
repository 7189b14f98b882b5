"""Every route to a fit gives what the plain in-memory one does."""

import hashlib

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from large import K, assert_same_fit, make_cells, shrink_slabs, take_route
from scipy import sparse
from tiers import diagonal

import stablepca as spc
from stablepca.fitting import route
from stablepca.fitting.options import FitOptions
from stablepca.fitting.route import Stack, Workload, choose_route, plan_stack
from stablepca.moments.sources import disk, local, open_source

FORMATS = {"dense": lambda x: x.toarray(), "csr": sparse.csr_matrix, "csc": sparse.csc_matrix}
ROUTES = ["stacked", "mixture", "operator"]


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    shrink_slabs(monkeypatch)


def fitted(adata, **options):
    spc.tl.stable_pca(adata, "batch", K, **options)
    return adata


def opened(tmp_path, how, layout):
    adata = make_cells()
    adata.X = FORMATS[layout](adata.X)
    if how == "lazy zarr":
        adata.write_zarr(tmp_path / "cells.zarr")
        return ad.experimental.read_lazy(tmp_path / "cells.zarr")
    adata.write_h5ad(tmp_path / "cells.h5ad")
    if how == "backed":
        return ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    return ad.experimental.read_lazy(tmp_path / "cells.h5ad")


def digest(folder):
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return [(path, hashlib.sha256(path.read_bytes()).digest()) for path in files]


@diagonal(layout=FORMATS, how=["backed", "lazy h5ad", "lazy zarr"])
def test_on_disk_gives_the_in_memory_fit_and_leaves_the_file_alone(tmp_path, how, layout):
    adata = opened(tmp_path, how, layout)
    before = digest(tmp_path)
    assert_same_fit(fitted(adata, scale=True), fitted(make_cells(), scale=True))
    assert digest(tmp_path) == before


@diagonal(n_quick=1, how=["backed", "lazy zarr"], layout=["csc", "csr"], route=ROUTES)
def test_evaluate_and_project_take_the_same_inputs(tmp_path, monkeypatch, how, layout, route):
    options = {"test_batches": ["b1"], "methods": ["stable", "fair", "pooled"], "tol": 1e-7}
    expected = spc.tl.evaluate(make_cells(), "batch", K, **options)
    reference = fitted(make_cells(), center="batch")
    take_route(monkeypatch, route)
    adata = opened(tmp_path, how, layout)
    pd.testing.assert_frame_equal(
        spc.tl.evaluate(adata, "batch", K, **options), expected, rtol=1e-3
    )
    spc.tl.project(adata, reference)
    np.testing.assert_allclose(adata.obsm["X_stablepca"], reference.obsm["X_stablepca"], atol=1e-4)


def test_a_subset_of_a_lazy_file_stays_on_disk(tmp_path):
    kept = (make_cells().obs["batch"] != "b0").to_numpy()
    subset = fitted(opened(tmp_path, "lazy zarr", "csr")[kept])
    assert isinstance(subset.X, da.Array)
    assert_same_fit(subset, fitted(make_cells()[kept].copy()))


def test_a_backed_file_is_read_a_few_rows_at_a_time(tmp_path, monkeypatch):
    adata, sizes = opened(tmp_path, "backed", "csr"), []
    monkeypatch.setattr(disk, "as_block", lambda x, genes: sizes.append(x.shape[0]) or x[:, genes])
    fitted(adata)
    assert sum(sizes) == adata.n_obs  # the embedding comes from the temporary copy
    assert max(sizes) < adata.n_obs / 4


@diagonal(
    n_quick=2,
    route=ROUTES[1:],
    layout=["dense", "csr"],
    options=[
        {},
        {"objective": "squared", "scale": True},
        {"objective": "fair", "center": "batch", "solver": "newton"},
        {"objective": "pooled"},
        {"normalize": True, "center": "none", "radius": 0.2},
        {"shrinkage": "auto"},
    ],
    ids=str,
)
def test_matrix_free_gives_the_stacked_fit(monkeypatch, route, layout, options):
    expected = fitted(make_cells(), **options)
    take_route(monkeypatch, route)
    adata = make_cells()
    adata.X = FORMATS[layout](adata.X)
    assert_same_fit(fitted(adata, **options), expected)


@pytest.mark.parametrize("max_iter", [1, None])
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_the_bound_from_an_iterative_eigensolver_is_never_too_low(monkeypatch, max_iter):
    take_route(monkeypatch, "operator")
    adata = fitted(make_cells(), max_iter=max_iter, tol=1e-3)
    fit, cells = adata.uns["stablepca"], adata.X[:, adata.var["highly_variable"].values].toarray()
    cells = cells - cells.mean(axis=0, dtype=float)
    weights = (fit["weights"] / fit["n_cells"])[adata.obs["batch"].cat.codes]
    exact = np.linalg.eigvalsh(cells.T * weights @ cells)[-K:].sum()
    assert exact * (1 - 1e-12) <= fit["upper_bound"] <= exact * (1 + 1e-3)


def test_the_route_follows_the_sizes_and_is_logged(monkeypatch, scanpy_log):
    def is_stacked(n_batches, n_genes):
        source = open_source(da.zeros((10**6, n_genes)), np.arange(n_genes))
        stack = plan_stack(source.shape, [FitOptions()], Workload())
        return choose_route(source, n_batches, Workload(), stack).stacked

    assert is_stacked(50, 2000)
    assert not is_stacked(500, 2000)
    assert not is_stacked(1, 15_000)
    take_route(monkeypatch, "mixture")
    log = scanpy_log(2)
    fitted(make_cells())
    assert "matrix-free" in log.getvalue()


def test_many_fits_repay_compiling_where_one_does_not():
    source = open_source(make_cells(n_genes=1000).X, np.arange(1000))
    assert not choose_route(source, 40, Workload.of([FitOptions()], 1), Stack(40)).compiled
    assert choose_route(
        source, 40, Workload.of([FitOptions(shrinkage="auto")], 10), Stack(40)
    ).compiled


@diagonal(fault=[KeyboardInterrupt, OSError], share_done=[0.1, 0.9])
def test_a_fault_in_either_pass_leaves_adata_as_it_was(tmp_path, monkeypatch, fault, share_done):
    adata, calls, take_rows = opened(tmp_path, "backed", "csr"), [], local.take_rows
    fail_at = np.inf

    def failing(block, rows):
        calls.append(len(rows))
        if sum(calls) > fail_at:
            raise fault
        return take_rows(block, rows)

    monkeypatch.setattr(local, "take_rows", failing)
    earlier = fitted(adata).obsm["X_stablepca"]
    fail_at = sum(calls) * (1 + share_done)
    with pytest.raises(fault):
        fitted(adata, scale=True)
    assert adata.obsm["X_stablepca"] is earlier
    assert not adata.uns["stablepca"]["params"]["scale"]


def test_a_job_past_the_limit_is_refused_after_a_glance_at_x(monkeypatch):
    read = []

    def counted(block):
        read.append(len(block))
        return block

    monkeypatch.setattr(route, "memory_limit", lambda: 16 * 10**9)
    matrix = da.zeros((40_000, 30_000), chunks=(200, -1)).map_blocks(counted, meta=np.eye(0))
    obs = pd.DataFrame({"batch": pd.Categorical(np.arange(40_000) % 4000)}).rename(index=str)
    with pytest.raises(MemoryError, match=r"would take about [\d,.]+ GB"):
        spc.tl.stable_pca(ad.AnnData(matrix, obs), "batch", 200)
    assert sum(read) <= 4000
