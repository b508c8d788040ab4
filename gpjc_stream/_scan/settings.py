"""What the user says about a scan, beyond its header."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from gpjc_stream._chain.gadget import Kind
from gpjc_stream._chain.kinds import parse_sizes
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.log import log
from gpjc_stream._scan.lines.header import STATE_PARAMETER, ScanHeader
from gpjc_stream._scan.lines.orientation import axis_signs, parse_signs

_Number = TypeVar("_Number", int, float)

COUNTERS = (
    "set",
    "segment",
    "contrast",
    "phase",
    "repetition",
    "average",
    *(f"user{n}" for n in range(8)),
)


@dataclass(frozen=True)
class ScanSettings:
    """The calibration gadget's properties. Sizes are ``(z, y, x)``, with a z of 0 if the user gave none."""

    period_samples: float | None
    modulation: str
    acs_counter: str
    acs_standard: int
    acs_modulated: int
    state_counter: str
    matrix: tuple[int, ...] | None
    fov_mm: tuple[float, ...] | None
    readout_oversampling: float | None
    axis_signs: str | None
    early_images: bool
    save_calibration: str
    load_calibration: str
    coil_maps: str
    psf: str
    multiband: int | None

    @property
    def unmodulated(self) -> bool:
        """Whether the user has declared the scan to be."""
        return self.modulation == "off"

    @property
    def needs_no_field(self) -> bool:
        """Whether there is none, or the user gives it."""
        return self.unmodulated or bool(self.psf)

    def completed_by(self, header: ScanHeader) -> ScanSettings:
        """With the header's word on what was left at ``auto``."""
        counter = self.state_counter
        if counter == "auto":
            counter = header.parameters.get(STATE_PARAMETER.lower(), "").lower() or "none"
        if counter not in ("none", *COUNTERS):
            raise GpjcError(
                f"the header's {STATE_PARAMETER} is {counter[:40]!r}, which is no counter; set state_counter"
            )
        if counter == self.acs_counter:
            raise GpjcError(f"acs_counter and state_counter must differ, but both are {counter}")
        if self.acs_standard == self.acs_modulated:
            raise GpjcError("acs_standard and acs_modulated must differ")
        bands = self.multiband or max((space.multiband for space in header.spaces), default=1)
        for name in ("save_calibration", "load_calibration", "coil_maps", "psf") * (bands > 1):
            if getattr(self, name):
                raise GpjcError(f"{name} cannot go with multiband, whose slices are told apart by their ACS")
        signs, source = axis_signs(header, self.axis_signs)
        log.info("axis signs %s for read, phase and slice, from %s; those with - are mirrored", signs, source)
        period = self.period_samples or header.period
        return replace(self, period_samples=period, state_counter=counter, multiband=bands, axis_signs=signs)


def _sizes(convert: Callable[[str], _Number]) -> Callable[[str], tuple[_Number, ...]]:
    def parse(text: str) -> tuple[_Number, ...]:
        sizes: list[_Number] = list(parse_sizes(text, convert, 2, 3))
        sizes.append(convert("0"))
        return tuple(sizes[2::-1])

    return parse


SIGNS = Kind("three signs such as +-+", parse_signs)
MATRIX = Kind("whole sizes such as 192x144 or 192x144x80", _sizes(int))
LENGTHS = Kind("sizes such as 256x192 or 256x192x80", _sizes(float))
