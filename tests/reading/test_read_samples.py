"""`read_samples`: sheets as people save them, and Cell Ranger's files as people have them."""

import gc
import gzip
import io
import os
import re
import tempfile
import weakref
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import sparse
from scipy.io import mmwrite
from tenx import N_GENES, NAMES, SHEET, counts, write_folder, write_h5, write_study

import stablepca as spc
from stablepca.reading.listing import list_samples
from stablepca.reading.tenx import read_matrix

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*names are not unique"),
    pytest.mark.usefixtures("silence"),
]
PATH = Path("study/s.csv")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def samples():
    return write_study()


def read(**paths):
    Path("s.csv").write_text("sample,path\n" + "".join(f"{k},{v}\n" for k, v in paths.items()))
    return spc.read_samples("s.csv")


def dense(*parts):
    return np.vstack([each.X.toarray() for each in parts])


def test_the_samples_are_joined_as_by_anndata(samples):
    for each in samples:
        each.var_names_make_unique()
    whole = ad.concat(samples, label="sample", keys=NAMES, index_unique="-", merge="same")
    found, backed = spc.read_samples(PATH), spc.read_samples(PATH, backed=True)
    assert_array_equal(dense(found), dense(whole))
    assert_array_equal(backed.X.to_memory().toarray(), dense(whole))
    assert list(found.obs_names) == list(whole.obs_names)
    assert found.var.to_dict() == samples[0].var.to_dict()
    rows = found.obs[::80]
    assert (list(rows["sample"]), list(rows["arm"])) == (NAMES, ["ctrl", "NA", "drug"])
    assert_array_equal(rows["dose"], [0.5, np.nan, 2])


SAVED = {
    "semicolons": SHEET.replace(",", ";").replace("0.5", "0,5"),
    "tabs": SHEET.replace(",", "\t"),
    "a byte-order mark": f"\ufeff{SHEET}",
    "Windows": SHEET.replace("\n", "\r\n").replace("/", "\\"),
    "an old Mac": SHEET.replace("\n", "\r"),
    "capitals": SHEET.replace("sample,path,arm,dose", "SAMPLE,Path,Arm,DOSE"),
    "spaces": SHEET.replace(",", " , ").replace("\n", "\xa0\n"),
    "empty rows and columns": SHEET.replace("\n", ",,\n\n,,,,\n"),
    "a title": f"Each sample; and its path,,\nsep=,\n\n{SHEET}# checked\n",
    "rows commented out": f"#{SHEET}#04,gone,drug,1\n # 05,a,drug,1",
    "R": re.sub("(?m)^(?=.)", '"",', SHEET.replace("NA,\n", "NA,NA\n")),
}


@pytest.mark.usefixtures("samples")
def test_a_sheet_as_people_save_it():
    expected, sheet = list_samples(PATH)
    for way, text in SAVED.items():
        PATH.write_bytes(text.encode())
        found, other = list_samples(PATH)
        assert [(x.name, x.file) for x in found] == [(x.name, x.file) for x in expected], way
        assert_frame_equal(other.table(), sheet.table(), obj=way)


@pytest.mark.usefixtures("samples")
def test_what_only_looks_like_a_number_stays_text():
    def column(*values):
        PATH.write_text("sample,path,run\n1,a,{}\n2,c.h5ad,{}".format(*values))
        table = list_samples(PATH)[1].table()
        assert list(table["sample"]) == ["1", "2"]
        return list(table["run"])

    for values in [("01", "2"), ("1.1", "1.10"), ('"1,200"', "900"), ("1", "x"), ("1E3", "2E4")]:
        assert column(*values) == [each.strip('"') for each in values]
    assert column("1e-3", "1E+03") == [0.001, 1000]
    assert column('"1,200.5"', "0.5") == [1200.5, 0.5]


@pytest.mark.usefixtures("samples")
def test_slips_in_a_column_are_told(scanpy_log):
    log = scanpy_log(1)
    PATH.write_text("sample;path;n;arm\nx;a;3,5;Drug\ny;c.h5ad;1.200;drug\nz;runs;4;-\n#w;b")
    with pytest.warns(UserWarning, match="only in letter case.*'Drug', 'drug'"):
        assert list(list_samples(PATH)[1].table()["n"]) == ["3,5", "1.200", "4"]
    assert "'n' is read as groups, since not all of its values are plain numbers" in log.getvalue()
    assert "start with '#' are left out: line 5" in log.getvalue()


