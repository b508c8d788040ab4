"""Which solver runs, and with what."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

from gpjc_stream._errors import GpjcError

SOLVERS = ("auto", "lsqr", "direct", "fista")
WAVELETS = "haar, or a discrete wavelet of PyWavelets such as db4 or sym8"

_USED_BY = {
    "iterations": ("lsqr", "fista"),
    "lambda_tv": ("fista",),
    "lambda_wavelet": ("fista",),
    "wavelet": ("fista",),
    "lambda_l2": ("lsqr", "direct"),
}


def is_wavelet(name: str) -> bool:
    if name == "haar":
        return True
    import pywt

    return name in pywt.wavelist(kind="discrete")


@dataclass(frozen=True)
class SolverSettings:
    """How to solve. None leaves a value to be chosen from the scan.

    solver: ``auto`` is ``direct`` on a lattice and ``fista`` otherwise. Setting a TV or wavelet term makes
        it ``fista``, and setting only the iterations makes it ``lsqr`` on a lattice.
    lambda_tv, lambda_wavelet: FISTA's weights, in units of the image's RMS value inside the object.
    lambda_l2: the damping of ``lsqr`` and ``direct``, where a fully sampled scan's data term has weight 1.
    gfactor_replicas: asks for the g-factor of the solver itself, from this many, whatever the sampling.
    """

    solver: str = "auto"
    iterations: int | None = None
    lambda_tv: float | None = None
    lambda_wavelet: float | None = None
    lambda_l2: float | None = None
    gfactor: bool = False
    wavelet: str = "haar"
    gfactor_replicas: int | None = None

    @classmethod
    def among(cls, properties: Mapping[str, Any]) -> SolverSettings:
        """Those that a gadget's or a chain's properties hold."""
        return cls(**{each.name: properties.get(each.name, each.default) for each in fields(cls)})

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise GpjcError(f"solver must be one of {', '.join(SOLVERS)}, not {self.solver!r}")
        if self.iterations is not None and self.iterations < 1:
            raise GpjcError(f"iterations must be at least 1, not {self.iterations}")
        if not is_wavelet(self.wavelet):
            raise GpjcError(f"wavelet must be {WAVELETS}, not {self.wavelet!r}")
        for name in ("lambda_tv", "lambda_wavelet", "lambda_l2"):
            if not 0 <= (getattr(self, name) or 0) < math.inf:
                raise GpjcError(f"{name} must be a number of at least 0, not {getattr(self, name)}")

    def without_effect(self, solver: str) -> Iterator[str]:
        """A warning for each setting that this solver does not use."""
        for name, users in _USED_BY.items():
            if solver not in users and getattr(self, name) != getattr(SolverSettings, name):
                yield f"{name} has no effect under solver={solver}; it is for {' and '.join(users)}"
