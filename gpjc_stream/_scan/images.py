"""Reconstructed arrays as MRD images, with their geometry, counters and meta attributes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._chain.gadget import Kind
from gpjc_stream._mrd.messages import Image, ismrmrd
from gpjc_stream._scan.items import ImageComplete

if TYPE_CHECKING:
    from gpjc_stream._maths.model.calibration import Field
    from gpjc_stream._maths.model.encoding import Complex, Real

SERIES = {"magnitude": 1, "phase": 2, "complex": 3, "g-factor": 4}
_IMAGE_TYPES = {"phase": ismrmrd.IMTYPE_PHASE, "complex": ismrmrd.IMTYPE_COMPLEX}
_OUTPUTS = ("magnitude", "phase", "complex")


def _parse_outputs(text: str) -> tuple[str, ...]:
    words = set(text.lower().replace(",", " ").replace("+", " ").split())
    if not words or not words.issubset(_OUTPUTS):
        raise ValueError(text)
    return tuple(word for word in _OUTPUTS if word in words)


OUTPUTS = Kind("magnitude | phase | complex, or several with commas", _parse_outputs)


def modulation_form(field: Field | None) -> str:
    """``none``, ``periodic``, or ``aperiodic`` if the cycles differ."""
    return "none" if field is None else "periodic" if field.sampled is None else "aperiodic"


@dataclass(frozen=True, eq=False)
class Finished:
    """An image's ``(z, y, x)`` complex values, and its g-factors with how they were found.

    factor: the compression's. form: the modulation's, as `modulation_form` gives it.
    """

    end: ImageComplete
    values: Complex
    gfactor: Real | None
    method: str
    factor: float
    form: str
    doubts: tuple[str, ...]

    def slices(self) -> Iterator[Finished]:
        """Each of simultaneous slices, in the order of their counters; or else itself."""
        for n, end in sorted(enumerate(self.end.bands), key=lambda each: each[1].key):
            gfactor = None if self.gfactor is None else self.gfactor[n, None]
            yield replace(self, end=end, values=self.values[n, None], gfactor=gfactor)
        yield from () if self.end.bands else [self]


def make_image(kind: str, image: Finished) -> Image:
    """One of the SERIES."""
    end, is_map = image.end, kind == "g-factor"
    values = image.gfactor if is_map and image.gfactor is not None else image.values
    if kind == "complex":
        data: NDArray[Any] = values.astype(np.complex64, copy=False)
    else:
        data = (np.angle(values) if kind == "phase" else np.abs(values)).astype(np.float32, copy=False)
    head = ismrmrd.ImageHeader()
    head.version, head.channels = 1, 1
    head.data_type = ismrmrd.DATATYPE_CXFLOAT if kind == "complex" else ismrmrd.DATATYPE_FLOAT
    head.image_type = _IMAGE_TYPES.get(kind, ismrmrd.IMTYPE_MAGNITUDE)
    head.image_series_index, head.image_index = SERIES[kind], (end.number - 1) % 65535 + 1
    head.matrix_size[:] = data.shape[::-1]
    head.field_of_view[:] = end.frame.fov_mm[::-1]
    for name, value in {**vars(end.key), **vars(end.placement)}.items():
        if isinstance(value, tuple):
            getattr(head, name)[:] = value
        else:
            setattr(head, name, value)

    history = ["GPJC", kind.upper()]
    meta = {
        "DataRole": ["Image", "Quantitative"] if is_map else ["Image"],
        "GADGETRON_DataRole": ["Gfactor" if is_map else "Image"],
        "ImageProcessingHistory": history,
        "GADGETRON_ImageProcessingHistory": list(history),
        "GADGETRON_ImageNumber": [str(end.number)],
        "ModulationForm": [image.form],
        "CompressionFactor": [f"{image.factor:.4g}"],
        "SeriesDescriptionAdditional": [f"GPJC {kind}"],
        "AxisSigns": ["".join("-" if flipped else "+" for flipped in reversed(end.frame.flipped))],
        "ImageRowDir": [f"{value:.9g}" for value in end.placement.read_dir],
        "ImageColumnDir": [f"{value:.9g}" for value in end.placement.phase_dir],
    }
    if is_map:
        meta["GFactorMethod"] = [image.method]
    if comments := [kind] * is_map + [f"WARNING: {doubt}" for doubt in image.doubts]:
        meta["ImageComments"] = comments
    return Image(head, data[None], meta)
