"""What `shrinkage="auto"` and the paper's 200 splits cost, at the paper's size."""

from functools import partial

import anndata as ad
import scanpy as sc
from common import print_table, seconds, seconds_and_memory, simulated

import stablepca as spc

if __name__ == "__main__":
    adata = ad.read_zarr(simulated(90_000, 1000, 12))
    fit = partial(spc.tl.stable_pca, adata, "batch", 50)
    pca, plain = (min(map(seconds, [call] * 2)) for call in (partial(sc.pp.pca, adata, 50), fit))
    auto = seconds(partial(fit, shrinkage="auto"))
    elapsed, _, peak = seconds_and_memory(partial(spc.tl.evaluate, adata, "batch", 50))
    row = {
        "`sc.pp.pca`": f"{pca:.1f} s",
        "Auto over a plain fit": f"{auto / plain:.1f}×",
        "`evaluate` over `sc.pp.pca`": f"{elapsed / pca:.0f}×",
        "Peak memory": f"{peak:.1f} GB",
    }
    print_table([row])
