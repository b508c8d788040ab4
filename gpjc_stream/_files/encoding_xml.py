"""Writes and edits the parts of an MRD header that a scanner's file or a sequence supplies."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._mrd.xml import xml_text

AXIS_SIGNS = "AxisSigns"
NOMINAL_WAVE = "ModulationWave"
"""The period in samples; then for ky and for kz the swing's mean, cosine and sine, in lines."""
SEQUENCE_HASH, SEQUENCE_FILE = "PulseqHash", "PulseqFile"
"""The user parameters that say which sequence made a scan."""
SHIFTS = "PulseqShifts"
"""For each slice, how far its sequence has moved its position: along read, phase and slice, in mm."""
APPLIED = "PulseqApplied"
"""The user parameter that names the sequence which a header and its readouts already follow."""

_SECTIONS = (
    *("version", "subjectInformation", "studyInformation", "measurementInformation"),
    *("acquisitionSystemInformation", "experimentalConditions", "encoding", "sequenceParameters"),
    *("userParameters", "waveformInformation"),
)
_PARAMETERS = ("userParameterLong", "userParameterDouble", "userParameterString", "userParameterBase64")
_STEPS = ("kspace_encoding_step_1", "kspace_encoding_step_2")
_MULTIBAND = ("spacing/dZ", "deltaKz", "multiband_factor", "calibration", "calibration_encoding")
_COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set", "segment")


@dataclass(frozen=True)
class EncodingSpace:
    """An ``encoding`` element. Sizes are in MRD's order: read, line, partition.

    limits: the minimum, maximum and centre of each counter.
    acceleration: along lines and partitions, if the lines are undersampled.
    multiband: the slices that are excited at once; their spacing in mm and CAIPI shift, or 0 if not known.
    """

    encoded: tuple[int, ...]
    encoded_fov_mm: tuple[float, ...]
    recon: tuple[int, ...]
    recon_fov_mm: tuple[float, ...]
    limits: dict[str, tuple[int, int, int]]
    acceleration: tuple[int, int] | None
    multiband: tuple[int, float, float] = (1, 0, 0)

    @classmethod
    def around(
        cls,
        encoded: tuple[int, ...],
        encoded_fov_mm: tuple[float, ...],
        recon: tuple[int, ...],
        recon_fov_mm: tuple[float, ...],
        steps: Sequence[NDArray[Any]],
        centers: Sequence[int],
        counters: Mapping[str, NDArray[Any]] | NDArray[Any],
    ) -> EncodingSpace:
        """With the limits and the acceleration that readouts with these line and other counters have."""
        limits = {
            name: (int(values.min()), int(values.max()), center)
            for name, values, center in zip(_STEPS, steps, centers, strict=True)
        }
        area = math.prod(high - low + 1 for low, high, _ in limits.values())
        limits |= {name: (int(counters[name].min()), int(counters[name].max()), 0) for name in _COUNTERS}
        lines = np.unique(np.stack(steps, axis=1).astype(np.int64), axis=0)
        acceleration = None
        if area > len(lines):  # the usual steps, which a fully sampled centre does not change
            rows, n_in_row = np.unique(lines[:, 0], return_counts=True)
            within = np.diff(lines[:, 1])[np.diff(lines[:, 0]) == 0] if n_in_row.max() > 1 else np.zeros(0)
            along_y, along_z = (
                int(np.percentile(each, 90)) if len(each) else 1 for each in (np.diff(rows), within)
            )
            acceleration = (along_y, along_z) if along_y * along_z * len(lines) >= 0.9 * area else None
        return cls(encoded, encoded_fov_mm, recon, recon_fov_mm, limits, acceleration)

    def has_grid_of(self, other: EncodingSpace) -> bool:
        """Whether both have the same matrix and field of view."""
        return self.encoded == other.encoded and np.allclose(self.encoded_fov_mm, other.encoded_fov_mm, 1e-3)

    def element(self) -> Element:
        """As XML."""
        root = Element("encoding")
        for name, matrix, fov_mm in (
            ("encodedSpace", self.encoded, self.encoded_fov_mm),
            ("reconSpace", self.recon, self.recon_fov_mm),
        ):
            for part, sizes in (("matrixSize", matrix), ("fieldOfView_mm", fov_mm)):
                for axis, size in zip("xyz", sizes, strict=True):
                    put(root, f"{name}/{part}/{axis}", size)
        for name, limit in self.limits.items():
            for end, value in zip(("minimum", "maximum", "center"), limit, strict=True):
                put(root, f"encodingLimits/{name}/{end}", value)
        put(root, "trajectory", "cartesian")
        n_bands, spacing, shift = self.multiband
        for name, factor in zip(_STEPS, self.acceleration or (1, 1) * (n_bands > 1), strict=False):
            put(root, f"parallelImaging/accelerationFactor/{name}", factor)
        values = spacing, shift / (spacing or 1), n_bands, "separable2D", 0
        for name, text in zip(_MULTIBAND * (n_bands > 1), values, strict=False):
            put(root, f"parallelImaging/multiband/{name}", text)
        return root


def put(root: Element, path: str, value: object) -> None:
    """Add an element, and its parents where they are missing. An empty value adds nothing."""
    if value is not None and value != "":
        *parents, name = path.split("/")
        for parent in parents:
            found = root.find(parent)
            root = SubElement(root, parent) if found is None else found
        SubElement(root, name).text = f"{value:.8g}" if isinstance(value, float) else xml_text(str(value))


def parameter(root: Element, name: str) -> str:
    """The value of a user parameter; empty if there is none."""
    return root.findtext(f"userParameters/*[name='{name}']/value", "").strip()


def set_parameter(root: Element, name: str, value: str | float | None) -> None:
    """Replace a user parameter, or with an empty value remove it."""
    found = root.find("userParameters")
    parameters = SubElement(root, "userParameters") if found is None else found
    kept = [each for each in parameters if each.findtext("name", "").strip() != name]
    if value:
        kept.append(Element("userParameterString" if isinstance(value, str) else "userParameterDouble"))
        put(kept[-1], "name", name)
        put(kept[-1], "value", value)
    parameters[:] = _in_order(kept, _PARAMETERS)


def header_text(root: Element) -> str:
    """A header with its sections in the schema's order."""
    root[:] = _in_order(list(root), _SECTIONS)
    root.attrib = {"xmlns": "http://www.ismrm.org/ISMRMRD"}
    return '<?xml version="1.0" encoding="UTF-8"?>' + tostring(root, "unicode")


def _in_order(elements: list[Element], tags: tuple[str, ...]) -> list[Element]:
    return sorted(elements, key=lambda each: tags.index(each.tag) if each.tag in tags else len(tags))
