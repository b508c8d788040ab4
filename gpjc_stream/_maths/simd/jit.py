"""How kernels are compiled: by Numba, for this CPU, cached on disk, and without the interpreter's lock."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Kernels allocate nothing, so reference counting is off: its atomic operations cost more than a short FFT.
_OPTIONS = {
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "_nrt": False,
}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written, so each process compiles its own
        return cast("_Function", numba.njit(**_OPTIONS)(function))
    with suppress(AttributeError):
        _load_alone(compiled._cache)
    return cast("_Function", compiled)


def _load_alone(cache: Any) -> None:
    """Spare a cached kernel the import of Numba's whole library, which only compiling needs.

    A damaged cache is rebuilt. These are Numba's internals, so pyproject.toml caps its version.
    """
    load, guard = cache._load_overload, cache._guard_against_spurious_io_errors

    def load_overload(signature: Any, context: Any) -> Any:
        try:
            with guard():
                return load(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            cache.flush()  # so the kernel is compiled, and saved anew
            return None

    cache.load_overload = load_overload


def inline(function: _Function) -> _Function:
    """Compile a function into each kernel that calls it."""
    return cast("_Function", numba.njit(inline="always", **_OPTIONS)(function))


def part(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return cast("_Function", numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
