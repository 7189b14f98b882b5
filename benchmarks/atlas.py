"""Atlas-sized work beside `sc.pp.pca`. Each call has a process of its own.

python atlas.py [ROW ...]

With STABLEPCA_EARLIER set to the `src` folder of an earlier release, that is measured too.
"""

import os
import sys
from functools import partial

import anndata as ad
import scanpy as sc
import zarr
from common import in_earlier_release, in_fresh_process, print_table, seconds_and_memory, simulated

import stablepca as spc

K = 50
WORK = {
    "1,000,000 cells from zarr, 50 batches, 5%": ((1_000_000, 2000, 50, 0.05), True),
    "1,000,000 cells from zarr, 50 batches, 15%": ((1_000_000, 2000, 50, 0.15), True),
    "200,000 cells, 500 batches, 5%": ((200_000, 2000, 500, 0.05), False),
    "200,000 cells, 500 batches, 15%": ((200_000, 2000, 500, 0.15), False),
}


def opened(path, lazily):
    if not lazily:
        return ad.read_zarr(path)
    store = zarr.open_group(path, mode="r")
    matrix = ad.experimental.read_elem_lazy(store["X"], chunks=(10_000, -1))
    return ad.AnnData(matrix, ad.io.read_elem(store["obs"]))


def pca(adata):
    sc.pp.pca(adata, K)
    return adata.obsm["X_pca"]


def stable_pca(adata, **options):
    spc.tl.stable_pca(adata, "batch", K, **options)
    assert adata.uns["stablepca"]["gap"] <= 1e-4
    return adata.obsm["X_stablepca"]


def run(method, path, lazily):
    """Time a fit and its embedding, which both methods leave lazy for a Dask array."""
    adata = opened(path, lazily)
    return seconds_and_memory(lambda: method(adata).compute() if lazily else method(adata))


def measure(name):
    size, lazily = WORK[name]
    path = in_fresh_process(simulated, *size)
    peer, _, peak = in_fresh_process(run, pca, path, lazily)
    found = {
        "StablePCA": in_fresh_process(run, stable_pca, path, lazily),
        "Integrated": in_fresh_process(run, partial(stable_pca, integrate=True), path, lazily),
    }
    if "STABLEPCA_EARLIER" in os.environ:
        found["Earlier release"] = in_earlier_release(run, stable_pca, path, lazily)
    return {
        "Work": name,
        "`sc.pp.pca`": f"{peer:.0f} s, {peak:.1f} GB",
        **{key: f"{took / peer:.2f}×, {peak:.1f} GB" for key, (took, _, peak) in found.items()},
        "Integrated over StablePCA": f"{found['Integrated'][0] / found['StablePCA'][0]:.2f}×",
    }


if __name__ == "__main__":
    rows = [list(WORK)[int(number)] for number in sys.argv[1:]] or WORK
    print_table([measure(name) for name in rows])
