"""Sparing a command the imports that its libraries make and never use."""

from __future__ import annotations

import importlib.util
import sys

_UNUSED = ("numpy.f2py", "numpy.testing")
"""SciPy copies every name of NumPy as it starts, which loads these too."""


def defer_unused_imports() -> None:
    """Have those modules load when one of their names is first used."""
    for name in _UNUSED:
        if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            package, _, own = name.rpartition(".")
            setattr(sys.modules[package], own, module)
