"""Sample sheets, and Cell Ranger's files, as the input of a command."""

import re
import shlex
import textwrap
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from numpy.testing import assert_array_equal
from pages import text_of
from pandas.testing import assert_frame_equal
from scipy import sparse
from tenx import N_GENES, counts, write_folder, write_h5

from stablepca.cli import main
from stablepca.cli._sheet import read_sheet

pytestmark = pytest.mark.filterwarnings("ignore:.*names are not unique")
FIT = "-b sample -k 4 --recipe --min-genes 5 --n-top-genes 40"
NAMES = ["01", "NA", "été"]
SHEET = "sample,path,arm,dose\n01,a,ctrl,0.5\nNA,runs/b.h5,NA,\nété,c.h5ad,drug,2\n"


@pytest.fixture
def samples():
    parts = [counts(seed) for seed in range(3)]
    write_folder(parts[0], "study/a")
    write_h5(parts[1], "study/runs/b.h5")
    parts[2].write_h5ad("study/c.h5ad")
    Path("study/s.csv").write_text(SHEET, "utf-8")
    return parts


def fitted(run, path="study/s.csv", options=""):
    warnings = run(f"fit {path} {FIT} {options} --objective pooled -o out.h5ad --overwrite")
    return ad.read_h5ad("out.h5ad"), warnings["warnings"]


def test_a_sheet_gives_the_fit_of_the_same_cells_in_one_file(run, samples):
    for each in samples:
        each.var_names_make_unique()
    whole = ad.concat(samples, label="sample", keys=NAMES, index_unique="-", merge="same")
    whole.write_h5ad("whole.h5ad")
    (expected, _), (found, warnings) = (
        fitted(run, path, "--integrate") for path in ("whole.h5ad", "study/s.csv")
    )
    assert not warnings
    assert_array_equal(found.obsm["X_stablepca"], expected.obsm["X_stablepca"])
    assert_array_equal(found.X.toarray(), whole.X.toarray())
    assert list(found.obs_names) == list(whole.obs_names)
    assert list(found.var_names[:3]) == ["nan", "TWIN", "TWIN-1"]
    rows = found.obs[::80]
    assert (list(rows["sample"]), list(rows["arm"])) == (NAMES, ["ctrl", "NA", "drug"])
    assert_array_equal(rows["dose"], [0.5, np.nan, 2])
    assert not list(Path().glob(".stablepca*"))


SAVED = {
    "semicolons": SHEET.replace(",", ";").replace("0.5", "0,5").encode(),
    "tabs in UTF-16": SHEET.replace(",", "\t").encode("utf-16"),
    "a byte-order mark": SHEET.encode("utf-8-sig"),
    "Windows": SHEET.replace("\n", "\r\n").replace("/", "\\").encode("cp1252"),
    "an old Mac": SHEET.replace("\n", "\r").encode(),
    "capitals": SHEET.replace("sample,path,arm,dose", "SAMPLE,Path,Arm,DOSE").encode(),
    "spaces": SHEET.replace(",", " , ").replace("\n", "\xa0\n").encode(),
    "empty rows and columns": SHEET.replace("\n", ",,\n\n,,,,\n").encode(),
    "a title": f"Each sample; and its path,,\nsep=,\n\n{SHEET}# checked\n".encode(),
    "R": re.sub("(?m)^(?=.)", '"",', SHEET.replace("NA,\n", "NA,NA\n")).encode(),
}


@pytest.mark.usefixtures("samples")
def test_a_sheet_as_people_save_it():
    expected, table = read_sheet(Path("study/s.csv"))
    for way, data in SAVED.items():
        Path("study/s.csv").write_bytes(data)
        found, columns = read_sheet(Path("study/s.csv"))
        assert [(x.name, x.path) for x in found] == [(x.name, x.path) for x in expected], way
        assert_frame_equal(columns, table, obj=way)


@pytest.mark.usefixtures("samples")
@pytest.mark.parametrize("values", [("01", "2"), ("1.1", "1.10"), ('"1,200"', "900"), ("1", "x")])
def test_what_only_looks_like_a_number_stays_text(values):
    Path("study/s.csv").write_text("sample,path,run\n1,a,{}\n2,c.h5ad,{}".format(*values))
    table = read_sheet(Path("study/s.csv"))[1]
    assert list(table["run"]) == [each.strip('"') for each in values]
    assert list(table["sample"]) == ["1", "2"]


@pytest.mark.usefixtures("samples")
def test_slips_in_a_column_are_told(scanpy_log):
    log, sheet = scanpy_log(1), Path("study/s.csv")
    sheet.write_text("sample;path;n;arm\nx;a;3,5;Drug\ny;c.h5ad;1.200;drug\nz;runs/b.h5;4;-")
    with pytest.warns(UserWarning, match="only in letter case.*'Drug', 'drug'"):
        assert list(read_sheet(sheet)[1]["n"]) == ["3,5", "1.200", "4"]
    assert "'n' is read as groups, since not all of its values are plain numbers" in log.getvalue()


