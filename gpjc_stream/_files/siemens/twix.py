"""The container: a file's measurements, each a text header and packets that begin with a head."""

from __future__ import annotations

import os
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd import limits
from gpjc_stream._mrd.xml import decode_text

_DIRECTORY_ENTRY = struct.Struct("<8xQQ128x")  # a measurement's offset and length
_MOST_MEASUREMENTS = 64
_LARGEST_ID = 32
"""A file with a directory begins with a small id, and one of VB with the length of its header."""
_MAX_HEADER_BYTES = 64 << 20
_END, _SYNC = 1 << 0, 1 << 5
_LENGTH_BITS = (1 << 25) - 1

_FIELDS = {  # the type, and the offset in a head of VD and later, and of VB
    "uid": ("<u4", 4, 4),
    "number": ("<u4", 8, 8),
    "time": ("<u4", 12, 12),
    "physiology_time": ("<u4", 16, 16),
    "mask": ("<u8", 40, 20),
    "n_samples": ("<u2", 48, 28),
    "n_channels": ("<u2", 50, 30),
    "counters": ("14<u2", 52, 32),
    "cut_off": ("2<u2", 80, 60),
    "center_sample": ("<u2", 84, 64),
    "centers": ("2<u2", 96, 76),
    "position": ("3<f4", 100, 96),
    "quaternion": ("4<f4", 112, 108),
    "parameters": ("4<u2", 128, 80),
}
_TABLE = {1: ("3<i4", 24), 2: ("(1,)<u2", 126)}
"""The table's position by the head's version: x, y and z in micrometres, or in VB z in tenths of a mm."""


@dataclass(frozen=True)
class _Format:
    """A readout is ``lead`` bytes, and then for each channel ``channel_head`` bytes and its samples."""

    head: np.dtype[Any]
    lead: int
    channel_head: int
    channel_id_at: int


def _head_type(version: int, size: int) -> np.dtype[Any]:
    fields = {name: (each[0], each[version]) for name, each in _FIELDS.items()} | {"table": _TABLE[version]}
    layout: Any = {"names": list(fields), "itemsize": size}
    layout["formats"], layout["offsets"] = zip(*fields.values(), strict=True)
    head: np.dtype[Any] = np.dtype(layout)
    return head


_VD, _VB = _Format(_head_type(1, 192), 192, 32, 24), _Format(_head_type(2, 128), 0, 128, 124)


def is_twix(start: bytes) -> bool:
    """Whether a file begins like a twix file."""
    if len(start) < 24:
        return False
    first, count, offset = struct.unpack_from("<II8xQ", start)
    has_directory = first <= _LARGEST_ID and 0 < count <= _MOST_MEASUREMENTS and 160 <= offset < 1 << 20
    return has_directory or start[8:15] == b"Config\0"


def read_measurements(path: Path, file: BinaryIO) -> list[Packets]:
    """The file's measurements, in the order in which they were made."""
    size = os.fstat(file.fileno()).st_size
    start = _read_at(path, file, 0, 8)
    if int.from_bytes(start[:4], "little") > _LARGEST_ID:
        return [Packets(path, file, _VB, 0, size, False)]
    directory = _read_at(path, file, 8, int.from_bytes(start[4:], "little") * _DIRECTORY_ENTRY.size)
    entries = list(_DIRECTORY_ENTRY.iter_unpack(directory))
    promised = max(offset + length for offset, length in entries)
    if promised > size:
        raise GpjcError(
            f"{path} is a Siemens file with only {size:,} of its {promised:,} bytes; "
            "wait until it has been copied, or copy it from the scanner again"
        )
    ends = [offset for offset, _ in entries[1:]] + [size]
    return [
        Packets(path, file, _VD, offset, offset + length if length else end, length > 0)
        for (offset, length), end in zip(entries, ends, strict=True)
    ]


def _read_at(path: Path, file: BinaryIO, offset: int, n_bytes: int) -> bytes:
    try:
        file.seek(offset)
        data = file.read(n_bytes)
    except OSError as error:
        raise GpjcError(f"cannot read {path}: {error.strerror}") from None
    if len(data) < n_bytes:
        raise _cut_short(path)
    return data


def _cut_short(path: Path) -> GpjcError:
    return GpjcError(
        f"{path} is a Siemens file that is cut short, by an aborted scan or an unfinished copy; "
        "wait until it has been copied, or copy it from the scanner again"
    )


class Packets:
    """One measurement. sized: whether the file's directory vouches for ``end``."""

    def __init__(self, path: Path, file: BinaryIO, form: _Format, start: int, end: int, sized: bool) -> None:
        self.path, self._file, self._format = path, file, form
        self._start, self._end, self._sized = start, end, sized
        self._header_bytes = int.from_bytes(self._read(start, 4), "little")
        if not 8 <= self._header_bytes <= _MAX_HEADER_BYTES:
            raise self._damaged(start)

    def header_text(self) -> str:
        """The protocol, in the scanner's own notations."""
        return decode_text(self._read(self._start, self._header_bytes))

    def index(self) -> tuple[NDArray[Any], list[int], bool]:
        """The heads of the readouts, their offsets, and whether the measurement's end mark follows them.

        Physiological and other packets are skipped by their length, so their kind does not matter.
        """
        form, offset = self._format, self._start + self._header_bytes
        mask_at = form.head.fields["mask"][1] if form.head.fields else 0
        heads, offsets, mask = bytearray(), [], 0
        while offset + form.head.itemsize <= self._end:
            head = self._read(offset, form.head.itemsize)
            mask, n_samples, n_channels = struct.unpack_from("<QHH", head, mask_at)
            if mask & _END:
                break
            if mask & _SYNC:
                length = int.from_bytes(head[:4], "little") & _LENGTH_BITS
            else:  # its own length is wrong where the scanner packs readouts together
                length = form.lead + n_channels * (form.channel_head + 8 * n_samples)
            if not any(head):
                raise _cut_short(self.path)  # a copy that has reserved its space
            if length < len(head) or not (mask & _SYNC or 0 < n_channels <= limits.MAX_CHANNELS):
                raise self._damaged(offset)
            if not mask & _SYNC and offset + length <= self._end:
                limits.check_readout(n_channels, n_samples, 0)
                heads += head
                offsets.append(offset)
            offset += length
        if not (mask & _END or self._sized):
            raise _cut_short(self.path)
        return np.frombuffer(heads, form.head), offsets, bool(mask & _END)

    def channels(
        self, offset: int, n_channels: int, n_samples: int
    ) -> tuple[list[int], NDArray[np.complex64]]:
        """A readout's channel numbers and its ``(coil, sample)`` data."""
        form = self._format
        raw = self._read(offset + form.lead, n_channels * (form.channel_head + 8 * n_samples))
        rows = np.frombuffer(raw, np.uint8).reshape(n_channels, -1)
        samples = rows[:, form.channel_head :].copy().view(np.complex64)
        return rows.view("<u2")[:, form.channel_id_at // 2].tolist(), samples

    def _read(self, offset: int, n_bytes: int) -> bytes:
        return _read_at(self.path, self._file, offset, n_bytes)

    def _damaged(self, offset: int) -> GpjcError:
        return GpjcError(f"{self.path} is a Siemens file that is damaged at byte {offset:,}; copy it again")
