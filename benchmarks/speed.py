"""A fit beside `sc.pp.pca`: its time, its first call and its memory.

python speed.py [REPEATS [ROW ...]]
"""

import os
import sys
import tempfile
from functools import partial

import anndata as ad
import scanpy as sc
from common import (
    droplet_set,
    in_fresh_process,
    median_seconds,
    print_table,
    real_set,
    seconds_and_memory,
    simulated,
)

import stablepca as spc

K = 50
DENSE = "90,000 × 1,000, dense"


def dense_set():
    adata = ad.read_zarr(simulated(90_000, 1000, 12))
    adata.X = adata.X.toarray()
    return adata


WORK = {
    "90,000 × 2,000, 5%": droplet_set,
    "12,000 × 2,000, 5%": partial(droplet_set, 12_000),
    "`pbmc_10studies`, 2,000 genes": partial(real_set, "pbmc_10studies", 2000),
    "`mixology_7batches`, 3,000 genes": partial(real_set, "mixology_7batches", 3000),
    DENSE: dense_set,
    "90,000 × 1,000, 15%": lambda: ad.read_zarr(simulated(90_000, 1000, 12)),
    "50,000 × 15,000, 8%": lambda: ad.read_zarr(simulated(50_000, 15_000, 12, 0.08)),
}


def fit(adata, **options):
    spc.tl.stable_pca(adata, "batch", K, **options)
    assert adata.uns["stablepca"]["gap"] <= 1e-4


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
        "pca": partial(
            sc.pp.pca, adata, K, svd_solver="covariance_eigh" if name == DENSE else None
        ),
        "StablePCA": partial(fit, adata),
        "Integrated": partial(fit, adata, integrate=True),
    }
    took = median_seconds(calls, repeats)
    pca = took.pop("pca")
    took["First call"], memory = in_fresh_process(first_call, name)
    took["First ever"] = first_call_ever(name)
    ratios = {column: f"{each / pca:.2f}×" for column, each in took.items()}
    return {"Work": name, "`sc.pp.pca`": f"{pca:.2f} s", **ratios, "Memory": f"{memory:.2f} GB"}


if __name__ == "__main__":
    repeats, *rows = map(int, sys.argv[1:] or [3])
    print_table([measure(name, repeats) for name in [list(WORK)[row] for row in rows] or WORK])
