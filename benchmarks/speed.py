"""A fit in memory beside `sc.pp.pca` and Harmony, and what its first call costs.

python speed.py time [ROW ...]     medians of three ratios to the peers
python speed.py first [ROW ...]    the first call in a process, and its memory
python speed.py objectives         what each objective costs on a small set
"""

import os
import sys
import tempfile
from functools import partial

import anndata as ad
import numpy as np
import scanpy as sc
from common import (
    droplet_set,
    harmonypy_on,
    in_fresh_process,
    in_turn,
    median_seconds,
    print_table,
    ratio,
    real_set,
    scanpys_harmony_on,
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
    "90,000 × 2,000, 5%, alike": partial(droplet_set, are_alike=True),
    "12,000 × 2,000, 5%": partial(droplet_set, 12_000),
    "12,000 × 2,000, 5%, alike": partial(droplet_set, 12_000, are_alike=True),
    "`pbmc_10studies`, 2,000 genes": partial(real_set, "pbmc_10studies", 2000),
    "`mixology_7batches`, 3,000 genes": partial(real_set, "mixology_7batches", 3000),
    DENSE: dense_set,
    "90,000 × 1,000, 15%": lambda: ad.read_zarr(simulated(90_000, 1000, 12)),
    "50,000 × 15,000, 8%": lambda: ad.read_zarr(simulated(50_000, 15_000, 12, 0.08)),
    "8,000 × 2,000, 5%, 400 batches": partial(droplet_set, 8000, n_batches=400),
}
OBJECTIVE_SET = WORK["12,000 × 2,000, 5%, alike"]
OBJECTIVES = {
    '`"pooled"`': {"objective": "pooled"},
    '`"stable"`': {"objective": "stable"},
    '`"stable"`, shrinkage 0.8': {"objective": "stable", "shrinkage": 0.8},
    '`"fair"`, shrinkage 0.8': {"objective": "fair", "shrinkage": 0.8},
}


def fit(adata, **options):
    spc.tl.stable_pca(adata, "batch", K, **options)
    assert adata.uns["stablepca"]["gap"] <= 1e-4


def pca(name, adata):
    return partial(sc.pp.pca, adata, K, svd_solver="covariance_eigh" if name == DENSE else None)


def beside_the_peers(name):
    adata = WORK[name]()
    pca(name, adata)()
    took = in_turn(
        {
            "pca": pca(name, adata),
            "harmonypy": partial(harmonypy_on, adata.obsm["X_pca"], adata.obs),
            "scanpy's harmony": partial(scanpys_harmony_on, adata.obsm["X_pca"], adata.obs),
            "integrated": partial(fit, adata, integrate=True),
            "fit": partial(fit, adata),
        }
    )
    harmony = took[took[["harmonypy", "scanpy's harmony"]].median().idxmin()]
    weights = adata.uns["stablepca"]["weights"]
    return {
        "Work": name,
        "Worst batches": f"{np.sum(weights > 1e-6)} of {len(weights)}",
        "`sc.pp.pca`": f"{took['pca'].median():.2f} s",
        "Harmony": f"{harmony.median():.2f} s",
        "StablePCA over PCA": ratio(took["fit"], took["pca"]),
        "Integrated over PCA and Harmony": ratio(took["integrated"], took["pca"] + harmony),
    }


def by_objective():
    adata = OBJECTIVE_SET()
    calls = {name: partial(fit, adata, **options) for name, options in OBJECTIVES.items()}
    took = in_turn({"pca": partial(sc.pp.pca, adata, K), **calls}, repeats=5)
    return {name: ratio(took[name], took["pca"]) for name in OBJECTIVES}


def first_call(name):
    adata = WORK[name]()
    elapsed, before, peak = seconds_and_memory(partial(fit, adata))
    return elapsed, peak - before


def first_calls(name):
    peer = median_seconds({"pca": pca(name, WORK[name]())})["pca"]
    first, memory = in_fresh_process(first_call, name)
    # An empty cache makes numba compile, as after an installation.
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        first_ever, _ = in_fresh_process(first_call, name)
    del os.environ["NUMBA_CACHE_DIR"]
    return {
        "Work": name,
        "First call": f"{first / peer:.2f}×",
        "First ever": f"{first_ever / peer:.2f}×",
        "Memory": f"{memory:.2f} GB",
    }


if __name__ == "__main__":
    table, *rows = sys.argv[1:] or ["time"]
    if table == "objectives":
        print_table([by_objective()])
    else:
        measure = {"time": beside_the_peers, "first": first_calls}[table]
        print_table([measure(name) for name in [list(WORK)[int(row)] for row in rows] or WORK])
