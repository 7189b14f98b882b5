"""An integrated fit beside PCA and Harmony: what it mixes, what it keeps, and what it costs.

python integration.py scores [SET ...]    mixing, purity, transfer and a private cell type
python integration.py scib [SET ...]      the total score of scib-metrics
python integration.py shuffled [SET ...]  what is lost where there is no batch effect
python integration.py time                90,000 cells, beside PCA and Harmony
"""

import logging
import sys
from functools import cache, partial

import anndata as ad
import harmonypy
import numpy as np
import pandas as pd
import scanpy as sc
from common import (
    ALL_SETS,
    droplet_set,
    labelled_rows,
    log_normalised,
    median_seconds,
    print_sets,
    print_table,
    with_variable_genes,
)

import stablepca as spc
from stablepca.metrics import scores

K, SCORED_CELLS, PRIVATE_NEIGHBORS = 50, 5000, 15


@cache
def prepared(name):
    return with_variable_genes(log_normalised(name))


def fitted(adata, **options):
    spc.tl.stable_pca(adata, "batch", K, **options)
    return adata.obsm["X_stablepca"]


def harmonypy_on(embedding, obs):
    return harmonypy.run_harmony(embedding, obs, "batch", verbose=False).Z_corr


def scanpys_harmony_on(embedding, obs):
    adata = ad.AnnData(obs=obs[["batch"]], obsm={"X_pca": embedding})
    return sc.pp.harmony_integrate(adata, "obs.batch", use="obsm.X_pca", out=True, rng=0)


def embeddings(adata):
    pca, integrated = sc.pp.pca(adata.X, K), fitted(adata, integrate=True)
    return {
        "PCA": pca,
        "StablePCA": fitted(adata),
        "harmonypy": harmonypy_on(pca, adata.obs),
        "Scanpy's Harmony": scanpys_harmony_on(pca, adata.obs),
        "Integrated fit": integrated,
        "harmonypy on it": harmonypy_on(integrated, adata.obs),
    }


def label_scores(embedding, adata):
    rows = labelled_rows(adata, SCORED_CELLS)
    codes = (pd.factorize(adata.obs[key].iloc[rows])[0] for key in ("batch", "cell_type"))
    return list(scores.with_labels(embedding[rows], *codes).values())


def with_private_type(adata):
    """Keep the second commonest cell type only in the batch that has most of it."""
    is_private = adata.obs["cell_type"] == adata.obs["cell_type"].value_counts().index[1]
    home = adata.obs["batch"][is_private].value_counts().index[0]
    kept = ~is_private | (adata.obs["batch"] == home)
    return adata[kept].copy(), is_private[kept].to_numpy()


def private_score(embedding, adata, is_private):
    rows = labelled_rows(adata, SCORED_CELLS)
    is_private = is_private[rows]
    neighbors = scores.nearest_neighbors(embedding[rows], PRIVATE_NEIGHBORS, cells=is_private)
    return is_private[neighbors[is_private]].mean()


def four_scores(name, embed=embeddings):
    adata = prepared(name)
    fewer, is_private = with_private_type(adata)
    private = embed(fewer)
    return {
        method: [*label_scores(embedding, adata), private_score(private[method], fewer, is_private)]
        for method, embedding in embed(adata).items()
    }


def scib_total(name):
    from scib_metrics.benchmark import Benchmarker

    logging.getLogger("scib_metrics").setLevel(logging.ERROR)
    adata = prepared(name)
    found, rows = embeddings(adata), labelled_rows(adata, SCORED_CELLS)
    cells = ad.AnnData(obs=adata.obs.iloc[rows], obsm={key: found[key][rows] for key in found})
    cells.obsm["before"] = cells.obsm["PCA"]
    benchmark = Benchmarker(
        cells,
        "batch",
        "cell_type",
        list(found),
        pre_integrated_embedding_obsm_key="before",
        progress_bar=False,
    )
    benchmark.prepare(exact_neighbors)
    benchmark.benchmark()
    totals = benchmark.get_results(min_max_scale=False)["Total"]
    return {method: [float(totals[method])] for method in found}


def exact_neighbors(points, n):
    from scib_metrics.nearest_neighbors import NeighborsResults
    from sklearn.neighbors import NearestNeighbors

    distances, indices = NearestNeighbors(n_neighbors=n).fit(points).kneighbors(points)
    return NeighborsResults(indices=indices, distances=distances)


def shuffled(name):
    adata = prepared(name).copy()
    adata.obs["batch"] = np.random.default_rng(0).permutation(adata.obs["batch"])
    plain, integrated = (label_scores(fitted(adata, integrate=on), adata) for on in (False, True))
    return {"Change in purity / transfer": np.subtract(integrated, plain)[1:]}


def print_time():
    adata = droplet_set()
    pca = sc.pp.pca(adata.X, K)
    took = median_seconds(
        {
            "`sc.pp.pca`": partial(sc.pp.pca, adata, K),
            "harmonypy": partial(harmonypy_on, pca, adata.obs),
            "Scanpy's Harmony": partial(scanpys_harmony_on, pca, adata.obs),
            "Integrated fit": partial(fitted, adata, integrate=True),
        }
    )
    peer = took["`sc.pp.pca`"] + min(took["harmonypy"], took["Scanpy's Harmony"])
    row = {name: f"{each:.2f} s" for name, each in took.items()}
    print_table([row | {"Over PCA and the faster": f"{took['Integrated fit'] / peer:.2f}×"}])


TABLES = {
    "scores": lambda names: print_sets(four_scores, names or ALL_SETS),
    "scib": lambda names: print_sets(scib_total, names or ALL_SETS),
    "shuffled": lambda names: print_sets(shuffled, names or ALL_SETS),
    "time": lambda _: print_time(),
}

if __name__ == "__main__":
    for table in sys.argv[1:2] or TABLES:
        TABLES[table](sys.argv[2:])
