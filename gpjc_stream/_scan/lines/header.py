"""The few facts that reconstruction needs from an MRD header. Everything else in it is ignored."""

import math
from contextlib import suppress
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.model.calibration import Field
from gpjc_stream._mrd.header import coil_labels
from gpjc_stream._mrd.xml import parse_xml

PERIOD_PARAMETER = "ModulationPeriodSamples"
WAVE_PARAMETER = "ModulationWave"
STATE_PARAMETER = "ModulationStateCounter"
STEPS = ("kspace_encoding_step_2", "kspace_encoding_step_1")


@dataclass(frozen=True)
class Box:
    """A matrix and its field of view, as ``(z, y, x)``. What the header leaves out is 0."""

    matrix: tuple[int, ...]
    fov_mm: tuple[float, ...]


@dataclass(frozen=True)
class Limit:
    """The announced range of a counter, with inclusive ends."""

    minimum: int
    maximum: int
    center: int | None


@dataclass(frozen=True)
class Space:
    """One encoding of the header, as written. acceleration: the product over y and z, if announced.

    band_shift: the CAIPI shift between simultaneous slices, in cycles for each sampled line, if announced.
    """

    encoded: Box
    recon: Box
    limits: dict[str, Limit]
    trajectory: str
    acceleration: int | None
    multiband: int = 1
    band_shift: float | None = None

    def count(self, counter: str) -> int:
        """How many values of a counter such as ``slice`` are announced; 1 if none are, or no real number."""
        limit = self.limits.get(counter)
        real = limit and 0 <= limit.minimum <= limit.maximum < 65535
        return limit.maximum - limit.minimum + 1 if limit and real else 1


@dataclass(frozen=True)
class ScanHeader:
    """period: ADC samples per modulation cycle, if announced. parameters: the user's, by lower-case name."""

    spaces: tuple[Space, ...]
    period: float | None
    coil_labels: tuple[str, ...]
    parameters: dict[str, str]
    vendor: str
    is_pulseq: bool

    def nominal_field(self) -> Field | None:
        """The wave that the header announces, if it does so usably. It only starts the fit."""
        with suppress(ValueError):
            period, *swing = map(float, self.parameters.get(WAVE_PARAMETER.lower(), "").split())
            coefficients = np.zeros((3, 2, 2, 1))
            coefficients[:, 0, 1, 0], coefficients[:, 1, 0, 0] = np.pi * np.reshape(swing, (2, 3))
            if 3 <= period < 65536 and np.abs(swing).max() < 1e3:
                return Field(period, coefficients)
        return None


def read_header(xml: str, with_period: bool = True) -> ScanHeader:
    """Parse a header. Without ``with_period`` its period is not read, so a faulty one does no harm."""
    root = parse_xml(xml, "the header")
    if root.tag != "ismrmrdHeader":
        raise GpjcError(f"the header is not an MRD header: its root element is {root.tag[:40]!r}")
    spaces = tuple(_space(encoding) for encoding in root.iterfind("encoding"))
    parameters = {
        each.findtext("name", "").strip().lower(): each.findtext("value", "").strip()
        for each in root.iterfind("userParameters/*")
    }
    return ScanHeader(
        spaces,
        _period(root) if with_period else None,
        coil_labels(root),
        parameters,
        root.findtext("acquisitionSystemInformation/systemVendor", ""),
        _points_to_pulseq(root, spaces, parameters),
    )


def _points_to_pulseq(root: Element, spaces: tuple[Space, ...], parameters: dict[str, str]) -> bool:
    """By its name, a description of the sequence without a type, or two partitions in a 2D scan."""
    names = [root.findtext(f"measurementInformation/{tag}", "") for tag in ("protocolName", "sequenceName")]
    sequence = root.find("sequenceParameters")
    kind = None if sequence is None else sequence.findtext("sequence_type", "").strip().lower()
    is_named = any("pulseq" in name.lower() for name in (*names, *parameters.values()))
    return is_named or kind in ("", "unknown") or any(space.encoded.matrix[0] == 2 for space in spaces[:1])


def _number(parent: Element, path: str) -> float | None:
    text = parent.findtext(path, "").strip()
    if not text:
        return None
    with suppress(ValueError):
        if abs(value := float(text)) < 1e12:  # which NaN is not
            return value
    raise GpjcError(f"the header's {parent.tag}/{path} is {text[:40]!r}, which is not a usable number")


def _whole(parent: Element, path: str) -> int | None:
    value = _number(parent, path)
    if value is not None and abs(value - round(value)) > 0.01:  # some converters write 35.9996
        raise GpjcError(f"the header's {parent.tag}/{path} is {value:g}, which is not a whole number")
    return None if value is None else round(value)


def _box(encoding: Element, name: str) -> Box:
    fov_mm = [_number(encoding, f"{name}/fieldOfView_mm/{axis}") or 0.0 for axis in "zyx"]
    return Box(
        tuple(_whole(encoding, f"{name}/matrixSize/{axis}") or 0 for axis in "zyx"),
        tuple(size if size > 1e-6 else 0.0 for size in fov_mm),
    )


def _space(encoding: Element) -> Space:
    limits = {}
    for name in (*STEPS, "average", "slice", "contrast", "phase", "repetition", "set"):
        element = encoding.find(f"encodingLimits/{name}")
        if element is not None and (maximum := _whole(element, "maximum")) is not None:
            limits[name] = Limit(_whole(element, "minimum") or 0, maximum, _whole(element, "center"))
    factors = [_whole(encoding, f"parallelImaging/accelerationFactor/{step}") for step in STEPS]
    step, spacing = (
        _number(encoding, f"parallelImaging/multiband/{name}") or 0 for name in ("deltaKz", "spacing/dZ")
    )
    return Space(
        _box(encoding, "encodedSpace"),
        _box(encoding, "reconSpace"),
        limits,
        encoding.findtext("trajectory", "").strip().lower() or "cartesian",
        math.prod(max(1, factor or 1) for factor in factors) if any(factors) else None,
        _whole(encoding, "parallelImaging/multiband/multiband_factor") or 1,
        round(step * spacing, 5) % 1 or None,
    )


def _period(root: Element) -> float | None:
    periods = {
        _number(parameter, "value")
        for parameter in root.iterfind("userParameters/*")
        if parameter.findtext("name", "").strip().lower() == PERIOD_PARAMETER.lower()
    }
    announced = sorted(period for period in periods if period)
    if len(announced) > 1 or (announced and announced[0] < 2):
        raise GpjcError(
            f"the header's {PERIOD_PARAMETER} is {' and '.join(f'{each:g}' for each in announced[:2])}, "
            "but a period is one number of at least 2 samples; set period_samples"
        )
    return announced[0] if announced else None
