"""The total score of scib-metrics, under PCA, Harmony, scVI and integrated fits.

python scib_total.py [SET ...]    run `scvi_embeddings.py` first, or scVI's column is empty
"""

import logging
import sys

import anndata as ad
import numpy as np
from common import ALL_SETS, print_sets
from designs import embeddings, prepared
from scib_metrics.benchmark import Benchmarker
from scib_metrics.nearest_neighbors import NeighborsResults
from scvi_embeddings import path_of
from sklearn.neighbors import NearestNeighbors


def exact_neighbors(points, n):
    distances, indices = NearestNeighbors(n_neighbors=n).fit(points).kneighbors(points)
    return NeighborsResults(indices=indices, distances=distances)


def totals(name):
    adata = prepared(name)
    found = embeddings(adata)
    if path_of(name).exists():
        found["scVI"] = np.load(path_of(name))
    benchmark = Benchmarker(
        ad.AnnData(obs=adata.obs, obsm={**found, "before": found["PCA"]}),
        "batch",
        "cell_type",
        list(found),
        pre_integrated_embedding_obsm_key="before",
        progress_bar=False,
    )
    benchmark.prepare(exact_neighbors)
    benchmark.benchmark()
    total = benchmark.get_results(min_max_scale=False)["Total"]
    return {
        method: [float(total.get(method, np.nan))] for method in dict.fromkeys([*found, "scVI"])
    }


if __name__ == "__main__":
    logging.getLogger("scib_metrics").setLevel(logging.ERROR)
    print_sets(totals, sys.argv[1:] or ALL_SETS)
