"""The graph behind the command's clusters is scanpy's."""

import anndata as ad
import numpy as np
import scanpy as sc
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from stablepca._cells import layouts


def test_leiden_finds_known_clusters_whatever_the_blocks(monkeypatch):
    points, truth = make_blobs(300, 10, centers=4, random_state=0)
    whole = layouts.neighbor_graph(points)
    monkeypatch.setattr(layouts, "_POINTS_AT_ONCE", 70)
    assert abs(layouts.neighbor_graph(points) - whole).max() < 1e-3
    assert adjusted_rand_score(truth, layouts.leiden_clusters(points, 0.5)) == 1


def test_the_weights_are_those_of_scanpy():
    points = make_blobs(300, 10, centers=4, random_state=0)[0].astype(np.float32)
    sc.pp.neighbors(adata := ad.AnnData(points), n_pcs=0)
    assert abs(layouts.neighbor_graph(points) - adata.obsp["connectivities"]).max() < 0.01
