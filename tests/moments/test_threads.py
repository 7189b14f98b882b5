"""BLAS limits are the user's: a call obeys them, and leaves them as they were."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import dask.array as da
import pytest
from large import K, make_cells
from threadpoolctl import threadpool_info, threadpool_limits

import stablepca as spc
from stablepca import _parallel


def limits():
    """Leave out the BLAS without threads that the SDP solver brings."""
    libraries = [each for each in threadpool_info() if each["user_api"] == "blas"]
    return [each["num_threads"] for each in libraries if each.get("threading_layer") != "disabled"]


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(_parallel, "cpu_count", lambda: 2)
    with threadpool_limits(2, "blas"):
        if set(limits()) != {2}:
            pytest.skip("needs a BLAS whose threads can be set")
        yield


def fit(integrate=False):
    spc.tl.stable_pca(adata := make_cells(600, 60), "batch", K, integrate=integrate)
    return adata


def fit_from_a_pool():
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fit, [False, True] * 2))


def compute_a_lazy_query():
    query = make_cells(600, 60)
    query.X = da.from_array(query.X.toarray(), chunks=(100, -1))
    spc.tl.project(query, fit())
    query.obsm["X_stablepca"].compute(num_workers=3)


def fail_halfway():
    adata = make_cells()
    adata.X.data[-20:] = float("nan")
    with pytest.raises(ValueError, match="NaN"):
        spc.tl.stable_pca(adata, "batch", K)


def transfer_labels():
    spc.tl.transfer_labels(adata := fit(integrate=True), adata, "batch")


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize(
    "call", [fit, fit_from_a_pool, compute_a_lazy_query, fail_halfway, transfer_labels]
)
def test_the_limits_are_restored(call):
    call()
    assert set(limits()) == {2}


@pytest.mark.usefixtures("two_threads")
def test_each_call_obeys_the_limit_of_the_moment():
    def threads_used():
        with _parallel.single_threaded_blas():
            return set(_parallel.ordered_map(lambda _: threading.get_ident(), range(8)))

    assert threading.get_ident() not in threads_used()
    with threadpool_limits(1, "blas"):
        assert threads_used() == {threading.get_ident()}
    assert threading.get_ident() not in threads_used()


@pytest.mark.usefixtures("two_threads")
def test_another_packages_blas_without_threads_is_no_limit():
    program = """
import scs, scipy.linalg, threadpoolctl
from stablepca import _parallel
_parallel.cpu_count = lambda: 2
with threadpoolctl.threadpool_limits(2, "blas"):
    assert _parallel.n_threads() == 2
"""
    subprocess.run([sys.executable, "-c", program], check=True)


class LikeMKL(threading.local):
    """A library whose limit each thread has for itself, and threadpoolctl's view of it."""

    filepath, num_threads = "mkl", 4

    @property
    def lib_controllers(self):
        return [self]

    def select(self, **_):
        return self

    @contextmanager
    def limit(self, limits):
        before, self.num_threads = self.num_threads, limits
        yield
        self.num_threads = before


def test_workers_are_limited_where_the_limit_is_per_thread(monkeypatch):
    library = LikeMKL()
    monkeypatch.setattr(_parallel, "_blas", lambda: library)
    monkeypatch.setattr(_parallel, "cpu_count", lambda: 4)
    with _parallel.single_threaded_blas():
        assert _parallel.n_threads() == 4
        assert set(_parallel.ordered_map(lambda _: library.num_threads, range(20))) == {1}
    assert library.num_threads == 4


@pytest.mark.parametrize(("value", "expected"), [("3", 3), ("2,1", 2), ("", 8), ("0", 8), ("x", 8)])
def test_the_environment_counts_where_no_blas_is_seen(monkeypatch, value, expected):
    monkeypatch.setattr(_parallel, "_blas", lambda: SimpleNamespace(lib_controllers=[]))
    monkeypatch.setattr(_parallel, "cpu_count", lambda: 8)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert _parallel.n_threads() == expected
