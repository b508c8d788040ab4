"""Image series in an ISMRMRD HDF5 file: groups with the tables ``header``, ``attributes`` and ``data``."""

from collections.abc import Iterable

import h5py
import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.hdf5_scan import to_heads
from gpjc_stream._mrd.heads import PIXEL_TYPES, image_head
from gpjc_stream._mrd.messages import Image, ismrmrd
from gpjc_stream._mrd.xml import decode_xml, meta_from_xml, meta_to_xml


def write_series(parent: h5py.Group, images: Iterable[Image]) -> None:
    """Append each image to the group ``image_<series>``, whose ``data`` is ``(image, channel, z, y, x)``."""
    for image in images:
        meta = meta_to_xml(image.meta)
        head = image_head(image, meta)
        pixels = np.ascontiguousarray(image.data, PIXEL_TYPES[head.data_type])
        if pixels.size == 0:
            raise GpjcError(f"an image of series {head.image_series_index} has no pixels")
        row = {
            "header": np.frombuffer(head, ismrmrd.hdf5.image_header_dtype),
            "attributes": np.array([meta.encode()], h5py.string_dtype("ascii")),
            "data": pixels.view(ismrmrd.hdf5.get_hdf5type(head.data_type))[np.newaxis],
        }
        group = parent.require_group(f"image_{head.image_series_index}")
        for name, value in row.items():
            shape = value.shape[1:]
            if name not in group:
                chunks = (1, 1, 1, *shape[2:]) if shape else (64,)
                group.create_dataset(name, (0, *shape), value.dtype, maxshape=(None, *shape), chunks=chunks)
            table = group[name]
            if (table.shape[1:], table.dtype) != (shape, value.dtype):
                raise GpjcError(
                    f"the images of series {head.image_series_index} differ in size or pixel type, "
                    "which an HDF5 series cannot hold"
                )
            table.resize(len(table) + 1, axis=0)
            table[-1:] = value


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
