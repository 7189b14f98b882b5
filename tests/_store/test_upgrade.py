"""Fits as releases stored them: they keep their linear map, and map by today's rules.

Never write the fixtures again. Some were written with anndata 0.14 and pandas 3, so older releases
of those are tried on them too.
"""

from copy import deepcopy
from functools import cache
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from counts import KEY, said
from numpy.testing import assert_allclose, assert_array_equal
from reference import Problem, dense
from tissue import RECORD, atlas, sample, verdicts

import stablepca as spc
from stablepca._store.fits import read_embedded, read_fit

FIXTURES = Path(__file__).parents[1] / "fixtures"


@cache
def _read(name):
    return ad.read_h5ad(FIXTURES / f"{name}.h5ad")


def released(name):
    return _read(name).copy()


def bare(adata):
    """The cells without any result."""
    obsm = {name: each for name, each in adata.obsm.items() if name == "latent"}
    return ad.AnnData(adata.X, adata.obs[["batch"]], adata.var[[]], obsm=obsm)


def linear_map(cells, reference, key=None):
    """Embed cells in dense NumPy, from the stored arrays as the manual describes them."""
    fit = reference.uns[key or "stablepca"]
    if "loadings" in fit:
        values, loadings = cells.obsm[fit["params"]["obsm"]], fit["loadings"]
    else:
        values = dense(cells[:, fit["genes"]].X).astype(float)
        loadings = reference.varm[key or "stablepca"][fit["gene_positions"]]
    centers = fit["mean"]
    if fit["params"]["center"] == "batch":
        batches = [cells.obs[name].to_numpy() for name in fit["params"]["batch_key"]]
        centers = pd.DataFrame(values).groupby(batches).transform("mean").to_numpy()
    return (values - centers) / fit["scale"] @ loadings


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("format_1", None),
        ("format_1", "crossed"),
        ("format_2", None),
        ("format_2", "model"),
        pytest.param("design_2", None, marks=pytest.mark.slow),
        ("format_3", None),
    ],
)
def test_a_fit_keeps_its_linear_map_and_the_places_of_its_cells(name, key):
    stored, embedding = released(name), key or KEY
    query = ad.AnnData(stored.X, stored.obs, stored.var[[]], obsm=bare(stored).obsm)
    query = query[:, ::-1].copy()
    spc.tl.project(query, stored, key=key, align=False)
    assert_allclose(query.obsm[embedding], linear_map(query, stored, key), atol=1e-5)
    spc.tl.project(query, stored, key=key)
    assert_allclose(query.obsm[embedding], stored.obsm[embedding], atol=1e-5)
    np.testing.assert_equal(stored.uns[key or "stablepca"], _read(name).uns[key or "stablepca"])


def test_a_fit_of_format_1_means_what_a_new_one_does():
    old = released("format_1")
    uns, mask = old.uns["stablepca"], old.var["highly_variable"].to_numpy()
    problem = Problem.of(old.X[:, mask], old.obs["batch"], uns["batches"], 2, scale=True)
    assert uns["value"] == pytest.approx(problem.value(old.varm["stablepca"][mask]))
    spc.tl.stable_pca(new := ad.AnnData(old.X, old.obs, old.var), "batch", 2, scale=True)
    for name in ("value", "upper_bound", "mean", "scale", "batch_total_variance", "n_cells"):
        assert_allclose(new.uns["stablepca"][name], uns[name], rtol=2e-4)


def test_a_fit_of_format_1_labels_cells():
    stored = released("format_1")
    spc.tl.project(query := bare(stored), stored)
    said(spc.tl.transfer_labels, query, stored, "batch")
    spc.tl.stable_pca(new := ad.AnnData(stored.X, stored.obs, stored.var), "batch", 2, scale=True)
    spc.tl.project(expected := bare(stored), new)
    said(spc.tl.transfer_labels, expected, new, "batch")
    assert list(query.obs["batch_predicted"]) == list(expected.obs["batch_predicted"])


@pytest.mark.parametrize(
    ("name", "key", "share"),
    # Today's rules also undo a fading in the last batch.
    [("format_2", None, 0.1), ("format_2", "model", 0.1), ("format_3", None, 0.5)],
)
def test_a_new_batch_lands_about_where_its_release_put_it(name, key, share):
    stored, embedding = released(name), key or KEY
    kept = stored.uns["query"]
    query = ad.AnnData(kept["X"], var=stored.var[[]])
    query.obsm.update({"latent": kept["latent"]} if key else {})
    spc.tl.project(query, stored, key=key, align=False)
    shift = np.linalg.norm(query.obsm[embedding] - kept[embedding])
    spc.tl.project(query, stored, key=key)
    assert np.linalg.norm(query.obsm[embedding] - kept[embedding]) < share * shift


