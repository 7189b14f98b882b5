"""A small treated study with known types, markers, response and mitochondrial genes."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

TYPES, N_MARKERS = ("T", "B", "M"), 12
GENES = [
    *(f"{kind}{i}" for kind in TYPES for i in range(N_MARKERS)),
    *(f"MT-{i}" for i in range(4)),
    *(f"ISG{i}" for i in range(5)),
    *(f"G{i}" for i in range(75)),
]
MITOCHONDRIAL = np.char.startswith(GENES, "MT-")


def blood(n_donors=3, n_cells=90, seed=0):
    """Each donor has a control and a treated sample. Only the type M responds, in the ISGs."""
    rng, n_samples = np.random.default_rng(seed), 2 * n_donors
    number = np.repeat(np.arange(n_samples), n_cells)
    obs = pd.DataFrame(
        {
            "sample": [f"s{each}" for each in number],
            "donor": [f"d{each // 2}" for each in number],
            "arm": np.where(number % 2, "treated", "control"),
            "truth": rng.choice(TYPES, len(number), p=[0.5, 0.3, 0.2]),
        },
        [f"c{each}-1" for each in range(len(number))],
    )
    rates = np.ones((len(obs), len(GENES)))
    rates[:, : 3 * N_MARKERS] = np.where(
        obs[["truth"]].to_numpy() == np.repeat(TYPES, N_MARKERS), 4, 0.02
    )
    responds = ((obs["truth"] == "M") & (obs["arm"] == "treated")).to_numpy()
    rates[np.ix_(responds, np.char.startswith(GENES, "ISG"))] *= 3
    rates *= rng.lognormal(0, 0.2, (n_donors, len(GENES)))[number // 2]
    var = pd.DataFrame({"gene_ids": [f"ENSG{i:011}" for i in range(len(GENES))]}, GENES)
    var["feature_types"] = "Gene Expression"
    counts = sparse.csr_matrix(rng.poisson(rates), dtype=np.float32)
    return ad.AnnData(counts, obs.astype("category"), var)


def changed(adata, rows, *, kept=1.0, mitochondrial=1):
    """Keep a share of some cells' other counts, and multiply their mitochondrial ones."""
    counts, rows = adata.X.toarray().astype(int), np.asarray(rows)
    thinned = np.random.default_rng(0).binomial(counts[rows], kept)
    counts[rows] = np.where(MITOCHONDRIAL, thinned * mitochondrial, thinned)
    return ad.AnnData(sparse.csr_matrix(counts, dtype=np.float32), adata.obs.copy(), adata.var)
