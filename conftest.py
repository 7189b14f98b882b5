"""How the tests, and the examples in `src`, share the cores and keep clear of long compiling."""

import os
import warnings

import pytest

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


@pytest.fixture(scope="session", autouse=True)
def uncompiled_umap():
    """Run umap-learn as plain Python, for a few epochs. Compiling it takes almost two minutes.

    Numba decides as a function is defined, so our own kernels are still compiled.
    """
    import numba

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(numba.config, "DISABLE_JIT", True)
        import pynndescent  # noqa: F401
        from umap import umap_

    def fetch_and_add(counters, index, value):  # an intrinsic, which has no Python form
        counters[index] += value
        return counters[index] - value

    def embed_briefly(*args, **kwargs):
        return embed(*args, **kwargs | {"n_epochs": UMAP_EPOCHS})

    embed, umap_.simplicial_set_embedding = umap_.simplicial_set_embedding, embed_briefly
    umap_._atomic_fetch_add_at = fetch_and_add
