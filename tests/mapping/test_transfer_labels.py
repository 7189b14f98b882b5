"""`tl.transfer_labels`, and the neighbour search behind it."""

import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors
from threadpoolctl import threadpool_limits

import stablepca as spc
from stablepca._cells.neighbors import NeighborIndex, place
from stablepca.mapping import novelty

EMBEDDING, PREDICTED, CONFIDENCE = "X_stablepca", "type_predicted", "type_confidence"
CENTERS = np.random.default_rng(0).normal(0, 2.5, (5, 12))


def embedded(n_cells, seed, n_types=4):
    rng = np.random.default_rng(seed)
    types = rng.integers(n_types, size=n_cells)
    points = (CENTERS[types] + rng.standard_normal((n_cells, 12))).astype(np.float32)
    obs = pd.DataFrame({"type": pd.Categorical.from_codes(types, list("abcde"))})
    return ad.AnnData(obs=obs.rename(index=str), obsm={EMBEDDING: points})


def labelled(query, reference):
    spc.tl.transfer_labels(query, reference, "type")
    return query.obs


def test_real_cells_are_labelled_as_well_as_by_a_vote_of_neighbours():
    cells = spc.datasets.pbmc68k_channels()[:, :200]
    is_new = cells.obs["batch"].isin(["7", "8"])
    reference, query = cells[~is_new].copy(), cells[is_new]  # the query is a view
    spc.tl.stable_pca(reference, "batch", 10, shrinkage=1)
    spc.tl.project(query, reference)
    spc.tl.transfer_labels(query[:5], reference, "cell_type")
    assert "cell_type_predicted" not in query.obs
    spc.tl.transfer_labels(query, reference, "cell_type")
    peer = KNeighborsClassifier(15, weights=lambda distances: distances**-2.0)
    peer.fit(reference.obsm[EMBEDDING], reference.obs["cell_type"])
    is_right = query.obs["cell_type_predicted"].astype(str) == query.obs["cell_type"].astype(str)
    assert is_right.mean() > peer.score(query.obsm[EMBEDDING], query.obs["cell_type"]) - 0.02
    assert roc_auc_score(is_right, query.obs["cell_type_confidence"]) > 0.65


def test_a_type_that_the_reference_lacks_has_low_confidence():
    obs = labelled(embedded(500, 1, n_types=5), embedded(600, 0))
    is_novel = obs["type"] == "e"
    assert (obs[PREDICTED] == obs["type"])[~is_novel].all()
    assert obs[CONFIDENCE].between(0, 1).all()
    assert (
        obs[CONFIDENCE][is_novel].quantile(0.95) < 0.5 < obs[CONFIDENCE][~is_novel].quantile(0.05)
    )


def test_a_cell_s_label_does_not_depend_on_the_other_query_cells():
    reference, query = embedded(6000, 0), embedded(300, 1, n_types=5)
    alone, together = labelled(query[:3].copy(), reference), labelled(query, reference)
    assert list(alone[PREDICTED]) == list(together[PREDICTED][:3])


def test_a_lone_cell_far_from_the_reference_has_low_confidence():
    query = embedded(300, 1)
    query.obsm[EMBEDDING][0] += 5
    for cells in (query, query[:1].copy()):
        assert labelled(cells, embedded(600, 0))[CONFIDENCE].iloc[0] < 0.25


@pytest.mark.parametrize("most_probes", [10_000, 500])
def test_a_new_population_shows_though_each_of_its_cells_looks_usual(monkeypatch, most_probes):
    monkeypatch.setattr(novelty, "MOST_PROBES", most_probes)
    reference, query = embedded(2000, 0), embedded(1500, 1)
    for seed, cells in enumerate((reference, query)):  # add dimensions of noise
        noise = np.random.default_rng(seed).standard_normal((cells.n_obs, 38), np.float32)
        cells.obsm[EMBEDDING] = np.hstack([cells.obsm[EMBEDDING], noise])
    is_new = (query.obs["type"] == "a").to_numpy()
    # Quieter cells, so that with their offset they lie no further away than the others.
    query.obsm[EMBEDDING][is_new, 12:] = 0.7 * query.obsm[EMBEDDING][is_new, 12:] + 0.7
    peer = NearestNeighbors(n_neighbors=15).fit(reference.obsm[EMBEDDING])
    assert roc_auc_score(is_new, peer.kneighbors(query.obsm[EMBEDDING])[0].mean(axis=1)) < 0.7
    assert roc_auc_score(is_new, -labelled(query, reference)[CONFIDENCE]) > 0.95


@pytest.mark.parametrize(("unit", "offset"), [(1e-25, 0), (1e25, 0), (1, 1e7)])
def test_the_units_do_not_matter(unit, offset):
    reference, query = embedded(200, 0), embedded(50, 1, n_types=5)
    expected = labelled(query.copy(), reference)
    for adata in (reference, query):
        adata.obsm[EMBEDDING] = adata.obsm[EMBEDDING].astype(float) * unit + offset
    pd.testing.assert_frame_equal(labelled(query, reference), expected, atol=1e-4)


