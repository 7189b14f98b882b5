"""`integrate` and `obsm`, on cells whose types and batch effects are known."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from large import shrink_slabs, take_route
from reference import Problem, input_state, standardised
from scipy import sparse
from studies import KEY, K, alike, integrated, make_cells
from tiers import diagonal, first_quick, slow

import stablepca as spc
from stablepca._cells.sampling import sample
from stablepca.integration.filter import wiener_filter


@pytest.mark.parametrize("shift", first_quick([0.6, 1, 3]))
def test_batches_mix_and_types_stay_apart(shift):
    adata = make_cells(shift=shift)
    integrated(adata, integrate=False)
    assert alike(adata, "batch").mean() > 0.9
    before = input_state(adata)
    assert not integrated(adata)
    assert alike(adata, "batch").mean() < 0.45  # a third is chance
    assert alike(adata, "type").mean() > 0.99
    assert adata.uns["stablepca"]["integration"]["counterpart_share"].min() > 0.9
    assert input_state(adata) == before


def test_a_weaker_filter_mixes_less():
    adata, unmixed = make_cells(), []
    for strength in (0.001, 0.02, 1):
        integrated(adata, integrate=strength)
        unmixed.append(alike(adata, "batch").mean())
    assert unmixed[0] > unmixed[1] > unmixed[2]


def test_a_type_that_one_batch_has_stays_apart():
    adata = make_cells(types_of=lambda batch: range(5 if batch == 0 else 4))
    integrated(adata)
    is_private = adata.obs["type"] == 4
    assert alike(adata, "type")[is_private].mean() > 0.99
    assert alike(adata, "batch")[~is_private].mean() < 0.45
    share = adata.uns["stablepca"]["integration"]["counterpart_share"][0]
    assert share == pytest.approx(1 - is_private[:300].mean(), abs=0.1)


def test_a_small_batch_mixes_with_large_ones():
    adata = make_cells((1500, 1500, 100))
    integrated(adata)
    assert alike(adata, "batch")[-100:].mean() < 0.1


@pytest.mark.slow
def test_hundreds_of_batches():
    adata = make_cells([25] * 200, shift=0.3)
    adata.obs["group"] = np.repeat(np.arange(200) % 20, 25)
    adata.X += np.random.default_rng(1).normal(0, 0.4, (20, 80))[adata.obs["group"]]
    integrated(adata, condition_key="group")
    assert adata.uns["stablepca"]["integration"]["family"].max() == 19
    assert alike(adata, "type").mean() > 0.99
    assert adata.uns["stablepca"]["converged"]


@diagonal(
    n_quick=3,
    options=[
        {},
        {"objective": "stable"},
        {"objective": "squared", "scale": True},
        {"objective": "fair", "center": "batch"},
        {"objective": "pooled", "center": "none"},
        {"normalize": True, "radius": 0.2},
        {"shrinkage": 0.5, "solver": "newton", "order": "worst_case"},
        {"shrinkage": 0, "solver": "mirror_prox_fixed", "max_iter": 20},
        {"shrinkage": 0, "solver": "mirror_descent", "max_iter": 20},
    ],
    route=["stacked", "operator"],
    ids=str,
)
def test_the_embedding_and_the_gap_follow_from_what_is_stored(monkeypatch, route, options):
    if "max_iter" not in options:
        take_route(monkeypatch, route)
    adata = make_cells()
    integrated(adata, align=False, **options)
    uns, labels = adata.uns["stablepca"], adata.obs["batch"].to_numpy(str)
    z = standardised(adata.X, labels, options.get("center", "global"), options.get("scale", False))
    if "scale" not in options:
        z /= np.sqrt(adata.X.var(axis=0) + adata.X.var(axis=0).mean())
    np.testing.assert_allclose(adata.obsm[KEY], z @ adata.varm["stablepca"], atol=1e-4)

    directions, factors = (uns["integration"][name] for name in ("directions", "factors"))
    damping = np.eye(adata.n_vars) + directions * (factors - 1) @ directions.T
    components = np.linalg.solve(damping, adata.varm["stablepca"])
    np.testing.assert_allclose(components.T @ components, np.eye(K), atol=1e-8)
    assert options.items() <= uns["params"].items()
    problem = Problem.stored(z @ damping, labels, uns)
    assert problem.allows(uns["weights"])
    gap = problem.gap(components, uns["weights"])
    assert gap - 1e-6 <= uns["gap"] <= gap + (1e-4 if route == "operator" else 1e-6)
    assert gap <= 1e-4 or "max_iter" in options
    if not options:
        removed = 1 - (z @ damping).var(axis=0) / z.var(axis=0)
        np.testing.assert_allclose(uns["integration"]["gene_damping"], removed.clip(0), atol=1e-3)


@pytest.mark.parametrize("storage", [slow("dense"), slow("csr"), "csc", "dask", slow("backed")])
def test_every_storage_gives_the_same_filter(tmp_path, monkeypatch, storage):
    shrink_slabs(monkeypatch)
    expected = make_cells()
    expected.X = np.maximum(expected.X - 1.5, 0)
    adata = expected.copy()
    if storage == "backed":
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    elif storage == "dask":
        adata.X = da.from_array(adata.X, chunks=(200, -1))
    elif storage != "dense":
        adata.X = sparse.csr_matrix(adata.X).asformat(storage)
    for each in (expected, adata):
        integrated(each, tol=1e-9)
    factors = [each.uns["stablepca"]["integration"]["factors"] for each in (adata, expected)]
    np.testing.assert_allclose(*factors, rtol=1e-4)
    tolerance = 0 if storage == "dense" else 1e-2
    np.testing.assert_allclose(adata.obsm[KEY], expected.obsm[KEY], rtol=0, atol=tolerance)


def test_the_filter_keeps_the_distances_of_the_least_squares_estimate():
    rng = np.random.default_rng(0)
    variances, effect = np.geomspace(50, 1, 12), rng.normal(0, 0.1, (12, 12))
    effect[:, :3] *= 3
    shifts = effect @ effect.T
    rest = np.diag(variances) - shifts
    values, vectors = np.linalg.eig(rest @ np.linalg.inv(rest + 25 * 0.5 * shifts))
    capped = np.minimum(values.real / np.median(values.real), 1)
    expected = np.linalg.svd((vectors * capped @ np.linalg.inv(vectors)).real)
    directions, factors = wiener_filter(shifts, variances, 0.5)
    relative = expected.S[::-1]
    np.testing.assert_allclose(factors, relative[relative < 0.99])
    np.testing.assert_allclose(
        abs(expected.Vh[-3:][::-1] @ directions[:, :3]), np.eye(3), atol=1e-8
    )


def test_the_sample_holds_every_batch():
    batches = np.repeat([0, 1, 2, 3], [50_000, 20_000, 300, 1])
    sizes = np.bincount(batches[sample(np.arange(len(batches)), batches, 2301)])
    assert list(sizes) == [1000, 1000, 300, 1]


def test_one_batch_is_the_pca_of_its_scaled_genes():
    adata = make_cells([600])
    (message,) = integrated(adata)
    assert "only one batch" in message
    plain = ad.AnnData(adata.X / adata.uns["stablepca"]["scale"], adata.obs)
    integrated(plain, integrate=False)
    np.testing.assert_allclose(adata.obsm[KEY], plain.obsm[KEY], atol=1e-3)


def test_a_batch_of_one_cell_and_constant_genes_do_no_harm():
    adata = make_cells((300, 300, 300, 1))
    adata.X[:, :5] = [0, 0, 1, -7, 1e6]
    (message,) = integrated(adata)
    assert "one cell or no variance: 'b3'" in message
    assert not adata.varm["stablepca"][:5].any()
    assert alike(adata, "batch").mean() < 0.45


def test_a_batch_with_nothing_in_common_is_named_and_stays_apart():
    adata = make_cells(types_of=lambda batch: range(4, 8) if batch == 2 else range(4))
    (message,) = integrated(adata, 12)
    assert "were left apart: 'b2'; 'b0', 'b1' (compared with each other)" in message
    assert alike(adata, "type").mean() > 0.99


@pytest.mark.parametrize(
    ("sizes", "n_genes"), [((100, 100), 80), ([40] * 20, 80), ((300, 300), 30)]
)
def test_small_inputs_that_integrate_well_get_no_warning(sizes, n_genes):
    adata = make_cells(sizes, n_genes)
    assert not integrated(adata, tol=1e-3)
    assert alike(adata, "type").mean() > 0.97
    assert alike(adata, "batch").mean() < 1 / len(sizes) + 0.3


def test_batches_of_two_cells_are_not_mixed():
    adata = make_cells((2, 2))
    (message,) = integrated(adata, 1)
    assert message.startswith("The batches were not mixed")
    assert np.isfinite(adata.obsm[KEY]).all()


@pytest.mark.parametrize("strength", [-1, np.nan, np.inf, "yes"])
def test_a_bad_strength_is_refused(strength):
    with pytest.raises((ValueError, TypeError), match="`integrate`"):
        spc.tl.stable_pca(make_cells(), "batch", K, integrate=strength)


def test_a_matrix_in_obsm_is_fitted_as_x_would_be(round_trip):
    expected = make_cells()
    adata = ad.AnnData(obs=expected.obs, obsm={"model": expected.X})
    assert not integrated(adata, obsm="model")
    integrated(expected)
    np.testing.assert_allclose(adata.obsm[KEY], expected.obsm[KEY], atol=1e-4)
    np.testing.assert_allclose(adata.uns["stablepca"]["loadings"], expected.varm["stablepca"])
    query = ad.AnnData(obs=adata.obs, obsm={"model": expected.X})
    spc.tl.project(query, round_trip(adata, "model.h5ad"))
    np.testing.assert_allclose(query.obsm[KEY], adata.obsm[KEY], atol=1e-4)
