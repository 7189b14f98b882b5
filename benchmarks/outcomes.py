"""What a biologist gets from each whole set: its clusters, and its least joined cell type.

python outcomes.py [SET ...]    run `scvi_embeddings.py` first, or scVI's column is empty
"""

import sys

import numpy as np
from common import ALL_SETS, print_sets
from designs import embeddings, joined, prepared, usual_scores
from scvi_embeddings import path_of
from sklearn.metrics import adjusted_rand_score

from stablepca._cells.layouts import leiden_clusters

RESOLUTIONS = (0.15, 0.3, 0.6, 1.2)


def scored(points, obs):
    clusterings = (leiden_clusters(points, each) for each in RESOLUTIONS)
    ari = max(adjusted_rand_score(obs["cell_type"], each) for each in clusterings)
    usual = usual_scores(points, obs)
    return [ari, usual["purity"], usual["mixing"], joined(points, obs)["least joined"]]


def outcomes(name):
    adata = prepared(name)
    found = {method: scored(each, adata.obs) for method, each in embeddings(adata).items()}
    has_scvi = path_of(name).exists()
    return found | {"scVI": scored(np.load(path_of(name)), adata.obs) if has_scvi else [np.nan] * 4}


if __name__ == "__main__":
    print_sets(outcomes, sys.argv[1:] or ALL_SETS)
