"""Reads the rows of an ISMRMRD table straight from the file's global heap.

The HDF5 library copies each variable-length cell several times. Here one system call puts it in its array,
with the GIL released. That takes a sixth of the CPU time: 0.14 s against 0.85 s for h5py in blocks of 32
rows, on 2,368 readouts of 870 MB in the page cache. What is not laid out as expected is left to the library.
"""

import os
import struct
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

_CELL = np.dtype([("count", "<u4"), ("address", "<u8"), ("index", "<u4")])
_COLLECTION = struct.Struct("<4sB3xQ")  # signature, version, size with this head
_OBJECT = struct.Struct("<H6xQ")  # index, size; the data follow, padded to 8 bytes. Index 0 is free space.
_MAX_BLOCK_ROWS = 1 << 16


class UnusualLayoutError(Exception):
    """The library has to read this."""


class HeapReader:
    """Direct access to an unfiltered table whose members ``traj`` and ``data`` hold float32 cells."""

    def __init__(self, table: h5py.Dataset, descriptor: int) -> None:
        layout = table.id.get_create_plist()
        fields = table.dtype.fields
        if not (
            hasattr(os, "preadv")
            and table.file.userblock_size == 0
            and table.file.id.get_create_plist().get_sizes() == (8, 8)
            and layout.get_layout() in (h5py.h5d.CHUNKED, h5py.h5d.CONTIGUOUS)
            and layout.get_nfilters() == layout.get_external_count() == 0
            and os.path.samestat(os.stat(table.file.filename), os.fstat(descriptor))
            and set(fields) == {"head", "traj", "data"}
            and not fields["head"][0].hasobject
            and all(h5py.check_vlen_dtype(fields[name][0]) == np.dtype("<f4") for name in ("traj", "data"))
        ):
            raise UnusualLayoutError
        self._row = np.dtype(
            {
                "names": ["head", "traj", "data"],
                "formats": [fields["head"][0], _CELL, _CELL],
                "offsets": [fields[name][1] for name in ("head", "traj", "data")],
                "itemsize": table.id.get_type().get_size(),
            }
        )
        self._table, self._descriptor = table, descriptor
        self._file_size = os.fstat(descriptor).st_size
        self._collections: dict[int, dict[int, tuple[int, int]]] = {}

    def rows(self) -> NDArray[Any]:
        """The rows as stored, each with its head and the places of its two cells."""
        return np.frombuffer(b"".join(self._blocks()), self._row)[: len(self._table)]

    def _blocks(self) -> Iterator[bytes]:
        table = self._table
        n_rows, chunks, offset = len(table), table.chunks, table.id.get_offset()
        step = chunks[0] if chunks else 1024
        if step > _MAX_BLOCK_ROWS or (not chunks and offset is None):
            raise UnusualLayoutError
        for start in range(0, n_rows, step):
            n_bytes = step * self._row.itemsize
            if chunks:
                raw = table.id.read_direct_chunk((start,))[1]
            else:
                n_bytes = min(step, n_rows - start) * self._row.itemsize
                raw = os.pread(self._descriptor, n_bytes, offset + start * self._row.itemsize)
            if len(raw) != n_bytes:
                raise UnusualLayoutError
            yield raw

    def read(self, cell: tuple[int, int, int], count: int) -> NDArray[np.float32]:
        """The values of a cell, which should number ``count``."""
        stored_count, address, index = cell
        if stored_count != count or address + 4 * count > self._file_size:
            raise UnusualLayoutError
        values = np.empty(count, "<f4")
        if count == 0:
            return values
        if index == 1:  # a large cell is the first of a collection of its own
            heads = bytearray(_COLLECTION.size + _OBJECT.size)
            n_read = os.preadv(self._descriptor, [heads, values.data], address)
            if (
                n_read == len(heads) + values.nbytes
                and _COLLECTION.unpack_from(heads)[:2] == (b"GCOL", 1)
                and _OBJECT.unpack_from(heads, _COLLECTION.size) == (index, values.nbytes)
            ):
                return values
        offset, size = self._objects(address).get(index, (0, 0))
        if size != values.nbytes or os.preadv(self._descriptor, [values.data], offset) != size:
            raise UnusualLayoutError
        return values

    def _objects(self, address: int) -> dict[int, tuple[int, int]]:
        """The offset and the size of each object in a collection, by index."""
        if address not in self._collections:
            signature, version, size = self._unpack(_COLLECTION, address)
            if (signature, version) != (b"GCOL", 1):
                raise UnusualLayoutError
            objects: dict[int, tuple[int, int]] = {}
            offset = address + _COLLECTION.size
            while offset + _OBJECT.size <= address + size:
                index, n_bytes = self._unpack(_OBJECT, offset)
                if index == 0:
                    break
                if index in objects:
                    raise UnusualLayoutError
                objects[index] = (offset + _OBJECT.size, n_bytes)
                offset += _OBJECT.size + -(-n_bytes // 8) * 8
            if len(self._collections) >= 32:
                del self._collections[next(iter(self._collections))]
            self._collections[address] = objects
        return self._collections[address]

    def _unpack(self, layout: struct.Struct, offset: int) -> tuple[Any, ...]:
        if offset + layout.size > self._file_size:
            raise UnusualLayoutError
        return layout.unpack(os.pread(self._descriptor, layout.size, offset))
