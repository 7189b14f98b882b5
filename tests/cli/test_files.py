"""Files as people have them: old, compressed, linked, locked, or with their counts in `.raw`."""

import os
import stat
import subprocess
import sys
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stores import (
    FORMATS,
    RECIPE,
    assert_contains,
    elements,
    load,
    make_counts,
    make_logged,
    open_root,
    save,
)

import stablepca as spc

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:(anndata|zarr)",
    "ignore:.*(zarr|Zarr|names are not unique)",
    "ignore::anndata.OldFormatWarning",
)
FIT = "-b batch -k 3 --shrinkage 0.5"
TEXT = h5py.string_dtype()


def assert_same_fit(name, expected="fitted.h5ad"):
    assert_allclose(load(name).obsm["X_stablepca"], load(expected).obsm["X_stablepca"], atol=1e-4)


def write_as_anndata_0_6(root, adata):
    def table(**columns):
        return np.rec.fromarrays(list(columns.values()), names=list(columns))

    batch, genes = adata.obs["batch"].cat, adata.var_names.to_numpy("S")
    root["obs"] = table(index=adata.obs_names.to_numpy("S"), batch=batch.codes)
    root["var"] = table(index=genes, highly_variable=adata.var["highly_variable"])
    root["uns/batch_categories"] = np.array([b"a", b"b", b"c", b"d"])
    root["raw.var"] = table(index=genes)
    for name, matrix in (("X", adata.X), ("raw.X", adata.raw.X)):
        group = root.create_group(name)
        group.attrs.update(h5sparse_format="csr", h5sparse_shape=matrix.shape)
        group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)


def write_as_anndata_0_7(root, adata):
    def table(name, index, **columns):
        group = root.create_group(name)
        group.update(_index=np.array(index, TEXT), **columns)
        group.attrs.update({"encoding-type": "dataframe", "encoding-version": "0.1.0"})
        group.attrs.update({"_index": "_index", "column-order": list(columns)})
        return group

    obs = table("obs", adata.obs_names, batch=adata.obs["batch"].cat.codes.to_numpy())
    obs["__categories/batch"] = np.array(list("abcd"), TEXT)
    obs["batch"].attrs["categories"] = obs["__categories/batch"].ref
    table("var", adata.var_names, highly_variable=adata.var["highly_variable"].to_numpy())
    table("raw/var", adata.var_names)
    root["X"], root["raw/X"] = adata.X.toarray(), adata.raw.X.toarray()
    root["uns/markers/names"] = np.array([("CD3E", "größe")], [("a", TEXT), ("b", TEXT)])
    root["uns/markers/one_group"] = np.array([("CD3E",), ("LYZ",)], [("a", TEXT)])


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("write", [write_as_anndata_0_6, write_as_anndata_0_7])
@pytest.mark.slow
def test_a_file_of_an_old_anndata(run, write, suffix):
    with h5py.File("old.h5ad", "w") as root:
        write(root, make_logged())
    assert run(f"fit old.h5ad {FIT} -o o.{suffix}")["warnings"] == []
    assert_same_fit(f"o.{suffix}")
    run(f"fit old.h5ad {FIT} {RECIPE} --use-raw -o raw.{suffix}")
    result = load(f"raw.{suffix}")
    assert list(result.obs["batch"]) == ["abcd"[i] for i in make_counts().obs["batch"].cat.codes]
    assert result.obs["stablepca_fitted"].sum() == 157
    assert result.raw.X.sum() == make_counts().X.sum()
    if write is write_as_anndata_0_7:
        assert result.uns["markers"]["names"].tolist() == [("CD3E", "größe")]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("write", [write_as_anndata_0_6, write_as_anndata_0_7])
def test_categories_can_be_added_to_a_table_of_an_old_anndata(run, write, suffix):
    with h5py.File("old.h5ad", "w") as root:
        write(root, make_logged())
    run(f"project old.h5ad fitted.h5ad --label-key batch -o o.{suffix}")
    obs = load(f"o.{suffix}").obs
    assert list(obs["batch"]) == list(load("old.h5ad").obs["batch"])
    assert set(obs["batch_predicted"]) == set(make_logged().obs["batch"])


