"""Heads that agree with the arrays they describe, for every writer."""

from typing import Any

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.messages import Image, Readout, Waveform, flag_bits, ismrmrd

ZFP_BIT = flag_bits(53)
NHLBI_BIT = flag_bits(54)
PIXEL_TYPES = dict(enumerate(map(np.dtype, ("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16")), 1))
"""The dtype of each ``data_type``."""

_DATA_TYPES = {dtype: data_type for data_type, dtype in PIXEL_TYPES.items()}


def readout_head(readout: Readout) -> Any:
    """A copy of the head, with the sizes of the uncompressed arrays."""
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(readout.head)
    head.active_channels, head.number_of_samples = _sizes("a readout", readout.data.shape, 2)
    head.trajectory_dimensions = 0 if readout.trajectory is None else readout.trajectory.shape[1]
    head.flags &= ~(ZFP_BIT | NHLBI_BIT)
    return head


def waveform_head(waveform: Waveform) -> Any:
    """A copy of the head, with the sizes of the array."""
    head = ismrmrd.WaveformHeader.from_buffer_copy(waveform.head)
    head.channels, head.number_of_samples = _sizes("a waveform", waveform.data.shape, 2)
    return head


def image_head(image: Image, meta_xml: str) -> Any:
    """A copy of the head, with the size and type of the pixels and the length of the meta attributes."""
    head = ismrmrd.ImageHeader.from_buffer_copy(image.head)
    head.channels, *matrix = _sizes("an image", image.data.shape, 4)
    head.matrix_size[:] = matrix[::-1]
    data_type = _DATA_TYPES.get(image.data.dtype.newbyteorder("<"))
    if data_type is None:
        raise GpjcError(f"MRD has no pixel type for {image.data.dtype}")
    head.data_type = data_type
    head.attribute_string_len = len(meta_xml.encode())
    return head


def _sizes(what: str, shape: tuple[int, ...], n_axes: int) -> tuple[int, ...]:
    if len(shape) != n_axes or max(shape) > 0xFFFF:
        raise GpjcError(f"{what} needs {n_axes} axes of at most 65535 elements, not the shape {shape}")
    return shape
