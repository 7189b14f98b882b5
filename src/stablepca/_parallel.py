"""Threads: ours spread whole tasks over the cores, while BLAS stays on one."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_lock = threading.Lock()
_limits: list[Any] = []
_thread = threading.local()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _allowed_cores() -> int:
    # BLAS has already read OMP_NUM_THREADS and its kin, which is how clusters share a node.
    return min([cpu_count(), *(pool["num_threads"] for pool in _blas().info())])


def n_threads() -> int:
    """Count the threads that the caller may use: one, if it is a worker itself."""
    return 1 if getattr(_thread, "is_worker", False) else _allowed_cores()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, safely from many threads at once.

    NumPy and SciPy each bring a thread pool, and the two slow each other down. The limit is
    global, so the first to enter sets it and the last to leave restores it.
    """
    with _lock:
        _allowed_cores()  # read before we change it
        _limits.append(None if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@contextmanager
def threaded_blas() -> Iterator[None]:
    """Lift the limit for one large factorisation, unless other work is using the cores."""
    if n_threads() == 1 or len(_limits) != 1:
        yield
        return
    with _blas().limit(limits=n_threads()):
        yield


def as_worker(function: Callable[..., R], *args: Any) -> R:
    """Call a function as one task among many, so that it starts no threads of its own."""
    was_worker = getattr(_thread, "is_worker", False)
    _thread.is_worker = True
    try:
        with single_threaded_blas():
            return function(*args)
    finally:
        _thread.is_worker = was_worker


def ordered_map(
    function: Callable[[T], R], items: Iterable[T], threads: int | None = None
) -> Iterator[R]:
    """Map on threads, in order, with few results held at a time.

    With `threads=1` the calls run in turn, and each is free to use the cores itself.
    """
    threads = threads or n_threads()
    if threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(as_worker, function, item))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