def test_a_bad_row_is_named(samples):
    raw = counts(5, 2000)
    raw.X = sparse.vstack([raw.X[:50], sparse.random(1950, N_GENES, 0.03, random_state=0) > 0])
    raw.X = sparse.csr_matrix(raw.X)
    write_h5(raw, "study/raw.h5")
    for name in ("cut", "bare", "short"):
        write_folder(samples[0], f"study/{name}")
    Path("study/bare/barcodes.tsv.gz").unlink()
    Path("study/short/barcodes.tsv.gz").write_bytes(gzip.compress(b"AAAA-1"))
    (cut := Path("study/cut/matrix.mtx.gz")).write_bytes(cut.read_bytes()[:900])
    values = samples[0].X.toarray()
    for name, matrix in {
        "logged": np.log1p(values),
        "scaled": values - values.mean(axis=0),
        "nan": np.where(values > 20, np.nan, values),
    }.items():
        ad.AnnData(matrix, var=raw.var).write_h5ad(f"study/{name}.h5ad")
    ad.AnnData(values).write_h5ad("study/other.h5ad")
    Path("study/empty").mkdir()
    for row, words in {
        "d,gone": "Sample 'd', in line 3 of study/s.csv: there is no 'gone'",
        "d,": "Sample 'd', in line 3 of study/s.csv, has no path",
        ",c.h5ad": "Line 3 of study/s.csv has no name",
        "01,c.h5ad": "Sample '01', in line 3 of study/s.csv, is repeated: line 2",
        "d,./a/matrix.mtx.gz": "names the same matrix as '01' in line 2",
        "d,x,y,1,5": "Line 3 of study/s.csv has more values",
        'd,"raw.h5\ne,cut': "Line 3 of study/s.csv opens a double quote",
        "d,scaled.h5ad": "Sample 'd', in line 3 .* is neither counts nor .*, and '01' holds counts",
        "d,logged.h5ad": "Sample 'd', in line 3 .* is neither counts nor .*, and '01' holds counts",
        "d,nan.h5ad": "Sample 'd', in line 3 .* holds NaN",
        "d,raw.h5": "Sample 'd', in line 3 .* empty droplets",
        "d,cut": "Sample 'd', in line 3 .* Cannot read study/cut/matrix.mtx.gz",
        "d,bare": "Sample 'd', in line 3 .* no barcodes.tsv.gz beside it. What is read is",
        "d,short": "Sample 'd', in line 3 .* 60 genes and 1 barcodes",
        "d,empty": "Sample 'd', in line 3 .* Cell Ranger's filtered matrix",
        "d,other.h5ad": "Sample 'd', in line 3 .* has none of the genes",
    }.items():
        PATH.write_text(f"sample,path,arm\n01,a,ctrl\n{row}")
        with pytest.raises((ValueError, OSError), match=words):
            spc.read_samples(PATH)


def test_what_is_no_sheet_is_refused():
    for data, words in {
        b"name,file\nx,a": "names the columns 'sample' and 'path'",
        b"sample,path\n": "has no sample",
        b"sample,path,Path\nx,a,a": "has the column 'path' twice",
        SHEET.encode("cp1252"): "save it as 'CSV UTF-8'",
        SHEET.encode("utf-16"): "save it as 'CSV UTF-8'",
    }.items():
        Path("s.csv").write_bytes(data)
        with pytest.raises(ValueError, match=words):
            spc.read_samples("s.csv")
    counts(0).write_h5ad("a.h5ad")
    with pytest.raises(ValueError, match="read_h5ad"):
        spc.read_samples("a.h5ad")
    with pytest.raises(FileNotFoundError, match="There is no gone"):
        spc.read_samples("gone")


def test_a_shallow_sample_is_no_raw_matrix():
    shallow = counts(0)
    shallow.X.data = np.random.default_rng(0).binomial(shallow.X.data.astype(int), 0.1)
    write_h5(shallow, "a.h5")
    assert spc.read_samples("a.h5").n_obs == 80


def test_a_sample_is_not_doubled():
    write_h5(counts(0), "run/outs/filtered_feature_bc_matrix.h5")
    write_folder(counts(0), "run/outs/filtered_feature_bc_matrix")
    for other in ("outs/filtered_feature_bc_matrix.h5", "outs/filtered_feature_bc_matrix"):
        with pytest.raises(ValueError, match="names the same matrix as 'a'"):
            read(a="run", b=f"run/{other}")
    write_folder(counts(0), "copy")
    with pytest.warns(UserWarning, match="'a', 'b' have the very same counts"):
        read(a="run", b="copy")


