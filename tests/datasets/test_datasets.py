import numpy as np
import pytest
import scanpy as sc

from stablepca.datasets import (
    pbmc68k_channels,
    pbmc68k_protocols,
    simulate_shared_direction,
    simulate_shared_subspace,
)


@pytest.fixture(scope="module", autouse=True)
def read_scanpys_file_once():
    source = sc.datasets.pbmc68k_reduced()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sc.datasets, "pbmc68k_reduced", source.copy)
        yield


def by_batch(adata):
    return [adata.X[adata.obs["batch"] == name] for name in adata.uns["simulation"]["batches"]]


def test_pbmc_holds_the_logged_values_and_no_old_analysis():
    adata, source = pbmc68k_channels(), sc.datasets.pbmc68k_reduced()
    assert (adata.X != source.raw.X).nnz == 0
    assert list(adata.obs["batch"].cat.categories) == list("12345678")
    assert list(adata.obs["batch"]) == [name[-1] for name in source.obs_names]
    assert list(adata.obs["cell_type"]) == list(source.obs["bulk_labels"])
    assert not [*adata.obsm, *adata.varm, *adata.obsp, *adata.uns, *adata.var]


def test_protocols_scale_the_real_counts_by_the_stated_efficiencies():
    adata, source = pbmc68k_protocols(counts=True), sc.datasets.pbmc68k_reduced()
    real = np.expm1(source.raw.X.toarray()) * source.obs[["n_counts"]].to_numpy() / 1e4
    efficiency = adata.uns["simulation"]["efficiency"]
    assert np.log(efficiency).std(axis=1) == pytest.approx([0.6] * 3, abs=0.05)
    expected, counts = real.round() * efficiency[adata.obs["batch"].cat.codes], adata.X.toarray()
    np.testing.assert_array_equal(counts, counts.round())
    assert np.abs(counts - expected).max() < 1
    assert counts.sum() == pytest.approx(expected.sum(), rel=1e-3)
    assert (adata.obs.groupby("channel", observed=True)["batch"].nunique() == 1).all()
    assert list(adata.obs["cell_type"]) == list(source.obs["bulk_labels"])


def test_protocols_are_logged_at_a_total_of_ten_thousand():
    adata = pbmc68k_protocols(counts=True)
    assert adata.X.getnnz(axis=1).min() >= 100
    counts, logged = adata.X.toarray(), pbmc68k_protocols().X
    expected = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(logged.toarray(), expected, rtol=1e-5)


@pytest.mark.slow
def test_the_seed_decides_the_protocols():
    assert (pbmc68k_protocols(rng=1).X != pbmc68k_protocols().X).nnz


@pytest.mark.parametrize(
    ("setting", "sizes", "slopes"),
    [
        (1, [300, 300, 1200], [0.2, -0.4, -1]),
        (2, [500, 500, 500], [0.2, -0.4, -1]),
        (3, [500, 500, 500], [-0.5, 1, 0.6]),
    ],
)
@pytest.mark.parametrize("options", [{}, {"noise_sd": (1, 0.6, 0.3)}])
def test_shared_direction_follows_the_paper(setting, sizes, slopes, options):
    adata = simulate_shared_direction(setting, **options)
    batches = by_batch(adata)
    assert [len(cells) for cells in batches] == sizes
    assert adata.X[:, 0].var() == pytest.approx(3, rel=0.1)
    noise = [(cells @ [-slope, 1]).std() for cells, slope in zip(batches, slopes, strict=True)]
    np.testing.assert_allclose(noise, options.get("noise_sd", 0.2), rtol=0.12)


def test_shared_subspace_has_the_stated_second_moments():
    adata = simulate_shared_subspace(3, n_cells=20_000, n_genes=10)
    shared, truth = adata.varm["shared"], adata.uns["simulation"]
    for cells, alpha, own in zip(by_batch(adata), truth["alpha"], truth["specific"], strict=True):
        both = np.hstack([shared, own])
        np.testing.assert_allclose(both.T @ both, np.eye(8), atol=1e-10)
        population = shared @ shared.T + alpha**2 * own @ own.T + np.eye(10) / 4
        ratios = np.linalg.eigvals(np.linalg.solve(population, cells.T @ cells / len(cells)))
        np.testing.assert_allclose(ratios, 1, atol=0.06)


def test_new_batches_share_only_the_loadings_even_at_the_same_seed():
    train = simulate_shared_subspace(300, n_cells=1)
    test = simulate_shared_subspace(300, n_cells=1, shared=train.varm["shared"])
    np.testing.assert_array_equal(test.varm["shared"], train.varm["shared"])
    truth = test.uns["simulation"]
    np.testing.assert_allclose(train.varm["shared"].T @ truth["specific"], 0, atol=1e-10)
    assert not np.isin(truth["alpha"], train.uns["simulation"]["alpha"]).any()
    np.testing.assert_allclose([truth["alpha"].min(), truth["alpha"].max()], [0.2, 3], atol=0.05)


def test_populations_do_not_depend_on_the_sample_size():
    small, large = (simulate_shared_subspace(2, n_cells=n) for n in (5, 50))
    np.testing.assert_equal(small.uns, large.uns)


@pytest.mark.parametrize("simulate", [simulate_shared_direction, simulate_shared_subspace])
def test_the_seed_decides_the_draw(simulate):
    first = simulate(2, rng=1).X
    np.testing.assert_array_equal(simulate(2, rng=np.random.default_rng(1)).X, first)
    assert not np.array_equal(simulate(2, rng=2).X, first)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(pbmc68k_protocols, marks=pytest.mark.slow),
        pytest.param(simulate_shared_direction, marks=pytest.mark.slow),
        lambda: simulate_shared_subspace(2),
    ],
)
def test_round_trips(make, round_trip):
    adata = make()
    assert adata.obs["batch"].dtype == "category"
    stored = round_trip(adata, "a.h5ad")
    np.testing.assert_equal(dict(stored.uns), dict(adata.uns))
    assert list(stored.obs["batch"]) == list(adata.obs["batch"])


@pytest.mark.parametrize(
    ("simulate", "options", "match"),
    [
        (simulate_shared_direction, {"setting": 4}, "Unknown setting"),
        (simulate_shared_direction, {"noise_sd": (1, 2)}, "one number or 3"),
        (simulate_shared_direction, {"noise_sd": (1, 2, np.nan)}, "noise_sd"),
        (simulate_shared_subspace, {"n_genes": 7}, "at least 8"),
        (simulate_shared_subspace, {"shared": np.eye(30, 3)}, "`n_genes` is 40"),
        (simulate_shared_subspace, {"shared": np.ones((40, 3))}, "orthonormal"),
    ],
)
def test_bad_options(simulate, options, match):
    with pytest.raises(ValueError, match=match):
        simulate(**options)
