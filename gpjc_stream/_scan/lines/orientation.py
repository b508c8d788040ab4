"""Which way each encoded axis runs against its direction vector, under the inverse Fourier transform."""

from gpjc_stream._errors import GpjcError
from gpjc_stream._scan.lines.header import ScanHeader

SIGNS_PARAMETER = "AxisSigns"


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
    if written := header.parameters.get(SIGNS_PARAMETER.lower()):
        try:
            return parse_signs(written), f"the header's {SIGNS_PARAMETER}"
        except ValueError:
            raise GpjcError(
                f"the header's {SIGNS_PARAMETER} is {written[:40]!r}, not three of + and -; set axis_signs"
            ) from None
    if "siemens" not in header.vendor.lower():
        return "+++", "the default"
    if header.is_pulseq:
        return "+++", "the rule for Pulseq scans"
    return "---", "the rule for Siemens sequences"
