"""Queries that are shallow, full of ambient RNA or cut to a panel, and labels that are none."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from counts import KEY, said
from numpy.testing import assert_allclose
from scipy import sparse
from tiers import diagonal
from tissue import RECORD, verdicts

import stablepca as spc
from stablepca._store.formats import Landmarks
from stablepca.integration.landmarks import Fading

N_GENES = 400
_GENES = np.random.default_rng(0)
PROFILES = _GENES.lognormal(0, 1, N_GENES) * _GENES.lognormal(0, 0.8, (9, N_GENES))
PROFILES /= PROFILES.sum(axis=1, keepdims=True)


def sample(batch, n_cells=300, *, types=range(5), depth=1500, ambient=0.0):
    rng = np.random.default_rng(list(batch.encode()))
    kinds = rng.choice(types, n_cells)
    rates = ((1 - ambient) * PROFILES[kinds] + ambient * PROFILES[0]) * depth
    counts = rng.poisson(rates * rng.lognormal(0, 0.15, N_GENES))
    obs = pd.DataFrame({"batch": batch, "type": kinds.astype(str)}).rename(lambda i: f"{batch}{i}")
    var = pd.DataFrame(index=[f"G{i}" for i in range(N_GENES)])
    return ad.AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs, var)


def fitted(adata, **options):
    spc.pp.recipe(adata, 300, min_genes=1)
    spc.tl.stable_pca(adata, "batch", 12, integrate=True, **options)
    return spc.tl.reference(adata, "type")


def right(query, reference):
    spc.tl.project(query, reference)
    spc.tl.transfer_labels(query, reference, "type")
    return np.mean(query.obs["type_accepted"].astype(str) == query.obs["type"])


@pytest.fixture(scope="module")
def reference():
    return fitted(ad.concat([sample(batch) for batch in "abc"]))


def test_a_fading_is_recovered():
    rng, centers = np.random.default_rng(0), 10 * np.eye(20)[:5] - 2 * (np.arange(20) < 5)
    directions = centers / np.linalg.norm(centers, axis=1, keepdims=True)
    landmarks = Landmarks(origin=np.zeros(20), directions=directions, centers=centers, spread=[2])
    true = centers[rng.choice(5, 500, p=[0.5, 0.2, 0.1, 0.1, 0.1])]
    cells = 0.6 * centers[0] + 0.4 * true + rng.normal(0, 0.3, true.shape)
    found = Fading.learn(cells, landmarks)
    assert found.contrast == pytest.approx(0.4, abs=0.01)
    assert_allclose(found.offset, 0.6 * centers[0], atol=0.1)


@pytest.mark.usefixtures("silence")
@pytest.mark.parametrize("fault", [{"depth": 70}, {"ambient": 0.6}], ids=str)
def test_a_poor_sample_is_labelled_with_a_caution(reference, scanpy_log, fault):
    query, log = sample("x", **fault), scanpy_log(1)
    assert right(query, reference) > 0.85
    assert list(verdicts(query)["verdict"]) == ["aligned"]
    assert "as happens with few counts or much ambient RNA" in log.getvalue()
    assert query.uns["type_transfer"]["uses_genes"]


@pytest.mark.filterwarnings("ignore:Query batch 'z' does not fit")
@pytest.mark.parametrize("align", [True, False])
def test_only_sound_samples_get_probabilities(reference, align):
    query = ad.concat([sample("x"), sample("y", depth=70), sample("z", types=[5])])
    spc.tl.project(query, reference, align=align)
    spc.tl.transfer_labels(query, reference, "type", probabilities=True)
    is_poor = query.obs["batch"] != "x"
    assert query.obs["type_probability"].isna().equals(is_poor)
    assert (is_poor.to_numpy() == np.isnan(query.obsm["type_probabilities"]).T).all()
    assert query.obs["type_confidence"].notna().all()


@pytest.mark.filterwarnings("ignore:Query batch 'x' does not fit")
@diagonal(types=[[5], [5, 6, 7, 8]], depth=[70, 1500])
def test_a_foreign_sample_is_refused_whatever_its_quality(reference, types, depth):
    right(query := sample("x", types=types, depth=depth), reference)
    assert list(verdicts(query)["verdict"]) == ["does not fit"]
    assert (query.obs["type_accepted"] == "Unknown").mean() > 0.95


@pytest.mark.usefixtures("silence")
def test_a_reference_of_summed_profiles_labels_single_cells():
    summed = ad.concat([sample(batch, 20, depth=100_000) for batch in "abc"])
    assert right(sample("x", depth=500), fitted(summed)) > 0.85


@pytest.mark.usefixtures("silence")
def test_a_panel_is_normalised_by_its_share_of_the_counts(scanpy_log):
    is_measured, log = np.arange(N_GENES) < 120, scanpy_log(1)
    reference = fitted(ad.concat([sample(batch) for batch in "abc"]), mask_var=is_measured)
    panel, whole = sample("x")[:, is_measured].copy(), sample("x")
    assert right(panel, reference) > 0.95
    share = whole.X[:, is_measured].sum() / whole.X.sum()
    assert panel.uns[RECORD]["counted_share"] == pytest.approx(share, abs=0.02)
    assert "total was estimated" in log.getvalue()
    for each in (panel, whole):
        spc.tl.project(each, reference, align=False)
    assert np.linalg.norm(panel.obsm[KEY] - whole.obsm[KEY]) < 0.1 * np.linalg.norm(whole.obsm[KEY])
    assert "counted_share" not in whole.uns[RECORD]


def test_a_time_is_said_to_be_no_label():
    cells, query = ad.concat([sample(batch) for batch in "abc"]), sample("x")
    cells.obs["minutes"] = 100 * cells.obs["type"].astype(int) + 5 * (np.arange(900) % 12)
    fitted(cells)
    spc.tl.project(query, cells)
    cells = ad.AnnData(obs=cells.obs, obsm=cells.obsm)  # a model of the genes would take seconds
    (warning,) = said(spc.tl.transfer_labels, query, cells, "minutes")
    assert "'minutes'" in warning
    assert "pandas.cut" in warning
    cells.obs["cluster"] = cells.obs["type"].astype(int)
    assert not said(spc.tl.transfer_labels, query, cells, "cluster")
