"""A whole job on two worker processes of 2 GB each: an integrated fit, an audit and a projection.

python cluster.py [CELLS]

The fit is then made again while one of the workers is killed, and the two are compared.
"""

import os
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import psutil
from common import in_fresh_process, lazily, print_table, seconds_and_memory, simulated
from distributed import Client

import stablepca as spc

K = 50


def bytes_sent(dask_worker):
    """Count what a worker has got from the other, and what it has sent to anyone."""
    received = sum(each["total"] for each in dask_worker.transfer_incoming_log)
    return received, dask_worker.transfer_outgoing_bytes_total


def measured(client, step, call):
    workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]

    def totals():
        sent = np.sum(list(client.run(bytes_sent).values()), axis=0) / 1e9
        return np.r_[sent, sum(sum(each.cpu_times()[:2]) for each in workers)]

    before = totals()
    took, _, peak = seconds_and_memory(call, [psutil.Process(), *workers])
    between, sent, cpu = totals() - before
    return {
        "Step": step,
        "Time": f"{took:.1f} s",
        "Workers' CPU time": f"{cpu:.1f} s",
        "Sent between workers": f"{between:.2f} GB",
        "Sent to the user's process": f"{max(sent - between, 0):.2f} GB",
        "Peak of any process": f"{peak:.2f} GB",
    }


def fit(adata):
    spc.tl.stable_pca(adata, "batch", K, integrate=True)


def project(query, reference):
    spc.tl.project(query, reference)
    np.asarray(query.obsm["X_stablepca"])


def with_a_fatal_chunk(adata, marker):
    """Make the worker that first reads the middle chunk kill itself, with all that it holds."""
    middle, own = adata.X.numblocks[0] // 2, os.getpid()

    def read(block, block_id=None):
        if block_id[0] == middle and os.getpid() != own and not marker.exists():
            marker.touch()
            psutil.Process().kill()
        return block

    adata.X = adata.X.map_blocks(read, meta=adata.X._meta)
    return adata


@contextmanager
def two_workers():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "2GB"}
    dask.config.set({"distributed.admin.low-level-log-length": None})  # keep every transfer
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        yield client


def cells(n_cells):
    return lazily(in_fresh_process(simulated, n_cells, 2000, 50, 0.05))


def steps(adata):
    query = cells(adata.n_obs // 10)
    query.obs["batch"] = query.obs["batch"].cat.rename_categories("new {}".format)
    return {
        "Integrated fit": lambda: fit(adata),
        "Audit": lambda: spc.tl.audit(adata, "batch", "cell_type"),
        "Projecting a tenth as many": lambda: project(query, adata),
    }


def main(n_cells=1_000_000):
    job = steps(adata := cells(n_cells))
    with two_workers() as client:
        print_table([measured(client, *step) for step in job.items()])
        with tempfile.TemporaryDirectory() as folder:
            fit(again := with_a_fatal_chunk(cells(n_cells), marker := Path(folder) / "killed"))
            assert marker.exists()
    difference = np.abs(again.varm["stablepca"] - adata.varm["stablepca"]).max()
    print(f"With a worker killed, the loadings differ by at most {difference:.1g}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
