"""`tl.leiden`, `tl.describe_clusters` and the cells' quality, against the truth and scanpy."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from blood import GENES, MITOCHONDRIAL, TYPES, blood, changed
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier

import stablepca as spc
from stablepca._cells import quick_umap
from stablepca.scoring.quality import cell_quality, outliers


@pytest.fixture(scope="module")
def fitted():
    adata = spc.pp.recipe(blood(), min_genes=1, copy=True)
    spc.tl.stable_pca(adata, "sample", 8, integrate=True)
    return adata


def test_leiden_finds_the_types_from_the_largest_and_replaces_only_its_own(fitted):
    adata = fitted.copy()
    spc.tl.leiden(adata, 3, key_added="mine")
    spc.tl.leiden(adata, 0.2, key_added="mine")
    assert adjusted_rand_score(adata.obs["truth"], adata.obs["mine"]) == 1
    assert list(adata.obs["mine"].value_counts().index) == ["0", "1", "2"]
    with pytest.raises(ValueError, match="stablepca did not write"):
        spc.tl.leiden(adata, key_added="truth")


def test_a_quick_umap_of_many_cells_places_all_with_their_type(fitted, monkeypatch):
    monkeypatch.setattr(quick_umap, "_MOST_POINTS", 250)
    monkeypatch.setattr(quick_umap, "_N_REGIONS", 2)
    spc.tl.umap(adata := fitted.copy(), quick=True)
    layout, truth = adata.obsm["X_stablepca_umap"], adata.obs["truth"]
    assert KNeighborsClassifier(20).fit(layout, truth).score(layout, truth) > 0.99


def test_markers_are_ranked_by_detection_from_counts_or_logs(fitted):
    table = spc.tl.describe_clusters(fitted, "truth", "sample")
    shares = (fitted.to_df() > 0).groupby(fitted.obs["truth"], observed=True).mean()
    for kind in TYPES:
        leads = shares.loc[kind] - shares.drop(kind).mean()
        markers = table.loc[kind, "markers"].split(", ")
        assert {gene[0] for gene in markers} == {kind}
        assert_allclose(leads[markers], leads.nlargest(10))
    assert table["n_cells"].to_dict() == fitted.obs["truth"].value_counts().to_dict()
    assert not table["note"].any()
    pd.testing.assert_frame_equal(spc.tl.describe_clusters(blood(), "truth", "sample"), table)


def with_cluster(adata, rows, name="odd"):
    adata.obs["cluster"] = adata.obs["truth"].astype(object).mask(rows, name)
    return spc.tl.describe_clusters(adata, "cluster", "sample", label_key="truth")


def test_a_part_of_a_type_is_nearest_to_it_and_takes_its_label():
    adata = blood()
    table = with_cluster(adata, (adata.obs["truth"] == "B") & (np.arange(adata.n_obs) % 2 == 0))
    assert list(table.loc["odd", ["nearest", "label", "agreement", "note"]]) == ["B", "B", 1, ""]


def test_cells_without_a_cluster_are_left_out():
    adata = blood()
    table = with_cluster(adata, adata.obs["truth"] == "B", None)
    assert table["n_cells"].to_dict() == adata.obs["cluster"].value_counts().to_dict()
    assert table.loc["T", "markers"].startswith("T")


@pytest.mark.parametrize(
    ("change", "sign"),
    [
        ({"kept": 0.6, "mitochondrial": 10}, "% mitochondrial counts"),
        ({"mitochondrial": 10}, "% mitochondrial counts"),
        ({"kept": 0.15}, "genes per cell"),
    ],
)
def test_damaged_cells_are_called_that(change, sign):
    rows = np.arange(540) % 10 == 0
    notes = with_cluster(changed(blood(), rows, **change), rows)["note"]
    assert notes["odd"].startswith("Looks like damaged cells")
    assert sign in notes["odd"]
    assert not notes.drop("odd").any()


def test_a_type_with_few_genes_or_many_mitochondria_is_not_called_damaged():
    adata = blood()
    is_m, counts = (adata.obs["truth"] == "M").to_numpy(), adata.X.toarray()
    platelets, muscle = counts.copy(), counts.copy()
    platelets[np.ix_(is_m, np.char.startswith(GENES, "G"))] = 0
    muscle[is_m] += 1 + 15 * MITOCHONDRIAL * (counts[is_m] > 0)
    for each in (platelets, muscle):
        adata.X = sparse.csr_matrix(each)
        assert list(
            outliers(cell_quality(adata).groupby(adata.obs["truth"].array, observed=True).median())
        ) == ["M"]
        assert not spc.tl.describe_clusters(adata, "truth", "sample")["note"].any()


def test_a_cluster_of_one_sample_is_called_that():
    adata = blood()
    notes = with_cluster(adata, (adata.obs["sample"] == "s3") & (adata.obs["truth"] == "T"))["note"]
    assert notes["odd"] == "Comes from one sample: 100% of its cells are of 's3'."
    assert not notes.drop("odd").any()
    adata.obs["sample"] = "only"
    assert not spc.tl.describe_clusters(adata, "cluster", "sample")["note"].any()


def test_the_quality_is_scanpys(fitted):
    adata = blood()
    adata.var["mt"], adata.X = MITOCHONDRIAL, adata.X.toarray()
    expected = sc.pp.calculate_qc_metrics(adata, qc_vars=["mt"], percent_top=None)[0]
    for found in (cell_quality(adata), cell_quality(fitted)):
        assert found.shape[1] == 3
        assert_allclose(found, expected[list(found)], rtol=1e-5)
    del (logged := fitted.copy()).layers["counts"]
    found = cell_quality(logged)
    assert list(found) == ["n_genes_by_counts", "pct_counts_mt"]
    assert_allclose(found, expected[list(found)], rtol=1e-4)
    logged.obs["total_counts"] = 7  # scanpy's columns were measured before any gene was dropped
    assert (cell_quality(logged)["total_counts"] == 7).all()
