"""The report answers a biologist's questions, with the clusters and the test of the tables."""

import numpy as np
import pytest
from blood import blood, changed
from pages import answers_of, make_quick, text_of

import stablepca as spc
from stablepca._messages import Finding, Level
from stablepca.report.page import Page, Section, render
from stablepca.report.verdicts import Verdict

SAMPLES, MIXING, CLUSTERS = "Are my samples sound?", "Did they mix?", "What are my clusters?"
CHANGES = "What changed?"


@pytest.fixture(autouse=True)
def _quickly(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    make_quick(monkeypatch)


def clustered(adata):
    spc.pp.recipe(adata, min_genes=10, batch_key="sample")
    spc.tl.stable_pca(adata, "sample", 8, integrate=True)
    spc.tl.leiden(adata, 0.2)
    return adata


@pytest.fixture(scope="module")
def study():
    return clustered(blood())


def has_rows(text, table):
    """Tell whether a page has each row of a table of conditions."""
    rows = table.itertuples()
    return all(
        f"{x.Index} {x.n_samples} {x.n_samples_control} {x.distance:.1f} {x.fdr:.2g}" in text
        and f"{x.share:.1%} {x.share_log2_ratio:+.2f} {x.share_fdr:.2g}" in text
        for x in rows
    )


def test_a_sound_study_gets_its_answers_in_order_and_no_caution(study):
    file = spc.pl.report(study, "a.html", label_key="truth", condition_key="arm")
    answers, text = answers_of(file), text_of(file)
    assert list(answers) == [SAMPLES, MIXING, CLUSTERS, CHANGES]
    assert answers[SAMPLES].startswith("None of the 6 samples stands out")
    assert answers[CLUSTERS] == "There are 3 clusters, of 3 named cell types."
    assert "in 1 of the 3 cell types tested, and a change in share in none" in answers[CHANGES]
    assert 'class="caution"' not in file.read_text("utf-8")
    # The labels only name the clusters, whose markers stay. The donors are found by their column.
    for row in spc.tl.describe_clusters(study, "stablepca_leiden", "sample").itertuples():
        assert f"{row.Index} {row.markers[0]} {row.n_cells} {row.markers}" in text
    assert has_rows(text, spc.tl.compare_conditions(study, "donor", "arm", "truth"))
    methods = text.rpartition("Methods")[2]
    for words in ("540 cells in 6 batches", "resolution 0.2", "'donor' as the replicates, paired"):
        assert words in methods
    assert f"stablepca {spc.__version__}" in methods


def test_stored_clusters_are_audited_and_compared_with_the_samples_named(study):
    adata = study.copy()
    adata.obs["leiden"] = adata.obs.pop("stablepca_leiden").cat.rename_categories(["7", "8", "9"])
    text = text_of(spc.pl.report(adata, "a.html", condition_key="arm", sample_key="sample"))
    assert has_rows(text, spc.tl.compare_conditions(adata, "sample", "arm", "leiden"))
    audit = text.partition("What happened to each cluster")[2]
    assert all(f" {name} {n} 6 " in audit for name, n in adata.obs["leiden"].value_counts().items())
    for wrong in ("sample_key", "cluster_key"):
        with pytest.raises(ValueError, match="Did you mean 'donor'"):
            spc.pl.report(adata, "a.html", condition_key="arm", **{wrong: "donr"})


def test_clusters_from_before_the_integration_do_not_decide_the_verdict(study):
    adata = study.copy()
    adata.obs["old"] = adata.obs["truth"].astype(str) + adata.obs["donor"].astype(str)
    file = spc.pl.report(adata, "a.html", cluster_key="old")
    assert answers_of(file)[MIXING].startswith("The batches are mixed")
    assert "region 0" in text_of(file)


def test_poor_samples_are_named_with_their_fault():
    adata = blood(n_donors=5, n_cells=60)
    adata = changed(adata, adata.obs["sample"] == "s1", kept=0.3)
    adata = changed(adata, adata.obs["sample"] == "s4", mitochondrial=8)
    adata = adata[(adata.obs["sample"] != "s7") | (np.arange(adata.n_obs) % 6 == 0)].copy()
    depth = np.median(adata[adata.obs["sample"] == "s1"].X.sum(axis=1).A1)
    text = text_of(file := spc.pl.report(clustered(adata), "a.html"))
    assert answers_of(file)[SAMPLES] == "3 of 10 samples stand out: 's1', 's4', 's7'."
    assert f"'s1' has {depth:.0f} counts per cell" in text
    assert "% mitochondrial counts, against" in text.partition("'s4' has")[2][:50]
    assert "'s7' has 10 cells, against 60." in text


def test_a_sample_that_the_filter_emptied_is_counted_but_not_named():
    adata = changed(adata := blood(), adata.obs["sample"] == "s2", kept=0.01)
    file = spc.pl.report(clustered(adata), "a.html")
    assert answers_of(file)[SAMPLES].startswith("1 sample lost all cells. Of the rest: None")
    assert "s2" not in text_of(file)


def test_a_mapped_query_has_its_conditions_compared(study):
    spc.tl.project(query := blood(seed=1), study)
    spc.tl.transfer_labels(query, study, "truth")
    file = spc.pl.report(query, "a.html", condition_key="arm", sample_key="donor")
    expected = spc.tl.compare_conditions(query, "donor", "arm", "truth_accepted")
    assert has_rows(text_of(file), expected)
    assert list(answers_of(file)) == [SAMPLES, "Do they match the reference?", CHANGES]


def test_a_long_answer_shows_its_first_cautions_and_folds_the_rest():
    findings = [Finding("A note."), *(Finding(f"Caution {i}.", Level.CAUTION) for i in range(8))]
    page = render(Page("", [], [Section("Why?", [], Verdict("So.", findings))])).decode()
    shown, _, folded = page.partition("<summary>2 more, with 2 to check</summary>")
    assert shown.index("Caution 5.") < shown.index("A note.")
    assert "Caution 6." in folded
    assert "Caution 7." in folded
