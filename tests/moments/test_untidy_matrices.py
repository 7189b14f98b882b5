"""A sparse matrix is never written to, may be untidy, and is refused if it is damaged."""

import sys

import anndata as ad
import dask
import dask.array as da
import numpy as np
import pytest
from large import K, assert_same_fit, make_cells
from scipy import sparse
from stores import open_root, save
from tiers import diagonal, slow

import stablepca as spc
from stablepca import moments
from stablepca.fitting import route
from stablepca.moments import sparse_rows
from stablepca.moments.sources import open_source


def untidy(matrix, layout):
    """Store each value in two halves, in descending order, in arrays that cannot be written to."""
    tidy = matrix.asformat("csc" if layout == "csc" else "csr")
    runs = np.repeat(np.arange(len(tidy.indptr) - 1), np.diff(tidy.indptr))
    order = np.repeat(np.lexsort((-tidy.indices, runs)), 2)
    parts = (tidy.data[order] / 2, tidy.indices[order], 2 * tidy.indptr)
    result = type(tidy)(parts, shape=tidy.shape).asformat(layout)
    for name in ("data", "row", "col") if layout == "coo" else ("data", "indices", "indptr"):
        getattr(result, name).flags.writeable = False
    return result


def lazy(matrix):
    return da.from_delayed(dask.delayed(matrix), matrix.shape, meta=type(matrix)((0, 0), dtype="f"))


def blocks_of(matrix, columns):
    keys = np.zeros(matrix.shape[0], np.int8)
    return open_source(matrix, columns).reduce(keys, keys, lambda x, _: [x], list.__add__)[0]


@pytest.mark.parametrize("columns", [np.arange(150), np.arange(150)[::-2]], ids=["all", "some"])
@pytest.mark.parametrize("how", ["csr", "csc", "coo", "lazy csr", "backed csr", "backed csc"])
def test_blocks_are_tidy(tmp_path, how, columns):
    cells = make_cells().X
    matrix = untidy(cells, how[-3:])
    if "backed" in how:
        ad.AnnData(matrix).write_h5ad(tmp_path / "cells.h5ad")
        matrix = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r").X
    (block,) = blocks_of(lazy(matrix) if "lazy" in how else matrix, columns)
    expected = sparse.csr_array(cells.toarray()[:, columns])
    for part in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(block, part), getattr(expected, part))


def test_a_block_that_shares_the_users_memory_cannot_be_written_to():
    cells = make_cells().X
    (by_rows,), (dense,) = (blocks_of(each, np.arange(150)) for each in (cells, cells.toarray()))
    assert np.shares_memory(by_rows.data, cells.data)
    assert cells.data.flags.writeable
    assert not any(each.flags.writeable for each in (by_rows.data, by_rows.indices, dense))


@pytest.mark.parametrize("layout", ["csr", slow("csc")])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_untidy_matrix_gives_the_tidy_results(layout):
    def results(convert):
        adata = make_cells(400, 40)
        adata.layers["own"] = adata.obsm["own"] = matrix = convert(adata.X)
        spc.tl.stable_pca(adata, "batch", K, integrate=True, layer="own", key_added="layer")
        spc.tl.stable_pca(adata, "batch", K, integrate=True, obsm="own", key_added="obsm")
        table = spc.tl.evaluate(adata, "batch", K, layer="own", n_splits=1, methods=["integrated"])
        model = spc.StablePCA(K, integrate=True).fit(matrix, groups=adata.obs["batch"])
        scores = table["explained_variance"]
        return adata.obsm["layer"], adata.obsm["obsm"], scores, model.transform(matrix)

    for found, expected in zip(
        results(lambda x: untidy(x, layout)), results(lambda x: x.asformat(layout)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)


DAMAGE = {
    "index too high": ("indices", lambda a: np.r_[a[:-1], 50_000_000]),
    "negative index": ("indices", lambda a: np.r_[-1, a[1:]]),
    "few indices": ("indices", lambda a: a[:-5]),
    "few values": ("data", lambda a: a[:-5]),
    "falling offsets": ("indptr", lambda a: np.r_[a[:3], 10**8, a[4:]]),
    "offsets past the end": ("indptr", lambda a: np.r_[a[:-1], 10**8]),
    "negative offset": ("indptr", lambda a: np.r_[-7, a[1:]]),
    "few offsets": ("indptr", lambda a: a[:-1]),
}


@diagonal(layout=["csr", "csc"], damage=DAMAGE, how=["memory", "lazy", "cells.h5ad", "cells.zarr"])
def test_a_damaged_matrix_is_refused(tmp_path, how, damage, layout):
    matrix, (part, spoil) = make_cells(60, 20).X.asformat(layout), DAMAGE[damage]
    spoilt = spoil(getattr(matrix, part))
    if "." in how:
        save(ad.AnnData(matrix), name := str(tmp_path / how))
        del (group := open_root(name, "r+")["X"])[part]
        ad.io.write_elem(group, part, spoilt)
        matrix = ad.io.sparse_dataset(group)
    else:
        setattr(matrix, part, spoilt)
    with pytest.raises(ValueError, match="sparse matrix is damaged: it"):
        blocks_of(lazy(matrix) if how == "lazy" else matrix, np.arange(10))


def test_damaged_coordinates_are_refused():
    matrix = make_cells(60, 20).X.tocoo()
    matrix.row[3] = 60
    with pytest.raises(ValueError, match="index 60, outside 0 to 59"):
        blocks_of(matrix, np.arange(10))


@diagonal(stacked=[True, False], fault=["import", "compilation"])
def test_a_fit_does_without_kernels_that_numba_cannot_build(monkeypatch, request, fault, stacked):
    spc.tl.stable_pca(expected := make_cells(), "batch", K)
    from stablepca.moments import kernels

    if fault == "import":
        monkeypatch.delattr(moments, "kernels")
        monkeypatch.delitem(sys.modules, kernels.__name__)
        monkeypatch.setitem(sys.modules, "llvmlite", None)
    else:
        monkeypatch.setattr(kernels, "times_panels", kernels.numba.njit(lambda *_: object()))
    monkeypatch.setattr(route, "choose_route", lambda *_, **__: route.Route(stacked, True))
    sparse_rows.kernels_work.cache_clear()
    request.addfinalizer(sparse_rows.kernels_work.cache_clear)
    spc.tl.stable_pca(adata := make_cells(), "batch", K)
    assert sparse_rows.kernels_work.cache_info().currsize == 1  # the fit has asked
    assert not sparse_rows.kernels_work()
    assert_same_fit(adata, expected)
