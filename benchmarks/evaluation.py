"""What `tl.evaluate` and `shrinkage="auto"` cost, beside `sc.pp.pca`.

python evaluation.py [ROW ...]
"""

import sys
from functools import partial

import anndata as ad
import scanpy as sc
from common import (
    in_fresh_process,
    median_seconds,
    print_table,
    real_set,
    seconds,
    simulated,
)

import stablepca as spc

K = 50
SMALL = "`pbmc_10studies`, 1,000 genes: PCA, StablePCA and auto, 10 splits"
WORK = {
    SMALL: (
        partial(real_set, "pbmc_10studies", 1000),
        {"methods": ["pooled", "stable", "auto"], "n_splits": 10},
    ),
    "90,000 × 1,000, 15%: four objectives, 200 splits": (
        lambda: ad.read_zarr(simulated(90_000, 1000, 12)),
        {},
    ),
}


def evaluate(name):
    read, options = WORK[name]
    return seconds(partial(spc.tl.evaluate, read(), "batch", K, **options))


def measure(name):
    adata = WORK[name][0]()
    fit = partial(spc.tl.stable_pca, adata, "batch", K)
    took = median_seconds(
        {"pca": partial(sc.pp.pca, adata, K), "fit": fit, "auto": partial(fit, shrinkage="auto")}
    )
    elapsed = in_fresh_process(evaluate, name)
    return {
        "Work": name,
        "`evaluate`": f"{elapsed:.0f} s",
        "Over `sc.pp.pca`": f"{elapsed / took['pca']:.0f}×",
        "One fit with auto, over one without": f"{took['auto'] / took['fit']:.1f}×",
    }


if __name__ == "__main__":
    print_table([measure(name) for name in [list(WORK)[int(row)] for row in sys.argv[1:]] or WORK])
