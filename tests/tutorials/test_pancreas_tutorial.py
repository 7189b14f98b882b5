"""The tutorial that needs a download, on a small stand-in with the layout of the real file."""

import json
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import stablepca as spc

NOTEBOOK = Path(__file__).parents[2] / "tutorials" / "5_pancreas.ipynb"
MARKERS = {"alpha": "GCG", "beta": "INS", "delta": "SST", "acinar": "PRSS1"}


def stand_in():
    """Like the real file: dense, log-normalised in X, and with some counts that are fractional."""
    rng = np.random.default_rng(0)
    types, techs = np.arange(480) // 3 % 4, np.arange(480) % 3
    rates = rng.lognormal(1, 0.6, (4, 260))[types] * rng.lognormal(0, 0.6, (3, 260))[techs]
    counts = rng.poisson(rates).astype(np.float32)
    counts[techs == 0] *= 1.002
    keys = spc.datasets.available().loc["pancreas"]
    obs = {keys["batch_key"]: techs.astype(str), keys["label_key"]: np.array(list(MARKERS))[types]}
    return ad.AnnData(
        np.log1p(counts),
        pd.DataFrame(obs, dtype="category").rename(index=str),
        pd.DataFrame(index=[*MARKERS.values(), *(f"g{j}" for j in range(256))]),
        layers={"counts": counts},
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("one_scanpy_job")
def test_the_tutorial_finds_the_cell_types_across_protocols(tmp_path, monkeypatch):
    pytest.importorskip("igraph")
    stand_in().write_h5ad(file := tmp_path / "pancreas.h5ad")
    monkeypatch.setattr("stablepca.datasets._download.fetch", lambda name, **_: file)
    names = {}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    plt.close("all")

    obs = names["adata"].obs
    assert adjusted_rand_score(obs["celltype"], obs["leiden"]) > 0.9
    assert names["held_out"].groupby("method")["mixing"].median().idxmax() == "integrated"
