"""Sharing work between cores."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

_MOST_THREADS = 1024  # they start only as they are needed
_BUFFER = 1024  # entries; NumPy copies shorter rows into buffers, and these fit the first cache


def in_parallel(work: Callable[[int, threading.Event], None], count: int) -> None:
    """Call work(0), work(1), ... at once. The event tells the others to stop when one fails."""
    stop = threading.Event()
    failures: list[BaseException] = []

    def guarded(share: int) -> None:
        try:
            with np.errstate(all="ignore"):  # a new thread does not inherit this
                np.setbufsize(_BUFFER)
                work(share, stop)
        except BaseException as failure:
            failures.append(failure)
            stop.set()

    others = [_pool().submit(guarded, share) for share in range(1, count)]
    guarded(0)
    try:
        for other in others:
            other.result()
    finally:
        stop.set()  # in case the wait is interrupted
    if failures:
        raise failures[0]


@cache
def _pool() -> ThreadPoolExecutor:
    """Keep threads waiting, since one wakes far sooner than it starts."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(_MOST_THREADS)


if hasattr(os, "register_at_fork"):  # a child process has none of the threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Hold NumPy's BLAS, whichever library that is, to at most this many threads."""
    above = [(blas, n) for blas in _blas_libraries() if (n := blas.get_num_threads() or 0) > count]
    for blas, _ in above:
        blas.set_num_threads(count)
    try:
        yield
    finally:
        for blas, before in above:
            blas.set_num_threads(before)


@cache
def _blas_libraries() -> list[Any]:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a checkout that was not installed again still runs, only more slowly
        return []
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def keep_freed_memory() -> None:
    """Have glibc reuse freed slices, where it would hand each back and fault it in again.

    Its threshold for that follows the largest block freed so far, up to 32 MB.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