@pytest.mark.parametrize(
    "names",
    [[3, 1, 4, 2], [0.5, 1.5, 2.5, 3.5], [True, False, True, False], ["a/b", "$x$", "=é", "NA/T"]],
)
def test_any_labels_transfer_and_can_be_saved(names, round_trip):
    reference, query = embedded(200, 0), embedded(40, 1)
    reference.obs["type"] = np.array(names)[reference.obs["type"].cat.codes]
    labelled(query, reference)
    expected = np.array(names)[query.obs["type"].cat.codes]
    assert list(round_trip(query, "a.h5ad").obs[PREDICTED]) == list(expected)


def test_unlabelled_cells_do_not_vote_and_colours_follow_the_labels():
    reference, query = embedded(400, 0), embedded(80, 1)
    reference.obs.loc[reference.obs["type"] == "a", "type"] = np.nan
    reference.uns["type_colors"] = colors = ["red", "green", "blue", "pink", "grey"]
    obs = labelled(query, reference)
    assert set(obs[PREDICTED]) == set("bcd")
    assert obs[CONFIDENCE][obs["type"] == "a"].median() < 0.5
    assert list(obs[PREDICTED].cat.categories) == list("abcde")
    assert list(query.uns[f"{PREDICTED}_colors"]) == colors


@pytest.mark.parametrize("rows", [[0], [0, 1, 2], [0] * 40, [0, 1, 2] * 3000])
def test_a_tiny_or_repetitive_reference_labels_its_own_cells(rows):
    query = embedded(3, 0)[np.unique(rows)].copy()
    obs = query.obs.iloc[rows].reset_index(drop=True).rename(index=str)
    reference = ad.AnnData(obs=obs, obsm={EMBEDDING: query.obsm[EMBEDDING][rows]})
    obs = labelled(query, reference)
    assert list(obs[PREDICTED]) == list(obs["type"])
    assert (obs[CONFIDENCE] > 0.5).all()


def test_a_large_or_lazy_query_is_labelled_in_blocks(monkeypatch):
    dask = pytest.importorskip("dask.array")
    monkeypatch.setattr(novelty, "QUERIES_AT_ONCE", 500)
    monkeypatch.setattr(novelty, "MOST_PROBES", 300)
    reference, query = embedded(100, 0), embedded(12_000, 1)
    lazy = query.copy()
    lazy.obsm[EMBEDDING] = dask.from_array(query.obsm[EMBEDDING], chunks=(1500, 5))
    from_lazy = labelled(lazy, reference)  # this also does the imports, which would be counted
    tracemalloc.start()
    with threadpool_limits(1):  # each thread has a block of its own
        labelled(query, reference)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000 * 100 * 4 * 2 / 3  # well below what all the distances would take
    pd.testing.assert_frame_equal(from_lazy, query.obs, atol=1e-4)


def without_labels(query, reference):
    reference.obs["type"] = np.nan


def with_a_measurement(query, reference):
    reference.obs["type"] = np.linspace(0, 1, reference.n_obs)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda query, _: query.obsm.pop(EMBEDDING), r"tl.project\(query, reference\)"),
        (lambda _, reference: reference.obsm.pop(EMBEDDING), "stable_pca"),
        (lambda query, _: query.obsm.update({EMBEDDING: np.ones((20, 3))}), "another fit"),
        (lambda query, _: query.obsm[EMBEDDING].put(0, np.nan), "1 query cell has NaN"),
        (lambda _, reference: reference.obsm[EMBEDDING].put(0, np.inf), "1 reference cell has NaN"),
        (lambda _, reference: reference.obs.insert(0, "Type", reference.obs.pop("type")), "'Type'"),
        (without_labels, "No cell has a label"),
        (with_a_measurement, "looks like a continuous measurement"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_query_alone(spoil, message):
    reference, query = embedded(100, 0), embedded(20, 1)
    spoil(query, reference)
    with pytest.raises((KeyError, ValueError), match=message):
        labelled(query, reference)
    assert list(query.obs) == ["type"]


@pytest.mark.parametrize(("n_points", "recall"), [(2000, 0.999), (12_000, 0.93)])
def test_the_search_finds_the_nearest_cells(n_points, recall):
    points, queries = embedded(n_points, 0).obsm[EMBEDDING], embedded(200, 1).obsm[EMBEDDING]
    found, squares = NeighborIndex(points).search(queries, 15)
    exact = NearestNeighbors(n_neighbors=15).fit(points).kneighbors(queries)[1]
    assert (found[:, :, None] == exact[:, None]).any(axis=2).mean() > recall
    expected = ((queries[:, None] - points[found]) ** 2).sum(axis=2)
    np.testing.assert_allclose(squares, expected, rtol=1e-3)


def test_a_cell_between_two_types_is_placed_on_one_of_their_islands():
    reference = embedded(400, 0, n_types=2)
    layout = np.random.default_rng(0).random((400, 2))
    layout[reference.obs["type"] == "b", 0] += 100
    path = np.linspace(CENTERS[0], CENTERS[1], 200)
    across = place(path, reference.obsm[EMBEDDING], layout)[:, 0]
    assert across[0] < 1 < 100 < across[-1]
    assert not ((across > 1) & (across < 100)).any()
