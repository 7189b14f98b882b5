"""`tl.umap` and `tl.tsne`."""

from functools import partial

import anndata as ad
import numba
import numpy as np
import pytest
import scanpy as sc
from scipy.spatial.distance import cdist, pdist
from tiers import slow

import stablepca as spc
from stablepca._cells.layouts import _say_once_that_umap_compiles

pytestmark = pytest.mark.filterwarnings("error::FutureWarning:stablepca")


@pytest.fixture
def adata():
    """Three clusters, which a layout must keep apart."""
    rng = np.random.default_rng(0)
    cluster = np.arange(90) % 3
    values = 10 * rng.normal(size=(3, 12))[cluster] + rng.normal(size=(90, 12))
    adata = ad.AnnData(values)
    adata.obs["batch"], adata.obs["cluster"] = np.repeat(["a", "b"], 45), cluster
    spc.tl.stable_pca(adata, "batch", 4)
    return adata


def keeps_clusters_apart(layout):
    distances = cdist(layout, layout)
    np.fill_diagonal(distances, np.inf)
    return (distances.argmin(axis=1) % 3 == np.arange(len(layout)) % 3).all()


@pytest.mark.parametrize("method", ["umap", "tsne"])
def test_layout_is_seeded_and_leaves_the_users_results_alone(adata, method):
    own, graph = np.ones((90, 2)), np.eye(90)
    adata.obsm[f"X_{method}"], adata.obsp["connectivities"] = own.copy(), graph.copy()
    adata.uns["neighbors"] = {"mine": 1}
    embedding, layouts = adata.obsm["X_stablepca"].copy(), []
    for rng in [0, 0, np.random.default_rng(1)]:
        getattr(spc.tl, method)(adata, rng=rng)
        layouts.append(adata.obsm[f"X_stablepca_{method}"])

    assert keeps_clusters_apart(layouts[0])
    np.testing.assert_array_equal(layouts[0], layouts[1])
    if method == "umap":  # t-SNE starts from PCA, so its seed hardly matters
        assert not np.allclose(layouts[0], layouts[2])
    np.testing.assert_array_equal(adata.obsm["X_stablepca"], embedding)
    np.testing.assert_array_equal(adata.obsm[f"X_{method}"], own)
    np.testing.assert_array_equal(adata.obsp["connectivities"], graph)
    assert set(adata.obsm) == {"X_stablepca", f"X_{method}", f"X_stablepca_{method}"}
    assert set(adata.obsp) == {"connectivities"}
    assert set(adata.uns) == {"stablepca", "neighbors"}
    assert adata.uns["neighbors"] == {"mine": 1}


@pytest.mark.parametrize("method", ["umap", "tsne"])
@pytest.mark.parametrize("shape", [(4, 4), (5, 1), (12, 4)])
def test_few_cells_or_components(adata, method, shape):
    few = adata[: shape[0]].copy()
    few.obsm["X_stablepca"] = few.obsm["X_stablepca"][:, : shape[1]]
    getattr(spc.tl, method)(few)
    layout = few.obsm[f"X_stablepca_{method}"]
    assert layout.shape == (shape[0], 2)
    assert (pdist(layout) > 0).all()


@pytest.mark.parametrize("cells", [[0], [0, 1], [0, 1, 2], [0] * 9])
def test_points_that_lie_in_a_plane_keep_their_distances(adata, cells):
    points = adata.obsm["X_stablepca"][cells]
    few = ad.AnnData(np.zeros((len(cells), 1)), obsm={"X_stablepca": points})
    spc.tl.umap(few)
    assert few.obsm["X_stablepca_umap"].shape == (len(cells), 2)
    np.testing.assert_allclose(pdist(few.obsm["X_stablepca_umap"]), pdist(points), atol=1e-3)


@pytest.mark.parametrize("unit", [1e-30, slow(1e30)])
def test_extreme_units(adata, unit):
    adata.obsm["X_stablepca"] = adata.obsm["X_stablepca"].astype(float) * unit
    spc.tl.tsne(adata)
    assert keeps_clusters_apart(adata.obsm["X_stablepca_tsne"])


