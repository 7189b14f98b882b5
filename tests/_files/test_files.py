"""Opening and saving give what anndata gives, and damage is refused with the file's name."""

import os
import re
import signal
import stat
import tracemalloc
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse
from stores import assert_contains, elements, load, make_counts, make_logged, open_root, save
from tiers import first_quick, slow

from stablepca._files.drafts import drafts
from stablepca._files.hdf5 import write_hdf5
from stablepca._files.opening import open_anndata
from stablepca._files.saving import save_anndata

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:(anndata|zarr)",
    "ignore:.*(zarr|Zarr|Forward slashes)",
    "ignore::anndata.OldFormatWarning",
)
HAS_0_14 = hasattr(ad, "WriteCompat")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes, limits and signals")


@pytest.fixture(autouse=True)
def _in_small_chunks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stablepca.moments.sources.dask._CHUNK_BYTES", 10_000)


def copy(source, target):
    with open_anndata(Path(source)) as adata:
        save_anndata(adata, Path(target))


def refusal(source):
    with pytest.raises((OSError, ValueError)) as caught:
        copy(source, "o.h5ad")
    assert source in str(caught.value)
    return str(caught.value)


def encodings(name):
    found = {}
    with h5py.File(name) as root:
        root.visititems(lambda key, x: found.update({key: x.attrs.get("encoding-type")}))
        return found | dict(root.attrs)


@pytest.mark.parametrize(
    ("source", "target"),
    [("h5ad", "h5ad"), slow("h5ad", "zarr"), slow("zarr", "h5ad"), slow("zarr", "zarr")],
)
def test_nothing_is_lost(source, target):
    adata = make_logged()
    adata.layers["by gene"], adata.layers["dense"] = adata.X.tocsc(), adata.X.toarray()
    adata.obsm["table"] = adata.obs[["site"]]
    save(adata, f"a.{source}")
    copy(f"a.{source}", f"b.{target}")
    assert_contains(elements(f"b.{target}"), elements(f"a.{source}"))


@pytest.mark.parametrize("has_x", [True, False])
def test_an_h5ad_has_the_parts_that_anndata_gives_it(has_x):
    adata = make_counts()
    adata.X = adata.X if has_x else None
    adata.write_h5ad("a.h5ad")
    copy("a.h5ad", "b.h5ad")
    load("a.h5ad").write_h5ad("a.h5ad")
    assert encodings("b.h5ad") == encodings("a.h5ad")
    assert ad.read_h5ad("b.h5ad", backed="r").raw is None


def test_a_zarr_is_written_with_its_consolidated_metadata():
    save_anndata(adata := make_counts(), Path("a.zarr"))
    assert_array_equal(ad.read_zarr("a.zarr").X.toarray(), adata.X.toarray())
    assert "obs" in zarr.open_consolidated("a.zarr", mode="r")


def test_no_matrix_is_loaded_whole(monkeypatch):
    monkeypatch.setattr("stablepca.moments.sources.dask._CHUNK_BYTES", 2**18)
    large = np.ones((1000, 1000), np.float32)
    adata = ad.AnnData(sparse.csr_matrix(large), layers={"a": large}, obsm={"b": large})
    adata.raw = ad.AnnData(sparse.csc_matrix(large))
    adata.write_h5ad("a.h5ad")
    tracemalloc.start()
    try:
        copy("a.h5ad", "b.h5ad")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.75 * large.nbytes
    assert_array_equal(load("b.h5ad").raw.X.toarray(), large)


@pytest.mark.parametrize("name", ["CD4/CD8", "CD4\\CD8"])
def test_a_column_with_a_slash_is_kept(name):
    adata = make_counts()
    adata.obs[name] = adata.obs["batch"]
    save_anndata(adata, Path("a.h5ad"))
    assert list(load("a.h5ad").obs[name]) == list(adata.obs["batch"])


@pytest.mark.parametrize(
    ("slot", "name", "target"),
    [("layers", "a/b", "h5ad"), slow("obs", "a\\b", "zarr"), slow("obs", "a/b", "zarr")],
)
def test_a_name_that_would_be_a_folder_is_kept_or_refused(slot, name, target):
    adata = make_counts()
    getattr(adata, slot)[name] = adata.X if slot == "layers" else 1
    if not HAS_0_14:
        with pytest.raises(ValueError, match=r"cannot save 'a.*anndata 0\.14"):
            save_anndata(adata, Path(f"a.{target}"))
        return
    save_anndata(adata, Path(f"a.{target}"))
    copy(f"a.{target}", f"b.{target}")
    assert name in getattr(load(f"b.{target}"), slot)
    assert_contains(elements(f"b.{target}"), elements(f"a.{target}"))


