"""Which cells `tl.project` moves onto an integrated reference."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from counts import KEY, assert_projects_to, expected_embedding, said
from reference import whole_state
from tiers import slow

import stablepca as spc
from stablepca._store.formats import Landmarks
from stablepca.integration.alignment import Shift, judge

TYPES = 2.5 * np.random.default_rng(0).normal(size=(5, 80))


def make_batch(name, n_cells, seed, shift=0.0):
    rng = np.random.default_rng(seed)
    types = rng.integers(len(TYPES), size=n_cells)
    return ad.AnnData(
        TYPES[types] + rng.normal(size=(n_cells, 80)) + shift,
        obs=pd.DataFrame({"batch": name, "type": types}, [f"{seed}_{i}" for i in range(n_cells)]),
    )


SHIFTS = dict(zip("abc", 0.5 * np.random.default_rng(1).normal(size=(3, 80)), strict=True))
# Along a difference between cell types, which the batch filter keeps.
NEW_SHIFT = 0.2 * (TYPES[0] - TYPES[1])


@pytest.fixture(scope="module")
def reference():
    adata = ad.concat([make_batch(name, 300, i, SHIFTS[name]) for i, name in enumerate("abc")])
    said(spc.tl.stable_pca, adata, "batch", 6, integrate=True, align=False)
    return adata


def alone(cells, reference):
    landmarks = Landmarks(**reference.uns["stablepca"]["integration"]["landmarks"])
    linear = expected_embedding(cells, reference)
    return linear - judge(linear, Shift.learn(linear, landmarks), 0, may_fade=True)[1].of(linear)


@pytest.mark.parametrize("name", [slow("new"), "a", None])
def test_a_new_batch_lands_on_the_reference_whatever_its_name(reference, name):
    query, before = make_batch(name or "", 300, 10, NEW_SHIFT), whole_state(reference)
    if name is None:
        del query.obs["batch"]
    linear = expected_embedding(query, reference)
    assert_projects_to(linear, query, reference, align=False)
    assert_projects_to(alone(query, reference), query, reference)
    unshifted = expected_embedding(make_batch("", 300, 10), reference)
    assert np.linalg.norm(query.obsm[KEY] - unshifted) < np.linalg.norm(linear - unshifted) / 2
    np.testing.assert_equal(whole_state(reference), before)


def test_each_batch_has_its_own_shift_also_in_a_lazy_query(reference):
    parts = [make_batch("x", 200, 10, NEW_SHIFT), make_batch("y", 200, 11, -NEW_SHIFT)]
    query = ad.concat(parts)
    query.X = da.from_array(query.X, chunks=(150, 80))
    query.obs = query.obs.rename(columns={"batch": "run"})
    expected = np.vstack([alone(part, reference) for part in parts])
    assert_projects_to(expected, query, reference, batch_key="run")


@pytest.mark.parametrize("batch_names", [True, False])
def test_the_references_own_cells_stay_or_under_new_names_hardly_move(reference, batch_names):
    said(spc.tl.stable_pca, reference := reference.copy(), "batch", 6, integrate=True)
    slim = spc.tl.reference(reference, max_cells=200, batch_names=batch_names)
    unit = reference.uns["stablepca"]["integration"]["landmarks"]["spread"]
    for cells in (reference, reference[reference.obs["type"] == 0]):
        query = ad.AnnData(cells.X.copy(), cells.obs)
        assert not said(spc.tl.project, query, slim)
        moves = np.linalg.norm(query.obsm[KEY] - cells.obsm[KEY], axis=1)
        assert moves.mean() < (1e-4 if batch_names else 0.1 * unit)


def test_new_cells_beside_the_references_own(reference):
    new = make_batch("new", 300, 10, NEW_SHIFT)
    expected = np.vstack([reference.obsm[KEY], alone(new, reference)])
    query = ad.concat([reference, new])
    assert_projects_to(expected, query, reference)


@pytest.mark.parametrize("n_cells", [1, 30, 300])
def test_further_cells_of_known_batches_stay_with_them(reference, n_cells):
    query = ad.concat([make_batch(b, n_cells, 20 + i, SHIFTS[b]) for i, b in enumerate("abc")])
    for stored in (reference, reference[:0].copy()):
        assert_projects_to(expected_embedding(query, reference), query, stored)


@pytest.mark.parametrize(
    "options", [{"integrate": True, "align": False}, {"center": "batch"}, {}], ids=str
)
def test_a_dozen_cells_from_a_dozen_batches(options):
    reference = ad.concat([make_batch(f"b{i}", 40, i) for i in range(12)])
    said(spc.tl.stable_pca, reference, "batch", 4, **options)
    query = ad.concat([make_batch(f"b{i}", 1, 20 + i) for i in range(12)])
    expected = expected_embedding(query, reference) * ("center" not in options)
    assert_projects_to(expected, query, reference, batch_key="batch")