@pytest.mark.parametrize("method", ["umap", slow("tsne")])
def test_n_pcs_keeps_the_leading_components(adata, method):
    noise = 1e3 * np.random.default_rng(0).normal(size=(90, 3))
    adata.obsm["noisy"] = np.hstack([adata.obsm["X_stablepca"], noise])
    getattr(spc.tl, method)(adata, key="noisy", n_pcs=4)
    getattr(spc.tl, method)(adata)
    np.testing.assert_array_equal(
        adata.obsm[f"noisy_{method}"], adata.obsm[f"X_stablepca_{method}"]
    )


def test_only_the_first_umap_says_that_it_compiles_and_before_it_does(
    adata, monkeypatch, scanpy_log
):
    def interrupted(*args, **kwargs):
        raise InterruptedError

    monkeypatch.setattr(sc.pp, "neighbors", interrupted)
    _say_once_that_umap_compiles.cache_clear()
    log = scanpy_log(1)
    for _ in range(2):
        with pytest.raises(InterruptedError):
            spc.tl.umap(adata)
        assert log.getvalue().count("umap-learn is compiling") == 1


def test_all_components_of_a_wide_embedding_count(adata):
    wide = np.pad(adata.obsm["X_stablepca"], [(0, 0), (60, 0)])
    adata.obsm["wide"] = wide
    spc.tl.tsne(adata, key="wide")
    assert keeps_clusters_apart(adata.obsm["wide_tsne"])
    assert set(adata.obsm) == {"X_stablepca", "wide", "wide_tsne"}


@pytest.mark.parametrize("method", ["umap", "tsne"])
def test_a_layout_goes_with_its_embedding(adata, method, scanpy_log):
    other, log = spc.tl.stable_pca(adata[:60].copy(), "batch", 3, copy=True), scanpy_log(1)
    adata.obsm[name := f"X_stablepca_{method}"] = np.zeros((90, 2))
    spc.tl.stable_pca(adata, "batch", 4)
    spc.tl.stable_pca(adata, "batch", 3, key_added="other")
    assert name in adata.obsm
    spc.tl.stable_pca(adata, "batch", 3)
    assert name not in adata.obsm
    assert f"{name}']` showed the earlier embedding" in log.getvalue()
    adata.obsm[name] = np.zeros((90, 2))
    spc.tl.project(adata, other)
    assert name not in adata.obsm


@pytest.mark.parametrize("kind", [slow("backed"), "lazy", "view"])
def test_objects_on_disk_and_views(adata, kind, tmp_path):
    adata.write_h5ad(path := tmp_path / "cells.h5ad")
    before = path.read_bytes()
    opened = {
        "backed": lambda: ad.read_h5ad(path, backed="r"),
        "lazy": lambda: ad.experimental.read_lazy(path),
        "view": lambda: adata[:],
    }[kind]()
    spc.tl.tsne(opened)
    assert keeps_clusters_apart(np.asarray(opened.obsm["X_stablepca_tsne"]))
    assert "X_stablepca_tsne" not in adata.obsm
    assert path.read_bytes() == before


def test_neighbours_get_no_more_threads_than_numba_has(adata, monkeypatch, request):
    def interrupted(*args, **kwargs):
        raise InterruptedError(sc.settings.n_jobs)

    monkeypatch.setattr(sc.pp, "neighbors", interrupted)
    # In scanpy 1.11 the settings are a class, which `monkeypatch` cannot restore.
    request.addfinalizer(partial(setattr, sc.settings, "n_jobs", sc.settings.n_jobs))
    sc.settings.n_jobs = 10_000
    with pytest.raises(InterruptedError, match=f"^{numba.get_num_threads()}$"):
        spc.tl.umap(adata)
    assert sc.settings.n_jobs == 10_000


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("umap", {"key": "other"}, "stable_pca` first.*'stablepca'"),
        ("tsne", {"key": "other"}, "stable_pca` first"),
        ("umap", {"n_neighbors": 1}, "n_neighbors"),
        ("umap", {"n_pcs": 5}, "has 4 components"),
        ("tsne", {"n_pcs": 0}, "n_pcs"),
        ("umap", {"min_dist": 2}, "min_dist"),
        ("umap", {"rng": -1}, "rng"),
        ("tsne", {"perplexity": 0}, "perplexity"),
    ],
)
def test_refusals(adata, method, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(spc.tl, method)(adata, **options)
    assert set(adata.obsm) == {"X_stablepca"}


def test_cells_without_coordinates_are_refused(adata):
    adata.obsm["X_stablepca"][:2] = np.nan
    with pytest.raises(ValueError, match="2 cells have NaN"):
        spc.tl.umap(adata)
