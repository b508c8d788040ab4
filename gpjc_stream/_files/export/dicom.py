"""DICOM output: one MR Image Storage file for each plane."""

import copy
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from gpjc_stream._files.export.dicom_header import StudyHeader, comments, decimal
from gpjc_stream._files.export.stacks import Stack, display_window, group_by_series, real_parts, voxel_mm

_TYPES = {"magnitude": "M", "phase": "P", "real": "R", "imaginary": "I", "gfactor": "GFACTOR"}
_LARGEST = 32767  # some viewers read every pixel as signed
_COUNTS = {"phase": (4096 / np.pi, "rad", "radian"), "gfactor": (100, "1", "no units")}
"""Viewers round rescaled values, so these are stored as scanners do: the counts in a unit, and its names."""


def write_dicom(path: Path, stacks: Sequence[Stack], header_xml: str, as_folder: bool) -> None:
    """Write a folder, or a file if there is one plane and ``as_folder`` is false.

    A complex series becomes a real and an imaginary one. The rescale slope and intercept, the same
    throughout a series, give back the values: phase from -4096 to 4094, and the g-factor in hundredths.
    """
    study = StudyHeader(header_xml)
    groups = [group for members in group_by_series(stacks) for group in real_parts(members)]
    n_planes = sum(len(frame) for group in groups for stack in group for frame in stack.frames)
    if as_folder := as_folder or n_planes > 1:
        path.mkdir()
    for number, group in enumerate(groups, 1):
        for plane in _series_planes(group, number, study):
            name = f"{number:02}_{group[0].series.label}_{int(plane.InstanceNumber):05}.dcm"
            plane.save_as(path / name if as_folder else path, enforce_file_format=True)


def _rescaling(label: str, frames: Sequence[NDArray[Any]]) -> tuple[str, str]:
    """The slope and intercept, as they are written."""
    low = min(float(np.min(frame, initial=0, where=np.isfinite(frame))) for frame in frames)
    high = max(float(np.max(frame, initial=0, where=np.isfinite(frame))) for frame in frames)
    if all(frame.dtype.kind in "iu" for frame in frames) and high - low <= _LARGEST:
        return "1", decimal(low)
    if label in _COUNTS:
        return ("2", "-4096") if label == "phase" else ("1", "0")
    return decimal((high - low) / _LARGEST or 1), decimal(low)


def _real_world(label: str, slope: float, intercept: float, largest: int) -> Dataset:
    """The standard's way from stored values to a unit."""
    counts, code, meaning = _COUNTS[label]
    mapping, unit = Dataset(), Dataset()
    unit.CodeValue, unit.CodingSchemeDesignator, unit.CodeMeaning = code, "UCUM", meaning
    mapping.LUTLabel, mapping.LUTExplanation, mapping.MeasurementUnitsCodeSequence = label, label, [unit]
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", largest)
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = slope / counts, intercept / counts
    return mapping


def _series_planes(stacks: Sequence[Stack], number: int, study: StudyHeader) -> Iterator[Dataset]:
    label, frames = stacks[0].series.label, [frame for stack in stacks for frame in stack.frames]
    slope, intercept = _rescaling(label, frames)
    series, counts, largest = study.dataset(label), 1.0, _LARGEST
    if label in _COUNTS and frames[0].dtype.kind == "f":
        counts, largest = _COUNTS[label][0], 4095 if label == "phase" else _LARGEST
        series.RealWorldValueMappingSequence = [_real_world(label, float(slope), float(intercept), largest)]
    black, white = (counts * each for each in display_window(label, frames))
    series.SOPClassUID, series.SeriesInstanceUID, series.SeriesNumber = MRImageStorage, generate_uid(), number
    series.ImageType = ["DERIVED" if label == "gfactor" else "ORIGINAL", "PRIMARY", _TYPES[label]]
    series.MRAcquisitionType = "3D" if stacks[0].is_volume else "2D"
    series.SamplesPerPixel, series.PhotometricInterpretation = 1, "MONOCHROME2"
    series.BitsAllocated, series.BitsStored, series.HighBit, series.PixelRepresentation = 16, 16, 15, 0
    series.RescaleSlope, series.RescaleIntercept, series.RescaleType = slope, intercept, "US"
    series.WindowCenter, series.WindowWidth = decimal((black + white) / 2), decimal(white - black)
    if white - black < 16:  # the default function takes 1 off the width, but is the only one that some know
        series.VOILUTFunction = "LINEAR_EXACT"
    series.InPlanePhaseEncodingDirection = "COL"

    instance = 0
    for stack in stacks:
        along_x, along_y, along_z = (stack.affine[:3, :3] / stack.spacing_mm).T
        for frame, sources in zip(stack.frames, stack.sources, strict=True):
            for z, (values, source) in enumerate(zip(frame, sources, strict=True)):
                instance += 1
                corner = stack.affine[:3] @ [0, 0, z, 1]
                plane = copy.deepcopy(series)
                plane.file_meta = FileMetaDataset()
                plane.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
                plane.SOPInstanceUID, plane.InstanceNumber = generate_uid(), instance
                plane.ImagePositionPatient = [decimal(value) for value in corner]
                plane.ImageOrientationPatient = [decimal(value) for value in (*along_x, *along_y)]
                plane.SliceLocation = decimal(corner @ along_z)
                plane.PixelSpacing = [decimal(value) for value in stack.spacing_mm[1::-1]]
                plane.SliceThickness = decimal(voxel_mm(source)[2])
                plane.SpacingBetweenSlices = decimal(stack.spacing_mm[2])
                plane.EchoNumbers = source.head.contrast + 1
                plane.EchoTime = study.echo_time(source.head.contrast)
                plane.AcquisitionNumber = plane.TemporalPositionIdentifier = source.head.repetition + 1
                plane.ImageComments = comments(source.meta.get("ImageComments", ()))
                stored = np.nan_to_num((counts * values.astype(float) - float(intercept)) / float(slope))
                plane.Rows, plane.Columns = values.shape
                plane.PixelData = np.rint(stored).clip(0, largest).astype("<u2").tobytes()
                yield plane
