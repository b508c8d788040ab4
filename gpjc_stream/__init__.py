"""Streaming reconstruction of field-modulated MRI by group-patch joint compression.

The names below are the whole public interface. Each is imported on first use, so that commands start quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gpjc_stream._api.arrays import Calibration as Calibration
    from gpjc_stream._api.arrays import Reconstruction as Reconstruction
    from gpjc_stream._api.arrays import calibrate as calibrate
    from gpjc_stream._api.arrays import reconstruct as reconstruct
    from gpjc_stream._api.problems import Group as Group
    from gpjc_stream._api.problems import Problem as Problem
    from gpjc_stream._api.problems import problems as problems
    from gpjc_stream._api.problems import wave_problem as wave_problem
    from gpjc_stream._chain.context import Context as Context
    from gpjc_stream._chain.gadget import Gadget as Gadget
    from gpjc_stream._chain.gadget import Kind as Kind
    from gpjc_stream._chain.gadget import Property as Property
    from gpjc_stream._errors import GpjcError as GpjcError
    from gpjc_stream._maths.model.encoding import Encoding as Encoding
    from gpjc_stream._maths.model.encoding import Lines as Lines
    from gpjc_stream._maths.operators.operator import Operator as Operator
    from gpjc_stream._mrd.messages import Image as Image
    from gpjc_stream._mrd.messages import Readout as Readout
    from gpjc_stream._mrd.messages import Waveform as Waveform
    from gpjc_stream._simulation.public import Simulation as Simulation
    from gpjc_stream._simulation.public import simulate as simulate
else:
    _HOMES = {
        "_api.arrays": ("Calibration", "Reconstruction", "calibrate", "reconstruct"),
        "_api.problems": ("Group", "Problem", "problems", "wave_problem"),
        "_maths.operators.operator": ("Operator",),
        "_chain.context": ("Context",),
        "_chain.gadget": ("Gadget", "Kind", "Property"),
        "_errors": ("GpjcError",),
        "_maths.model.encoding": ("Encoding", "Lines"),
        "_mrd.messages": ("Image", "Readout", "Waveform"),
        "_simulation.public": ("Simulation", "simulate"),
    }
    __all__ = [name for names in _HOMES.values() for name in names]

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(__all__)
