"""However a file is laid out, anndata finds the result, or the command says why not."""

import shutil
import tracemalloc
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from stores import FORMATS, RECIPE, assert_contains, elements, load, make_logged, open_root, save

from stablepca.cli import _copying, _stores

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:(anndata|zarr)", "ignore:Forward slashes"
)
FIT, KEY = "-b batch -k 3 --shrinkage 0.5", "X_stablepca"
HAS_0_14 = hasattr(ad, "WriteCompat")
needs_0_14 = pytest.mark.skipif(not HAS_0_14, reason="needs the layouts of anndata 0.14")


def save_as_0_14(adata, name):
    (adata.write_zarr if name.endswith(".zarr") else adata.write_h5ad)(name, compat="0.14")


def assert_same_fit(name):
    assert_allclose(load(name).obsm[KEY], load("fitted.h5ad").obsm[KEY], atol=1e-4)


@needs_0_14
@pytest.mark.parametrize("source", FORMATS)
@pytest.mark.parametrize("target", FORMATS)
@pytest.mark.slow
def test_every_command_on_the_layouts_of_anndata_0_14(run, fail, drawn, source, target):
    adata, new, fitted = make_logged(), f"new.{source}", f"o.{target}"
    adata.layers["a/b"], adata.obsm["c/d"] = adata.X * 2, adata.X[:, 10:16].toarray()
    adata.obs["e/f"], adata.uns["g/h"] = adata.obs["site"], 1
    save_as_0_14(adata, new)
    summary = run(f"fit {new} {FIT} {RECIPE} --layer counts -o {fitted}")
    assert summary["warnings"] == []
    ours = load(fitted)
    assert ours.obs["stablepca_fitted"].sum() == 157
    assert ours.layers["stablepca_lognorm"].nnz == adata.X.nnz
    assert_contains(elements(fitted), elements(new))
    assert "already has obsm['X_stablepca']" in fail(f"fit {fitted} {FIT} -o again.h5ad")

    save_as_0_14(ours, reference := f"reference.{source}")
    run(f"project {new} {reference} --use-raw --label-key batch -o p.{target}")
    assert_allclose(load(f"p.{target}").obsm[KEY], ours.obsm[KEY], atol=1e-3)
    assert "batch_accepted" in load(f"p.{target}").obs
    if source == target:
        scores = run(f"compare {reference} -b batch --embeddings c/d {KEY}")["scores"]
        assert [each["embedding"] for each in scores] == ["PCA", "c/d", KEY]
        for name in (reference, f"p.{target}"):
            run(f"report {name} -o report.html --overwrite")
        run(f"fit {fitted} {FIT} --obsm c/d -o {fitted} --overwrite")
        assert list(load(fitted).varm) == []


@pytest.mark.parametrize("source", FORMATS)
@pytest.mark.parametrize("target", FORMATS)
def test_a_column_with_a_backslash_is_kept(run, fail, source, target):
    adata = make_logged()
    adata.obs["CD4\\CD8"], adata.var["a\\b"] = adata.obs["batch"], np.arange(30)
    adata.uns["notes"]["table"]["c\\d"] = 1
    save(adata, f"odd.{source}")
    line = f"fit odd.{source} {FIT} {RECIPE} --use-raw -o"
    try:
        save(adata, f"by_anndata.{target}")
        load(f"by_anndata.{target}")
    except KeyError:  # with an early zarr 3, anndata cannot read its own store
        assert "cannot save 'CD4\\CD8' in `obs`" in fail(f"{line} o.{target}")
        message = fail(f"{line} o.h5ad --reference r.{target}", one_line=False)
        assert "cannot save 'a\\b' in `var`" in message
        assert "Fitting" not in message
    else:
        run(f"{line} o.{target}")
        assert_contains(elements(f"o.{target}"), elements(f"odd.{source}"))
        assert "CD4\\CD8" in load(f"o.{target}").obs


