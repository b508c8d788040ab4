"""Image series in an ISMRMRD HDF5 file: groups with the tables ``header``, ``attributes`` and ``data``."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.hdf5_scan import to_heads
from gpjc_stream._mrd.heads import PIXEL_TYPES, image_head
from gpjc_stream._mrd.messages import Image, ismrmrd
from gpjc_stream._mrd.xml import decode_xml, meta_from_xml, meta_to_xml

_BYTES_AT_ONCE = 1 << 23


def write_series(parent: h5py.Group, images: Iterable[Image]) -> None:
    """Write each image to the group ``image_<series>``, whose ``data`` is ``(image, channel, z, y, x)``."""
    series: defaultdict[int, list[tuple[NDArray[Any], ...]]] = defaultdict(list)
    for image in images:
        head = image_head(image, meta := meta_to_xml(image.meta))
        pixels = np.ascontiguousarray(image.data, PIXEL_TYPES[head.data_type])
        if pixels.size == 0:
            raise GpjcError(f"an image of series {head.image_series_index} has no pixels")
        header = np.frombuffer(head, ismrmrd.hdf5.image_header_dtype)
        data = pixels.view(ismrmrd.hdf5.get_hdf5type(head.data_type))[np.newaxis]
        series[head.image_series_index].append((header, np.array([meta.encode()], object), data))
    for index, rows in series.items():
        if len({(data.shape, data.dtype) for *_, data in rows}) > 1:
            raise GpjcError(
                f"the images of series {index} differ in size or pixel type, which an HDF5 series cannot hold"
            )
        group, step = parent.create_group(f"image_{index}"), 1 + _BYTES_AT_ONCE // rows[0][2].nbytes
        for name, column in zip(("header", "attributes", "data"), zip(*rows, strict=True), strict=True):
            shape, kind = (
                column[0].shape[1:],
                h5py.string_dtype("ascii") if name == "attributes" else column[0].dtype,
            )
            chunks = (1, 1, 1, *shape[2:]) if shape else (64,)
            table = group.create_dataset(
                name, (len(rows), *shape), kind, maxshape=(None, *shape), chunks=chunks
            )
            for first in range(0, len(rows), step):
                table[first : first + step] = np.concatenate(column[first : first + step], dtype=kind)


def read_series(file: h5py.File) -> list[Image]:
    """The images of every series in a file, ordered by series."""
    names: list[str] = []
    file.visit(names.append)
    images = []
    for group in (file[name] for name in names):
        if isinstance(group, h5py.Group) and {"header", "data"} <= set(group):
            heads = to_heads(group["header"][()], ismrmrd.hdf5.image_header_dtype, ismrmrd.ImageHeader)
            for index, head in enumerate(heads):
                data = group["data"][index]
                if data.dtype.names:
                    data = data["real"] + 1j * data["imag"]
                meta = decode_xml(group["attributes"][index]) if "attributes" in group else ""
                images.append(Image(head, data, meta_from_xml(meta)))
    return sorted(images, key=lambda image: image.head.image_series_index)
