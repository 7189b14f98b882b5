"""The opening sentences say what is known to be true of each study."""

import numpy as np
import pytest
from pages import integrated, study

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