def replace_x(**settings):
    dense = make_logged().X.toarray()
    with h5py.File("in.h5ad", "r+") as root:
        del root["X"]
        root.create_dataset("X", dense.shape, dense.dtype, chunks=dense.shape, **settings)
    return dense


def test_a_file_compressed_through_hdf5plugin():
    hdf5plugin = pytest.importorskip("hdf5plugin")
    make_logged().write_h5ad("z.h5ad", compression=hdf5plugin.FILTERS["zstd"])
    # In a process that has not loaded the plugin for the command.
    line = f"-m stablepca fit z.h5ad {FIT} -o o.h5ad"
    subprocess.run([sys.executable, *line.split()], check=True, capture_output=True)
    assert_same_fit("o.h5ad")


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_missing_plugin_is_named(fail, suffix):
    dense = replace_x(compression=300, allow_unknown_filter=True)  # a number kept for testing
    with h5py.File("in.h5ad", "r+") as root:
        root["X"].id.write_direct_chunk((0, 0), dense.tobytes())
    message = fail(f"fit in.h5ad {FIT} -o o.{suffix}", one_line=False)
    assert "X compressed with HDF5 filter 300" in message
    assert "hdf5plugin" in message


def test_a_missing_zarr_codec_is_named(fail):
    for path in Path("in.zarr/X/data").glob("*zarr*"):
        text = path.read_text()
        path.write_text(text.replace('"zstd"', '"future"').replace('"blosc"', '"future"'))
    assert "codec that is not installed" in fail(f"fit in.zarr {FIT} -o o.zarr")


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("part", ["X", "obs", "obs/batch"])
def test_a_newer_encoding_is_named(fail, suffix, part):
    open_root(f"in.{suffix}", "r+")[part].attrs["encoding-version"] = "9.0.0"
    assert "newer encoding than anndata" in fail(f"fit in.{suffix} {FIT} -o o.h5ad")


@pytest.mark.skipif(os.name != "posix", reason="takes the lock as HDF5 does on POSIX")
def test_a_lock_is_named(fail):
    import fcntl

    with Path("in.h5ad").open() as stream:
        fcntl.flock(stream, fcntl.LOCK_EX)
        assert "in.h5ad is locked" in fail(f"fit in.h5ad {FIT} -o o.h5ad")


@pytest.mark.parametrize(("part", "output"), [("obsm", "o.h5ad"), ("X", "far/o.h5ad")])
def test_a_link_that_would_do_harm_is_refused_before_the_fit(fail, run, part, output):
    Path("far").mkdir()
    with h5py.File("in.h5ad", "r+") as root, h5py.File("other.h5", "w") as other:
        root.copy(part, other)
        del root[part]
        root[part] = h5py.ExternalLink("other.h5", part)
    assert "link to other.h5" in fail(f"fit in.h5ad {FIT} -o {output}")
    run(f"fit in.h5ad {FIT} -o far/o.zarr")
    assert_same_fit("far/o.zarr")
    Path("other.h5").unlink()
    message = fail(f"fit in.h5ad {FIT} -o o.zarr", one_line=False)
    assert "in the file other.h5, which is not there" in message


def test_what_cannot_be_converted_is_refused_before_the_fit(fail):
    with h5py.File("in.h5ad", "r+") as root:
        root["uns"].attrs["see"] = root["obs"].ref
    message = fail(f"fit in.h5ad {FIT} -o o.zarr", one_line=False)
    assert "no counterpart in zarr" in message
    assert "Fitting" not in message


@pytest.mark.skipif(os.name != "posix", reason="reads POSIX modes")
def test_a_draft_is_private_only_if_it_replaces_something(run, monkeypatch):
    """On Windows, a file that was made in a private folder stays private when it is moved."""
    modes, fit = [], spc.tl.stable_pca

    def look_and_fit(*args, **kwargs):
        modes.extend(each.stat().st_mode for each in Path().glob(".stablepca-partial-*"))
        fit(*args, **kwargs)

    monkeypatch.setattr(spc.tl, "stable_pca", look_and_fit)
    Path("ordinary").mkdir()
    for _ in range(2):
        run(f"fit in.h5ad {FIT} -o o.h5ad --overwrite")
    assert modes[0] == Path("ordinary").stat().st_mode
    assert stat.S_IMODE(modes[1]) & 0o077 == 0