@pytest.mark.usefixtures("samples")
def test_the_arguments_name_a_column_in_any_case(run):
    Path("study/s.csv").write_text(SHEET.replace("sample,path,arm", "Sample,Path,Arm"), "utf-8")
    summary = run(f"programs study/s.csv {FIT.replace('sample', 'Arm')} -o t.csv")
    assert "drug" in summary["programs"][0]["batches"]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("d,gone", "Sample 'd', in line 5 of study/s.csv: there is no 'gone'"),
        ("d,", "Sample 'd', in line 5 of study/s.csv, has no path"),
        (",../in.h5ad", "Line 5 of study/s.csv has no name"),
        ("NA,../in.h5ad", "Sample 'NA', in line 5 of study/s.csv, is repeated: line 3"),
        ("d,./a", "has the same path as '01' in line 2"),
        ("d,x,y,1,5", "Line 5 of study/s.csv has more values"),
        ('d,"raw.h5\ne,cut', "Line 5 of study/s.csv opens a double quote"),
        ("d,scaled.h5ad", "Sample 'd', in line 5 .* is scaled, and '01' is not"),
        ("d,nan.h5ad", "Sample 'd', in line 5 .* holds NaN"),
        ("d,raw.h5", "Sample 'd', in line 5 .* empty droplets"),
        ("d,cut", "Sample 'd', in line 5 .* cut off or damaged"),
        ("d,bare", "Sample 'd', in line 5 .* no barcodes.tsv.gz beside it"),
        ("d,runs", "Sample 'd', in line 5 .* Cell Ranger's filtered matrix"),
        ("d,logged.h5ad", "Sample 'd', in line 5 .* is log-transformed, and '01' is not"),
        ("d,../counts.h5ad", "Sample 'd', in line 5 .* has none of the genes"),
    ],
)
def test_a_bad_row_is_named_before_the_fit(fail, samples, row, words):
    raw = counts(5, 2000)
    raw.X = sparse.vstack([raw.X[:50], sparse.random(1950, N_GENES, 0.03, random_state=0) > 0])
    raw.X = sparse.csr_matrix(raw.X)
    write_h5(raw, "study/raw.h5")
    for name in ("cut", "bare"):
        write_folder(samples[0], f"study/{name}")
    Path("study/bare/barcodes.tsv.gz").unlink()
    (cut := Path("study/cut/matrix.mtx.gz")).write_bytes(cut.read_bytes()[:900])
    sc.pp.log1p(samples[0], copy=True).write_h5ad("study/logged.h5ad")
    values = samples[0].X.toarray()
    ad.AnnData(values - values.mean(axis=0), var=raw.var).write_h5ad("study/scaled.h5ad")
    ad.AnnData(np.where(values > 20, np.nan, values), var=raw.var).write_h5ad("study/nan.h5ad")
    Path("study/s.csv").write_text(SHEET + row, "utf-8")
    assert re.search(words, fail(f"fit study/s.csv {FIT} -o out.h5ad"))


@pytest.mark.usefixtures("samples")
def test_other_refusals(fail):
    assert "is the sample 'été'" in fail(f"fit study/s.csv {FIT} -o study/c.h5ad --overwrite")
    for text, words in {
        "name,file\nx,a": "names the columns 'sample' and 'path'",
        "sample,path\n": "has no sample",
        "sample,path,Path\nx,a,a": "has the column 'path' twice",
    }.items():
        Path("study/s.csv").write_text(text)
        assert words in fail(f"fit study/s.csv {FIT} -o out.h5ad")


def test_a_shallow_sample_is_no_raw_matrix(run, samples):
    samples[0].X.data = np.random.default_rng(0).binomial(samples[0].X.data.astype(int), 0.1)
    write_folder(samples[0], "study/a")
    assert fitted(run)[0].n_obs == 240


def test_genes_are_matched_by_id_and_never_filled_in(run, samples):
    other = samples[1][:, 55::-1].copy()
    other.var_names = other.var_names.str.replace("G1", "RENAMED")
    other.var["gene_ids"] += ".7"
    write_h5(other, "study/runs/b.h5")
    named = ad.AnnData(samples[2].X, samples[2].obs, samples[2].var[[]])[:, 1:].copy()
    named.write_h5ad("study/c.h5ad")
    found, (warning,) = fitted(run)
    assert "5 genes that not every sample measured" in warning
    assert_array_equal(found.X.toarray(), np.vstack([x.X[:, 1:56].toarray() for x in samples]))
    assert list(found.var["gene_ids"]) == list(samples[0].var["gene_ids"][1:56])


