"""What `tl.project` makes of each query batch, whatever form the reference has."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from counts import KEY, expected_embedding, said
from numpy.testing import assert_allclose
from tissue import atlas, labelled, sample, verdicts

import stablepca as spc


@pytest.fixture(scope="module")
def reference():
    return atlas(align=False)


@pytest.fixture(scope="module")
def plain():
    return atlas(integrate=False)


def test_a_sorted_sample_of_a_new_type_is_named_and_not_aligned(reference):
    parts = [sample("x", 150, 10), sample("y", 80, 11, ["T"]), sample("z", 80, 12, ["new"])]
    query = ad.concat([*parts, sample("a", 80, 13)])
    (warning,) = said(spc.tl.project, query, reference)
    assert "Query batch 'z' does not fit" in warning
    assert not said(spc.tl.transfer_labels, query, reference, "type")
    table, is_new = verdicts(query), (query.obs["batch"] == "z").to_numpy()
    assert list(table["verdict"]) == ["known batch", "aligned", "aligned", "does not fit"]
    assert table["fit"]["z"] < 0.5 < table["fit"]["y"]

    moves = np.linalg.norm(query.obsm[KEY] - expected_embedding(query, reference), axis=1)
    moved = np.sqrt(pd.Series(moves**2).groupby(query.obs["batch"].to_numpy()).mean())
    spread = reference.uns["stablepca"]["integration"]["landmarks"]["spread"]
    assert_allclose(table["moved"], moved / spread, atol=1e-4)
    assert table["moved"]["z"] == 0 < table["moved"]["x"]
    assert query.obs["type_reason"][is_new].eq("batch does not fit").mean() >= 0.95
    assert (query.obs["type_accepted"].astype(str) == query.obs["type"])[~is_new].mean() > 0.95


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_no_cell_of_a_sorted_sample_of_a_new_type_is_accepted(reference):
    for seed in range(12, 16):
        query = ad.concat([sample("x", 150, 10), sample("z", 80, seed, ["new"])])
        reasons = labelled(query, reference).obs["type_reason"][150:]
        assert set(reasons) == {"batch does not fit"}


@pytest.mark.parametrize("fit", [pytest.param("plain", marks=pytest.mark.slow), "reference"])
def test_a_batch_effect_that_is_left_in_does_not_make_cells_unknown(request, fit):
    reference, query = request.getfixturevalue(fit), sample("x", 200, 10, effect=0.6)
    spc.tl.project(query, reference, align=False)
    assert list(verdicts(query)["verdict"]) == ["not aligned"]
    assert not said(spc.tl.transfer_labels, query, reference, "type")
    assert (query.obs["type_accepted"] == query.obs["type"]).mean() > 0.9


def test_a_new_type_is_named_also_by_a_plain_fit(plain):
    (warning,) = said(labelled, sample("z", 80, 12, ["new"]), plain)
    assert "query batch 'z' are unlike any in the reference" in warning


def test_a_fit_that_found_no_batch_effect_still_aligns_a_query():
    reference = sample("a", 600, 0, effect=0)
    reference.obs["batch"] = np.arange(600) % 3
    said(spc.tl.stable_pca, reference, "batch", 10, integrate=True, objective="pooled")
    query = labelled(sample("x", 200, 10, effect=0.6), reference)
    spc.tl.project(clean := sample("x", 200, 10, effect=0), reference)
    before = expected_embedding(query, reference).mean(axis=0) - clean.obsm[KEY].mean(axis=0)
    after = query.obsm[KEY].mean(axis=0) - clean.obsm[KEY].mean(axis=0)
    assert np.linalg.norm(after) < np.linalg.norm(before) / 2
    assert (query.obs["type_accepted"] == query.obs["type"]).mean() > 0.9


@pytest.mark.parametrize("place", ["memory", pytest.param("disk", marks=pytest.mark.slow)])
def test_the_form_of_the_reference_does_not_matter(reference, tmp_path, place):
    stranger, own = sample("a", 100, 10, effect=0.9), reference[200:205].copy()
    query = ad.concat([stranger, sample("b", 50, 11), sample("x", 100, 12), own])
    spc.tl.project(query, reference)
    expected = query.obsm[KEY].copy()
    assert list(verdicts(query)["verdict"]) == ["aligned", "known batch", "aligned"]
    assert_allclose(expected[-5:], own.obsm[KEY], atol=1e-4)

    holed = reference.copy()
    holed.obsm[KEY][0] = np.nan
    cut, thinned = (
        reference[reference.obs["batch"] != "a"],
        spc.tl.reference(reference, max_cells=9, batch_names=True),
    )
    forms = [holed, cut.copy(), thinned]
    if place == "disk":
        reference.write_h5ad(path := tmp_path / "a.h5ad")
        forms = [ad.experimental.read_lazy(path)]
    for form in forms:
        spc.tl.project(query, form)
        np.testing.assert_array_equal(query.obsm[KEY], expected)


def test_genes_that_an_outer_join_padded_count_as_missing(reference):
    whole, panel = sample("x", 150, 10), sample("y", 150, 11)[:, ::2].copy()
    query = ad.concat([whole, panel], join="outer")
    (warning,) = said(spc.tl.project, query, reference, from_counts=False)
    assert "lacks 75 fitted genes" in warning
    with pytest.raises(ValueError, match="fit the reference again on those genes"):
        spc.tl.project(panel, reference)
    with pytest.warns(UserWarning, match="mask_var"):
        spc.tl.project(panel, reference, missing_genes="mean", from_counts=False)
    for cells in (query, panel):
        said(spc.tl.transfer_labels, cells, reference, "type", probabilities=True)
        assert cells.uns["type_transfer"]["uses_genes"]
    for cells in (panel, labelled(whole, reference, probabilities=True)):
        for name in (KEY, "type_probabilities"):
            assert_allclose(query[cells.obs_names].obsm[name], cells.obsm[name], atol=1e-4)


def scale(cells):
    """Do as `sc.pp.scale(cells, max_value=10)`, which takes seconds to compile."""
    values = cells.X.toarray()
    cells.var["mean"], cells.var["std"] = mean, std = values.mean(0), values.std(0, ddof=1)
    cells.X = ((values - mean) / np.where(std > 0, std, 1)).clip(-10, 10)


def test_a_query_that_was_scaled_on_its_own_cells_is_refused(reference):
    reference, logged = reference.copy(), sample("x", 150, 10, ["B", "NK"])
    together = ad.concat([reference, logged])
    for cells in (reference, together, own := logged.copy()):
        scale(cells)
    said(spc.tl.stable_pca, reference, "batch", 10, integrate=True, objective="pooled")
    for query in (own, own[:100].copy()):
        with pytest.raises(ValueError, match="centred on its own cells"):
            spc.tl.project(query, spc.tl.reference(reference))
    said(spc.tl.stable_pca, part := together[:600].copy(), "batch", 10, objective="pooled")
    for query in (together, together[600:].copy()):
        assert not said(spc.tl.project, query, part)


UNSEEN = pytest.mark.xfail(strict=True, reason="An LSI of its own is not centred, nor far off.")


@pytest.mark.parametrize(
    "is_centred", [True, pytest.param(False, marks=UNSEEN)], ids=["PCA", "LSI"]
)
def test_a_query_with_an_embedding_of_its_own_is_refused(reference, is_centred):
    def axes(cells):
        values = cells.X.toarray().astype(float)
        mean = values.mean(axis=0) * is_centred
        return mean, np.linalg.svd(values - mean, full_matrices=False)[2][:20].T

    def embedded(cells, mean, loadings):
        return ad.AnnData(obs=cells.obs, obsm={"E": (cells.X.toarray() - mean) @ loadings})

    query, fitted = sample("x", 150, 10), embedded(reference, *axes(reference))
    said(spc.tl.stable_pca, fitted, "batch", 10, obsm="E", objective="pooled")
    assert not said(spc.tl.project, embedded(query, *axes(reference)), fitted)
    assert not said(spc.tl.project, embedded(reference, *axes(reference)), fitted)
    with pytest.raises(ValueError, match="a PCA of its own"):
        spc.tl.project(embedded(query, *axes(query)), fitted)


def test_an_own_fit_is_not_taken_for_the_one_projected_with(reference):
    query = ad.concat([sample("x", 60, 10), sample("y", 60, 11)])
    for _ in range(2):  # the second fit is the same as the first
        said(spc.tl.stable_pca, query, "batch", 10, objective="pooled")
        with pytest.raises(ValueError, match="another fit"):
            spc.tl.transfer_labels(query, reference, "type")
        assert spc.tl.reference(query).n_obs == query.n_obs
        spc.tl.project(query, reference)
        with pytest.raises(ValueError, match="does not belong to this object's loadings"):
            spc.tl.reference(query)
    spc.tl.use_as_pca(query)
    assert "PCs" not in query.varm
    # Cells of one projection can label each other, but not cells of the query's own fit.
    spc.tl.project(other := sample("z", 40, 12), reference)
    spc.tl.transfer_labels(other, query, "type")
    spc.tl.project(other, query)
    with pytest.raises(ValueError, match="another fit"):
        spc.tl.transfer_labels(other, query, "type")


def numeric_arrays(entry, path=()):
    for name, value in entry.items():
        if isinstance(value, dict):
            yield from numeric_arrays(value, (*path, name))
        elif isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.size:
            yield entry, name


def test_a_damaged_array_is_refused_by_name(reference):
    damaged = reference.copy()
    damaged.uns["stablepca"]["integration"]["landmarks"]["centers"][0] = np.nan
    with pytest.raises(ValueError, match=r"\['centers'\]` holds NaN.*was damaged"):
        spc.tl.project(sample("x", 40, 10), damaged)


@pytest.mark.slow
def test_any_damaged_array_is_refused_by_name_or_does_not_matter(reference):
    slim, query = spc.tl.reference(reference, "type"), sample("x", 40, 10)
    expected, refused = labelled(query, slim), set()
    for entry, name in list(numeric_arrays(slim.uns["stablepca"])):
        intact = entry[name]
        for entry[name] in (intact[:-1], intact * np.nan):
            try:
                found = labelled(query, slim)
            except ValueError as error:
                refused.add(name if f"['{name}']" in str(error) else "a partner of " + name)
                assert "was damaged" in str(error)  # noqa: PT017
            else:
                pd.testing.assert_frame_equal(found.obs, expected.obs)
        entry[name] = intact
    assert {"mean", "scale", "centers", "shifts", "weights", "intercepts"} <= refused


@pytest.fixture(scope="module")
def four_types():
    rng, centers = np.random.default_rng(0), 12 * np.eye(30)[:4]
    reference = ad.AnnData(np.repeat(centers, 200, axis=0) + rng.normal(size=(800, 30)))
    reference.obs["batch"] = np.arange(800) % 2
    said(spc.tl.stable_pca, reference, "batch", 6, integrate=True)
    return reference, centers, rng.normal(size=(300, 30))


def test_one_new_type_between_two_known_ones_is_not_a_varied_sample(four_types):
    """Its cells fall to the landmarks on both sides, which must not count as its own variety."""
    reference, centers, noise = four_types
    query = ad.AnnData(centers[:2].mean(axis=0) + noise)
    assert "does not fit" in " ".join(said(spc.tl.project, query, reference))


def test_a_whole_sample_whose_types_lie_closer_together_fits_well(four_types):
    """A shallower protocol shows the reference's types, but less far apart."""
    reference, centers, noise = four_types
    query = ad.AnnData(np.repeat(0.6 * centers, 75, axis=0) + noise)
    assert not said(spc.tl.project, query, reference)
    assert verdicts(query)["fit"].item() > 0.85
