"""Small h5ad and zarr stores for the command, and ways to compare them."""

from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse

FORMATS = ["h5ad", "zarr"]
LABELS = ["=1+1", "@SUM(A1)", "-2", "+ü"]
RECIPE = "--recipe --n-top-genes 12 --min-genes 8"


def make_counts():
    """160 cells, of which the first 3 fail the recipe's filter, as does the first gene."""
    rng = np.random.default_rng(0)
    batch = np.arange(160) % 4
    rates = rng.gamma(2, 1, (4, 30))[batch] * np.exp(
        0.4 * rng.normal(size=(160, 3)) @ rng.normal(size=(3, 30))
    )
    counts = rng.poisson(rates).astype(np.float32)
    counts[:3, 4:], counts[2], counts[:, 0] = 0, 0, 0
    counts[7, 0] = 50
    obs = pd.DataFrame(
        {"batch": pd.Categorical(np.array(LABELS)[batch]), "site": np.arange(160) // 80},
        index=[f"cell{i}" for i in range(160)],
    )
    var = pd.DataFrame(index=[f"gene{i}" for i in range(30)])
    return ad.AnnData(sparse.csr_matrix(counts), obs=obs, var=var)


def make_logged():
    adata = make_counts()
    adata.raw = adata.copy()
    adata.layers["counts"] = adata.X.copy()
    adata.X = adata.X.log1p()
    adata.obs["age"] = pd.array([None, *range(159)], dtype="Int64")
    adata.var["highly_variable"] = np.arange(30) >= 10
    adata.obsm["X_pca"] = np.arange(320.0).reshape(160, 2)
    adata.obsp["graph"] = sparse.eye(160, format="csr")
    adata.uns["notes"] = {
        "text": "größe",
        "words": np.array(["a", "b"], dtype=object),
        "number": 3,
        "nothing": None,
        "empty": np.zeros(0),
        "table": pd.DataFrame({"x": [1.5, 2.5]}, index=["p", "q"]),
        "records": np.rec.fromarrays([[1.0, 2.0], [3.0, 4.0]], names=["u", "v"]),
    }
    return adata


def save(adata, name):
    (adata.write_zarr if name.endswith(".zarr") else adata.write_h5ad)(name)


def load(name):
    return (ad.read_zarr if name.endswith(".zarr") else ad.read_h5ad)(name)


def open_root(name, mode="r"):
    if name.endswith(".zarr"):
        return zarr.open_group(name, mode=mode, use_consolidated=False)
    return h5py.File(name, mode)


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def assert_contains(ours, theirs):
    """Everything in `theirs`, as `read_elem` gives it, is in `ours`."""
    if isinstance(theirs, dict):
        for key, value in theirs.items():
            assert_contains(ours[key], value)
    elif isinstance(theirs, ad.AnnData | ad.Raw):
        assert_contains({"X": ours.X, "var": ours.var}, {"X": theirs.X, "var": theirs.var})
    elif isinstance(theirs, pd.DataFrame):
        pd.testing.assert_frame_equal(ours[list(theirs)], theirs, check_column_type=False)
    elif sparse.issparse(theirs):
        assert (ours.format, ours.dtype) == (theirs.format, theirs.dtype)
        assert_array_equal(ours.toarray(), theirs.toarray())
    else:
        assert np.asarray(ours).tolist() == np.asarray(theirs).tolist()


def elements(name):
    root = open_root(name)
    return {key: ad.io.read_elem(root[key]) for key in root}
