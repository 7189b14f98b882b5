"""The temporary copy: that it holds the same cells, and what becomes of its file."""

import gc
import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor

import anndata as ad
import cloudpickle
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
from stablepca.moments.sources.scratch import grouped_copy
from stablepca.moments.sources.temporary import ArrayFile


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


@pytest.fixture
def files(monkeypatch):
    """Every temporary file that is opened."""
    found, open_file = [], tempfile.TemporaryFile

    def recorded(**options):
        found.append(open_file(**options))
        return found[-1]

    monkeypatch.setattr(tempfile, "TemporaryFile", recorded)
    return found


def backed(tmp_path, layout="csr"):
    cells = make_cells()
    cells.X = cells.X.asformat(layout)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    return ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    "dtypes",
    [("i2", "f8"), *(pytest.param((x, x), marks=pytest.mark.slow) for x in ("f4", "?"))],
    ids=str,
)
def test_a_copy_holds_the_same_cells(convert, dtypes):
    rng = np.random.default_rng(0)
    cells = rng.poisson(0.3, (1000, 300)).astype(dtypes[0])
    cells[100:400] = 0  # a whole chunk without a stored value

    def chunk(block, block_id=None):
        return convert(block.astype(dtypes[block_id[0] % 2]))

    lazy = da.from_array(cells, ((150, 0, 200, 650), -1)).map_blocks(chunk, meta=convert(cells[:1]))
    groups, genes = rng.choice(40, 1000, p=np.r_[0.415, np.full(39, 0.015)]), rng.permutation(300)
    copy = grouped_copy(open_source(lazy, genes), groups)
    for rows in (np.arange(1000), rng.permutation(1000)[:70], np.flatnonzero(groups == 3)):
        assert_array_equal(densely(copy.take(rows)), cells[rows][:, genes])


@pytest.mark.parametrize("has_positioned_reads", [True, False], ids=["POSIX", "Windows"])
def test_threads_may_write_and_read_at_once(monkeypatch, has_positioned_reads):
    if not has_positioned_reads:
        monkeypatch.delattr(os, "preadv", raising=False)
    file, arrays = ArrayFile(), [np.full((size, 7), size, "i2").T for size in range(300)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda array: file.read(file.append(array)), arrays))
    np.testing.assert_equal(found, arrays)


def test_a_copy_is_one_compact_file(tmp_path, files):
    cells, genes = make_cells(), np.arange(100)
    copy = grouped_copy(
        open_source(backed(tmp_path).X, genes), cells.obs["batch"].cat.codes.to_numpy()
    )
    (file,) = [each for each in files if not each.closed]
    assert os.fstat(file.fileno()).st_size == 5 * cells.X[:, genes].nnz == 5 * copy.n_stored


@pytest.mark.skipif(os.name == "nt", reason="there the file has a name until its process ends")
def test_a_kill_could_leave_nothing_and_the_room_is_freed_at_once(
    monkeypatch, tmp_path, folder, files
):
    take_route(monkeypatch, "mixture")
    adata, append, seen = backed(tmp_path, "csc"), ArrayFile.append, []

    def watched(file, array):
        seen.extend(folder.iterdir())
        return append(file, array)

    monkeypatch.setattr(ArrayFile, "append", watched)
    gc.disable()
    try:
        fitted(adata)
    finally:
        gc.enable()
    assert len(files) == 3  # transposed, as read, and by batches
    assert all(each.closed for each in files)
    assert not seen
    assert_same_fit(adata, fitted(make_cells()))


def fill_the_disk(monkeypatch):
    append = ArrayFile.append

    def appended(file, array):
        if (stored := append(file, array)).position > 20_000:
            raise OSError(28, "No space left on device")
        return stored

    monkeypatch.setattr(ArrayFile, "append", appended)


def test_a_csc_file_without_room_is_refused_with_the_remedy(monkeypatch, tmp_path):
    """The fit must not go on with those genes that found room."""
    take_route(monkeypatch, "mixture")
    fill_the_disk(monkeypatch)
    with pytest.raises(OSError, match=r"No space left.*Set TMPDIR"):
        fitted(backed(tmp_path, "csc"))


@pytest.mark.parametrize(
    "fault", ["fills up", *(pytest.param(x, marks=pytest.mark.slow) for x in ("full", "missing"))]
)
def test_without_room_the_fit_says_so_and_goes_on(monkeypatch, tmp_path, folder, files, fault):
    take_route(monkeypatch, "mixture")
    adata, said = backed(tmp_path), []
    monkeypatch.setattr(spc._messages, "finding", said.append)
    if fault == "fills up":
        fill_the_disk(monkeypatch)
    elif fault == "full":
        usage = shutil.disk_usage(folder)._replace(free=1000)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    else:
        monkeypatch.setattr(tempfile, "tempdir", str(folder / "absent"))
    assert_same_fit(fitted(adata), fitted(make_cells()))
    assert sum("set TMPDIR" in each for each in said) == 1
    assert all(each.closed for each in files)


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


def test_a_scheduler_that_pickles_its_tasks_still_gets_a_copy():
    def pickling(graph, keys, **options):
        return dask.get(*cloudpickle.loads(cloudpickle.dumps((graph, keys))))

    cells = np.arange(1200.0).reshape(400, 3)
    with dask.config.set(scheduler=pickling):
        copy = grouped_copy(
            open_source(da.from_array(cells, (100, -1)), np.arange(3)), np.arange(400) % 2
        )
    assert_array_equal(copy.take(np.arange(400)), cells)
