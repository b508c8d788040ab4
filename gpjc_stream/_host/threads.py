"""Parallel loops over every core that the process is allowed, without oversubscription."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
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


_blas = cache(ThreadpoolController)
_blas_lock = threading.Lock()
_blas_limit, _is_limited = ExitStack(), False
_wishes: list[tuple[int, bool]] = []
"""Of each open block, in order: its thread, and whether it wants BLAS limited. A thread's last one counts."""


@contextmanager
def _wishing(limited: bool) -> Iterator[None]:
    def adjust() -> None:
        global _is_limited
        if _is_limited != (wanted := set(dict(_wishes).values()) == {True}):
            _blas_limit.close()
            if wanted:
                _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas"))
            _is_limited = wanted

    with _blas_lock:
        _wishes.append(wish := (threading.get_ident(), limited))
        adjust()
    try:
        yield
    finally:
        with _blas_lock:
            _wishes[:] = [each for each in _wishes if each is not wish]
            adjust()


def single_threaded_blas() -> AbstractContextManager[None]:
    """Keep BLAS on the calling thread. The limit is process-wide, so the last user out restores it."""
    return _wishing(True)


def users_blas() -> AbstractContextManager[None]:
    """Give BLAS its own threads back while the user's code runs beside ours."""
    return _wishing(False)


def parallel_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """``[function(item) for item in items]`` on all cores. A nested call runs on its caller's thread."""
    if threading.current_thread().name.startswith(_THREAD_NAME):
        return [function(item) for item in items]
    with single_threaded_blas():
        if min(len(items := list(items)), n_threads()) == 1:  # which leaves the pool to any loop inside it
            return [function(item) for item in items]
        return list(_pool(os.getpid()).map(function, items))


def in_background(function: Callable[[], _Result], is_wanted: bool = True) -> "Future[_Result]":
    """``function()`` on one of the cores, or at once. It may wait for what was begun before it."""
    if is_wanted and n_threads() > 1:
        return _pool(os.getpid()).submit(function)
    done: Future[_Result] = Future()
    done.set_result(function())
    return done
