"""Log-normalised cells of known types, in batches that each have their own gene efficiencies."""

from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
from counts import said
from scipy import sparse

import stablepca as spc

TYPES, N_GENES = ("B", "NK", "T", "mono", "new"), 150
RECORD = "X_stablepca_projected_with"


def sample(batch, n_cells, seed, types=TYPES[:4], effect=0.25):
    """Draw one batch. Its batch effect follows from its name and `effect`."""
    genes, rng = np.random.default_rng(1), np.random.default_rng(seed)
    rates = genes.lognormal(0.3, 0.8, N_GENES) * genes.lognormal(0, 0.7, (len(TYPES), N_GENES))
    gains = np.random.default_rng(list(batch.encode())).lognormal(0, effect, N_GENES)
    names = rng.choice(types, n_cells)
    counts = rng.poisson(rates[[TYPES.index(name) for name in names]] * gains)
    values = np.log1p(1e3 * counts / counts.sum(axis=1, keepdims=True))
    obs = pd.DataFrame(
        {"batch": batch, "type": names}, [f"{batch}{seed}_{i}" for i in range(n_cells)]
    )
    var = pd.DataFrame(index=[f"G{i}" for i in range(N_GENES)])
    return ad.AnnData(sparse.csr_matrix(values, dtype=np.float32), obs.astype(object), var)


def atlas(n_cells=200, **options):
    return _atlas(n_cells, **options).copy()


@cache
def _atlas(n_cells, **options):
    adata = ad.concat([sample(batch, n_cells, seed) for seed, batch in enumerate("abc")])
    adata.obs = adata.obs.astype("category")
    said(
        spc.tl.stable_pca,
        adata,
        "batch",
        10,
        **{"integrate": True, "objective": "pooled"} | options,
    )
    return adata


def labelled(query, reference, **options):
    query = query.copy()
    spc.tl.project(query, reference)
    spc.tl.transfer_labels(query, reference, "type", **options)
    return query


def verdicts(query):
    return pd.DataFrame(query.uns[RECORD]["batches"]).set_index("batch")