def test_a_layer_that_zarr_would_take_for_a_folder_is_refused_before_the_fit(fail):
    adata = make_logged()
    adata.layers["a\\b"] = adata.X
    save(adata, "odd.h5ad")
    message = fail(f"fit odd.h5ad {FIT} -o o.zarr", one_line=False)
    assert "'a\\b'" in message
    assert "Fitting" not in message


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.slow
def test_labels_with_a_slash_in_their_name(run, fail, suffix):
    adata = make_logged()
    adata.obs["T/B"] = adata.obs["batch"]
    with ad.settings.override(disallow_forward_slash_in_h5ad=False):
        save(adata, "odd.h5ad")
    options = f"{RECIPE} --use-raw --label-key T/B --reference r.{suffix}"
    assert run(f"fit odd.h5ad {FIT} {options} -o o.{suffix}")["warnings"] == []
    assert_contains(elements(f"o.{suffix}"), elements("odd.h5ad"))
    assert list(load(f"r.{suffix}").obs["T/B"]) == list(adata.obs["T/B"][3:])
    line = f"project counts.h5ad r.{suffix} --label-key T/B -o p.{suffix}"
    if HAS_0_14:
        assert "needs anndata 0.14" in run(line)["warnings"][0]
        assert "T/B_accepted" in load(f"p.{suffix}").obs
        assert "T/B_transfer" in load(f"p.{suffix}").uns
    else:
        assert "cannot save 'T/B_transfer'" in fail(line)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_group_that_changes_keeps_its_attributes_and_plain_text(run, suffix):
    root = open_root(name := f"in.{suffix}", "r+")
    index = np.array(make_logged().obs_names, object)
    ad.io.write_elem(root, "obs", make_logged().obs.set_axis(pd.Index(index, dtype=object)))
    for group in ("obs", "layers"):
        root[group].attrs["made-by"] = "someone"
    del root
    run(f"fit {name} {FIT} {RECIPE} --use-raw -o o.{suffix}")
    root = open_root(f"o.{suffix}")
    assert root["obs"].attrs["made-by"] == root["layers"].attrs["made-by"] == "someone"
    assert root["obs/_index"].attrs["encoding-type"] == "string-array"


@pytest.mark.parametrize("attribute", ["encoding-type", "encoding-version"])
@pytest.mark.parametrize("part", ["/", "uns", "obsm", "varm", "layers"])
def test_a_group_in_an_unknown_encoding_is_refused_before_the_fit(fail, part, attribute):
    open_root("in.h5ad", "r+")[part].attrs[attribute] = "9.0.0"
    assert "newer encoding than anndata" in fail(f"fit in.h5ad {FIT} -o o.h5ad")


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("lost", [KEY, "counts", "stablepca_lognorm", "stablepca_fitted"])
def test_an_output_that_does_not_read_back_is_not_saved(fail, monkeypatch, suffix, lost):
    rewrite = _copying._rewrite

    def rewrite_and_lose(root, group, changes):
        names = rewrite(root, group, changes)
        if lost in names:
            del root[f"{group}/{lost}"]
        return names

    monkeypatch.setattr(_copying, "_rewrite", rewrite_and_lose)
    message = fail(f"fit in.{suffix} {FIT} {RECIPE} --use-raw -o o.{suffix}", one_line=False)
    assert f"Cannot write o.{suffix}: anndata" in message


@pytest.mark.parametrize(("source", "target"), [("h5ad", "h5ad"), ("zarr", "zarr"), FORMATS])
@pytest.mark.slow
def test_a_layer_is_added_without_loading_the_others(run, monkeypatch, source, target):
    monkeypatch.setattr(_stores, "_CHUNK_BYTES", 2**19)
    monkeypatch.setattr(_stores, "_BLOCK_BYTES", 2**20)
    large = np.ones((1000, 8000), np.float32)
    counts = sparse.random(*large.shape, 0.002, "csr", np.float32, np.random.default_rng(0))
    adata = ad.AnnData((counts * 9).ceil(), obs={"batch": ["a", "b"] * 500})
    adata.layers["large"] = adata.obsm["large"] = adata.uns["large"] = large
    adata.raw = ad.AnnData(large)
    save(adata, f"large.{source}")
    run(f"fit counts.h5ad {FIT} {RECIPE} -o imports.h5ad")
    tracemalloc.start()
    try:
        run(f"fit large.{source} {FIT} {RECIPE} --min-cells 6 -o o.{target}")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < large.nbytes / 2
    assert_array_equal(load(f"o.{target}").layers["large"], large)


def make_virtual(part):
    dense = make_logged().X.toarray()
    with h5py.File("in.h5ad", "r+") as root, h5py.File("part.h5ad", "w") as other:
        other["values"], layout = dense, h5py.VirtualLayout(dense.shape, dense.dtype)
        layout[:] = h5py.VirtualSource("part.h5ad", "values", dense.shape)
        root.pop(part, None)
        root.create_virtual_dataset(part, layout)
    return dense


