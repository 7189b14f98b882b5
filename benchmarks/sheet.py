"""The command on a sheet of 50 samples, beside the same cells in one h5ad.

python benchmarks/sheet.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anndata as ad
import numpy as np
from common import in_fresh_process, print_table, read_counts
from scipy import sparse

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from tenx import write_folder, write_h5

N_SAMPLES, N_CELLS = 50, 2000
FIT = "-b sample -k 50 -o {out}.h5ad --overwrite"
WORK = {
    "`fit --recipe --integrate`": "fit {cells} --recipe --integrate "
    f"--reference reference.h5ad {FIT}",
    "`project`": "project {cells} reference.h5ad -o {out}.h5ad --overwrite",
}


def write_samples(folder):
    """Thin real cells at random, by each sample's own efficiencies. Every tenth is a folder."""
    real, rng, samples = read_counts("kang_stim_4donors"), np.random.default_rng(0), {}
    ids = [f"ENSG{i:011}" for i in range(real.n_vars)]
    var = real.var[[]].assign(gene_ids=ids, feature_types="Gene Expression")
    rows = ["sample,path"]
    for number in range(N_SAMPLES):
        counts = sparse.csr_matrix(real.X[rng.choice(real.n_obs, N_CELLS)])
        kept = rng.uniform(0.6, 1, real.n_vars)[counts.indices]
        counts.data = rng.binomial(counts.data.astype(int), kept).astype(np.float32)
        counts.eliminate_zeros()
        samples[name := f"s{number}"] = ad.AnnData(counts, var=var)
        write, path = (write_h5, f"{name}.h5") if number % 10 else (write_folder, name)
        write(samples[name], folder / path)
        rows.append(f"{name},{path}")
    (folder / "samples.csv").write_text("\n".join(rows))
    ad.concat(samples, label="sample", index_unique="-", merge="same").write_h5ad(folder / "a.h5ad")


def measured(line, folder):
    """Return the seconds and the peak GB of one command."""
    command, started = [sys.executable, "-m", "stablepca", *line.split()], time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def compared(name, folder):
    one, sheet = (
        measured(WORK[name].format(cells=cells, out=out), folder)
        for cells, out in (("a.h5ad", "one"), ("samples.csv", "sheet"))
    )
    first, second = (
        ad.read_h5ad(folder / f"{out}.h5ad", backed="r").obsm["X_stablepca"]
        for out in ("one", "sheet")
    )
    return {
        "Command": name,
        "One h5ad": f"{one[0]:.0f} s, {one[1]:.2f} GB",
        "The sheet": f"{sheet[0]:.0f} s, {sheet[1]:.2f} GB",
        "Memory over the h5ad's": f"{sheet[1] / one[1]:.2f}×",
        "Largest difference in the embedding": f"{np.abs(first - second).max():g}",
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        in_fresh_process(write_samples, Path(name))
        print_table([in_fresh_process(compared, each, Path(name)) for each in WORK])