def test_genes_that_some_samples_lack_are_kept_and_marked_but_not_fitted(samples, scanpy_log):
    other, log = samples[1][:, 55::-1].copy(), scanpy_log(1)
    other.var_names = other.var_names.str.replace("G1", "RENAMED")
    other.var["gene_ids"] += ".7"
    write_h5(other, "study/runs/b.h5")
    write_folder(samples[0][:, 1:], "study/a")
    ad.AnnData(samples[2].X, samples[2].obs, samples[2].var[[]]).write_h5ad("study/c.h5ad")
    found = spc.read_samples(PATH)
    assert "Not every sample measured 5 genes" in log.getvalue()
    order, measured = np.r_[1:60, 0], np.ones((60, 3), bool)
    measured[0, 0] = measured[56:, 1] = False
    assert_array_equal(dense(found), (dense(*samples) * measured.T.repeat(80, axis=0))[:, order])
    assert_array_equal(found.varm["measured"], measured[order])
    assert list(found.uns["measured"]["samples"]) == NAMES
    assert list(found.var_names[~found.var["measured_in_all"]]) == [
        "G56",
        "G57",
        "G58",
        "G59",
        "nan",
    ]

    shared = ad.AnnData(found.X[:, :55], found.obs, found.var.iloc[:55, :2])
    query = found.copy()
    for each in (found, shared):
        spc.pp.recipe(each, 30, min_genes=1)
        each.obs["type"] = ["B", "T"] * 120
    assert_array_equal(found.X[:, :55].toarray(), shared.X.toarray())
    assert list(found.var["highly_variable"]) == [*shared.var["highly_variable"], *[False] * 5]
    assert_array_equal(found.layers["counts"].toarray(), query.X.toarray())
    spc.tl.stable_pca(found, "sample", 3, mask_var=None, objective="pooled")
    assert list(found.uns["stablepca"]["genes"]) == list(shared.var_names)
    query.var["measured_in_all"] = np.arange(60) > 0
    with pytest.raises(ValueError, match="lacks 1 of the 55 fitted genes"):
        spc.tl.project(query, found)


def test_a_gene_without_a_clear_id_is_matched_by_its_name(samples):
    samples[2].var["gene_ids"] = [*samples[2].var["gene_ids"][:55], "", "", "NA", "x", "x"]
    samples[2].var["symbol"] = samples[2].var_names.str.lower()
    samples[2].obs["cluster"] = pd.Categorical([1, 2] * 40)
    samples[2][:, ::-1].copy().write_h5ad("c.h5ad")
    samples[0].obs["cluster"] = pd.Categorical([2, 3] * 40)
    samples[0].write_h5ad("a.h5ad")
    found = read(a="a.h5ad", c="c.h5ad")
    assert_array_equal(dense(found), dense(samples[0], samples[2]))
    assert found.var["symbol"].iloc[-1] == "g59"
    assert list(found.obs["cluster"].cat.categories) == ["1", "2", "3"]


LISTS = {
    "row numbers": lambda var: [f'"{i + 1}"\t"{x}"' for i, x in enumerate(var.index)],
    "R's defaults": lambda var: ['"x"', *(f'"{i + 1}" "{x}"' for i, x in enumerate(var.index))],
    "row numbers with gaps": lambda var: [f"{2 * i}\t{x}" for i, x in enumerate(var.index)],
    "a header": lambda var: ["id\tname", *(f"{i}\t{x}" for x, i in var["gene_ids"].items())],
    "Entrez IDs": lambda var: [f"{7 * int(i[4:]) + 2}\t{x}" for x, i in var["gene_ids"].items()],
}


@pytest.mark.parametrize("way", LISTS)
def test_counts_stay_under_their_own_genes(way):
    parts = [counts(seed)[:, 3:].copy() for seed in range(2)]
    for name, part in (("a", parts[0]), ("b", parts[1][:, ::-1].copy())):
        if (way, name) == ("Entrez IDs", "b"):
            part.var_names = part.var_names.str.replace("G1", "RENAMED")
        write_folder(part, name, is_packed=False)
        Path(name, "features.tsv").write_text("\n".join(LISTS[way](part.var)))
    found = read(a="a", b="b")
    assert list(found.var_names) == list(parts[0].var_names)
    assert_array_equal(dense(found), dense(*parts))