def test_counts_in_raw(run, fail):
    portal = make_logged()
    del portal.layers["counts"]
    save(portal, "portal.h5ad")
    assert "`--use-raw`" in fail(f"fit portal.h5ad {FIT} {RECIPE} -o o.h5ad")
    run(f"fit counts.h5ad {FIT} {RECIPE} -o expected.h5ad")
    assert run(f"fit portal.h5ad {FIT} {RECIPE} --use-raw -o o.h5ad")["warnings"] == []
    assert_same_fit("o.h5ad", "expected.h5ad")
    assert_contains(elements("o.h5ad"), elements("portal.h5ad"))


@pytest.mark.parametrize(("suffix", "options"), [("h5ad", RECIPE), ("zarr", "--all-genes")])
def test_a_raw_with_more_genes_as_seuratdisk_writes_it(run, fail, suffix, options):
    save(make_logged()[:, 10:].copy(), "seurat.h5ad")
    with h5py.File("seurat.h5ad", "r+") as root:
        del root["raw/var"]
        root["raw/var/_index"] = np.array(make_counts().var_names, TEXT)
    run(f"fit counts.h5ad {FIT} {options} -o expected.h5ad")
    line = f"fit seurat.h5ad {FIT} {options} --use-raw -o"
    assert "keep the input too" in run(f"{line} o.{suffix}")["warnings"][0]
    assert_same_fit(f"o.{suffix}", "expected.h5ad")
    ours, expected = load(f"o.{suffix}"), load("expected.h5ad")
    assert list(ours.var_names) == list(expected.var_names)
    assert_array_equal(ours.X.toarray(), expected.X.toarray())
    assert_allclose(ours.varm["stablepca"], expected.varm["stablepca"], atol=1e-5)
    assert "another name" in fail(f"{line} seurat.h5ad --overwrite")


def with_nullable_strings(adata):
    """Make every index and text nullable, as pandas 3 does, and add columns that have gaps."""
    for table in (adata.obs, adata.var):
        table.index = table.index.astype("string")
        table["note"] = pd.array([None, *table.index[1:]], dtype="string")
    adata.obs["batch"] = adata.obs["batch"].astype("string")
    adata.obs["type"] = pd.array(["B", "T", "T", "B", None] * 32, dtype="string")
    adata.obs["kind"] = pd.Categorical(adata.obs["type"])
    adata.var["symbol"] = adata.var_names.array
    return adata


@pytest.mark.parametrize(("source", "target"), [FORMATS, FORMATS[::-1]])
@pytest.mark.slow
def test_nullable_strings_anywhere(run, source, target):
    adata = with_nullable_strings(make_logged()[:, 10:].copy())
    adata.raw = with_nullable_strings(make_counts())
    adata.uns["notes"]["table"] = adata.var[["note"]]
    with ad.settings.override(allow_write_nullable_strings=True):  # `save` would make categories
        ad.io.write_elem(open_root(f"n.{source}", "w"), "/", adata)
    run(f"fit counts.h5ad {FIT} {RECIPE} -o expected.h5ad")
    labels = "--label-key type --label-key kind"
    with ad.settings.override(allow_write_nullable_strings=False):
        run(f"fit n.{source} {FIT} -o o.{target} --reference r.{target} {labels}")
        run(f"project n.{source} r.{target} -o p.h5ad {labels} --gene-symbols symbol")
        run(f"fit n.{source} {FIT} {RECIPE} --use-raw -o raw.h5ad --reference raw_r.h5ad")
        assert ad.settings.allow_write_nullable_strings is False
    given = elements(f"n.{source}")
    for name in (f"o.{target}", "p.h5ad"):
        assert_same_fit(name)
        assert_contains(elements(name), given)
    assert_same_fit("raw.h5ad", "expected.h5ad")
    assert list(load("raw.h5ad").var["note"].isna()) == [True] + [False] * 29
    assert list(load(f"r.{target}").var_names) == list(adata.var_names)
    assert set(load("p.h5ad").obs["type_predicted"]) <= {"B", "T"}
