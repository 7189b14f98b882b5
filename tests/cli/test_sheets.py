"""Sample sheets, and Cell Ranger's files, as the input of a command."""

import re
import shlex
import textwrap
from pathlib import Path

import anndata as ad
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pages import text_of
from tenx import N_GENES, NAMES, SHEET, counts, write_folder, write_study

from stablepca.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*names are not unique")
FIT = "-b sample -k 4 --recipe --min-genes 5 --n-top-genes 40"


@pytest.fixture
def samples():
    return write_study()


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
    assert not list(Path().glob(".stablepca*"))
    assert ad.read_h5ad("out.h5ad", backed="r")[:5].to_memory().raw is None


@pytest.mark.usefixtures("samples")
def test_the_arguments_name_a_column_in_any_case(run):
    Path("study/s.csv").write_text(SHEET.replace("sample,path,arm", "Sample,Path,Arm"), "utf-8")
    summary = run(f"programs study/s.csv {FIT.replace('sample', 'Arm')} -o t.csv")
    assert "drug" in summary["programs"][0]["batches"]


@pytest.mark.usefixtures("samples")
def test_refusals(fail):
    assert "is the sample 'été'" in fail(f"fit study/s.csv {FIT} -o study/c.h5ad --overwrite")
    Path("study/s.csv").write_text(SHEET + "d,../counts.h5ad", "utf-8")
    assert "Sample 'd', in line 5" in fail(f"fit study/s.csv {FIT} -o out.h5ad")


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
    summary = run("project study/s.csv reference.h5ad --label-key cell_type -o q.h5ad")
    assert ([each["batch"] for each in summary["batches"]], summary["other_labels"]) == (NAMES, [])
    labels = ad.read_h5ad("q.h5ad").obs["cell_type_predicted"]
    assert list(labels) == ["B", "T"] * 120
    for name in ("reference", "atlas_fit"):
        assert main(f"project study/a {name}.h5ad -o {name}_q.h5ad".split()) == 0
        assert "also holds labels in 'cell_type', which were not" in capsys.readouterr().out

    samples[0].obs_names = [x[:-1] + str(i // 40 + 1) for i, x in enumerate(samples[0].obs_names)]
    write_folder(samples[0], "study/a")
    fitted(run)
    for name in ("reference", "out"):  # whose batches are studies, and samples
        batches = run(f"project study/s.csv {name}.h5ad -o wells_{name}.h5ad")["batches"]
        assert [each["n_cells"] for each in batches] == [40, 40, 80, 80]


@pytest.mark.slow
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
