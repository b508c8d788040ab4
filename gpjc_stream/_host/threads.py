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
_blas_limit, _is_limited = ExitStack(), False
_limiting: list[int] = []
_exempt: set[int] = set()
"""The threads that are within `single_threaded_blas`, and those that run the user's own code."""


def _adjust_blas() -> None:
    global _is_limited
    if _is_limited != (wanted := bool(_limiting) and not _exempt):
        _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas")) if wanted else _blas_limit.close()
        _is_limited = wanted


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS on the calling thread. The limit is process-wide, so the last user out restores it."""
    with _blas_lock:
        was_exempt = _exempt & {caller := threading.get_ident()}
        _exempt.discard(caller)
        _limiting.append(caller)
        _adjust_blas()
    try:
        yield
    finally:
        with _blas_lock:
            _limiting.remove(caller)
            _exempt.update(was_exempt)
            _adjust_blas()


@contextmanager
def users_blas() -> Iterator[None]:
    """Give BLAS its own threads back while the user's code runs beside ours."""
    with _blas_lock:
        _exempt.add(caller := threading.get_ident())
        _adjust_blas()
    try:
        yield
    finally:
        with _blas_lock:
            _exempt.discard(caller)
            _adjust_blas()


def parallel_map(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """``[function(item) for item in items]`` on all cores. A nested call runs on its caller's thread."""
    if threading.current_thread().name.startswith(_THREAD_NAME):
        return [function(item) for item in items]
    with single_threaded_blas():
        if min(len(items := list(items)), n_threads()) == 1:  # which leaves the pool to any loop inside it
            return [function(item) for item in items]
        return list(_pool(os.getpid()).map(function, items))