@pytest.mark.filterwarnings("ignore::anndata.OldFormatWarning")
@pytest.mark.parametrize("part", ["X", "layers/more", "obsm/more", "raw/X"])
def test_a_virtual_matrix_never_becomes_zeros(run, fail, part):
    dense, project = make_virtual(part), "project in.h5ad fitted.h5ad"
    Path("far").mkdir()
    for line in (f"fit in.h5ad {FIT}", project):
        assert "part.h5ad, which the output would not find" in fail(f"{line} -o far/o.h5ad")
    assert "the output would replace" in fail(f"{project} -o part.h5ad --overwrite")
    for output in ("o.h5ad", "far/o.zarr"):
        run(f"{project} -o {output}")
        assert_array_equal(open_root(output)[part][:], dense)
    Path("part.h5ad").unlink()
    assert "in the file part.h5ad, which is not there" in fail(f"{project} -o p.zarr")


def test_links_among_the_entries_of_a_group_that_changes(run):
    with h5py.File("in.h5ad", "r+") as root, h5py.File("other.h5", "w") as other:
        root["layers/soft"], root["layers/hard"] = h5py.SoftLink("/X"), root["layers/counts"]
        root.copy("X", other)
    for output in ("inner.h5ad", "outer.h5ad"):
        run(f"fit in.h5ad {FIT} {RECIPE} --use-raw -o {output}")
        assert_contains(elements(output), elements("in.h5ad"))
        with h5py.File("in.h5ad", "r+") as root:
            root[f"layers/{output}"] = h5py.ExternalLink("other.h5", "X")


def with_small_chunks(matrix, zarr_format=3):
    shutil.rmtree("in.zarr")
    root = zarr.open_group("in.zarr", mode="w", zarr_format=zarr_format)
    ad.io.write_elem(root, "/", make_logged())
    shards = {"shards": None} if zarr_format == 3 else {}
    ad.io.write_elem(root, "X", matrix, dataset_kwargs={"chunks": (100,), **shards})


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("zeros", [slice(250), slice(150, 420), slice(-330, None)], ids=str)
def test_chunks_of_stored_zeros_are_read_with_a_word_of_doubt(run, zarr_format, zeros):
    matrix = make_logged().X.tocsc()
    matrix.data[zeros] = 0
    with_small_chunks(matrix, zarr_format)
    assert "cannot be known" in run(f"fit in.zarr {FIT} -o o.h5ad")["warnings"][0]
    assert_array_equal(load("o.h5ad").X.toarray(), matrix.toarray())


def test_a_chunk_of_indices_may_be_all_zeros(run):
    dense = make_logged().X.toarray()
    dense[:110] = np.eye(30)[0]
    with_small_chunks(sparse.csr_matrix(dense))
    assert not Path("in.zarr/X/indices/c/0").exists()
    run(f"fit in.zarr {FIT} -o o.h5ad")


@pytest.mark.parametrize(("part", "cause"), [("data", "cannot be known"), ("indices", "damaged")])
def test_one_lost_chunk_among_many_is_refused(fail, run, part, cause):
    with_small_chunks(make_logged().X)
    Path(f"in.zarr/X/{part}/c/7").unlink()
    message = fail(f"fit in.zarr {FIT} -o o.h5ad")
    assert f"chunk 7 of /X/{part}" in message
    assert cause in message
    assert "X is not used" in run(f"fit in.zarr {FIT} --layer counts -o o.zarr")["warnings"][0]


def test_chunks_of_unequal_sizes(run, fail):
    if "rectilinear_chunks" not in zarr.config.get("array"):
        pytest.skip("needs a zarr with irregular grids")
    with zarr.config.set({"array.rectilinear_chunks": True}):
        matrix = open_root("in.zarr", "r+")["X"]
        for part in ("data", "indices"):
            values = matrix[part][:]
            chunks = [[100, 900, len(values) - 1000]]
            shape, dtype = values.shape, values.dtype
            matrix.create_array(part, shape=shape, dtype=dtype, chunks=chunks, overwrite=True)
            matrix[part][:] = values
        for suffix in FORMATS:
            run(f"fit in.zarr {FIT} -o o.{suffix}")
            assert_same_fit(f"o.{suffix}")
        Path("in.zarr/X/indices/c/1").unlink()
        assert "chunk 1 of /X/indices is missing" in fail(f"fit in.zarr {FIT} -o p.h5ad")
    assert "ZARR_ARRAY__RECTILINEAR_CHUNKS" in fail(f"fit o.zarr {FIT} -o p.h5ad --key-added k")


def test_an_unknown_cause_is_not_called_damage(fail):
    with h5py.File("in.h5ad", "r+") as root:
        ad.io.write_elem(root, "obsm", np.zeros(160, [("X_pca", float)]))
    message = fail(f"fit in.h5ad {FIT} -o o.h5ad")
    assert "the cause is not known" in message
    assert "damaged" not in message
