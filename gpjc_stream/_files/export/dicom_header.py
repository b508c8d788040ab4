"""The patient, study and sequence attributes that DICOM files take from an MRD header."""

import math
import re
from collections.abc import Iterable
from datetime import date, time

from pydicom.datadict import dictionary_VR
from pydicom.dataset import Dataset
from pydicom.uid import RE_VALID_UID, generate_uid

from gpjc_stream._mrd.xml import parse_xml

# Those that the standard requires even when empty come first, then the optional ones.
_REQUIRED = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "PatientBirthDate": "subjectInformation/patientBirthdate",
    "PatientSex": "subjectInformation/patientGender",
    "StudyDate": "studyInformation/studyDate",
    "StudyTime": "studyInformation/studyTime",
    "StudyID": "studyInformation/studyID",
    "AccessionNumber": "studyInformation/accessionNumber",
    "ReferringPhysicianName": "studyInformation/referringPhysicianName",
    "PatientPosition": "measurementInformation/patientPosition",
    "Manufacturer": "acquisitionSystemInformation/systemVendor",
    "RepetitionTime": "sequenceParameters/TR",
}
_OPTIONAL = {
    "PatientWeight": "subjectInformation/patientWeight_kg",
    "StudyDescription": "studyInformation/studyDescription",
    "SeriesDate": "measurementInformation/seriesDate",
    "SeriesTime": "measurementInformation/seriesTime",
    "ProtocolName": "measurementInformation/protocolName",
    "ManufacturerModelName": "acquisitionSystemInformation/systemModel",
    "InstitutionName": "acquisitionSystemInformation/institutionName",
    "MagneticFieldStrength": "acquisitionSystemInformation/systemFieldStrength_T",
    "FlipAngle": "sequenceParameters/flipAngle_deg",
}
_SHARED_UIDS = {
    "StudyInstanceUID": "studyInformation/studyInstanceUID",
    "FrameOfReferenceUID": "measurementInformation/frameOfReferenceUID",
}


class StudyHeader:
    """What all the files of one scan share. A value that DICOM cannot hold is cut or left out."""

    def __init__(self, header_xml: str) -> None:
        self._root = parse_xml(header_xml or "<ismrmrdHeader/>", "the header")
        self._uids = {
            keyword: self._value(keyword, at) or generate_uid() for keyword, at in _SHARED_UIDS.items()
        }

    def dataset(self, label: str) -> Dataset:
        """The common attributes of a series of ``label`` images."""
        dataset = Dataset()
        dataset.SpecificCharacterSet, dataset.Modality = "ISO_IR 192", "MR"
        dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"
        dataset.ScanOptions = dataset.EchoTrainLength = dataset.PositionReferenceIndicator = None
        dataset.Laterality = None
        for keyword, at in (_REQUIRED | _OPTIONAL).items():
            if (value := self._value(keyword, at)) or keyword in _REQUIRED:
                setattr(dataset, keyword, value)
        for keyword, uid in self._uids.items():
            setattr(dataset, keyword, uid)
        dataset.SeriesDescription = f"{_text(dataset.get('ProtocolName', ''), 48)} gpjc {label}".strip()
        return dataset

    def echo_time(self, echo: int) -> str:
        """In milliseconds, or empty."""
        return self._value("EchoTime", f"sequenceParameters/TE[{echo + 1}]")

    def _value(self, keyword: str, at: str) -> str:
        try:
            return _represent(dictionary_VR(keyword), self._root.findtext(at, "").strip())
        except ValueError:
            return ""


def comments(lines: Iterable[str]) -> str:
    """An image's comments, which carry its warnings."""
    return _text("; ".join(["Research reconstruction, not for diagnosis", *lines]), 10240)


def decimal(value: float) -> str:
    """A number within the 16 characters of a decimal string."""
    return f"{float(value) + 0.0:.8g}"


def _represent(representation: str, text: str) -> str:
    match representation:
        case "DA":
            return date.fromisoformat(text[:10]).isoformat().replace("-", "")
        case "TM":
            return time.fromisoformat(text[:8]).strftime("%H%M%S")
        case "DS":
            return decimal(float(text)) if math.isfinite(float(text)) else ""
        case "UI":
            return text if len(text) <= 64 and RE_VALID_UID.match(text) else ""
        case "CS":
            return text if re.fullmatch("[A-Z]{1,16}", text) else ""
        case "PN":
            spellings = text.split("=")[:3]  # alphabetic, ideographic and phonetic
            return "=".join("^".join(_text(each, 64).split("^")[:5]) for each in spellings)
        case _:
            return _text(text, 16 if representation == "SH" else 64)


def _text(text: str, n_bytes: int) -> str:
    """One value: a backslash would start another, and an escape would change the character set."""
    plain = "".join(each if each.isprintable() and each != "\\" else " " for each in text[:n_bytes])
    return plain.encode()[:n_bytes].decode(errors="ignore").strip()
