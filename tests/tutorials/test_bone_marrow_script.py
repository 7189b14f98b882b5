"""The §8 command, on a small file with the layout of the real one."""

import runpy
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import sparse

SCRIPT = Path(__file__).parents[2] / "tutorials" / "bone_marrow.py"
LABELS = ["CD14+ Mono", "NK", "CD4+ T naive", "B1 B IGKC+", "T prog cycling", "Erythroblast"]


@pytest.mark.slow
def test_the_command_writes_the_table_and_both_figures(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    types = np.arange(360) // 12 % len(LABELS)
    counts = rng.poisson(rng.uniform(1, 6, (len(LABELS), 260))[types]).astype(np.float32)
    counts[:, 250:] = np.nan  # the protein features must not be read
    obs = {"batch": [f"s{i % 12}" for i in range(360)], "cell_type": np.array(LABELS)[types]}
    ad.AnnData(
        sparse.csr_matrix(counts / 7),
        pd.DataFrame(obs).rename(index=str),
        pd.DataFrame({"feature_types": ["GEX"] * 250 + ["ADT"] * 10}).rename(index=str),
        layers={"counts": sparse.csr_matrix(counts)},
    ).write_h5ad(tmp_path / "small.h5ad")

    out, options = tmp_path / "out", ["--n-splits", "2", "--n-comps", "4"]
    monkeypatch.setattr(
        "sys.argv", ["", str(out), "--file", str(tmp_path / "small.h5ad"), *options]
    )
    script = runpy.run_path(str(SCRIPT), run_name="__main__")

    table = pd.read_csv(out / "held_out.csv")
    assert table["method"].value_counts().to_dict() == dict.fromkeys(
        ["stable", "pooled", "squared", "fair"], 4
    )
    for name in ("held_out.png", "layouts.png"):
        assert imread(out / name).std() > 0
    major = script["major_types"](pd.Series(LABELS))
    assert major.dropna().tolist() == ["Monocyte", "NK cell", "T cell", "B cell"]
