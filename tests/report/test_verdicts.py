"""The opening sentences say what is known to be true of each study."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from pages import integrated, study
from sklearn.cluster import KMeans

import stablepca as spc
from stablepca._store.fits import read_fit
from stablepca.report.verdicts import Assessment, fit_verdict


def verdict(adata, label_key="type"):
    found = fit_verdict(Assessment.of(read_fit(adata, None), label_key))
    return found.headline, " ".join(each.text for each in found.findings if each.is_caution)


@pytest.fixture(scope="module")
def sound():
    return integrated(study())


def test_a_sound_integration_gets_no_caution_and_no_more_credit_than_was_checked(sound):
    expected = "The batches are mixed, and no cell types were found to have merged."
    assert verdict(sound) == (expected, "")
    headline, cautions = verdict(sound, None)
    assert headline.startswith("The batches are mixed. No distinct populations merged; it takes")
    assert not cautions


def test_a_merge_is_in_the_headline(sound):
    adata, types = sound.copy(), sound.obs["type"]
    points = adata.obsm["X_stablepca"]
    points[types == "B"] += points[types == "T"].mean(axis=0) - points[types == "B"].mean(axis=0)
    headline, cautions = verdict(adata)
    assert "but some cell types were merged" in headline
    assert all(words in cautions for words in ("'B'", "'T'", "has merged with"))


def test_batches_that_stay_apart_are_not_called_mixed(sound):
    adata = sound.copy()
    offsets = 30 * np.eye(8)[adata.obs["batch"].cat.codes]
    adata.obsm["X_stablepca"] = sound.obsm["X_stablepca"] + offsets
    headline, cautions = verdict(adata)
    assert headline.startswith("The batches are no better mixed than in PCA")
    assert "Mixing is 0.00" in cautions
    adata.obsm["X_stablepca"] = (
        sound.obsm["X_stablepca"] + offsets * (adata.obs[["type"]] == "B").values
    )
    assert verdict(adata)[0].startswith("The batches are partly mixed")


def test_no_batch_effect_is_said_first():
    expected = "No batch effect was found, so nothing was removed."
    assert verdict(integrated(study(effect=0))) == (expected, "")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_batches_of_one_type_each_are_said_to_be_left_apart():
    adata = study(effect=0)
    adata.obs["batch"] = adata.obs["type"]
    headline, cautions = verdict(integrated(adata))
    assert headline.startswith("The batches were left apart")
    assert all(words in cautions for words in ("'B'; 'T'; 'M'", "`guide_key`"))


def test_a_tiny_batch_is_no_cause_for_caution():
    adata = study()
    adata.obs["batch"] = ["tiny"] * 4 + list(adata.obs["batch"][4:])
    headline, cautions = verdict(integrated(adata))
    assert (headline.startswith("The batches are mixed"), cautions) == (True, "")


def test_batches_need_only_mix_within_a_condition():
    adata = study(batches="abcdefgh", effect=0.5, n_cells=1200)
    adata.obs["treated"] = adata.obs["batch"].isin(list("abcd"))
    adata.X[adata.obs["treated"].to_numpy(), :10] += 4
    headline, cautions = verdict(integrated(adata, condition_key="treated"))
    assert headline.startswith("The batches are mixed within each condition")
    assert not cautions


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fits_that_had_no_batches_to_mix():
    spc.tl.stable_pca(plain := study(), "batch", 8)
    assert verdict(plain)[0] == "This fit does not try to mix the batches."
    assert "only one batch" in verdict(integrated(study(batches="a")))[0]


def findings(adata, label_key="type"):
    found = fit_verdict(Assessment.of(read_fit(adata, None), label_key))
    return " ".join(each.text for each in found.findings)


def with_a_stranger():
    """Four ordinary batches, and one of another tissue."""
    adata = study(batches="abcde", n_cells=1000)
    is_odd = (adata.obs["batch"] == "e").to_numpy()
    adata.X[is_odd] = np.random.default_rng(3).normal(6 * np.eye(60)[::6].sum(0), size=(200, 60))
    adata.obs["type"] = adata.obs["type"].astype(object).mask(is_odd, "odd")
    return adata


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_idle_condition_does_not_hide_a_batch_that_was_left_apart():
    adata = with_a_stranger()
    adata.obs["idle"] = adata.obs["batch"].isin(["a", "b"])
    assert "left apart: 'e'" in verdict(integrated(adata, condition_key="idle"))[1]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_subset_is_not_cautioned_about_a_batch_that_it_lacks():
    adata = integrated(with_a_stranger())
    assert "left apart: 'e'" in verdict(adata)[1]
    headline, cautions = verdict(adata[adata.obs["batch"] != "e"].copy())
    assert (headline.startswith("The batches are mixed"), cautions) == (True, "")


@pytest.mark.parametrize("batches", ["abc", "xyz"])
def test_cells_that_were_joined_after_the_fit_are_named(sound, batches):
    joined = ad.concat([sound, integrated(study(batches=batches, seed=1))], uns_merge="first")
    assert "no record of 600 cells" in verdict(joined)[1]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_two_lone_samples_are_apart_because_of_their_conditions():
    adata = study(batches="ab")
    adata.obs["treated"] = adata.obs["batch"] == "a"
    headline, cautions = verdict(integrated(adata, condition_key="treated"))
    assert headline == "The batches were left apart: each is the only sample of its condition."
    assert "guide_key" not in cautions


def test_a_weak_strength_is_not_the_absence_of_a_batch_effect(scanpy_log):
    log, adata = scanpy_log(1), study()
    spc.tl.stable_pca(adata, "batch", 8, integrate=1e-7)
    assert verdict(adata)[0].startswith("A batch effect was found, but at the strength 1e-07")
    assert verdict(adata)[0] in log.getvalue()


def test_the_scores_and_the_verdict_give_one_mixing():
    adata = study(batches="abcdefgh", effect=0.5, n_cells=1200)
    adata.obs["treated"] = adata.obs["batch"].isin(list("abcd"))
    adata.X[adata.obs["treated"].to_numpy(), :10] += 4
    mixing = spc.tl.compare(integrated(adata, condition_key="treated"), "batch", "type")["mixing"]
    assert mixing["X_stablepca"] > 0.9
    assert f"each condition is {mixing['X_stablepca']:.2f}," in findings(adata)


@pytest.mark.parametrize("label_key", ["leiden", "numbered", "named"])
def test_clusters_as_labels_make_the_check_circular(sound, label_key):
    adata, numbers = sound.copy(), KMeans(3, random_state=0).fit_predict(sound.obsm["X_stablepca"])
    adata.obs["numbered"], adata.obs["named"] = numbers, np.array(list("PQR"))[numbers]
    if label_key != "numbered":
        adata.obs["leiden"] = pd.Categorical(numbers.astype(str))
    headline, cautions = verdict(adata, label_key)
    assert "no cell types were found" not in headline
    assert "circular" in cautions


def test_noise_does_not_pass_the_audit_without_labels():
    adata = study(types="ABCDEFGHIJKLMNOPQRST", n_cells=1500)
    adata.obsm["noise"] = np.random.default_rng(0).normal(size=(1500, 8))
    assert "run together" in spc.tl.audit(adata, "batch", embedding="noise").attrs["verdict"][0]
