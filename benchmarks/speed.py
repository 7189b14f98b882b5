"""The main job beside `sc.pp.pca`: time, first call, share of XᵀX, and memory."""

import os
import sys
import tempfile
from functools import partial

import anndata as ad
import numpy as np
import scanpy as sc
from common import (
    in_fresh_process,
    print_table,
    real_set,
    seconds,
    seconds_and_memory,
    simulated,
)

import stablepca as spc
from stablepca._parallel import single_threaded_blas
from stablepca.moments.sources import open_source
from stablepca.moments.statistics import collect

K = 50
WORK = {
    "90,000 × 1,000": lambda: ad.read_zarr(simulated(90_000, 1000, 12)),
    "90,000 × 2,000": lambda: ad.read_zarr(simulated(90_000, 2000, 12)),
    "Kang, 1,000 genes": lambda: real_set("kang_ctrl_8donors", 1000),
}


def fit(adata, solver="mirror_prox"):
    spc.tl.stable_pca(adata, "batch", K, solver=solver)
    assert adata.uns["stablepca"]["gap"] <= 1e-4


def moments_alone(adata):
    genes, batches = np.arange(adata.n_vars), adata.obs["batch"].cat.codes.to_numpy()
    with single_threaded_blas():
        collect(open_source(adata.X, genes), batches, 0 * batches, genes, stacked=True)


def first_call(name):
    adata = WORK[name]()
    elapsed, before, peak = seconds_and_memory(partial(fit, adata))
    return elapsed, peak - before


def first_call_ever(name):
    """Hide numba's cache, as after an installation."""
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        elapsed, _ = in_fresh_process(first_call, name)
    del os.environ["NUMBA_CACHE_DIR"]
    return elapsed


def measure(name, repeats):
    adata = WORK[name]()
    calls = {
        "pca": partial(sc.pp.pca, adata, K),
        "covariance_eigh": partial(sc.pp.pca, adata, K, svd_solver="covariance_eigh"),
        "default": partial(fit, adata),
        "newton": partial(fit, adata, "newton"),
        "moments": partial(moments_alone, adata),
    }
    runs = [[seconds(call) for call in calls.values()] for _ in range(repeats)]
    took = dict(zip(calls, np.median(runs, axis=0), strict=True))
    pca, fastest = took["pca"], min(took["pca"], took["covariance_eigh"])
    first, memory = in_fresh_process(first_call, name)
    return {
        "Work": name,
        "`sc.pp.pca`": f"{pca:.2f} s",
        "Default": f"{took['default'] / pca:.2f}×",
        "`newton`": f"{took['newton'] / pca:.2f}×",
        "Over scanpy's fastest": f"{took['default'] / fastest:.2f}×",
        "First call": f"{first / pca:.2f}×",
        "First ever": f"{first_call_ever(name) / pca:.2f}×",
        "XᵀX share": f"{took['moments'] / took['default']:.0%}",
        "Memory": f"{memory:.2f} GB",
    }


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 3
    print_table([measure(name, repeats) for name in WORK])
