"""The routes of an atlas: their passes over X, and their certificate by dense NumPy."""

from collections import Counter

import dask.array as da
import numpy as np
import pytest
from large import K, make_cells
from scipy import sparse
from tiers import diagonal, first_quick, slow

import stablepca as spc
from stablepca.fitting import route
from stablepca.moments.batch_moments import BatchMoments
from stablepca.moments.triangle import Triangle

N_GENES = 150


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Use the kernels and float32, with room for 12 matrices."""
    monkeypatch.setattr(route, "_COMPILING_COST", -1e15)
    monkeypatch.setattr(route, "_FLOAT32_WORK", 0)
    monkeypatch.setattr(route, "STACK_BYTES", 12 * 4 * N_GENES**2)


def fit_counting_passes(adata, **options):
    cells, reads = adata.X, Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return sparse.csr_matrix(block)

    adata.X = da.from_array(cells.toarray(), (1000, -1)).map_blocks(read, meta=cells[:0, :0])
    spc.tl.stable_pca(adata, "batch", K, mask_var=None, **options)
    adata.X = cells
    reads.subtract([(0, 0), max(reads)])  # which are read beforehand, to see their scale
    return max(reads.values())


def assert_certified(adata, objective="stable", integrate=False, **_):
    fit, loadings = adata.uns["stablepca"], adata.varm["stablepca"]
    cells = (adata.X.toarray().astype(float) - fit["mean"]) / fit["scale"]
    if integrate:
        directions, factors = (fit["integration"][name] for name in ("directions", "factors"))
        damping = np.eye(adata.n_vars) + directions * (factors - 1) @ directions.T
        cells, loadings = cells @ damping, np.linalg.solve(damping, loadings)
        loadings /= fit["integration"]["component_weights"]
    parts = [cells[adata.obs["batch"] == label] for label in fit["batches"]]
    moments = np.stack([part.T @ part / len(part) for part in parts])
    offsets = moments.trace(0, 1, 2) * (objective == "squared")
    if objective == "fair":
        offsets = np.linalg.eigvalsh(moments)[:, -K:].sum(axis=1)
    variance = (moments @ loadings * loadings).sum(axis=1)
    top_sum = np.linalg.eigvalsh(np.tensordot(fit["weights"], moments, 1))[-K:].sum()
    scores = variance.sum(axis=1) - offsets
    value = fit["weights"] @ scores if fit["params"]["shrinkage"] == 1 else scores.min()
    gap = (top_sum - offsets @ fit["weights"] - value) / top_sum
    assert fit["weights"].sum() == pytest.approx(1)
    assert gap <= 1e-4
    assert fit["gap"] == pytest.approx(gap, abs=2e-6)
    np.testing.assert_allclose(fit["batch_variance"], variance, rtol=1e-5)


OPTIONS = [
    {},
    {"integrate": True},
    {"integrate": True, "objective": "stable"},
    {"objective": "squared", "scale": True},
    {"order": "worst_case"},
    {"objective": "fair"},
]


@diagonal(n_quick=2, options=OPTIONS, n_batches=[25, 8], ids=str)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_batches_are_read_once_whether_or_not_they_fit_the_stack(options, n_batches):
    adata = make_cells(3000, N_GENES, n_batches)
    assert fit_counting_passes(adata, **options) == 1
    assert_certified(adata, **options)


@pytest.mark.parametrize("options", first_quick(OPTIONS[i] for i in (1, 0, 3, 5)), ids=str)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_many_batches_are_solved_on_a_shortlist(monkeypatch, options):
    searched, restrict = [], BatchMoments.restrict

    def counted(moments, basis, n_new):
        searched.append(len(moments.batches))
        return restrict(moments, basis, n_new)

    monkeypatch.setattr(BatchMoments, "restrict", counted)
    adata = make_cells(4000, 420, 100)
    assert fit_counting_passes(adata, **options) == 1
    assert_certified(adata, **options)
    assert searched.count(100) == 1  # for the final components


@pytest.mark.parametrize("room", [0, slow(2**30)], ids=["matrix-free", "stacked"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_worst_batch_that_the_first_shortlist_misses_is_found(monkeypatch, room):
    monkeypatch.setattr(route, "STACK_BYTES", room)
    adata = make_cells(4000, 420, 70)
    cells, odd = adata.X.toarray(), (adata.obs["batch"] == "b7").to_numpy()
    # It has the most variance of all, but spread evenly over the genes.
    cells[odd] = cells.mean(axis=0) + np.random.default_rng(0).normal(0, 0.9, cells[odd].shape)
    adata.X = sparse.csr_matrix(cells)
    fit_counting_passes(adata)
    fit = adata.uns["stablepca"]
    assert fit["batches"][fit["batch_total_variance"].argmax()] == "b7"
    assert fit["weights"][list(fit["batches"]).index("b7")] > 0
    assert_certified(adata)


@pytest.mark.parametrize("unit", [1e-30, slow(1e25)])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_values_beyond_the_range_of_float32_products(unit):
    adata = make_cells(3000, N_GENES, 4)
    adata.X = adata.X.astype(float) * unit
    fit_counting_passes(adata, dtype="float64")
    assert_certified(adata)


@pytest.mark.parametrize("size", [1, 128, 300])
def test_a_triangle_acts_as_its_square(size):
    rng = np.random.default_rng(0)
    first, second = (each + each.T for each in rng.normal(size=(2, size, size)))
    left, right = rng.normal(size=(2, size, 3))
    one, other = Triangle.of(first, float), Triangle.of(second, float)
    total = first + second + np.outer(left[:, 0], left[:, 0])
    np.testing.assert_allclose(one.plus(other, left[:, 0]).square(), total, atol=1e-12)
    np.testing.assert_allclose(one.between(left, right), left.T @ first @ right)
    np.testing.assert_allclose(one.between(left, left), left.T @ first @ left)
    np.testing.assert_allclose(one.for_traces() @ other.values, np.trace(first @ second))
    np.testing.assert_array_equal(one.diagonal(), first.diagonal())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_evaluate_scores_the_same_on_a_copy(monkeypatch):
    adata = make_cells(3000, N_GENES, 25)
    options = {"methods": ["stable"], "test_batches": ["b0"], "mask_var": None, "tol": 2e-5}
    expected = spc.tl.evaluate(adata, "batch", K, **options)
    monkeypatch.setattr(route, "SHARED_STACK_BYTES", route.STACK_BYTES)
    adata.X = da.from_array(adata.X.toarray(), (1000, -1))
    found = spc.tl.evaluate(adata, "batch", K, **options)
    np.testing.assert_allclose(found["explained_variance"], expected["explained_variance"], 5e-3)
