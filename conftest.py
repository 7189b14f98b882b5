"""How the tests, and the examples in `src`, share the cores."""

import os

import pytest
from xdist.scheduler import LoadFileScheduling

# Each worker imports and compiles for itself, so more than these would cost more than they save.
MOST_WORKERS = 4
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# umap-learn compiles for about a minute in each process that runs it, so one worker takes these.
RUN_UMAP = (
    "tests/tl/test_layouts.py",
    "tests/_cells/test_quick_umap.py",
    "src/stablepca/pl/_layouts.py",
    "src/stablepca/tl/_fitting.py",
)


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


class UmapTogether(LoadFileScheduling):
    """Gives a worker whole files, and counts those that run UMAP as one."""

    def _split_scope(self, nodeid):
        file = super()._split_scope(nodeid)
        return RUN_UMAP[0] if file in RUN_UMAP else file


def pytest_xdist_make_scheduler(config, log):
    """Leave any other choice of `--dist` to xdist."""
    return UmapTogether(config, log) if config.getoption("dist") == "loadfile" else None