@pytest.mark.parametrize(
    "name",
    [
        "reference_2",
        "reference_3",
        "reference_4",
        "reference_5",
        "reference_6",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("design_2", "command_3")),
    ],
)
def test_a_reference_maps_and_labels_the_query_that_was_stored_with_it(name):
    reference, stored = released(name), released(f"query_{name[-1]}")
    query = bare(stored)
    assert not said(spc.tl.project, query, reference)
    assert_allclose(query.obsm[KEY], stored.obsm[KEY], atol=1e-5)
    assert query.uns[RECORD]["reference"] == stored.uns[RECORD]["reference"]
    spc.tl.transfer_labels(query, reference, "cell_type", probabilities=True)
    assert list(query.obs["cell_type_predicted"]) == list(stored.obs["cell_type_predicted"])
    if name.startswith("reference"):  # which holds its classifier
        assert list(query.obs["cell_type_accepted"]) == list(stored.obs["cell_type_accepted"])
        assert_allclose(*(x.obsm["cell_type_probabilities"] for x in (query, stored)), atol=1e-6)
        assert_allclose(*(x.obs["cell_type_confidence"] for x in (query, stored)), atol=0.05)


def test_the_first_kind_of_reference_leaves_a_new_type_alone_and_labels_the_rest(scanpy_log):
    reference, stored, log = released("reference_1"), released("query_1"), scanpy_log(1)
    (warning,) = said(spc.tl.project, query := bare(stored), reference)
    assert "'sorted' does not fit" in warning
    is_new = (stored.obs["type"] == "new").to_numpy()
    assert_allclose(query.obsm[KEY][is_new], linear_map(query, reference)[is_new], atol=1e-4)
    for cells in (stored, query):  # the first was projected by that release
        said(spc.tl.transfer_labels, cells, reference, "type", key_added="now")
        assert (cells.obs["now_predicted"].astype(str) == stored.obs["type"])[~is_new].mean() > 0.97
    assert set(query.obs["now_accepted"][is_new]) == {"Unknown"}
    assert "from the embedding alone" in log.getvalue()


def test_a_query_does_not_pass_for_the_fit_whose_embedding_it_lost():
    cells = read_embedded(released("query_1"), None)
    assert cells.fit is None
    assert cells.source == read_fit(released("reference_1"), None).fingerprint


@pytest.fixture(scope="module")
def today():
    return atlas(align=False)


def as_format_2(adata):
    old = adata.copy()
    fit = old.uns["stablepca"] = deepcopy(old.uns["stablepca"]) | {"format_version": 2}
    kept = ("directions", "factors", "counterpart_share", "gene_damping", "landmarks")
    fit["integration"] = {name: fit["integration"][name] for name in (*kept, "component_weights")}
    return old


def test_an_old_fit_aligns_by_todays_rules(today):
    """A faded batch under a known name, a large one, a new type, and some of the fit's cells."""
    faded = sample("a", 150, 10, effect=0.6)
    faded.X = faded.X * 0.6
    parts = [faded, sample("x", 2100, 11), sample("z", 80, 12, ["new"]), today[200:230]]
    new, old = ad.concat(parts), ad.concat(parts)
    said(spc.tl.project, new, today)
    said(spc.tl.project, old, as_format_2(today))
    assert list(verdicts(old)["verdict"]) == ["aligned", "known batch", "aligned", "does not fit"]
    assert_array_equal(old.obsm[KEY], new.obsm[KEY])


def test_an_old_fit_believes_the_name_of_a_batch_that_lies_in_its_place(today):
    spc.tl.project(query := sample("b", 200, 13), as_format_2(today))
    assert list(verdicts(query)["verdict"]) == ["known batch"]


@pytest.mark.slow
def test_a_lazy_old_fit_is_read_too():
    lazy = ad.experimental.read_lazy(FIXTURES / "reference_1.h5ad")
    found, expected = (read_fit(each, None) for each in (lazy, released("reference_1")))
    assert found.fingerprint == expected.fingerprint
    np.testing.assert_equal(found.integration.to_uns(), expected.integration.to_uns())


@pytest.mark.parametrize("name", ["n_cells", "genes"])
def test_an_old_fit_that_was_damaged_is_refused_by_name(name):
    stored = released("reference_1")
    fit = stored.uns["stablepca"]
    fit[name] = fit[name][:-1]
    with pytest.raises(ValueError, match="was damaged"):
        read_fit(stored, None)
    del fit[name]
    with pytest.raises(ValueError, match=f"has lost '{name}'"):
        read_fit(stored, None)
