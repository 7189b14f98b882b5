"""Atlas-sized work beside `sc.pp.pca`. Each call has a process of its own.

python atlas.py time [ROW ...]    medians of three ratios, peak memory, and what reading costs
python atlas.py passes            how often each kind of fit reads X
"""

import sys
from collections import Counter
from functools import partial

import anndata as ad
import dask
import numpy as np
import scanpy as sc
from common import in_fresh_process, lazily, print_table, ratio, seconds_and_memory, simulated

import stablepca as spc

K = 50
REPEATS = 3
WORK = {
    "1,000,000 cells from zarr, 500 batches, 5%": ((1_000_000, 2000, 500, 0.05), lazily),
    "1,000,000 cells from zarr, 500 batches, 5%, alike": (
        (1_000_000, 2000, 500, 0.05, True),
        lazily,
    ),
    "1,000,000 cells from zarr, 50 batches, 5%": ((1_000_000, 2000, 50, 0.05), lazily),
    "1,000,000 cells from zarr, 50 batches, 5%, alike": ((1_000_000, 2000, 50, 0.05, True), lazily),
    "100,000 cells from zarr, 50 batches, 5%": ((100_000, 2000, 50, 0.05), lazily),
    "1,000,000 cells from zarr, 50 batches, 15%": ((1_000_000, 2000, 50, 0.15), lazily),
    "200,000 cells in memory, 500 batches, 5%": ((200_000, 2000, 500, 0.05), ad.read_zarr),
    "200,000 cells in memory, 500 batches, 15%": ((200_000, 2000, 500, 0.15), ad.read_zarr),
}
PASSES = {
    "50 batches": ((100_000, 2000, 50, 0.05), {}),
    "50 batches, integrated": ((100_000, 2000, 50, 0.05), {"integrate": True}),
    "500 batches": ((100_000, 2000, 500, 0.05), {}),
    "500 batches, integrated": ((100_000, 2000, 500, 0.05), {"integrate": True}),
    "500 batches, alike": ((100_000, 2000, 500, 0.05, True), {}),
    "500 batches, `shrinkage=0.5`": ((100_000, 2000, 500, 0.05), {"shrinkage": 0.5}),
    "12 batches, 5,000 genes": ((20_000, 5000, 12, 0.05), {}),
}


def pca(adata):
    sc.pp.pca(adata, K)
    return adata.obsm["X_pca"]


def stable_pca(adata, **options):
    spc.tl.stable_pca(adata, "batch", K, **options)
    assert adata.uns["stablepca"]["gap"] <= 1e-4
    return adata.obsm["X_stablepca"]


def read_once(adata):
    return dask.compute(*(chunk.nnz for chunk in adata.X.to_delayed().ravel()))


def run(method, path, read):
    """Time a fit and its embedding, which both methods leave lazy for a Dask array."""
    adata = read(path)
    return seconds_and_memory(lambda: np.asarray(method(adata)))


def beside_pca(name):
    size, read = WORK[name]
    path = in_fresh_process(simulated, *size)
    methods = {
        "`sc.pp.pca`": pca,
        "StablePCA": stable_pca,
        "Integrated": partial(stable_pca, integrate=True),
        **({"Reading X once": read_once} if read is lazily else {}),
    }
    runs = [
        [in_fresh_process(run, method, path, read) for method in methods.values()]
        for _ in range(REPEATS)
    ]
    (times, _, peaks), row = np.transpose(runs), {"Work": name}
    for column, took, peak in zip(methods, times, peaks, strict=True):
        time = f"{np.median(took):.1f} s" if methods[column] is pca else ratio(took, times[0])
        row[column] = time if methods[column] is read_once else f"{time}, {peak.max():.2f} GB"
    return row


def count_passes(path, options):
    adata, reads = lazily(path), Counter()

    def counted(block, block_id=None):
        reads[block_id] += 1
        return block

    adata.X = adata.X.map_blocks(counted, meta=dask.array.utils.meta_from_array(adata.X))
    _, before, peak = seconds_and_memory(lambda: np.asarray(stable_pca(adata, **options)))
    return {"Passes": max(reads.values()), "Memory": f"{peak - before:.2f} GB"}


def passes(name):
    size, options = PASSES[name]
    path = in_fresh_process(simulated, *size)
    return {"Work": name, **in_fresh_process(count_passes, path, options)}


if __name__ == "__main__":
    table, *rows = sys.argv[1:] or ["time"]
    measure, names = {"time": (beside_pca, list(WORK)), "passes": (passes, list(PASSES))}[table]
    print_table([measure(name) for name in [names[int(row)] for row in rows] or names])
