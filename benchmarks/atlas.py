"""Atlas-sized work beside `sc.pp.pca`, and how it scales. Each call has a process of its own."""

import sys

import anndata as ad
import scanpy as sc
import zarr
from common import in_fresh_process, print_table, seconds_and_memory, simulated

import stablepca as spc

K = 50
WORK = {
    "1,000,000 × 2,000 from zarr, 50 batches": ((1_000_000, 2000, 50), True),
    "200,000 × 2,000, 500 batches": ((200_000, 2000, 500), False),
    "50,000 × 15,000, 12 batches": ((50_000, 15_000, 12, 0.08), False),
}
TENTHS = {
    "1,000,000 × 2,000 from zarr, 50 batches": (100_000, 2000, 50),
    "200,000 × 2,000, 500 batches": (200_000, 2000, 50),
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


def stable_pca(adata):
    spc.tl.stable_pca(adata, "batch", K)
    assert adata.uns["stablepca"]["gap"] <= 1e-4
    return adata.obsm["X_stablepca"]


def run(method, path, lazily):
    """Time a fit and its embedding, which both methods leave lazy for a Dask array."""
    adata = opened(path, lazily)
    return seconds_and_memory(lambda: method(adata).compute() if lazily else method(adata))


def measure(name):
    size, lazily = WORK[name]
    path = in_fresh_process(simulated, *size)
    peer, _, peer_peak = in_fresh_process(run, pca, path, lazily)
    elapsed, before, peak = in_fresh_process(run, stable_pca, path, lazily)
    row = {
        "Work": name,
        "`sc.pp.pca`": f"{peer:.0f} s, {peer_peak:.1f} GB",
        "Time": f"{elapsed / peer:.2f}×",
        "Peak": f"{peak:.1f} GB",
        "Beyond the input": f"{peak - before:.1f} GB",
    }
    if name in TENTHS:
        path = in_fresh_process(simulated, *TENTHS[name])
        tenth, _, tenth_peak = in_fresh_process(run, stable_pca, path, lazily)
        row |= {"Time over a tenth": f"{elapsed / tenth:.1f}×", "Its peak": f"{tenth_peak:.1f} GB"}
    return row


if __name__ == "__main__":
    rows = [list(WORK)[int(number)] for number in sys.argv[1:]] or WORK
    print_table([measure(name) for name in rows])
