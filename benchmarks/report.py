"""The time that a report takes, beside the fit's, and the size of its file."""

import tempfile
import time
from pathlib import Path

from common import droplet_set, in_fresh_process, print_table

import stablepca as spc

# Cells, genes and batches.
CASES = [(90_000, 2000, 12), (90_000, 500, 500), (1_000_000, 500, 12)]


def megabytes_of_a_report(adata, label_key: str | None = "cell_type") -> float:
    with tempfile.TemporaryDirectory() as folder:
        file = spc.pl.report(adata, Path(folder) / "report.html", label_key=label_key)
        return file.stat().st_size / 1e6


def measure(n_cells: int, n_genes: int, n_batches: int) -> dict[str, str]:
    adata, started = droplet_set(n_cells, n_genes, n_batches), time.process_time()
    spc.tl.stable_pca(adata, "batch", 50, integrate=True)
    row = {"Cells": f"{n_cells:,}", "Genes": f"{n_genes:,}", "Batches": str(n_batches)}
    row["Fit, CPU s"] = f"{time.process_time() - started:.0f}"
    for name, label_key in (("With labels", "cell_type"), ("Without", None)):
        started = time.process_time()
        size = megabytes_of_a_report(adata, label_key)
        row[name] = f"{time.process_time() - started:.0f} s, {size:.1f} MB"
    return row


if __name__ == "__main__":
    print_table([in_fresh_process(measure, *case) for case in CASES])
