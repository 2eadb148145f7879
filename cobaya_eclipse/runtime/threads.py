"""Threads for the stages that are not one large BLAS call."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _requested() -> int | None:
    text = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(text) if text.isdigit() and int(text) > 0 else None


def count() -> int:
    """As many threads as BLAS runs, which follows OMP_NUM_THREADS."""
    running = [int(lib["num_threads"]) for lib in _blas().info()]
    return min([*running, _requested() or _cores(), _cores()])


@contextmanager
def shared_by(processes: int) -> Iterator[None]:
    """Divide the machine among MPI ranks, unless OMP_NUM_THREADS already does.

    A lower limit that is in force stays.
    """
    share = _requested() or max(1, (os.cpu_count() or 1) // processes)
    with ThreadpoolController().limit(limits=min(share, count())):
        yield


@contextmanager
def safe_for(order: int) -> Iterator[None]:
    """For a LAPACK call on a whole matrix: one thread where threaded BLAS crashes."""
    with _blas().limit(limits=1 if order > 14_000 else None):
        yield


def parallel(work: Callable[[T], R], items: Iterable[T], size: float) -> list[R]:
    """Map over items, each thread with a serial BLAS.

    `size` is a rough count of the array elements touched. Threads would only slow
    a small job down.
    """
    jobs = list(items)
    threads = min(count(), len(jobs)) if size > 2e6 else 1
    if threads <= 1:
        return [work(job) for job in jobs]
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, jobs))
