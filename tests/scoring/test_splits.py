"""The audit and the verdict see a cell type that is split by its samples."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from studies import KEY, integrated

import stablepca as spc
from stablepca._store.fits import read_fit
from stablepca.report.verdicts import Assessment, fit_verdict


def blood(response):
    """Eight samples of three types. In the last four, the monocytes raise the genes g0 to g2."""
    rng = np.random.default_rng(0)
    samples, types = np.repeat(range(8), 180), np.tile(range(3), 480)
    values = rng.normal(size=(1440, 20)) + 12 * np.eye(20)[10 + types]
    values[(types == 0) & (samples > 3), :3] += response
    obs = {
        "batch": [f"s{each}" for each in samples],
        "type": np.array(["mono", "B", "T"])[types],
        "arm": np.where(samples > 3, "treated", "control"),
    }
    var = pd.DataFrame(index=[f"g{each}" for each in range(20)])
    return ad.AnnData(values, pd.DataFrame(obs).rename(index=str), var, obsm={"own": values.copy()})


def test_a_split_type_has_low_mixing_though_each_side_mixes():
    table = spc.tl.audit(blood(6), "batch", "type", embedding="own")
    assert table["mixing"]["mono"] < 0.02
    assert (table["mixing"][["B", "T"]] > 0.9).all()
    assert any("apart from the others in 'mono'." in each for each in table.attrs["verdict"])


def test_the_mixing_of_a_half_split_type_is_the_share_of_links_across():
    adata = blood(1.5)
    mono = adata[adata.obs["type"] == "mono"]
    nearest = np.square(mono.X[:, None] - mono.X).sum(axis=2).argsort(axis=1)[:, 1:31]
    arms = mono.obs["arm"].to_numpy(str)
    across = np.mean(arms[nearest] != arms[:, None]) / 0.5
    assert 0.3 < across < 0.7
    found = spc.tl.audit(adata, "batch", "type", embedding="own")["mixing"]["mono"]
    assert found == pytest.approx(across, abs=0.02)


@pytest.mark.parametrize(
    ("key", "sides"),
    [
        (None, [{"s0", "s1", "s2", "s3"}, {"s4", "s5", "s6", "s7"}]),
        ("arm", [{"control"}, {"treated"}]),
    ],
)
def test_without_labels_each_part_is_named_with_the_other_and_their_genes(key, sides):
    table = spc.tl.audit(blood(6), "batch", embedding="own", condition_key=key)
    control, treated = sorted(table.attrs["confined"], key=lambda each: each["only_in"][0])
    assert [set(each["only_in"]) for each in (control, treated)] == sides
    assert (control["nearest"], treated["nearest"]) == (treated["cluster"], control["cluster"])
    assert set(treated["genes_cluster"]) == set(control["genes_nearest"]) == {"g0", "g1", "g2"}
    assert table["nearest"][treated["cluster"]] == control["cluster"]
    assert (table["only_in"] != "").sum() == 2
    verdict = " ".join(table.attrs["verdict"])
    assert f"The cluster {treated['cluster']!r} comes almost only from the" in verdict
    assert "mix in every cluster" not in verdict


def test_a_sound_embedding_has_no_such_cluster():
    table = spc.tl.audit(blood(0), "batch", embedding="own", condition_key="arm")
    assert table.attrs["confined"] == []
    assert "The batches mix in every cluster" in " ".join(table.attrs["verdict"])


@pytest.mark.parametrize(
    ("label_key", "words"),
    [("type", "some batches stay apart in 'mono'"), (None, "2 clusters come from only some")],
)
def test_the_headline_names_a_split(label_key, words):
    adata = blood(6)
    adata.X[:180] += 1
    integrated(adata)
    adata.obsm[KEY] = adata.obsm["own"]
    verdict = fit_verdict(Assessment.of(read_fit(adata, None), label_key))
    assert words in verdict.headline
    assert verdict.has_caution
    assert not any("was removed with" in each.text for each in verdict.findings)
