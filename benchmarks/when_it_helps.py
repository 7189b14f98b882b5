"""PCA, StablePCA and Harmony: held-out variance, batch mixing and label conservation."""

import sys

import harmonypy
import numpy as np
import scib_metrics
from common import REAL_SETS, print_table, real_set
from scib_metrics.nearest_neighbors import NeighborsResults
from sklearn.neighbors import NearestNeighbors

import stablepca as spc

METHODS = {"PCA": {"objective": "pooled"}, "plain": {}, "auto": {"shrinkage": "auto"}}
VARIANTS = {
    'plain, `center="batch"`': {"center": "batch"},
    "plain, `scale=True`": {"scale": True},
    "plain, `normalize=True`": {"normalize": True},
}
SHORT_NAMES = {name: name.partition("_")[0].title() for name in REAL_SETS}
N_SPLITS, N_DRAWS = 10, 20


def changes_from_pca(worst):
    """Compare each method's column, one entry per split, with PCA's."""
    row = {f"Mean, {name}": worst[name].mean() / worst["PCA"].mean() for name in ("plain", "auto")}
    row |= {
        f"Hardest, {name}": worst[name].min() / worst["PCA"].min() for name in ("plain", "auto")
    }
    return {name: f"{ratio - 1:+z.1%}" for name, ratio in row.items()}


def held_out(name, n_genes, k):
    table = spc.tl.evaluate(real_set(name, n_genes), "batch", k, methods=METHODS, n_splits=N_SPLITS)
    worst = table.query("setting == 'out_dist'").pivot(
        index="split", columns="method", values="explained_variance"
    )
    return {"Data": SHORT_NAMES[name], "Genes, k": f"{n_genes}, {k}", **changes_from_pca(worst)}


def held_out_simulation():
    """Fit 10 batches and score the worst of 100 new ones, as §7 does."""
    worst = {name: np.empty(N_DRAWS) for name in METHODS}
    for draw in range(N_DRAWS):
        train = spc.datasets.simulate_shared_subspace(10, rng=draw)
        new = spc.datasets.simulate_shared_subspace(100, shared=train.varm["shared"], rng=draw)
        for name, options in METHODS.items():
            spc.tl.stable_pca(train, "batch", 3, **options)
            squares = (new.X @ train.varm["stablepca"]) ** 2
            worst[name][draw] = squares.reshape(100, -1, 3).mean(axis=1).sum(axis=1).min()
    return {"Data": "§7 simulation", "Genes, k": "40, 3", **changes_from_pca(worst)}


def embeddings(adata, k):
    found = {}
    for name, options in (METHODS | VARIANTS).items():
        spc.tl.stable_pca(adata, "batch", k, **options)
        found[name] = adata.obsm["X_stablepca"]
    for name in ("PCA", "plain"):
        corrected = harmonypy.run_harmony(found[name], adata.obs, "batch", verbose=False).Z_corr
        # Releases of harmonypy differ in which way round they return it.
        found[f"Harmony on {name}"] = corrected if len(corrected) == adata.n_obs else corrected.T
    return found


def mixing_and_labels(embedding, obs):
    batches, labels = (obs[key].astype("category").cat.codes.to_numpy() for key in obs)
    distances, indices = NearestNeighbors(n_neighbors=90).fit(embedding).kneighbors(embedding)
    mixing = scib_metrics.ilisi_knn(NeighborsResults(indices=indices, distances=distances), batches)
    agreement = scib_metrics.nmi_ari_cluster_labels_kmeans(np.array(embedding), labels)["nmi"]
    return f"{mixing:.2f} / {agreement:.2f}"


def integration():
    simulation = spc.datasets.simulate_shared_subspace(10, n_cells=500)
    # The simulation has no cell types, so the signs of the shared factors stand in for them.
    simulation.obs["cell_type"] = (simulation.X @ simulation.varm["shared"] > 0) @ [1, 2, 4]
    sets = {short: (real_set(name, 1000), 50) for name, short in SHORT_NAMES.items()}
    sets["§7"] = simulation, 3
    rows = {}
    for name, (adata, k) in sets.items():
        labelled = adata.obs["cell_type"].notna().to_numpy()
        obs = adata.obs.loc[labelled, ["batch", "cell_type"]]
        for method, embedding in embeddings(adata, k).items():
            row = rows.setdefault(method, {"iLISI / NMI": method})
            row[name] = mixing_and_labels(embedding[labelled], obs)
    return list(rows.values())


if __name__ == "__main__":
    parts = sys.argv[1:] or ["held-out", "integration"]
    if "held-out" in parts:
        rows = [held_out(name, *size) for name in REAL_SETS for size in [(400, 20), (1000, 50)]]
        print_table([*rows, held_out_simulation()])
    if "integration" in parts:
        print_table(integration())
