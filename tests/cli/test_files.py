"""Files as people have them: compressed, with their counts in `.raw`, or in the newest layout."""

import subprocess
import sys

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
from tiers import slow

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:(anndata|zarr)",
    "ignore:.*(zarr|Zarr|names are not unique|Forward slashes)",
    "ignore::anndata.OldFormatWarning",
)
FIT, KEY = "-b batch -k 3 --shrinkage 0.5", "X_stablepca"
HAS_0_14 = hasattr(ad, "WriteCompat")


def assert_same_fit(name, expected="fitted.h5ad"):
    assert_allclose(load(name).obsm[KEY], load(expected).obsm[KEY], atol=1e-4)


@pytest.mark.slow
def test_a_file_compressed_through_hdf5plugin():
    hdf5plugin = pytest.importorskip("hdf5plugin")
    make_logged().write_h5ad("z.h5ad", compression=hdf5plugin.FILTERS["zstd"])
    # In a process that has not loaded the plugin for the command.
    line = f"-m stablepca fit z.h5ad {FIT} -o o.h5ad"
    subprocess.run([sys.executable, *line.split()], check=True, capture_output=True)
    assert_same_fit("o.h5ad")


def test_counts_in_raw(run, fail):
    portal = make_logged()
    del portal.layers["counts"]
    save(portal, "portal.h5ad")
    assert "`--use-raw`" in fail(f"fit portal.h5ad {FIT} {RECIPE} -o o.h5ad")
    run(f"fit counts.h5ad {FIT} {RECIPE} -o expected.h5ad")
    assert run(f"fit portal.h5ad {FIT} {RECIPE} --use-raw -o o.h5ad")["warnings"] == []
    assert_same_fit("o.h5ad", "expected.h5ad")
    assert_contains(elements("o.h5ad"), elements("portal.h5ad"))


@pytest.mark.parametrize(("suffix", "options"), [("h5ad", RECIPE), slow("zarr", "--all-genes")])
def test_a_raw_with_more_genes_as_seuratdisk_writes_it(run, fail, suffix, options):
    save(make_logged()[:, 10:].copy(), "seurat.h5ad")
    with h5py.File("seurat.h5ad", "r+") as root:
        del root["raw/var"]
        root["raw/var/_index"] = np.array(make_counts().var_names, h5py.string_dtype())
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


@pytest.mark.parametrize(("source", "target"), [FORMATS])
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


@pytest.mark.skipif(not HAS_0_14, reason="needs the layouts of anndata 0.14")
@pytest.mark.parametrize("suffix", ["h5ad", slow("zarr")])
def test_the_layouts_of_anndata_0_14(run, suffix):
    adata, new = make_logged(), f"new.{suffix}"
    adata.layers["a/b"], adata.obs["T/B"], adata.uns["g/h"] = adata.X * 2, adata.obs["batch"], 1
    getattr(adata, f"write_{suffix}")(new, compat="0.14")
    assert run(f"fit {new} {FIT} --label-key T/B --reference r.h5ad -o o.h5ad")["warnings"] == []
    assert_contains(elements("o.h5ad"), elements(new))
    run("project in.h5ad r.h5ad --label-key T/B -o p.h5ad")
    assert_same_fit("p.h5ad")
    assert ("T/B_accepted" in load("p.h5ad").obs, "T/B_transfer" in load("p.h5ad").uns) == (1, 1)
