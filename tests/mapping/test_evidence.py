"""The genes by which a label, a group of unknown cells and a batch's shift can be checked."""

import re
from unittest.mock import patch

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pages import text_of
from tissue import RECORD, TYPES, atlas, labelled, sample

import stablepca as spc
from stablepca._store.fits import read_transfer
from stablepca.mapping import evidence
from stablepca.pl._markers import draw_markers

pytestmark = pytest.mark.usefixtures("silence")
GROUP = "type_unknown_group"


@pytest.fixture(scope="module")
def reference():
    return spc.tl.reference(atlas(), "type")


@pytest.fixture(scope="module")
def query(reference):
    return labelled(sample("x", 400, 10, TYPES), reference)


def verdict(query, folder):
    with patch("matplotlib.figure.Figure.savefig"):  # only the words are read
        return text_of(spc.pl.report(query, folder / "a.html")).partition(" UMAPs ")[0]


def test_the_dots_are_the_means_of_genes_that_mark_their_label(query):
    markers, values = read_transfer(query, "type").markers, query.to_df()
    rows = query.obs[GROUP].astype(object).fillna(query.obs["type_accepted"].astype(object))
    for found, each in ((markers.means, values), (markers.shares, values > 0)):
        assert_allclose(found, each.groupby(rows).mean().loc[markers.labels, markers.genes], 1e-5)
    assert list(markers.n_cells) == list(rows.value_counts()[markers.labels])
    is_known = markers.marked < 4
    assert list(markers.means[:4].argmax(axis=0)[is_known]) == list(markers.marked[is_known])
    dots = draw_markers(markers).axes[0].collections[0]
    assert_allclose(dots.get_sizes() / dots.get_sizes().max(), markers.shares.ravel(), atol=1e-5)


def test_a_new_type_is_named_with_its_size_its_neighbour_and_its_genes(query, tmp_path):
    is_new, (name,) = query.obs["type"] == "new", query.obs[GROUP].cat.categories
    assert (query.obs[GROUP].notna() == is_new).mean() > 0.98
    nearest = query.obs["type_predicted"][is_new].mode()[0]
    means = query.to_df().groupby(query.obs["type"]).mean()
    assert set(name.split(", ")) <= set((means.loc["new"] - means.loc[nearest]).nlargest(20).index)
    text = verdict(query, tmp_path)
    assert f"A group of {query.obs[GROUP].count()} cells is unlike the reference" in text
    assert f"Its nearest label is '{nearest}'." in text
    assert all(f"'{gene}'" in text for gene in name.split(", "))
    assert "A group of" not in verdict(query[query.obs[GROUP].isna()].copy(), tmp_path)


def test_the_groups_do_not_depend_on_the_order_or_on_the_probes(query, reference, monkeypatch):
    again = labelled(query[::-1], reference)
    assert again.obs[GROUP][::-1].equals(query.obs[GROUP])
    monkeypatch.setattr(evidence, "MOST_PROBES", 250)
    assert labelled(query, reference).obs[GROUP].count() == query.obs[GROUP].count()


@pytest.mark.parametrize("min_confidence", [0, 0.95])
def test_the_groups_do_not_follow_the_threshold(query, reference, min_confidence):
    again = labelled(query, reference, min_confidence=min_confidence)
    assert again.obs[GROUP].isna().equals(query.obs[GROUP].isna())


def test_the_dots_of_one_label_have_colours(reference):
    markers = read_transfer(labelled(sample("x", 20, 10, ["B"]), reference), "type").markers
    assert list(draw_markers(markers).axes[0].collections[0].get_array()) == [1, 1, 1]


def test_scattered_odd_cells_are_no_group():
    points, order = np.random.default_rng(0).normal(size=(600, 5)), np.arange(600)
    assert (evidence.unknown_groups(points, order, order % 6 == 0) < 0).all()
    points[:40] += 20
    points[40:100] -= 20
    found = evidence.unknown_groups(points, order, (order < 100) | (order % 6 == 0))
    assert list(found) == [1] * 40 + [0] * 60 + [-1] * 500


def test_a_sound_sample_draws_no_caution(reference, tmp_path):
    query = labelled(sample("x", 400, 10), reference)
    assert query.obs[GROUP].isna().all()
    assert "odd_shifts" not in query.uns[RECORD]
    spc.pl.report(query, path := tmp_path / "a.html")
    assert 'class="caution"' not in path.read_text("utf-8")


def test_a_treatment_is_named_by_its_genes(reference, tmp_path, round_trip):
    treated = sample("drug", 300, 11)
    loadings = pd.Series(np.abs(reference.varm["stablepca"][:, 0]), reference.var_names)
    genes = loadings.nlargest(5).index
    treated.X = treated.X.toarray()
    treated.X[:, treated.var_names.isin(genes)] += 2.5
    treated.X = np.log1p(1e3 * np.expm1(treated.X) / np.expm1(treated.X).sum(axis=1, keepdims=True))
    query = round_trip(labelled(ad.concat([sample("x", 300, 10), treated]), reference), "a.h5ad")
    odd = query.uns[RECORD]["odd_shifts"]
    assert (list(odd["batch"]), set(odd["genes_up"][0].split(", "))) == (["drug"], set(genes))
    assert "batch 'drug' is unlike those of the reference's own" in verdict(query, tmp_path)
    assert "unlike those" not in verdict(query[:300].copy(), tmp_path)


def test_without_the_genes_a_group_has_a_number(query, reference, tmp_path):
    bare = ad.AnnData(obs=query.obs[["batch"]], obsm=query.obsm, uns={RECORD: query.uns[RECORD]})
    spc.tl.transfer_labels(bare, reference, "type")
    assert list(bare.obs[GROUP].cat.categories) == ["group 1"]
    text = text_of(spc.pl.report(bare, tmp_path / "a.html"))
    assert ("None can be shown" in text, "set it apart" in text) == (True, False)


@pytest.mark.slow
def test_real_monocytes_and_interferon(real_data_dir):
    cells = ad.read_h5ad(real_data_dir / "kang_stim_4donors.h5ad")
    is_new = (cells.obs["donor"].astype(str) == "1015").to_numpy()
    is_known = (
        ~is_new & (cells.obs["condition"] == "ctrl") & (cells.obs["cell_type"] != "CD16 Mono")
    )
    reference, query = cells[is_known].copy(), cells[is_new].copy()
    spc.pp.recipe(reference, 2000, batch_key="batch")
    spc.tl.stable_pca(reference, "batch", 50, integrate=True)
    spc.tl.project(query, reference)
    odd = query.uns[RECORD]["odd_shifts"]
    assert list(odd["batch"]) == ["stim_1015"]
    assert len(re.findall("ISG|IFI|CXCL10|TNFSF10|RSAD2", odd["genes_up"][0])) >= 4
    control = query[query.obs["condition"] == "ctrl"].copy()
    spc.tl.transfer_labels(control, reference, "cell_type")
    assert "FCGR3A" in control.obs["cell_type_unknown_group"].mode()[0]