def test_tables_of_anndata_0_7_and_the_raw_of_seuratdisk():
    adata, text = make_counts(), h5py.string_dtype()
    with h5py.File("old.h5ad", "w") as root:
        for name, index in (("obs", adata.obs_names), ("var", adata.var_names)):
            root[f"{name}/_index"] = np.array(index, text)
            columns = ["batch"] if name == "obs" else []
            root[name].attrs.update({"encoding-type": "dataframe", "encoding-version": "0.1.0"})
            root[name].attrs.update({"_index": "_index", "column-order": columns})
        root["obs/batch"] = adata.obs["batch"].cat.codes.to_numpy()
        root["obs/__categories/batch"] = np.array(adata.obs["batch"].cat.categories, text)
        root["obs/batch"].attrs["categories"] = root["obs/__categories/batch"].ref
        root["X"] = root["raw/X"] = adata.X.toarray()
        root["raw/var/_index"] = np.array(adata.var_names, text)
    copy("old.h5ad", "new.h5ad")
    new = load("new.h5ad")
    assert list(new.obs["batch"]) == list(adata.obs["batch"])
    assert list(new.raw.var_names) == list(adata.var_names)
    assert_array_equal(new.raw.X, adata.X.toarray())


def test_parts_in_other_files_are_taken_in_and_never_become_zeros():
    save(adata := make_counts(), "a.h5ad")
    with h5py.File("a.h5ad", "r+") as root, h5py.File("part.h5", "w") as other:
        root.copy("X", other)
        other["dense"], layout = adata.X.toarray(), h5py.VirtualLayout(adata.shape, "f4")
        layout[:] = h5py.VirtualSource("part.h5", "dense", adata.shape)
        root.create_virtual_dataset("layers/virtual", layout)
    with h5py.File("a.h5ad", "r+") as root:
        root["obsm/linked"] = h5py.ExternalLink("part.h5", "X")
    copy("a.h5ad", "b.h5ad")
    Path("part.h5").unlink()
    assert_array_equal(load("b.h5ad").layers["virtual"], adata.X.toarray())
    assert_array_equal(load("b.h5ad").obsm["linked"].toarray(), adata.X.toarray())
    assert "in the file part.h5, which is gone" in refusal("a.h5ad")


def test_what_is_no_whole_anndata_is_refused():
    save(make_counts(), "a.h5ad")
    whole = Path("a.h5ad").read_bytes()
    for name, data in {"cut": whole[:9000], "text": b"a,b", "lab": whole, "new": whole}.items():
        Path(f"{name}.h5ad").write_bytes(data)
    open_root("lab.h5ad", "r+")["lab"] = [1]
    open_root("new.h5ad", "r+")["obs"].attrs["encoding-version"] = "9.0.0"
    open_root("0.6.h5ad", "w").update(obs=np.zeros(3, [("index", "S1")]), var=[0])
    open_root("a.h5ad", "r+")["X/indices"][1000:1010] = 50_000_000
    Path("folder.zarr").mkdir()
    for name, cause in {
        "absent.h5ad": "No such file",
        "cut.h5ad": "truncated",
        "text.h5ad": "not an h5ad",
        "lab.h5ad": "'lab', which is no part of an AnnData",
        "new.h5ad": "update your installation of anndata",
        "0.6.h5ad": "before anndata 0.7",
        "a.h5ad": "damaged: it has the index 50,000,000",
        "folder.zarr": "neither a zarr store",
    }.items():
        assert cause in refusal(name)


def in_chunks_of_100(matrix, zarr_format=2):
    root = zarr.open_group("a.zarr", mode="w", zarr_format=zarr_format)
    for name, size in zip(("obs", "var"), matrix.shape, strict=True):
        ad.io.write_elem(root, name, pd.DataFrame(index=np.arange(size).astype(str).astype(object)))
    shards = {"shards": None} if zarr_format == 3 else {}
    ad.io.write_elem(root, "X", matrix, dataset_kwargs={"chunks": (100,), **shards})


