"""What passes between the three gadgets: frozen dataclasses of arrays, numbers, text and tuples.

Calibration to compression: ScanSize, Calibrated, Line, ImageComplete, Retired.
Compression to reconstruction: ScanSize, Designed, CompressedLine, ImageComplete, Retired.
A calibration always precedes the lines that name it, and an image's lines precede its ImageComplete.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from gpjc_stream._maths.compress.compression import Compression
from gpjc_stream._maths.finish.shaping import Frame
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Complex, Encoding, Integers

Vector: TypeAlias = tuple[float, float, float]


@dataclass(frozen=True, order=True)
class ImageKey:
    """The counters that tell one image from another, in the order by which images are sorted."""

    repetition: int = 0
    phase: int = 0
    set: int = 0
    contrast: int = 0
    slice: int = 0

    def __str__(self) -> str:
        others = [f"{name} {value}" for name, value in vars(self).items() if value and name != "slice"]
        return ", ".join([f"slice {self.slice}", *others])


@dataclass(frozen=True)
class Placement:
    """Where and when an image was acquired, as in an ISMRMRD header."""

    position: Vector
    read_dir: Vector
    phase_dir: Vector
    slice_dir: Vector
    patient_table_position: Vector
    measurement_uid: int
    acquisition_time_stamp: int
    physiology_time_stamp: tuple[int, int, int]


@dataclass(frozen=True)
class ScanSize:
    """What decides a scan's memory. Sent as soon as it is known, and again when it grows.

    period: in samples, or None if it is not known yet.
    n_slices: calibrations in use at once.
    n_images, n_lines: unfinished images and all their lines, at the most.
    raw_bytes: of the ACS while it is calibrated from, at the most.
    waiting_bytes: of the imaging lines that wait for that.
    """

    encoding: Encoding
    n_coils: int
    period: float | None
    n_slices: int
    n_images: int
    n_lines: int
    raw_bytes: int
    waiting_bytes: int


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A calibration, and the number by which later items name it. It comes again if it is refined."""

    calibration_id: int
    calibration: SignalModel


@dataclass(frozen=True, eq=False)
class Line:
    """An imaging readout. k: ``(kz, ky)`` from the centre; data: ``(coil, sample)``, not whitened."""

    key: ImageKey
    calibration_id: int
    k: tuple[int, int]
    data: Complex


@dataclass(frozen=True, eq=False)
class Designed:
    """The compression designed for a calibration.

    first_k: ``(line, 2)``, the lines from which the sampling was foreseen. first_key: the first one's image.
    n_kept: how many calibrations' virtual maps the memory reserved for the scan can hold at once.
    """

    calibration_id: int
    calibration: SignalModel
    compression: Compression
    first_k: Integers
    n_kept: int
    first_key: ImageKey


@dataclass(frozen=True, eq=False)
class CompressedLine:
    """A compressed imaging readout. data: ``(map, cycle)``. Lines alike in all else are averages."""

    key: ImageKey
    calibration_id: int
    k: tuple[int, int]
    data: Complex


@dataclass(frozen=True)
class ImageComplete:
    """No more lines of this image follow.

    doubts: warnings that the image should carry.
    number: its place among the scan's images, from 1.
    presumed_plain: whether the scan is taken to be unmodulated only because it has no modulated ACS.
    reversed_echoes: for each of the slice's echoes so far, whether all its readouts are.
    bands: the ends of the slices that lie along z of this image, if they were excited together.
    is_interleaved: whether its averages take different lines.
    """

    key: ImageKey
    calibration_id: int
    frame: Frame
    placement: Placement
    doubts: tuple[str, ...] = ()
    number: int = 1
    presumed_plain: bool = False
    reversed_echoes: tuple[tuple[int, bool], ...] = ()
    bands: tuple[ImageComplete, ...] = ()
    is_interleaved: bool = False


@dataclass(frozen=True)
class Retired:
    """No later item names this calibration."""

    calibration_id: int
