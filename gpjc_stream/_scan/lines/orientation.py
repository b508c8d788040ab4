"""Which way each encoded axis runs against its direction vector, under the inverse Fourier transform."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.encoding_xml import AXIS_SIGNS, SHIFTS
from gpjc_stream._mrd.messages import Readout
from gpjc_stream._scan.lines.header import ScanHeader


def parse_signs(text: str) -> str:
    """Three of ``+`` and ``-``, for read, phase and slice, however they are separated. Raises ValueError."""
    signs = "".join(text.replace(",", " ").replace("\u2212", "-").split())
    if len(signs) != 3 or not set(signs) <= {"+", "-"}:
        raise ValueError(text)
    return signs


def axis_signs(header: ScanHeader, given: str | None) -> tuple[str, str]:
    """The signs, and where they come from."""
    if given:
        return given, "the property axis_signs"
    if written := header.parameters.get(AXIS_SIGNS.lower()):
        try:
            return parse_signs(written), f"the header's {AXIS_SIGNS}"
        except ValueError:
            raise GpjcError(
                f"the header's {AXIS_SIGNS} is {written[:40]!r}, not three of + and -; set axis_signs"
            ) from None
    if "siemens" not in header.vendor.lower():
        return "+++", "the default"
    if header.is_pulseq:
        return "+++", "the rule for Pulseq scans"
    return "---", "the rule for Siemens sequences"


def repositioned(readout: Readout, header: ScanHeader, signs: str | None) -> Readout:
    """What a sequence has added to the position is mirrored with the axes whose sign the user has changed."""
    written, shifts = (header.parameters.get(name.lower(), "") for name in (AXIS_SIGNS, SHIFTS))
    if shifts and signs and signs != written:
        with suppress(ValueError, IndexError):
            head = type(readout.head).from_buffer_copy(readout.head)
            shift = np.array(shifts.split(), float).reshape(-1, 3)[head.idx.slice]
            shift *= np.not_equal(list(signs), list(written))
            vectors = np.array([head.read_dir[:], head.phase_dir[:], head.slice_dir[:]])
            head.position[:] = (head.position[:] - 2 * shift @ vectors).tolist()
            return replace(readout, head=head)
    return readout