@pytest.mark.usefixtures("silence")
@pytest.mark.parametrize("zeros", first_quick([slice(150, 420), slice(250), slice(-330, None)]))
def test_chunks_of_zeros_are_no_damage(zeros):
    dense = make_counts().X.toarray()[:140]
    dense[:110] = np.eye(30)[0]  # whose indices are all 0
    matrix = sparse.csr_matrix(dense)
    matrix.data[zeros] = 0
    in_chunks_of_100(matrix)
    assert not Path("a.zarr/X/indices/0").exists()
    copy("a.zarr", "b.h5ad")
    assert_array_equal(load("b.h5ad").X.toarray(), matrix.toarray())


@pytest.mark.parametrize("zarr_format", first_quick([2, 3]))
def test_a_lost_or_cut_chunk_is_refused(zarr_format):
    in_chunks_of_100(make_counts().X[:50], zarr_format)
    for part, number in (("data", 7), ("indices", 7), ("indptr", 0)):
        file = Path("a.zarr/X", part, "c" * (zarr_format == 3), str(number))
        file.write_bytes((whole := file.read_bytes())[:-9])
        assert re.search("Cannot read|is cut off", refusal("a.zarr"))
        file.unlink()
        assert "is damaged" in refusal("a.zarr")
        file.write_bytes(whole)


def test_chunks_of_unequal_sizes():
    if "rectilinear_chunks" not in zarr.config.get("array"):
        pytest.skip("needs a zarr with irregular grids")
    in_chunks_of_100(matrix := make_counts().X[:50], 3)
    with zarr.config.set({"array.rectilinear_chunks": True}):
        values, stored = matrix.indices, open_root("a.zarr", "r+")["X"]
        options = {"chunks": [[100, 300, len(values) - 400]], "overwrite": True}
        stored.create_array("indices", shape=values.shape, dtype=values.dtype, **options)[:] = (
            values
        )
        copy("a.zarr", "b.h5ad")
        assert (matrix != load("b.h5ad").X).nnz == 0
        Path("a.zarr/X/indices/c/1").unlink()
        assert "chunk 1 of /X/indices is missing" in refusal("a.zarr")


@posix_only
def test_a_full_disk_is_an_error_and_no_crash():
    import resource

    save(make_logged(), "a.h5ad")
    copy("a.h5ad", "b.h5ad")
    size, before = Path("b.h5ad").stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    for limit in (100, size // 2, size - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
        try:
            with pytest.raises(OSError, match="File too large"):
                copy("a.h5ad", "b.h5ad")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)


@posix_only
def test_an_interruption_stops_the_writing():
    def write_on_and_on(root, check):
        for step in range(100_000):
            if step == 50:
                os.kill(os.getpid(), signal.SIGUSR1)
            root[str(step)] = written[0] = step
            check()

    written, before = [0], signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with Path("a.h5").open("w+b") as file, pytest.raises(KeyboardInterrupt):
            write_hdf5(file, write_on_and_on)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert written[0] < 99_999


def write_drafts(names, made_from=()):
    with drafts(list(map(Path, names)), list(map(Path, made_from))) as found:
        for draft in found:
            draft.write_text("new")


@pytest.mark.parametrize("existing", [False, True])
def test_drafts_take_their_names_together_or_not_at_all(monkeypatch, existing):
    def refuse_the_second(self, target):
        if target.name == "b.csv":
            raise PermissionError(13, "Permission denied")
        return replace(self, target)

    earlier, replace = dict.fromkeys(["a.csv", "b.csv"] * existing, "old"), Path.replace
    for name, text in earlier.items():
        Path(name).write_text(text)
    monkeypatch.setattr(Path, "replace", refuse_the_second)
    with pytest.raises(OSError, match=r"Cannot write b\.csv: Permission denied"):
        write_drafts(["a.csv", "b.csv"])
    assert {each.name: each.read_text() for each in Path().iterdir()} == earlier


@posix_only
def test_what_is_private_stays_private():
    for name, mode in {"open": 0o444, "team": 0o640, "own": 0o600, "earlier": 0o600}.items():
        Path(name).touch()
        Path(name).chmod(mode)
    before = os.umask(0o022)
    try:
        for output, source in {"a": "open", "b": "team", "c": "own", "earlier": "open"}.items():
            write_drafts([output], ["open", source])
        with drafts([Path("d")]) as (draft,):
            assert stat.S_IMODE(draft.parent.stat().st_mode) == 0o700
            draft.touch()
    finally:
        os.umask(before)
    modes = [stat.S_IMODE(Path(name).stat().st_mode) for name in ("a", "b", "c", "earlier")]
    assert modes == [0o644, 0o640, 0o600, 0o600]
