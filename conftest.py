"""How the tests, and the examples in `src`, share the cores and keep clear of long compiling."""

import gc
import os
import warnings
from importlib import import_module
from importlib.metadata import version
from unittest.mock import patch

import pytest
from hypothesis import settings

# Each worker imports and compiles for itself, so more than these would cost more than they save.
MOST_WORKERS = 4
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# In plain Python, UMAP's usual 500 would take 15 seconds for a hundred cells.
UMAP_EPOCHS = 10


def pytest_xdist_auto_num_workers(config):
    """Share out the whole suite. Named tests run in this process, where they can be debugged."""
    from joblib import cpu_count  # which, unlike `os`, knows a container's limits

    is_part = config.args_source == pytest.Config.ArgsSource.ARGS
    return 0 if is_part or cpu_count() == 1 else min(cpu_count(), MOST_WORKERS)


@pytest.hookimpl(tryfirst=True)
def pytest_xdist_setupnodes():
    """Start each worker on one thread, or they would fight over the cores.

    The tests of threads raise the limit themselves, and `-n 0` leaves it alone.
    """
    for name in THREAD_LIMITS:
        os.environ.setdefault(name, "1")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # idle threads sleep, and do not spin


def pytest_collection(session):
    """Prepare the libraries, before any test imports them."""
    is_quick = session.config.getoption("markexpr") == "not slow"
    settings.register_profile("tier", max_examples=4 if is_quick else 25)
    settings.load_profile("tier")
    gc.disable()
    run_umap_uncompiled()
    if is_quick:  # only the real data sets repay the compiling
        run_scanpy_uncompiled()


def pytest_collection_finish():
    """Spare the garbage collector from walking through all that was imported, again and again."""
    gc.freeze()
    gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave the examples in `src` to the slow tier. What they show has tests of its own."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("slow")


def import_uncompiled(name):
    """Numba decides as a function is defined, so our own kernels are still compiled."""
    import numba

    with patch.object(numba.config, "DISABLE_JIT", True), warnings.catch_warnings(action="ignore"):
        return import_module(name)


def run_umap_uncompiled():
    """Save almost two minutes. A test that needs the whole of UMAP starts another process."""
    import_uncompiled("pynndescent")
    module = import_uncompiled("umap.umap_")
    embed = module.simplicial_set_embedding

    def embed_briefly(*args, **options):
        return embed(*args, **options | {"n_epochs": UMAP_EPOCHS})

    def fetch_and_add(counters, index, value):  # an intrinsic, which has no Python form
        counters[index] += value
        return counters[index] - value

    module.simplicial_set_embedding, module._atomic_fetch_add_at = embed_briefly, fetch_and_add


def run_scanpy_uncompiled():
    """Save a few seconds for each loop of scanpy's that the tests reach."""
    module = import_uncompiled("scanpy.preprocessing._normalization")
    if not version("scanpy").startswith("1.11."):
        return
    add_up = module._normalize_csr

    def add_up_all(*args, **options):  # as Python, the loop works only if asked to exclude genes
        if not options["exclude_highly_expressed"]:
            options |= {"exclude_highly_expressed": True, "max_fraction": 1e20}
        return add_up(*args, **options)

    module._normalize_csr = add_up_all