def test_the_columns_and_the_layer_of_an_h5ad(samples):
    own = samples[2]
    own.obs = own.obs.assign(type=["B", "T"] * 40, is_doublet=False, arm="mine")
    own.layers["raw"], own.X = own.X, own.X.log1p()
    own.write_h5ad("study/c.h5ad")
    with pytest.warns(UserWarning, match="theirs is kept as 'arm_in_file'"):
        found = spc.read_samples(PATH, layer="raw")
    last = found.obs.iloc[-1]
    assert list(last[["type", "is_doublet", "arm", "arm_in_file"]]) == ["T", False, "drug", "mine"]
    assert found.obs["type"].isna().sum() == 160
    assert_array_equal(found.X[160:].toarray(), own.layers["raw"].toarray())


def test_each_of_cell_rangers_layouts_is_read():
    cells = counts(0)
    cells.var.iloc[-1, 1] = "Antibody Capture"
    for name in ("raw", "filtered"):
        write_h5(cells if name == "filtered" else counts(1), f"p1/outs/{name}_feature_bc_matrix.h5")
    Path("p1/outs/._filtered_feature_bc_matrix.h5").write_bytes(bytes(60))
    Path("p1/mine.h5ad").touch()
    for is_packed in (True, False):
        write_folder(cells, "p2/outs/filtered_feature_bc_matrix", is_packed=is_packed)
    write_folder(cells[:, :-1], "p3/outs/filtered_gene_bc_matrices/hg19", genes="genes")
    write_folder(cells, "geo", prefix="GSM1_E12.5_")
    write_h5(cells, "p5/count/sample_feature_bc_matrix.h5")
    write_folder(cells, "by_cell", is_packed=False)
    mmwrite(matrix := io.BytesIO(), cells.X.astype(int))
    Path("by_cell/matrix.mtx").write_bytes(matrix.getvalue())
    for path in [
        *("p1", "p1/outs/filtered_feature_bc_matrix.h5", "p2/outs", "p3", "p5", "by_cell"),
        "geo/GSM1_E12.5_matrix.mtx.gz",
    ]:
        found = spc.read_samples(path)
        assert_array_equal(dense(found), dense(cells[:, :-1]))
        assert list(found.obs_names) == list(cells.obs_names)
        assert set(found.obs["sample"]) == {path}


def test_samples_are_never_pooled_or_lost():
    write_h5(counts(2, 160), "m/outs/filtered_feature_bc_matrix.h5")
    for seed, name in enumerate(["S1/count", "S2"]):
        write_h5(
            counts(seed), f"m/outs/per_sample_outs/{name}/sample_filtered_feature_bc_matrix.h5"
        )
    assert list(spc.read_samples("m").obs["sample"]) == ["S1"] * 80 + ["S2"] * 80
    with pytest.raises(ValueError, match=r"several matrices: .*per_sample_outs/S1"):
        read(run="m")

    write_folder(counts(0), "geo", prefix="GSM1_")
    for name, write in {"GSM2.h5ad": ad.AnnData.write_h5ad, "GSM3.h5": write_h5}.items():
        write(counts(1), f"geo/{name}")
        with pytest.raises(ValueError, match=f"several matrices: .*{name}"):
            spc.read_samples("geo")

    pooled = counts(2)
    pooled.obs_names = [name[:-1] + str(i // 40 + 1) for i, name in enumerate(pooled.obs_names)]
    write_h5(pooled, "aggr.h5")
    read(a="aggr.h5", b="geo/GSM3.h5").write_h5ad("joined.h5ad")
    assert list(ad.read_h5ad("joined.h5ad").obs["gem_well"][::40]) == [1, 2, 1, 1]


def test_no_samples_table_of_genes_is_kept(monkeypatch):
    def watched(path):
        gc.collect()
        held.append(sum(each() is not None for each in tables))
        tables.append(weakref.ref((adata := read_matrix(path)).var))
        return adata

    tables, held = [], []
    monkeypatch.setattr("stablepca.reading.samples.read_matrix", watched)
    for seed in range(3):
        write_folder(counts(seed), str(seed))
    read(a="0", b="1", c="2")
    assert held == [0, 0, 0]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits, and files without a name")
@pytest.mark.usefixtures("samples")
def test_the_temporary_file_has_no_name_and_a_lack_of_room_is_told(tmp_path, monkeypatch):
    import resource

    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    backed = spc.read_samples(PATH, backed=True)
    assert (backed.n_obs, list(folder.iterdir())) == (240, [])
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, before[1]))
    try:
        with pytest.raises(OSError, match="TMPDIR"):
            spc.read_samples(PATH)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
