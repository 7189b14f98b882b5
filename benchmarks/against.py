"""The timed calls of the other scripts, beside those of another commit.

python against.py COMMIT [TEXT ...]    the rows whose names hold one of the texts, or all

Each version has a process of its own for each row, and the two take turns.
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import atlas
import cluster
import conditions
import counts
import evaluation
import mapping
import numpy as np
import report
import sdp
import speed
from common import droplet_set, in_fresh_process, print_table, ratio, seconds, simulated

import stablepca as spc

K = 50
ROOT = Path(__file__).parents[1]
# A row ends after so many pairs of calls, or with the pair in which it passes so many seconds.
MOST_PAIRS, MOST_SECONDS = 4, 25
FITS = {"plain": {}, "integrated": {"integrate": True, "align": True}}
COMMANDS = {
    "fit": counts.FIT + " --reference {reference}",
    "project": "project {cells} {reference} -o {out} --overwrite",
}


def in_memory(read, options):
    return partial(speed.fit, read(), **options)


def at_scale(size, read, options):
    adata = read(in_fresh_process(simulated, *size))
    return lambda: np.asarray(atlas.stable_pca(adata, **options))


def evaluated(read, options):
    return partial(spc.tl.evaluate, read(), "batch", K, **options)


def solved(n_genes):
    return partial(sdp.mirror_prox, sdp.simulated_moments(n_genes))


def after_a_fit(call, size=(90_000, 2000, 12)):
    speed.fit(adata := conditions.with_arms(droplet_set(*size)), integrate=True)
    return partial(call, adata)


def mapped_from_disk():
    path = in_fresh_process(simulated, 1_000_000, 2000, 50, 0.05)
    return partial(mapping.mapping_memory, path, mapping.slim_reference())


def from_counts(is_sheet, line):
    folder, cells = tempfile.TemporaryDirectory(), counts.written(100_000, is_sheet)
    os.environ["PYTHONPATH"] = str(Path(spc.__file__).parents[1])  # for the commands
    paths = {"cells": cells, **{x: Path(folder.name, f"{x}.h5ad") for x in ("out", "reference")}}
    counts.command(COMMANDS["fit"], **paths)
    return lambda _kept=folder: counts.command(line, **paths)


def on_a_cluster():
    job = cluster.steps(cluster.cells(1_000_000))
    return cluster.two_workers()(lambda: [step() for step in job.values()])


CALLS = {
    "audit": lambda adata: spc.tl.audit(adata, "batch", "cell_type"),
    "reference": lambda adata: spc.tl.reference(adata, "cell_type"),
    "project and label": lambda adata: mapping.annotated(adata[:10_000].copy(), adata),
    "compare_conditions": conditions.ours,
    "gene_programs": lambda adata: spc.tl.gene_programs(adata, "batch", 20),
}
ROWS = {
    **{
        f"{name}: {fit}": partial(in_memory, read, options)
        for name, read in speed.WORK.items()
        for fit, options in FITS.items()
    },
    **{
        f"objective {name}": partial(in_memory, speed.OBJECTIVE_SET, options)
        for name, options in speed.OBJECTIVES.items()
    },
    **{
        f"{name}: {fit}": partial(at_scale, *work, options)
        for name, work in atlas.WORK.items()
        for fit, options in FITS.items()
    },
    **{f"evaluate {name}": partial(evaluated, *work) for name, work in evaluation.WORK.items()},
    **{f"solve, d = {size}": partial(solved, size) for size in (30, 300)},
    **{f"then {name}": partial(after_a_fit, call) for name, call in CALLS.items()},
    **{
        f"then report {size}": partial(after_a_fit, report.megabytes_of_a_report, size)
        for size in report.CASES
    },
    "map cells on disk": mapped_from_disk,
    **{
        f"command {name} on {kind}": partial(from_counts, kind == "a sheet", line)
        for name, line in COMMANDS.items()
        for kind in ("an h5ad", "a sheet")
    },
    "the cluster's job": on_a_cluster,
}


@cache
def prepared(name, source):
    assert Path(spc.__file__).is_relative_to(source)
    return ROWS[name]()


def timed(name, source):
    return seconds(prepared(name, source))


def started(source):
    pool = ProcessPoolExecutor(1, get_context("spawn"))
    with patch.object(sys, "path", [str(source), *sys.path]):  # a new process inherits it
        pool.submit(int)
    return pool


def compared(name, sources):
    pairs = []
    with started(sources[0]) as old, started(sources[1]) as new:
        while len(pairs) < MOST_PAIRS and np.sum(pairs) < MOST_SECONDS:
            calls = zip((old, new), sources, strict=True)
            pairs.append([pool.submit(timed, name, source).result() for pool, source in calls])
    before, now = np.transpose(pairs[1:] or pairs)
    print(name, np.round(pairs, 2).tolist(), file=sys.stderr, flush=True)
    return {
        "Work": name,
        "Before": f"{np.median(before):.2f} s",
        "Now": ratio(now, before),
        "First call": ratio(pairs[0][1:], pairs[0][:1]),
    }


def main(commit, *texts):
    names = [name for name in ROWS if not texts or any(text in name for text in texts)]
    files = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        sources = [Path(folder) / "src", ROOT.resolve() / "src"]
        with started(sources[0]) as old:  # compiles that commit's kernels
            old.submit(timed, next(iter(ROWS)), sources[0]).result()
        print_table([compared(name, sources) for name in names])


if __name__ == "__main__":
    main(*sys.argv[1:])
