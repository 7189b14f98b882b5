"""A query's verdict is about the cells and the labels that it has now."""

from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from tiers import diagonal
from tissue import atlas, labelled, sample

import stablepca as spc
from stablepca._store.fits import read_embedded
from stablepca.report.verdicts import label_table, query_verdict

pytestmark = pytest.mark.filterwarnings("ignore:Query batch .* does not fit")


def verdict(query):
    cells = read_embedded(query, None)
    found = query_verdict(cells, {key: label_table(query, key) for key in cells.transfers()})
    return found.headline, " ".join(each.text for each in found.findings if each.is_caution)


@pytest.fixture(scope="module")
def reference():
    return spc.tl.reference(atlas(), "type")


@pytest.fixture
def parts():
    return [sample("x", 150, 10), sample("z", 80, 12, ["new"])]


def test_a_batch_that_was_dropped_is_not_blamed(reference, parts):
    query = labelled(ad.concat(parts), reference)
    assert verdict(query)[0] == "1 batch of 2 does not fit the reference."
    headline, cautions = verdict(query[query.obs["batch"] == "x"].copy())
    assert (headline.startswith("These cells fit the reference"), cautions) == (True, "")
    assert verdict(query[query.obs["batch"] == "z"].copy())[0].startswith("These cells do not fit")


@diagonal(n_quick=2, merge=["first", "same"], names=["distinct", "the same", "none"])
def test_joined_queries_do_not_share_one_verdict(reference, parts, scanpy_log, merge, names):
    for part in parts if names != "distinct" else ():
        part.obs = part.obs.assign(batch="x") if names == "the same" else part.obs[["type"]]
    query = ad.concat([labelled(each, reference) for each in parts], uns_merge=merge)
    headline, cautions = verdict(query)
    assert headline.startswith("These cells were mapped")
    assert "not known whether they fit" in cautions
    log = scanpy_log(1)
    spc.tl.transfer_labels(query, reference, "type")
    assert "Run `stablepca.tl.project` again" in log.getvalue()


@pytest.fixture(scope="module")
def other():
    return spc.tl.reference(atlas(150), "type")


@pytest.mark.parametrize("is_released", [False, True])
def test_labels_from_another_reference_are_stale(reference, other, parts, is_released):
    query = labelled(parts[0], reference)
    if is_released:  # which did not record the fit behind the labels
        del query.uns["type_transfer"]["reference"]
    spc.tl.project(query, reference)
    assert not verdict(query)[1]
    for _ in range(2):
        spc.tl.project(query, other)
        headline, cautions = verdict(query)
        assert (headline, "an earlier reference" in cautions) == (
            "These cells fit the reference.",
            True,
        )
    spc.tl.transfer_labels(query, other, "type")
    assert not verdict(query)[1]


def test_the_headline_names_the_column_that_fared_worst(parts):
    known = atlas()
    known.obs["coin"] = np.random.default_rng(0).choice(list("pqrs"), known.n_obs)
    query = labelled(parts[0], known)
    spc.tl.transfer_labels(query, known, "coin", min_confidence=0.95)
    headline, cautions = verdict(query)
    assert headline.endswith("could not be given a label from 'coin'.")
    assert "In 'coin', 'Unknown' was given" in cautions


def test_a_released_query_keeps_its_verdict():
    query = ad.read_h5ad(Path(__file__).parents[1] / "fixtures" / "query_2.h5ad")
    assert verdict(query) == ("These cells fit the reference, and 100% of them got a label.", "")


def test_no_cells_are_refused_in_words(reference, parts, tmp_path):
    with pytest.raises(ValueError, match="There are no cells"):
        spc.pl.report(labelled(parts[0], reference)[:0].copy(), tmp_path / "empty.html")
