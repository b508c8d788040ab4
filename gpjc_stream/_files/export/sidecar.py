"""The JSON beside a NIfTI file: BIDS keys for the timing, and how the image was made."""

import json
import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

from gpjc_stream._files.encoding_xml import APPLIED, parameter
from gpjc_stream._files.export.stacks import Stack
from gpjc_stream._host.log import Relay, log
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


@dataclass(frozen=True)
class RunNotes:
    """What images do not say of the run that made them: its properties and its warnings."""

    settings: Mapping[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Add the warnings that are logged meanwhile."""
        log.addHandler(listener := Relay(lambda _, message: self.warnings.append(message), logging.WARNING))
        try:
            yield
        finally:
            log.removeHandler(listener)


def is_sidecar(path: Path) -> bool:
    """Whether a file is one of ours, and so may be replaced with its image."""
    with suppress(AttributeError, OSError, RecursionError, ValueError):
        return bool(json.loads(path.read_bytes()).get("ConversionSoftware") == _SOFTWARE)
    return False


def timing_of(stack: Stack, header_xml: str) -> dict[str, float | list[float]]:
    """Under the keys of BIDS, in seconds and degrees. Several echoes have an EchoTime for each frame."""
    root = parse_xml(header_xml or "<ismrmrdHeader/>", "the header")
    applied = bool(parameter(root, APPLIED))
    if not applied and "pulseq" in root.findtext(_TEXTS["ProtocolName"], "").lower():
        root.clear()  # its timing is the protocol's, and not the sequence's

    def seconds(name: str) -> float | None:
        return _number(root, f"sequenceParameters/{name}", 1e-3)

    tr, ti = seconds("TR"), seconds("TI")
    spacing = seconds("echo_spacing") if applied else None  # a converter's may be that of refocusing
    is_prepared = tr and ti and ti < tr  # else TR cannot be the time between the inversions
    times = [time for each in stack.sources if (time := seconds(f"TE[{each[0].head.contrast + 1}]"))]
    found = {
        "RepetitionTime": stack.repetition_s if stack.n_repetitions > 1 else tr,
        "RepetitionTimeExcitation": spacing if is_prepared else tr,
        "RepetitionTimePreparation": tr if is_prepared else None,
        "InversionTime": ti,
        "FlipAngle": _number(root, "sequenceParameters/flipAngle_deg", 1),
        "EchoTime": None if len(times) < len(stack.sources) else times if len(set(times)) > 1 else times[0],
    }
    return {key: value for key, value in found.items() if value}


def write_sidecar(
    path: Path, stack: Stack, header_xml: str, notes: RunNotes, task: str | None = None
) -> None:
    """What the header lacks is left out. task: that of a BIDS name."""
    from importlib.metadata import version

    root = parse_xml(header_xml or "<ismrmrdHeader/>", "the header")
    entries: dict[str, object] = {"Modality": "MR", "MRAcquisitionType": "3D" if stack.is_volume else "2D"}
    entries |= {key: root.findtext(at, "").strip() or None for key, at in _TEXTS.items()}
    entries |= {key: _number(root, *where) for key, where in _SYSTEM.items()}
    entries |= timing_of(stack, header_xml)

    metas = [image.meta for frame in stack.sources for image in frame]
    comments = (comment for meta in metas for comment in meta.get("ImageComments", ()))
    carried = [comment.removeprefix(_WARNING) for comment in comments if comment.startswith(_WARNING)]
    carried = [each for each in carried if not any(told.endswith(each) for told in notes.warnings)]
    if stack.series.label == "phase":
        entries["Units"] = "rad" if stack.frames[0].dtype.kind == "f" else "arbitrary"
    entries |= {
        "TaskName": task,
        "GFactorMethod": next(iter(metas[0].get("GFactorMethod", ())), None),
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
