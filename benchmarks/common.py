"""Inputs and measurements that the benchmarks share."""

from __future__ import annotations

import os
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import psutil
import scanpy as sc
import zarr
from scipy import sparse
from scipy.optimize import brentq
from scipy.spatial import KDTree

import stablepca as spc

ALL_SETS = (
    "covid_liu",
    "kang_ctrl_8donors",
    "kang_stim_4donors",
    "lung_travaglini",
    "mixology_7batches",
    "pancreas_2tech",
    "pbmc_10studies",
    "pbmc_onek1k",
    "pbmc_symphony",
    "worm_embryo_7batches",
)
REAL_SETS = ("kang_ctrl_8donors", "mixology_7batches", "worm_embryo_7batches")
# Variable genes of droplet data are about 5% non-zero. Sets that sparse are grown from such data.
DROPLET_SETS, DROPLET_DENSITY = ("pbmc_10studies",), 0.05
# For what is slow to make, and does not depend on stablepca's method.
CACHE = Path(os.environ.get("STABLEPCA_BENCHMARK_CACHE", tempfile.gettempdir()))

sc.settings.verbosity = 0
warnings.simplefilter("ignore", UserWarning)
warnings.simplefilter("ignore", FutureWarning)


def read_counts(name: str) -> ad.AnnData:
    if not (folder := os.environ.get("STABLEPCA_DATA")):
        sys.exit(f"Set STABLEPCA_DATA to the folder that holds {name}.h5ad.")
    return ad.read_h5ad(Path(folder) / f"{name}.h5ad")


def log_normalised(name: str) -> ad.AnnData:
    adata = read_counts(name)
    if adata.uns.get("values") != "lognorm":
        sc.pp.normalize_total(adata, target_sum=1e4)
        sc.pp.log1p(adata)
    return adata


def with_variable_genes(adata: ad.AnnData, n_genes: int = 2000) -> ad.AnnData:
    """Keep the genes that vary most within the batches, in place."""
    if adata.n_vars > n_genes:
        sc.pp.highly_variable_genes(adata, n_top_genes=n_genes, batch_key="batch", subset=True)
    return adata


def labelled_rows(adata: ad.AnnData, most: int) -> np.ndarray:
    rows = np.flatnonzero(adata.obs["cell_type"].notna())
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def real_set(name: str, n_genes: int) -> ad.AnnData:
    return spc.pp.recipe(read_counts(name), n_genes, subset=True, copy=True)


@cache
def _profiles(names: tuple[str, ...], n_genes: int) -> tuple[np.ndarray, pd.Categorical]:
    """Give each cell of the first set an expression profile over some genes, and its cell type.

    A profile is a cell's counts, smoothed over its neighbours. Genes beyond that set's own come
    from cells of the other sets, paired at random: real genes, with programmes of their own.
    """
    rng, parts, types = np.random.default_rng(0), [], None
    for name in names:
        if (wanted := n_genes - sum(part.shape[1] for part in parts)) <= 0:
            break
        counts = read_counts(name)
        adata = spc.pp.recipe(counts, min(wanted, counts.n_vars), min_cells=1, copy=True)
        sc.pp.pca(adata, 30)
        _, neighbours = KDTree(adata.obsm["X_pca"]).query(adata.obsm["X_pca"], 5)
        if types is None:
            types, cells = pd.Categorical(adata.obs["cell_type"]), np.arange(adata.n_obs)
        else:
            cells = rng.integers(adata.n_obs, size=len(types))
        raw = adata.layers["counts"][:, adata.var["highly_variable"].to_numpy()][:, :wanted]
        smooth = sum(raw[neighbours[cells, i]] for i in range(5)).toarray().astype(np.float32)
        parts.append(smooth / np.maximum(smooth.sum(axis=1, keepdims=True), 1) * smooth.shape[1])
    return np.hstack(parts), types


def simulated_blocks(
    n_cells: int, n_genes: int, n_batches: int, density: float, are_alike: bool
) -> tuple[pd.DataFrame, Iterator[sparse.csr_matrix]]:
    """Draw log-normalised cells, in shuffled order: their labels, and blocks of 10,000.

    Counts are Poisson around real profiles. Batches differ in size, in their mix of cell types,
    in depth, and in each gene's efficiency. If they `are_alike`, they differ in the last alone,
    so that every batch can be the worst.
    """
    rng = np.random.default_rng(0)
    profiles, types = _profiles(DROPLET_SETS if density <= DROPLET_DENSITY else REAL_SETS, n_genes)
    spread = 0 if are_alike else 1
    sizes = rng.lognormal(0, 0.4 * spread, n_batches)
    batches = rng.choice(n_batches, n_cells, p=sizes / sizes.sum())
    depths = rng.lognormal(0, 0.25 * spread, n_batches).astype(np.float32)
    gains = rng.lognormal(0, 0.3, (n_batches, n_genes)).astype(np.float32) * depths[:, None]
    if are_alike:  # or the efficiencies of the few genes with most counts would decide the worst
        means = profiles.mean(axis=0)
        profiles = profiles / np.maximum(means / np.quantile(means, 0.9), 1)
    donors = np.empty(n_cells, int)
    for batch in range(n_batches):
        odds = rng.lognormal(0, 0.7 * spread, len(types.categories))[types.codes]
        members = batches == batch
        donors[members] = rng.choice(len(types), members.sum(), p=odds / odds.sum())
    sample = profiles[donors[:500]] * gains[batches[:500]]
    depth = brentq(lambda depth: np.mean(-np.expm1(-depth * sample)) - density, 1e-6, 1e3)

    def block(rows: slice) -> sparse.csr_matrix:
        rates = np.float32(depth) * profiles[donors[rows]] * gains[batches[rows]]
        counts = sparse.csr_matrix(rates)
        counts.data = rng.poisson(counts.data).astype(np.float32)
        counts.eliminate_zeros()
        totals = np.repeat(counts.sum(axis=1).A1, np.diff(counts.indptr))
        counts.data = np.log1p(counts.data * (n_genes / totals)).astype(np.float32)
        return counts

    obs = pd.DataFrame({"batch": pd.Categorical(batches), "cell_type": types[donors]})
    obs.index = obs.index.astype(str)
    return obs, (block(slice(start, start + 10_000)) for start in range(0, n_cells, 10_000))


