"""The temporary copy: that it holds the same cells, and what becomes of its files."""

import gc
import shutil
import tempfile

import anndata as ad
import dask
import dask.array as da
import numpy as np
import pytest
from large import K, assert_same_fit, make_cells, shrink_slabs, take_route
from numpy.testing import assert_array_equal
from scipy import sparse

import stablepca as spc
from stablepca.moments.blocks import densely
from stablepca.moments.sources import base, open_source


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    (path := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(path))
    monkeypatch.setattr(base, "_BLOCK_ROWS", 200)
    shrink_slabs(monkeypatch)
    return path


def fitted(adata):
    spc.tl.stable_pca(adata, "batch", K)
    return adata


def backed(tmp_path):
    make_cells().write_h5ad(tmp_path / "cells.h5ad")
    return ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("dtypes", [("f4", "f4"), ("i2", "f8"), ("?", "?")], ids=str)
def test_a_copy_holds_the_same_cells(convert, dtypes):
    rng = np.random.default_rng(0)
    cells = rng.poisson(0.3, (1000, 300)).astype(dtypes[0])
    cells[100:400] = 0  # a whole chunk without a stored value

    def chunk(block, block_id=None):
        return convert(block.astype(dtypes[block_id[0] % 2]))

    lazy = da.from_array(cells, ((150, 0, 200, 650), -1)).map_blocks(chunk, meta=convert(cells[:1]))
    groups, genes = rng.choice(40, 1000, p=np.r_[0.415, np.full(39, 0.015)]), rng.permutation(300)
    copy = open_source(lazy, genes).copied(groups)
    for rows in (np.arange(1000), rng.permutation(1000)[:70], np.flatnonzero(groups == 3)):
        assert_array_equal(densely(copy.take(rows)), cells[rows][:, genes])


def test_the_copy_is_compact_and_none_of_it_is_left(monkeypatch, tmp_path, folder):
    take_route(monkeypatch, "mixture")
    adata, sizes, remove = backed(tmp_path), [], shutil.rmtree

    def measured(path, **options):
        sizes.append(sum(each.stat().st_size for each in path.iterdir()))
        remove(path, **options)

    monkeypatch.setattr(shutil, "rmtree", measured)
    gc.disable()  # the files must go at once
    try:
        fitted(adata)
    finally:
        gc.enable()
    assert not list(folder.iterdir())
    cells = make_cells()
    assert sizes == [5 * cells[:, cells.var["highly_variable"]].X.nnz] * 2
    assert_same_fit(adata, fitted(cells))


@pytest.mark.parametrize("fault", ["full", "missing"])
def test_without_room_the_fit_says_so_and_goes_on(monkeypatch, tmp_path, folder, fault):
    take_route(monkeypatch, "mixture")
    adata, said = backed(tmp_path), []
    monkeypatch.setattr(spc._messages, "finding", said.append)
    if fault == "full":
        usage = shutil.disk_usage(folder)._replace(free=1000)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    else:
        monkeypatch.setattr(tempfile, "tempdir", str(folder / "absent"))
    assert_same_fit(fitted(adata), fitted(make_cells()))
    assert sum("set TMPDIR" in each for each in said) == 1
    gc.collect()
    assert not list(folder.iterdir())


def test_shuffled_cells_are_copied_and_sorted_ones_are_not(monkeypatch):
    monkeypatch.setattr(base.Source, "copied", lambda *_: pytest.fail("copied"))
    adata = make_cells()
    ordered = adata[adata.obs["batch"].sort_values().index].copy()
    for each in (adata, ordered):
        each.X = da.from_array(each.X.toarray(), (100, -1))
    fitted(ordered)
    monkeypatch.setattr(base, "SLAB_BYTES", 2**15)
    with pytest.raises(pytest.fail.Exception, match="copied"):
        fitted(adata)


@pytest.mark.slow
def test_other_processes_may_write_the_copy(monkeypatch):
    take_route(monkeypatch, "mixture")
    adata = make_cells()
    adata.X = da.from_array(adata.X.toarray(), (500, -1))
    with dask.config.set(scheduler="processes", num_workers=2):
        fitted(adata)
    assert_same_fit(adata, fitted(make_cells()))
