"""The conditions in a shell: their table, and their section of the report."""

import anndata as ad
import pandas as pd
import pytest
from pages import answers_of, code_of, make_quick, text_of
from pandas.testing import assert_frame_equal
from trials import trial

import stablepca as spc

DESIGN = "-s sample -c arm -g type --covariate-key donor --control c"
HEADING = "What changed?"


@pytest.fixture
def adata():
    adata = trial(donors="abcdabcd", types=["=B", "T"])
    adata.write_h5ad("trial.h5ad")
    return adata


def test_the_table_is_that_of_the_library(run, adata, drawn):
    summary = run(f"conditions trial.h5ad {DESIGN} -o t.csv --genes g.tsv --plot t.png")
    arguments, options = (
        (adata, "sample", "arm", "type"),
        {"covariate_keys": "donor", "control": "c"},
    )
    expected = spc.tl.compare_conditions(*arguments, **options)
    written = pd.read_csv("t.csv", keep_default_na=False)
    assert list(written.pop("group")) == ["'=B", "T"]
    assert_frame_equal(written, expected.reset_index(drop=True), check_dtype=False)
    genes = spc.tl.differential_expression(*arguments, **options).drop(columns="group")
    assert_frame_equal(pd.read_csv("g.tsv", sep="\t")[genes.columns], genes, check_dtype=False)
    assert summary["notes"] == expected.attrs["notes"]
    assert (summary["groups"][0]["group"], summary["warnings"], len(drawn)) == ("=B", [], 1)


def test_counts_are_normalised_and_the_output_of_fit_is_read_as_logged(run, adata):
    adata.X = adata.layers["counts"]
    adata.write_h5ad("trial.h5ad")
    summary = run(f"conditions trial.h5ad {DESIGN} -o a.csv --genes g.csv")
    assert (summary["warnings"], summary["groups"][0]["fdr"] < 0.05) == ([], True)
    run("fit trial.h5ad -b sample -k 3 --recipe --min-genes 38 --objective pooled -o fit.h5ad")
    assert 0.5 < ad.read_h5ad("fit.h5ad").obs["stablepca_fitted"].mean() < 0.95
    fitted = run(f"conditions fit.h5ad {DESIGN} -o b.csv")["groups"]
    direct = run(f"conditions trial.h5ad {DESIGN} --min-genes 38 -o c.csv")["groups"]
    assert fitted[0]["fdr"] == pytest.approx(direct[0]["fdr"])
    assert fitted[0]["fdr"] < 0.05
    assert [each["n_cells"] for each in fitted] == [each["n_cells"] for each in direct]


@pytest.mark.usefixtures("adata")
def test_refusals(fail):
    assert "Unknown control 'x'" in fail(f"conditions trial.h5ad {DESIGN} --control x -o t.csv")
    assert "must end in .csv" in fail(f"conditions trial.h5ad {DESIGN} -o t.txt")
    assert "--groupby" in fail("conditions trial.h5ad -s sample -c arm -o t.csv", status=2)


@pytest.mark.usefixtures("adata")
def test_the_report_has_a_section_when_a_condition_is_named(run, fail, monkeypatch):
    make_quick(monkeypatch)
    run("fit trial.h5ad -b donor -k 5 --integrate -o mixed.h5ad")
    run("report mixed.h5ad --label-key type --condition-key arm --control c -o a.html")
    text = text_of("a.html").rpartition(HEADING)[2]
    assert "samples of 'donor', of which all are paired" in text
    assert "in 1 of the 2 groups tested: '=B'." in text
    assert "condition_key=['arm']" in code_of("a.html")
    assert "control='c'" in code_of("a.html")
    assert "Unknown condition key" in fail("report mixed.h5ad --condition-key x -o b.html")


@pytest.mark.slow
@pytest.mark.usefixtures("adata", "drawn")
def test_the_report_compares_the_fits_own_conditions_or_says_why_not(run):
    run("fit trial.h5ad -b donor -k 5 --integrate -o mixed.h5ad")
    run("report mixed.h5ad --label-key type --condition-key arm --control c -o a.html")
    text = text_of("a.html").rpartition(HEADING)[2]
    run("fit trial.h5ad -b donor -b arm -k 5 --integrate --condition-key arm -o kept.h5ad")
    run("report kept.h5ad --label-key type --control c -o c.html")
    assert text[:300] == text_of("c.html").rpartition(HEADING)[2][:300]
    run("report mixed.h5ad --label-key type --condition-key sample --control s0 -o e.html")
    assert answers_of("e.html")[HEADING] == "Nothing could be tested."
    run("report kept.h5ad -o d.html")
    assert "Name the types in label_key" in text_of("d.html")
