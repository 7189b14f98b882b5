"""Case/control studies with a known response."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

N_GENES = 60
RISING, FALLING = ["gene0", "gene1", "gene2"], ["gene3", "gene4"]


def trial(arms="ccccdddd", *, sizes=120, effect=1.0, spread=0.1, donors=None, types="BTM", seed=0):
    """Log-normalised cells, with a sample for each letter of `arms`. In arm "d", B cells respond.

    Each sample has its own level of every gene, and on top of that its donor's.
    """
    rng, n = np.random.default_rng(seed), len(arms)
    sample = np.repeat(range(n), sizes)
    arm, kind = np.array(list(arms))[sample], rng.integers(len(types), size=len(sample))
    donor = pd.factorize(np.array(list(donors or range(n))))[0][sample]
    levels = 0.7 * np.random.default_rng(99).normal(size=(len(types), N_GENES))
    levels[:, :5] = 1
    logs = levels[kind] + spread * rng.normal(size=(n, N_GENES))[sample]
    if donors:
        logs += 0.8 * rng.normal(size=(n, N_GENES))[donor]
    logs[(arm == "d") & (kind == 0), :5] += effect * np.array([1, 1, 1, -1, -1])
    counts = rng.poisson(np.exp(logs)).astype(np.float32)
    obs = pd.DataFrame(
        {
            "sample": [f"s{each}" for each in sample],
            "arm": arm,
            "type": np.array(list(types))[kind],
            "donor": [f"p{each}" for each in donor],
        },
        [f"cell{each}" for each in range(len(sample))],
        dtype="category",
    )
    logged = np.log1p(100 * counts / counts.sum(axis=1, keepdims=True))
    var = pd.DataFrame(index=[f"gene{each}" for each in range(N_GENES)])
    layers = {"counts": sparse.csr_matrix(counts)}
    return ad.AnnData(sparse.csr_matrix(logged), obs, var, layers=layers)