def test_a_gene_without_a_clear_id_is_matched_by_its_name(run, samples):
    samples[2].var["gene_ids"] = [*samples[2].var["gene_ids"][:55], "", "", "NA", "x", "x"]
    samples[2].var["symbol"] = samples[2].var_names.str.lower()
    samples[2].obs["cluster"] = pd.Categorical([1, 2] * 40)
    samples[2][:, ::-1].copy().write_h5ad("study/c.h5ad")
    samples[0].obs["cluster"] = pd.Categorical([2, 3] * 40)
    samples[0].write_h5ad("study/a.h5ad")
    Path("study/s.csv").write_text(SHEET.replace(",a,", ",a.h5ad,"), "utf-8")
    found, warnings = fitted(run)
    assert_array_equal(found.X[160:].toarray(), samples[2].X.toarray())
    assert (warnings, found.var["symbol"].iloc[-1]) == ([], "g59")
    assert list(found.obs["cluster"].cat.categories) == ["1", "2", "3"]


def test_the_columns_and_the_layer_of_an_h5ad(run, samples):
    own = samples[2]
    own.obs = own.obs.assign(type=["B", "T"] * 40, is_doublet=False, arm="mine")
    own.layers["raw"], own.X = own.X, own.X.log1p()
    own.write_h5ad("study/c.h5ad")
    found, (warning,) = fitted(run, options="--layer raw")
    assert "theirs is kept as 'arm_in_file'" in warning
    last = found.obs.iloc[-1]
    assert list(last[["type", "is_doublet", "arm", "arm_in_file"]]) == ["T", False, "drug", "mine"]
    assert found.obs["type"].isna().sum() == 160
    assert_array_equal(found.X[160:].toarray(), own.layers["raw"].toarray())


def test_each_of_cell_rangers_layouts_is_read_directly(run):
    cells = counts(0)
    cells.obs_names = [name[:-1] + str(i // 40 + 1) for i, name in enumerate(cells.obs_names)]
    cells.var.iloc[-1, 1] = "Antibody Capture"
    write_h5(cells, "p1/outs/filtered_feature_bc_matrix.h5")
    write_folder(cells, "p2/outs/filtered_feature_bc_matrix", is_packed=False)
    write_folder(cells[:, :-1], "p3/outs/filtered_gene_bc_matrices/hg19", genes="genes")
    write_folder(cells, "geo", prefix="p4.")
    paths = ["p1", "p1/outs/filtered_feature_bc_matrix.h5", "p2/outs", "p3", "geo/p4.matrix.mtx.gz"]
    for path in paths:
        found, _ = fitted(run, path, "-b gem_well")
        assert_array_equal(found.X.toarray(), cells.X[:, :-1].toarray())
        assert list(found.obs_names) == list(cells.obs_names)
        assert set(found.obs["sample"]) == {re.search(r"p\d", path)[0]}
        assert len(found.uns["stablepca"]["batches"]) == 2


@pytest.fixture
def reference(run):
    parts = {f"r{seed}": counts(seed) for seed in range(10, 13)}
    for each in parts.values():
        each.var_names = [f"old{i}" for i in range(N_GENES)]
        each.obs["cell_type"] = ["B", "T"] * 40
    ad.concat(parts, label="study", index_unique="-", merge="same").write_h5ad("atlas.h5ad")
    line = f"fit atlas.h5ad {FIT.replace('sample', 'study')} --integrate --label-key cell_type"
    run(f"{line} --reference reference.h5ad -o atlas_fit.h5ad")


@pytest.mark.usefixtures("reference")
def test_a_sheet_is_projected_by_gene_ids_with_each_sample_a_batch(run, samples, capsys):
    samples[2].obs["study"] = "0"  # the fit's batch column, but not the sheet's
    samples[2].write_h5ad("study/c.h5ad")
    summary = run("project study/s.csv reference.h5ad --label-key cell_type -o q.zarr")
    assert ([each["batch"] for each in summary["batches"]], summary["other_labels"]) == (NAMES, [])
    labels = ad.read_zarr("q.zarr").obs["cell_type_predicted"]
    assert list(labels) == ["B", "T"] * 120
    for name in ("reference", "atlas_fit"):
        assert main(f"project study/a {name}.h5ad -o {name}_q.h5ad".split()) == 0
        assert "also holds labels in 'cell_type', which were not" in capsys.readouterr().out


@pytest.mark.usefixtures("reference", "drawn")
def test_the_manuals_snakemake_rule():
    for seed in range(2):
        write_folder(counts(seed), f"s{seed}")
    Path("samples.csv").write_text("sample,path\na,s0\nb,s1\n")
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
    rule = re.search(r"rule \w+:(.*?)```", manual, re.DOTALL)[1]
    files = dict(re.findall(r'(\w+)="(.*?)"', rule))
    script = textwrap.dedent(rule.split('"""')[1]).replace("\\\n", "").strip()
    for line in re.sub(r"{\w+\.(\w+):q}", lambda name: files[name[1]], script).splitlines():
        assert main(shlex.split(line)[1:]) == 0
    assert len(pd.read_csv(files["labels"])) == 160
    assert "Marker genes: cell_type" in text_of(files["report"])
