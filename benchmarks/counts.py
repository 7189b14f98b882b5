"""The command on raw counts, beside scanpy's steps on Dask. Each run has a process of its own.

python counts.py [ROW ...]    the median ratio of the times, and peak memory
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import scanpy as sc
from common import CACHE, in_fresh_process, print_table, ratio, read_counts
from scipy import sparse

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from tenx import write_h5

N_SAMPLES = 50
FIT = "fit {cells} -b sample --integrate -o {out} --overwrite"
# The number of cells, whether they come as a sheet, and the pairs of runs.
WORK = {
    "300,000 cells in an h5ad": (300_000, False, 5),
    "300,000 cells in a sheet": (300_000, True, 3),
    "1,000,000 cells in an h5ad": (1_000_000, False, 3),
}


def samples(n_cells):
    """Thin real cells at random, by each sample's own efficiencies."""
    real, rng = read_counts("kang_stim_4donors"), np.random.default_rng(0)
    ids = [f"ENSG{i:011}" for i in range(real.n_vars)]
    var = real.var[[]].assign(gene_ids=ids, feature_types="Gene Expression")
    for number in range(N_SAMPLES):
        counts = sparse.csr_matrix(real.X[rng.choice(real.n_obs, n_cells // N_SAMPLES)])
        kept = rng.uniform(0.6, 1, real.n_vars)[counts.indices]
        counts.data = rng.binomial(counts.data.astype(int), kept).astype(np.float32)
        counts.eliminate_zeros()
        yield f"s{number}", ad.AnnData(counts, var=var)


def write_h5ad(n_cells, path):
    with h5py.File(path, "w") as root:
        for _, adata in samples(n_cells):
            if "X" in root:
                ad.io.sparse_dataset(root["X"]).append(adata.X)
            else:
                ad.io.write_elem(root, "X", adata.X, dataset_kwargs={"indptr_dtype": "int64"})
        names = pd.Categorical([f"s{i * N_SAMPLES // n_cells}" for i in range(n_cells)])
        ad.io.write_elem(root, "obs", pd.DataFrame({"sample": names}).rename(str))
        ad.io.write_elem(root, "var", adata.var)
        root.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})


def write_sheet(n_cells, path):
    rows = ["sample,path"]
    for name, adata in samples(n_cells):
        write_h5(adata, path.with_name(f"{name}.h5"))
        rows.append(f"{name},{name}.h5")
    path.write_text("\n".join(rows))


def written(n_cells, is_sheet):
    """Write the counts, once."""
    path = CACHE / f"stablepca_counts_{n_cells}" / ("samples.csv" if is_sheet else "cells.h5ad")
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        (write_sheet if is_sheet else write_h5ad)(n_cells, draft := path.with_name("draft"))
        draft.rename(path)
    return path


def on_dask(path):
    root = h5py.File(path)
    matrix = ad.experimental.read_elem_lazy(root["X"], chunks=(10_000, -1))
    return ad.AnnData(matrix, ad.io.read_elem(root["obs"]), ad.io.read_elem(root["var"]))


def with_scanpy(cells, out):
    if cells.suffix == ".csv":
        parts = {}
        for name, file in pd.read_csv(cells).to_numpy():
            sc.read_10x_h5(cells.with_name(file)).write_h5ad(part := out.with_stem(name))
            parts[name] = on_dask(part)
        adata = ad.concat(parts, label="sample", index_unique="-")
    else:
        adata = on_dask(cells)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, 50)
    adata.write_h5ad(out)


def measured(*words):
    """Return the seconds and the peak GB of one run of Python."""
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def command(line, **paths):
    return measured("-m", "stablepca", *(word.format(**paths) for word in line.split()))


def compared(name):
    n_cells, is_sheet, repeats = WORK[name]
    cells, runs = in_fresh_process(written, n_cells, is_sheet), []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder) / "out.h5ad"
            theirs = measured(__file__, "scanpy", cells, out)
            out.unlink()
            runs.append([theirs, command(FIT, cells=cells, out=out)])
    (their_times, our_times), peaks = np.transpose(runs)[0], np.max(runs, axis=0)[:, 1]
    return {
        "Counts": name,
        "Scanpy on Dask": f"{np.median(their_times):.0f} s, {peaks[0]:.2f} GB",
        "`stablepca fit`": f"{ratio(our_times, their_times)}, {peaks[1]:.2f} GB",
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["scanpy"]:
        with_scanpy(*map(Path, sys.argv[2:]))
    else:
        names = [list(WORK)[int(row)] for row in sys.argv[1:]] or WORK
        print_table([compared(name) for name in names])
