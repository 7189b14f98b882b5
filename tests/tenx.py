"""Samples of counts, written as Cell Ranger writes them."""

import gzip
import io
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mmwrite

N_GENES = 60
NAMES = ["01", "NA", "été"]
SHEET = "sample,path,arm,dose\n01,a,ctrl,0.5\nNA,runs/b.h5,NA,\nété,c.h5ad,drug,2\n"


def counts(seed, n_cells=80):
    """Cells of two types. Every sample has the same barcodes, and two genes have one symbol."""
    rng, types = np.random.default_rng(seed), np.arange(n_cells) % 2
    rates = np.random.default_rng(99).gamma(1.5, 3, (2, N_GENES)) * rng.lognormal(0, 0.2, N_GENES)
    barcodes = ["".join("ACGT"[i >> 2 * k & 3] for k in range(8)) + "-1" for i in range(n_cells)]
    var = pd.DataFrame(
        {"gene_ids": [f"ENSG{i:011}" for i in range(N_GENES)], "feature_types": "Gene Expression"},
        ["nan", "TWIN", "TWIN", *(f"G{i}" for i in range(3, N_GENES))],
    )
    matrix = sparse.csr_matrix(rng.poisson(rates[types]), dtype=np.float32)
    return ad.AnnData(matrix, pd.DataFrame(index=barcodes), var)


def write_folder(adata, folder, *, prefix="", genes="features", is_packed=True):
    mmwrite(matrix := io.BytesIO(), adata.X.T.astype(int))
    columns = [adata.var["gene_ids"], adata.var_names]
    columns += [adata.var["feature_types"]] * (genes == "features")
    files = {
        "matrix.mtx": matrix.getvalue(),
        f"{genes}.tsv": "\n".join(map("\t".join, zip(*columns, strict=True))).encode(),
        "barcodes.tsv": "\n".join(adata.obs_names).encode(),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        path = Path(folder, prefix + name + ".gz" * is_packed)
        path.write_bytes(gzip.compress(data) if is_packed else data)


def write_h5(adata, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    texts = {
        "barcodes": adata.obs_names,
        "features/name": adata.var_names,
        "features/id": adata.var["gene_ids"],
        "features/feature_type": adata.var["feature_types"],
    }
    with h5py.File(path, "w") as root:
        group = root.create_group("matrix")
        group.update({name: np.array(list(values), "S") for name, values in texts.items()})
        group.update(data=adata.X.data.astype("i4"), indices=adata.X.indices.astype("i8"))
        group.update(indptr=adata.X.indptr, shape=adata.shape[::-1])


def write_study():
    """Write a sheet of three samples, each in another format, and return those."""
    parts = [counts(seed) for seed in range(3)]
    write_folder(parts[0], "study/a")
    write_h5(parts[1], "study/runs/b.h5")
    parts[2].write_h5ad("study/c.h5ad")
    Path("study/s.csv").write_text(SHEET, "utf-8")
    return parts
