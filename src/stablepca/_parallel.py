"""Threads: ours spread whole tasks over the cores, while BLAS stays on one."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import chain, islice
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class _ThreadState(threading.local):
    allowed: int | None = None
    """Inside a call, the threads that it may use."""


_thread = _ThreadState()
_lock = threading.RLock()
# For each thread that holds a limit: each library's file, and its count before the limit.
_held: dict[int, dict[str, int]] = {}


@cache
def _blas() -> ThreadpoolController:
    """Find the BLAS libraries. Some packages bring one without threads, which is not a limit."""
    libraries = ThreadpoolController().select(user_api="blas")
    threaded = [
        each.filepath
        for each in libraries.lib_controllers
        if getattr(each, "threading_layer", None) not in ("disabled", "sequential")
    ]
    return libraries.select(filepath=threaded) if threaded else libraries


def _blas_threads() -> dict[str, int]:
    return {each.filepath: each.num_threads or 1 for each in _blas().lib_controllers}


def _threads_in_environment() -> list[int]:
    # OpenMP allows a list, with one count for each level of nesting.
    values = (os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_VARIABLES)
    return [int(value) for value in values if value.isdecimal() and int(value) > 0]


def n_threads() -> int:
    """Count the threads that the caller may use: as many as BLAS may, or one in a worker."""
    if _thread.allowed is not None:
        return _thread.allowed
    with _lock:
        counts = _blas_threads()
        for before in _held.values():
            counts |= before
    # A BLAS that threadpoolctl can see has read the environment itself. Accelerate is not seen.
    return min([cpu_count(), *(counts.values() or _threads_in_environment())])


@contextmanager
def _blas_on_one_thread() -> Iterator[None]:
    """Limit each library that is not limited yet, and restore it from this same thread.

    MKL's limit is per thread, so every thread finds it unlimited and sets its own. OpenBLAS has
    one for the process, so the first thread sets it and the others leave it alone.
    """
    with ExitStack() as stack:
        with _lock:
            before = {file: count for file, count in _blas_threads().items() if count > 1}
            if before:
                limit = stack.enter_context(ExitStack())
                limit.enter_context(_blas().select(filepath=list(before)).limit(limits=1))
                if all(_blas_threads()[file] > 1 for file in before):
                    limit.close()  # a thread of the user's controls OpenBLAS, and will restore it
                elif (me := threading.get_ident()) not in _held:
                    _held[me] = before
                    stack.callback(_held.pop, me)
        try:
            yield
        finally:
            with _lock:
                stack.close()


@contextmanager
def single_threaded_blas(threads: int | None = None) -> Iterator[None]:
    """Hold BLAS to one thread, and hand its threads, or this many, to `ordered_map`.

    NumPy and SciPy each bring a thread pool, and the two slow each other down.
    """
    outer, _thread.allowed = _thread.allowed, threads or n_threads()
    try:
        with _blas_on_one_thread():
            yield
    finally:
        _thread.allowed = outer


@contextmanager
def threaded_blas() -> Iterator[None]:
    """Lift this thread's own limit for one large factorisation."""
    if n_threads() == 1 or not (files := list(_held.get(threading.get_ident(), ()))):
        yield
        return
    # The lock keeps other threads from taking the lifted count for the user's.
    with _lock, _blas().select(filepath=files).limit(limits=n_threads()):
        yield


def return_freed_memory() -> None:
    """Give the system what threads have freed. glibc keeps it in heaps that others cannot use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def as_worker(function: Callable[..., R], *args: object) -> R:
    """Call a function as one task among many, so that it starts no threads of its own."""
    with single_threaded_blas(threads=1):
        return function(*args)


def ordered_map(
    function: Callable[[T], R], items: Iterable[T], threads: int | None = None
) -> Iterator[R]:
    """Map on threads, in order, with few results held at a time.

    With `threads=1` or a single item, the calls run in turn and each may use the cores itself.
    """
    threads, items = threads or n_threads(), iter(items)
    if threads == 1:
        yield from map(function, items)
        return
    if len(first := list(islice(items, 2))) < 2:
        yield from map(function, first)
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[R]] = deque()
    try:
        for item in chain(first, items):
            pending.append(pool.submit(as_worker, function, item))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
