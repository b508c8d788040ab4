"""Sparing a command the imports that its libraries make and never use."""

from __future__ import annotations

import gc
import importlib.util
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

_UNUSED = ("numpy.f2py", "numpy.testing")
"""SciPy copies every name of NumPy as it starts, which loads these too."""
_HARDLY_USED = {
    "scipy.special": (("scipy.fft", "scipy.ndimage"), ("loggamma", "poch")),
    "ismrmrd.xsd": (("ismrmrd",), ("ToXML", "CreateFromDocument", "ismrmrdHeader")),
}
"""For each slow module, the libraries that import it, and the names that they take from it."""


def defer_unused_imports(slow: tuple[str, ...] = tuple(_HARDLY_USED)) -> None:
    """Load the libraries, and those modules only when one of their names is first used."""
    gc.set_threshold(50_000)  # at Python's default of 700, it collects over and over while the libraries load
    for name in _UNUSED:
        if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            package, _, own = name.rpartition(".")
            setattr(sys.modules[package], own, module)
    for name in slow:
        if name not in sys.modules:
            libraries, names = _HARDLY_USED[name]
            stand_in = sys.modules[name] = _StandIn(name)
            vars(stand_in).update({each: _LaterName(name, each) for each in names})
            with warnings.catch_warnings(), suppress(ImportError):  # they are then imported as usual
                for library in libraries:
                    importlib.import_module(library)
            stand_in.withdraw()


class _StandIn(ModuleType):
    """Whoever still holds it once it is withdrawn reaches the real module through it."""

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.withdraw()
        return getattr(importlib.import_module(self.__name__), name)


class _LaterName:
    """A function or a class of such a module."""

    def __init__(self, module: str, name: str) -> None:
        self._real: Callable[[], Any] = lambda: getattr(importlib.import_module(module), name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._real()(*args, **options)

    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(instance, self._real())
