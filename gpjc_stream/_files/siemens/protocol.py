"""The scanner's text header, and the MRD header that follows from it and from the readouts' counters."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._files.encoding_xml import (
    AXIS_SIGNS,
    SEQUENCE_FILE,
    SEQUENCE_HASH,
    EncodingSpace,
    header_text,
    put,
    set_parameter,
)
from gpjc_stream._mrd.flags import REVERSE

_TRAJECTORIES = {2: "radial", 4: "spiral", 8: "propeller"}
_MOST_ECHOES = 256
_NO_INVERSION = 4
_TOKEN = re.compile(r'(<[^<>\s]+>\s*)?("(?:[^"\n]|""|"(?![\s}"]))*"|[{}]|[^\s{}]+)')
"""Of XProtocol: a quoted text, a brace or a word, and the tag that it may belong to."""
_COIL = "sCoilSelectMeas.aRxCoilSelectData[0].asList"
_NUMBER = r"\s*\{\s*(-?\d{1,9}\.?\d{0,20})?\s*\}"
_ELEMENT = re.compile(rf'\s*\{{\s*\{{\s*"[^"]*"\s*\}}{_NUMBER * 3}\s*\}}')
"""Its name, its scale, and the real and imaginary parts of its correction."""


class TwixProtocol:
    """The header has the protocol as ``name = value`` lines, and what follows from it as XProtocol.

    signature: the hash of the Pulseq file that was played, or nothing.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        start = text.find("### ASCCONV BEGIN", max(0, text.find("MeasYaps\0")))
        lines = text[max(0, start) :].partition("### ASCCONV END")[0].split("\n")
        pairs = (line.partition("=") for line in lines)
        self._values = {name.strip().lower(): value.strip().strip('"') for name, _, value in pairs}
        variant = self.derived("tSequenceVariant")
        self.signature = variant if re.fullmatch("[0-9a-f]{32}", variant) else ""
        self.name = self.value("tProtocolName")
        self.is_pulseq = bool(self.signature) or "pulseq" in self.value("tSequenceFileName").lower()

    def value(self, name: str) -> str:
        """A value of the protocol."""
        return self._values.get(name.lower(), "")

    def number(self, name: str, default: float = 0.0) -> float:
        """The same as a number. The scanner leaves out those that are 0."""
        text = self.value(name) or self.derived(name)
        with suppress(ValueError):
            number = float(int(text, 16) if text.startswith("0x") else text)
            return number if 0 < abs(number) < 1e12 else default
        return default

    def derived(self, name: str) -> str:
        """The first value that XProtocol has under a name."""
        for start in re.finditer(rf'"{re.escape(name)}">\s{{0,99}}\{{', self._text):
            for tag, word in _TOKEN.findall(self._text, start.end(), start.end() + 1000):
                if word in ("{", "}"):
                    break
                if not tag and (text := word.removeprefix('"').removesuffix('"').replace('""', '"').strip()):
                    return str(text)
        return ""

    @cached_property
    def corrections(self) -> NDArray[np.complex64]:
        """``(coil,)``, the factors of the readouts that the scanner took at its lower gain."""
        factors: list[complex] = []
        for start in re.finditer("dRawDataCorrectionFactorIm", self._text):
            found = _ELEMENT.search(self._text, start.end(), start.end() + 1000) if not factors else None
            while found:
                factors.append(complex(float(found[2] or 0), float(found[3] or 0)))
                found = _ELEMENT.match(self._text, found.end())
        return np.array(factors if all(factors) else [], np.complex64)

    def header_xml(self, lines: NDArray[Any], centers: list[int]) -> str:
        """lines: the MRD heads of the imaging lines. centers: the central line and partition, or 0."""
        root = Element("ismrmrdHeader")
        self._describe_exam(root, int(lines["active_channels"][0]))
        multiband = int(self.number("sSliceAcceleration.lMultiBandFactor", 1)), 0, 0
        root.append(encoding := replace(self._space(lines, centers), multiband=multiband).element())
        if self.is_pulseq:
            # A sequence that is labelled for the scanner's own reconstruction reverses every line.
            set_parameter(root, AXIS_SIGNS, "---" if (lines["flags"] & REVERSE).all() else "+++")
            set_parameter(root, SEQUENCE_HASH, self.signature)
            set_parameter(root, SEQUENCE_FILE, self.value("sWipMemBlock.tFree") or "pulseq")
            return header_text(root)
        set_parameter(root, AXIS_SIGNS, "---")
        trajectory = _TRAJECTORIES.get(int(self.number("sKSpace.ucTrajectory")), "cartesian")
        is_epi = self.derived("tScanningSequence").startswith("EP")
        encoding.findall("trajectory")[0].text = "epi" if is_epi else trajectory
        put(root, "sequenceParameters/TR", self.number("alTR[0]") / 1e3)
        for echo in range(min(int(lines["idx"]["contrast"].max()) + 1, _MOST_ECHOES)):
            put(root, "sequenceParameters/TE", self.number(f"alTE[{echo}]") / 1e3 or None)
        if self.number("sPrepPulses.ucInversion") != _NO_INVERSION:  # else the card's last TI lingers
            put(root, "sequenceParameters/TI", self.number("alTI[0]") / 1e3 or None)
        put(root, "sequenceParameters/flipAngle_deg", self.number("adFlipAngleDegree[0]"))
        return header_text(root)

    def _describe_exam(self, root: Element, n_channels: int) -> None:
        born = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", self.derived("PatientBirthDay"))
        for path, value in {
            "subjectInformation/patientName": self.derived("tPatientName"),
            "subjectInformation/patientWeight_kg": self.number("flUsedPatientWeight") or None,
            "subjectInformation/patientID": self.derived("PatientID"),
            "subjectInformation/patientBirthdate": born and "-".join(born.groups()),
            "subjectInformation/patientGender": {"1": "F", "2": "M", "3": "O"}.get(
                self.derived("PatientSex")
            ),
            "measurementInformation/patientPosition": self.derived("tPatientPosition"),
            "measurementInformation/protocolName": self.name,
            "measurementInformation/frameOfReferenceUID": self.derived("FrameOfReference"),
            "acquisitionSystemInformation/systemVendor": "SIEMENS",
            "acquisitionSystemInformation/systemModel": self.derived("ManufacturersModelName"),
            "acquisitionSystemInformation/systemFieldStrength_T": self.number("flMagneticFieldStrength")
            or None,
            "acquisitionSystemInformation/receiverChannels": n_channels,
            "experimentalConditions/H1resonanceFrequency_Hz": int(
                self.number("sTXSPEC.asNucleusInfo[0].lFrequency")
            ),
        }.items():
            put(root, path, value)
        entries = [f"{_COIL}[{n}]" for n in range(n_channels)]
        for number, entry in sorted((int(self.number(f"{e}.lADCChannelConnected")), e) for e in entries):
            parts = [
                self.value(f"{entry}.sCoilElementID.{key}") for key in ("tCoilID", "lCoilCopy", "tElement")
            ]
            if all(parts):
                label = SubElement(root.findall("acquisitionSystemInformation")[0], "coilLabel")
                put(label, "coilNumber", number)
                put(label, "coilName", ":".join(parts))
        put(root, "acquisitionSystemInformation/institutionName", self.derived("InstitutionName"))

    def _space(self, lines: NDArray[Any], centers: list[int]) -> EncodingSpace:
        idx = lines["idx"]
        steps = [idx["kspace_encode_step_1"], idx["kspace_encode_step_2"]]
        fov = [
            self.number(f"sSliceArray.asSlice[0].d{name}") for name in ("ReadoutFOV", "PhaseFOV", "Thickness")
        ]
        aspect = fov[1] / fov[0] if fov[0] > 1 and fov[1] > 1 else 1.0
        counted = [int(each.max()) + 1 for each in steps]
        if self.is_pulseq:
            n_samples, center = int(lines["number_of_samples"][0]), int(lines["center_sample"][0])
            n_samples = max(n_samples, 2 * center, 2 * (n_samples - center) - 2 if center else 0)
            sizes = [max(n + n % 2 * (n > 1), 2 * center) for n, center in zip(counted, centers, strict=True)]
            oversampling = max(1, round(n_samples * aspect / sizes[0]))
            if sizes[0] > 1.5 * n_samples * aspect:  # the counters run through echoes, slices or partitions
                sizes[0], oversampling = round(n_samples * aspect), 1
            centers = [c if 0 < c < n // 2 - 1 else n // 2 for n, c in zip(sizes, centers, strict=True)]
            recon, widths = [round(n_samples / oversampling), *sizes], [float(oversampling), 1.0, 1.0]
        else:
            n_x, is_3d = self.number("sKSpace.lBaseResolution"), counted[1] > 1
            stated = self.number("sKSpace.lPhaseEncodingLines"), self.number("sKSpace.lPartitions") * is_3d
            sizes = [
                max(int(size), 2 * center, 2 * (n - center) - 1) if center else max(int(size), n)
                for size, n, center in zip(stated, counted, centers, strict=True)
            ]
            centers = [center or n // 2 for n, center in zip(sizes, centers, strict=True)]
            n_z = int(self.number("sKSpace.lImagesPerSlab", sizes[1])) if is_3d else 1
            recon = [int(n_x), round(n_x * aspect), n_z]
            widths = [
                self.number("flReadoutOSFactor", 2),
                1 + self.number("sKSpace.dPhaseOversamplingForDialog"),
                1 + self.number("sKSpace.dSliceOversamplingForDialog") * is_3d,
            ]
        encoded, encoded_fov = (round(recon[0] * widths[0]), *sizes), tuple(np.multiply(fov, widths).tolist())
        return EncodingSpace.around(encoded, encoded_fov, tuple(recon), tuple(fov), steps, centers, idx)
