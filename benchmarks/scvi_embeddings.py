"""Train scVI on each real set that has counts, and keep its embedding for the other scripts.

python scvi_embeddings.py [SET ...]    needs `pip install scvi-tools`; minutes for each set
"""

import sys

import numpy as np
from common import ALL_SETS, CACHE
from designs import prepared


def path_of(name):
    return CACHE / f"stablepca_scvi_{name}.npy"


def trained(adata):
    """Use the settings of scib-metrics' own tutorial, and scVI's default number of epochs."""
    import scvi

    scvi.settings.seed = 0
    scvi.model.SCVI.setup_anndata(adata, layer="counts", batch_key="batch")
    model = scvi.model.SCVI(adata, gene_likelihood="nb", n_layers=2, n_latent=30)
    model.train(enable_progress_bar=False)
    return model.get_latent_representation()


if __name__ == "__main__":
    for name in sys.argv[1:] or ALL_SETS:
        if "counts" in prepared(name).layers and not path_of(name).exists():
            np.save(path_of(name), trained(prepared(name).copy()))