def simulated(
    n_cells: int, n_genes: int, n_batches: int, density: float = 0.15, are_alike: bool = False
) -> Path:
    """Write a simulated set to zarr, once."""
    path = CACHE / f"stablepca_{n_cells}_{n_genes}_{n_batches}_{density}{'_alike' * are_alike}.zarr"
    if not path.exists():
        obs, blocks = simulated_blocks(n_cells, n_genes, n_batches, density, are_alike)
        partial = path.with_suffix(f".partial{os.getpid()}")
        ad.AnnData(sparse.vstack(list(blocks), format="csr"), obs).write_zarr(partial)
        partial.rename(path)
    return path


def droplet_set(
    n_cells: int = 90_000, n_genes: int = 2000, n_batches: int = 12, *, are_alike: bool = False
) -> ad.AnnData:
    """Read a set grown from `pbmc_10studies`, with `obs["batch"]` and `obs["cell_type"]`."""
    return ad.read_zarr(simulated(n_cells, n_genes, n_batches, DROPLET_DENSITY, are_alike))


def lazily(path: Path) -> ad.AnnData:
    """Open a simulated set with X as a Dask array."""
    store = zarr.open_group(path, mode="r")
    matrix = ad.experimental.read_elem_lazy(store["X"], chunks=(10_000, -1))
    return ad.AnnData(matrix, ad.io.read_elem(store["obs"]))


def harmonypy_on(embedding: np.ndarray, obs: pd.DataFrame) -> np.ndarray:
    import harmonypy

    # It takes further groups, but no measurement.
    has_groups = "covariate" in obs and obs["covariate"].dtype.kind != "f"
    keys = ["batch", "covariate"] if has_groups else "batch"
    return harmonypy.run_harmony(embedding, obs, keys, verbose=False).Z_corr


def scaled_pca(adata: ad.AnnData, k: int) -> np.ndarray:
    """Give the genes unit variance first, as Harmony's tutorial does."""
    return sc.pp.pca(sc.pp.scale(adata.X.toarray(), max_value=10), k)


def scanpys_harmony_on(embedding: np.ndarray, obs: pd.DataFrame) -> np.ndarray:
    adata = ad.AnnData(obs=obs[["batch"]], obsm={"X_pca": embedding})
    return sc.pp.harmony_integrate(adata, "obs.batch", use="obsm.X_pca", out=True, rng=0)


def seconds(function: Callable[[], object]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def in_turn(calls: dict[str, Callable[[], object]], repeats: int = 3) -> pd.DataFrame:
    """Time the calls in turn, so that a slow moment of the machine hits them all."""
    return pd.DataFrame(
        [{name: seconds(call) for name, call in calls.items()} for _ in range(repeats)]
    )


def median_seconds(calls: dict[str, Callable[[], object]], repeats: int = 3) -> dict[str, float]:
    return in_turn(calls, repeats).median().to_dict()


def ratio(ours: Sequence[float], theirs: Sequence[float]) -> str:
    """Give the median ratio of times that were taken side by side."""
    return f"{np.median(np.divide(ours, theirs)):.2f}×"


def seconds_and_memory(
    function: Callable[[], object], processes: Sequence[psutil.Process] = ()
) -> tuple[float, float, float]:
    """Return the seconds, the resident GB before the call, and their peak during it.

    The memory is that of this process, or of the largest of `processes`.
    """
    processes, done = processes or [psutil.Process()], threading.Event()

    def resident() -> int:
        return max(each.memory_info().rss for each in processes)

    samples = [resident()]

    def watch() -> None:
        while not done.wait(0.01):
            samples.append(resident())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        elapsed = seconds(function)
    finally:
        done.set()
        watcher.join()
    return elapsed, samples[0] / 1e9, max(samples) / 1e9


def in_fresh_process(function: Callable[..., object], *args: object):
    """Run a function alone, so that neither caches nor freed memory flatter it."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def print_sets(measure: Callable[[str], dict], names: Sequence[str]) -> None:
    """Print a row for each data set, and their mean. Each entry is a sequence of numbers."""
    results = {name: measure(name) for name in names}
    results["Mean"] = {
        column: np.nanmean([each[column] for each in results.values()], axis=0)
        for column in results[names[0]]
    }
    print_table(
        [
            {"Set": name, **{key: " / ".join(f"{x:.3f}" for x in xs) for key, xs in row.items()}}
            for name, row in results.items()
        ]
    )


def print_table(rows: list[dict[str, object]]) -> None:
    """Print rows as a Markdown table."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    body = [[row.get(column, "") for column in columns] for row in rows]
    for cells in (columns, ["---"] * len(columns), *body):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)
