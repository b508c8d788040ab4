"""Parallel loops over every core that the process is allowed, without oversubscription."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before the limit is set)
from threadpoolctl import ThreadpoolController

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.limits import core_limit

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_THREAD_NAME = "gpjc-maths"


def n_threads() -> int:
    """``GPJC_THREADS`` if set, else the cores allowed by the CPU affinity and the container's quota."""
    if asked := os.environ.get("GPJC_THREADS"):
        if not asked.isdecimal() or int(asked) < 1:
            raise GpjcError(f"GPJC_THREADS must be a positive whole number, not {asked!r}")
        return int(asked)
    return _cores(os.getpid())


@cache
def _cores(_process_id: int) -> int:
    return core_limit()


@cache
def _pool(_process_id: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(n_threads(), _THREAD_NAME)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


_blas_lock = threading.Lock()
_blas_limit = ExitStack()
_blas_users = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS on the calling thread. The limit is process-wide, so the last user out restores it."""
    global _blas_users
    with _blas_lock:
        if _blas_users == 0:
            _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.close()


def parallel_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """``[function(item) for item in items]`` on all cores. A nested call runs on its caller's thread."""
    if threading.current_thread().name.startswith(_THREAD_NAME):
        return [function(item) for item in items]
    with single_threaded_blas():
        if min(len(items := list(items)), n_threads()) == 1:  # which leaves the pool to any loop inside it
            return [function(item) for item in items]
        return list(_pool(os.getpid()).map(function, items))
