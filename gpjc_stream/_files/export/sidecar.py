"""The JSON beside a NIfTI file: BIDS keys for the timing, and how the image was made."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

from gpjc_stream._files.encoding_xml import APPLIED
from gpjc_stream._files.export.stacks import Stack
from gpjc_stream._host.log import log
from gpjc_stream._mrd.xml import parse_xml

_SOFTWARE = "gpjc-stream"
_WARNING = "WARNING: "
_TEXTS = {
    "Manufacturer": "acquisitionSystemInformation/systemVendor",
    "ManufacturersModelName": "acquisitionSystemInformation/systemModel",
    "PatientPosition": "measurementInformation/patientPosition",
    "ProtocolName": "measurementInformation/protocolName",
}
# Each with its unit in the header, in units of BIDS.
_SYSTEM = {
    "MagneticFieldStrength": ("acquisitionSystemInformation/systemFieldStrength_T", 1),
    "ImagingFrequency": ("experimentalConditions/H1resonanceFrequency_Hz", 1e-6),
}
_SEQUENCE = {
    "RepetitionTime": ("sequenceParameters/TR", 1e-3),
    "InversionTime": ("sequenceParameters/TI", 1e-3),
    "FlipAngle": ("sequenceParameters/flipAngle_deg", 1),
}


@dataclass(frozen=True)
class RunNotes:
    """What images do not say of the run that made them: its properties and its warnings."""

    settings: Mapping[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def listening(self) -> Iterator[RunNotes]:
        """Add the warnings that are logged meanwhile."""
        warnings = self.warnings

        class Listener(logging.Handler):
            def emit(self, record: logging.LogRecord) -> None:
                warnings.append(record.getMessage())

        log.addHandler(listener := Listener(logging.WARNING))
        try:
            yield self
        finally:
            log.removeHandler(listener)


def is_sidecar(path: Path) -> bool:
    """Whether a file is one of ours, and so may be replaced with its image."""
    with suppress(AttributeError, OSError, RecursionError, ValueError):
        return bool(json.loads(path.read_bytes()).get("ConversionSoftware") == _SOFTWARE)
    return False


def write_sidecar(path: Path, stack: Stack, header_xml: str, notes: RunNotes) -> None:
    """What the header lacks is left out. With several echoes, EchoTime has one value for each frame."""
    from importlib.metadata import version

    root = parse_xml(header_xml or "<ismrmrdHeader/>", "the header")
    entries: dict[str, object] = {"Modality": "MR", "MRAcquisitionType": "3D" if stack.is_volume else "2D"}
    entries |= {key: root.findtext(at, "").strip() or None for key, at in _TEXTS.items()}
    entries |= {key: _number(root, *where) for key, where in _SYSTEM.items()}
    applied = any(name.text == APPLIED for name in root.iterfind("userParameters/*/name"))
    if applied or "pulseq" not in str(entries["ProtocolName"]).lower():  # else the timing is the protocol's
        entries |= {key: _number(root, *where) for key, where in _SEQUENCE.items()}
        times = [
            _number(root, f"sequenceParameters/TE[{each[0].head.contrast + 1}]", 1e-3)
            for each in stack.sources
        ]
        entries["EchoTime"] = None if None in times else times[0] if len(set(times)) == 1 else times

    metas = [image.meta for frame in stack.sources for image in frame]
    comments = (comment for meta in metas for comment in meta.get("ImageComments", ()))
    carried = [comment.removeprefix(_WARNING) for comment in comments if comment.startswith(_WARNING)]
    entries |= {
        "ImageType": ["ORIGINAL", "PRIMARY", stack.series.label.upper()],
        "ConversionSoftware": _SOFTWARE,
        "ConversionSoftwareVersion": version(_SOFTWARE),
        "AxisSigns": next(iter(metas[0].get("AxisSigns", ())), None),
        "CompressionFactor": _positive(next(iter(metas[0].get("CompressionFactor", ())), "")),
        "Settings": dict(notes.settings),
        "Warnings": list(dict.fromkeys([*notes.warnings, *carried])),
    }
    text = json.dumps({key: value for key, value in entries.items() if value is not None}, indent=2)
    path.write_text(text + "\n", encoding="utf-8")


def _number(root: Element, at: str, unit: float) -> float | None:
    value = _positive(root.findtext(at, ""))
    return value and float(f"{value * unit:.9g}")


def _positive(text: str) -> float | None:
    with suppress(ValueError):
        return float(text) if 0 < float(text) < math.inf else None
    return None
