"""Files that people take for scans, and what to do with each."""

import re
import zlib
from contextlib import suppress
from pathlib import Path

_ARRAYS = (
    "which has no header or labels; give the scanner's own file, or give k-space, maps and PSF to `gpjc wave`"
)
_IMAGES = "which holds images and no raw data; give the Siemens .dat or ISMRMRD file of the scan"
_SEQUENCE = "a Pulseq sequence; give the .dat as the scan, and this with --sequence"
_PHILIPS = "Philips raw data; convert it with philips_to_ismrmrd"
_BY_CONTENT = {
    rb"MATLAB \d": f"a MATLAB file, {_ARRAYS}",
    rb"# Dimensions": f"the header of a BART array, {_ARRAYS}",
    rb"\x93NUMPY": f"a NumPy array, {_ARRAYS}",
    rb".{128}DICM": f"a DICOM file, {_IMAGES}",
    rb".{344}n[+i]1\0|.{4}n[+i]2\0": f"a NIfTI file, {_IMAGES}",
    rb"(?:#[^\n]*\n|\s)*\[VERSION\]|# Pulseq": _SEQUENCE,
    rb".{0,200}GE_MED_NMR": "a GE P-file; convert it with ge_to_ismrmrd",
    rb"PK\x03\x04": "a zip archive or NumPy's .npz; unpack the scan, or pass arrays to the Python API",
    rb"\x1f\x8b": "compressed with gzip; unpack it first",
}
_BY_NAME = {
    r".*\.cfl": f"a BART array, {_ARRAYS}",
    r".*\.mat": f"a MATLAB file, {_ARRAYS}",
    r"p\d+\.7|.*\.7": "a GE P-file; convert it with ge_to_ismrmrd",
    r"scanarchive.*": "a GE ScanArchive; convert it with ge_to_ismrmrd",
    r".*\.(raw|lab|sin|list|data|cpx)": _PHILIPS,
    r".*\.(par|rec|dcm|ima|nii|nii\.gz)": f"an image file, {_IMAGES}",
}


def by_content(start: bytes) -> str:
    """What a file is and what to do with it, by its first bytes; empty if they do not tell."""
    if start.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            if "NIfTI" in (inner := _match(zlib.decompressobj(31).decompress(start, 400))):
                return inner
    return _match(start)


def _match(start: bytes) -> str:
    return next((text for pattern, text in _BY_CONTENT.items() if re.match(pattern, start, re.DOTALL)), "")


def by_name(path: Path) -> str:
    """The same for the formats that have no mark, once a file has proved not to be a scan."""
    return next((text for pattern, text in _BY_NAME.items() if re.fullmatch(pattern, path.name.lower())), "")
