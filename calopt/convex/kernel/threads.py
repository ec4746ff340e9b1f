"""The kernel's threads, and keeping those of BLAS out of their way."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

MOST_THREADS = 8


def thread_count() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so, as on a Dask worker."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(min(cores, int(asked)), 1) if asked.isdecimal() else cores


@cache
def _pool() -> ThreadPoolExecutor:
    """It stays, as a new thread would spend most of a pass on the core of its parent."""
    return ThreadPoolExecutor(MOST_THREADS - 1, "calopt")


def _end_pool() -> None:
    """Before a fork, whose child has no thread but its own. Each side starts new ones when needed."""
    if _pool.cache_info().currsize:
        _pool().shutdown()
        _pool.cache_clear()


def at_once(work: Callable[[T], None], shares: Sequence[T]) -> None:
    """The work on each share, the first of them in this thread."""
    started: list[Future[None]] = []
    try:
        for share in shares[1:]:
            try:
                started.append(_pool().submit(work, share))
            except RuntimeError as error:
                if "shutdown" not in str(error):
                    raise
                work(share)  # the interpreter exits, or another thread forks
        work(shares[0])
    finally:
        wait(started)
    for each in started:
        each.result()


class _Blas:
    """The limit that the first of several threads to ask sets, and the last takes off."""

    lock, users = threading.Lock(), 0
    limit: Any = None


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def quiet_blas(wanted: bool = True) -> Iterator[None]:
    """BLAS on one thread. After a small product its others spin, on the cores that the rows need."""
    if not wanted:
        yield
        return
    with _Blas.lock:
        if not _Blas.users:
            _Blas.limit = _controller().limit(limits=1, user_api="blas")
        _Blas.users += 1
    try:
        yield
    finally:
        with _Blas.lock:
            _Blas.users -= 1
            if not _Blas.users:
                _Blas.limit.restore_original_limits()


if hasattr(os, "register_at_fork"):
    # Hooks before a fork run from the last to the first, so this precedes the lock that pools take.
    os.register_at_fork(before=_end_pool, after_in_child=_pool.cache_clear)
