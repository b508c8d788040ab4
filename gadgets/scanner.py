"""The last stage of a chain for scanners, which take unsigned integers and display attributes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._chain.gadget import Gadget, Property
from gpjc_stream._chain.kinds import auto_or, integer, number
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.messages import Image, ismrmrd
from gpjc_stream._mrd.xml import parse_xml

_GFACTOR_SCALE = 100
_HEADROOM = 2
"""How much brighter than the first repetition a later one may be."""
_WINDOW_PERCENTILE = 99.5
_PHASE_OF_COMPLEX = 100
"""Added to a complex series' index for the series of its phase."""


class ScannerGadget(Gadget):
    """Turns images into uint16, on one scale for the scan, with window, orientation and series attributes."""

    intensity_scale = Property(
        auto_or(number(1e-30)),
        "auto",
        "Pixel value per unit of magnitude. auto waits for all slices and echoes of the first repetition "
        "and fits them to the range; with a number, each image is sent at once.",
    )
    bits_stored = Property(
        auto_or(integer(8, 16)),
        "auto",
        "Bits that the pixels may use. auto takes the header's user parameter BitsStored, else 12.",
    )

    def run(self, items: Iterator[object]) -> Iterator[object]:
        self._top = 2 ** (self.bits_stored or self._header_bits()) - 1
        self._scale = self.intensity_scale
        self._window = 1
        self._warned = self._has_magnitude = False
        held: list[Image] = []
        try:
            for item in items:
                if not (isinstance(item, Image) and item.data.dtype.kind in "fc"):
                    yield item
                    continue
                if held and item.head.repetition != held[0].head.repetition:
                    yield from self._release(held, _HEADROOM)
                held += _real_images(item)
                if self._scale is not None:
                    yield from self._release(held, _HEADROOM)
        except GeneratorExit:
            raise
        except BaseException:  # a slice that fails must not cost those that are held
            yield from self._release(held, 1)
            raise
        yield from self._release(held, 1)
        if not self._has_magnitude:
            self.warn_no_effect("without a magnitude image", "intensity_scale")

    def _header_bits(self) -> int:
        header = parse_xml(self.context.header_xml, "the header")
        text = header.findtext("userParameters/userParameterLong[name='BitsStored']/value", "12").strip()
        if not (text.isdecimal() and 8 <= int(text) <= 16):
            raise GpjcError(f"the header's BitsStored is {text[:20]!r}, not 8 to 16; set bits_stored")
        return int(text)

    def _release(self, held: list[Image], headroom: float) -> Iterator[Image]:
        """Convert and empty ``held``. The first magnitudes fix the scale; brighter ones widen the window."""
        magnitudes = [np.abs(image.data) for image in held if _role(image) == "magnitude"]
        if magnitudes:
            self._has_magnitude = True
            peak = max(float(each.max()) for each in magnitudes)
            self._scale = self._scale or self._top / (headroom * peak or 1)
            bright = max(float(np.percentile(each, _WINDOW_PERCENTILE)) for each in magnitudes) or peak
            self._window = max(self._window, round(self._scale * bright))
        while held:
            yield self._convert(held.pop(0))

    def _convert(self, image: Image) -> Image:
        role = _role(image)
        extra: dict[str, list[str]] = {}
        if role == "phase":
            half = (self._top + 1) / 2
            values, window = half + half / np.pi * image.data, self._top + 1
        elif role == "g-factor":
            values, window = _GFACTOR_SCALE * image.data, 3 * _GFACTOR_SCALE
            extra["GADGETRON_ScaleRatio"] = [str(_GFACTOR_SCALE)]
        else:
            assert self._scale is not None
            values, window = self._scale * np.abs(image.data.astype(float)), self._window
            extra["GADGETRON_ScaleRatio"] = [f"{self._scale:.9g}"]
            if (slope := math.ceil(round(values.max()) / self._top)) > 1:
                values /= slope
                extra |= self._rescaled(image, slope)
        head = ismrmrd.ImageHeader.from_buffer_copy(image.head)
        head.data_type = ismrmrd.DATATYPE_USHORT
        pixels = np.rint(values).clip(0, self._top).astype(np.uint16)
        return Image(head, pixels, image.meta | _display_attributes(image, role, window) | extra)

    def _rescaled(self, image: Image, slope: int) -> dict[str, list[str]]:
        """An image too bright for the range is divided and labelled, never clipped."""
        if not self._warned:
            self._warned = True
            self.context.warn(
                f"an image is {slope} times too bright for the pixel range, and is divided by its "
                "RescaleSlope; lower intensity_scale to keep one scale"
            )
        comments = [*image.meta.get("ImageComments", []), f"pixel values divided by {slope}"]
        return {"RescaleSlope": [str(slope)], "RescaleIntercept": ["0"], "ImageComments": comments}


def _role(image: Image) -> str:
    if "Gfactor" in image.meta.get("GADGETRON_DataRole", []):
        return "g-factor"
    return "phase" if image.head.image_type == ismrmrd.IMTYPE_PHASE else "magnitude"


def _real_images(image: Image) -> list[Image]:
    """The image itself or, for a complex one, its magnitude and its phase."""
    if not np.isfinite(image.data).all():
        raise GpjcError("an image holds NaN or infinite pixels")
    plain_types = ismrmrd.IMTYPE_MAGNITUDE, ismrmrd.IMTYPE_PHASE
    if image.data.dtype.kind == "f" and image.head.image_type in plain_types:
        return [image]

    def part(data: NDArray[Any], image_type: int, series_offset: int) -> Image:
        head = ismrmrd.ImageHeader.from_buffer_copy(image.head)
        head.image_type = image_type
        head.image_series_index += series_offset
        return Image(head, data, image.meta)

    return [
        part(np.abs(image.data), ismrmrd.IMTYPE_MAGNITUDE, 0),
        part(np.angle(image.data), ismrmrd.IMTYPE_PHASE, _PHASE_OF_COMPLEX),
    ]


def _display_attributes(image: Image, role: str, window: int) -> dict[str, list[str]]:
    """Under the standard's names and under Gadgetron's, since scanner adapters differ in which they read."""
    suffix = {"magnitude": "GPJC", "phase": "GPJC_PHASE", "g-factor": "GPJC_GFACTOR"}[role]
    both = {
        "WindowCenter": [str(window // 2)],
        "WindowWidth": [str(window)],
        "ImageProcessingHistory": image.meta.get("ImageProcessingHistory", ["GPJC"]),
    }
    return {
        **both,
        **{f"GADGETRON_{name}": values for name, values in both.items()},
        "DataRole": image.meta.get("DataRole", ["Image"]),
        "GADGETRON_DataRole": image.meta.get("GADGETRON_DataRole", ["Image"]),
        "GADGETRON_ImageNumber": [str(image.head.image_index)],
        "SequenceDescriptionAdditional": [suffix],
        "SeriesDescriptionAdditional": [suffix],
        "GADGETRON_SeqDescription": [suffix],
        "ImageRowDir": [f"{each:.9f}" for each in image.head.read_dir],
        "ImageColumnDir": [f"{each:.9f}" for each in image.head.phase_dir],
        "Keep_image_geometry": ["1"],
    }
