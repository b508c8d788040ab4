"""The data that enter and leave a chain, and the pace at which a scanner sent them."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

with warnings.catch_warnings():  # importing ismrmrd switches every warning on for the whole process
    import ismrmrd as ismrmrd

TICK_S = 2.5e-3
"""The unit of acquisition time stamps, in seconds."""
_LONGEST_PAUSE_S = 30.0
"""A greater jump of the time stamps is midnight, or another measurement, and is not waited out."""


def flag_bits(*flags: int) -> int:
    """The bit mask of ISMRMRD flags such as ``ismrmrd.ACQ_IS_NOISE_MEASUREMENT``."""
    return sum(1 << (flag - 1) for flag in set(flags))


@dataclass(frozen=True, eq=False)
class Readout:
    """One acquisition.

    head: an ``ismrmrd.AcquisitionHeader``.
    data: ``(coil, sample)``.
    trajectory: ``(sample, dimension)``, or None when the readout carries none.
    """

    head: Any
    data: NDArray[np.complex64]
    trajectory: NDArray[np.float32] | None = None

    def has(self, *flags: int) -> bool:
        """Whether any of these ISMRMRD flags is set."""
        return bool(self.head.flags & flag_bits(*flags))


@dataclass(frozen=True, eq=False)
class Waveform:
    """A physiological or other waveform. head: an ``ismrmrd.WaveformHeader``; data: ``(channel, sample)``."""

    head: Any
    data: NDArray[np.uint32]


@dataclass(frozen=True, eq=False)
class Image:
    """One image or volume.

    head: an ``ismrmrd.ImageHeader``. Writers take its size, channels and pixel type from ``data``.
    data: ``(channel, z, y, x)``.
    meta: the meta attributes, each with one value or more.
    """

    head: Any
    data: NDArray[Any]
    meta: dict[str, list[str]] = field(default_factory=dict)


class Pace:
    """Follows a scan's time stamps."""

    def __init__(self) -> None:
        self._stamp: int | None = None
        self._elapsed_s = 0.0

    def due_s(self, readout: Readout) -> float:
        """When the next readout is due, in seconds from the first."""
        stamp = readout.head.acquisition_time_stamp
        if self._stamp is not None and abs(step := (stamp - self._stamp) * TICK_S) <= _LONGEST_PAUSE_S:
            self._elapsed_s += step
        self._stamp = stamp
        return self._elapsed_s
