"""The two lossy codings in which Gadgetron's client can send a readout's samples."""

import math
import struct

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError

Body = bytes | bytearray | memoryview

_NHLBI_HEAD = struct.Struct("<QfB")
_ZFP_MAGIC = b"zfp\x05"
_ZFP_FLOAT32_2D = 0b0110
_ZFP_LONG_MODE = 0xFFF
_ZFP_MAX_BLOCK_BITS = 2048
"""More than any coding of 4x4 floats consumes, and the most that a short header's fixed rate can ask."""


def decode_nhlbi(body: Body, n_coils: int, n_samples: int) -> NDArray[np.complex64]:
    """The ``(coil, sample)`` data from scaled integers of 1 to 31 bits, packed lowest bit first."""
    if len(body) < _NHLBI_HEAD.size:
        raise GpjcError("an NHLBI-compressed readout is cut short")
    count, scale, bits = _NHLBI_HEAD.unpack_from(body)
    if count != 2 * n_coils * n_samples:
        raise GpjcError(
            f"an NHLBI-compressed readout holds {count} values, but its head announces "
            f"{n_coils} channels of {n_samples} complex samples"
        )
    if not 1 <= bits <= 31 or not scale > 0:
        raise GpjcError(f"an NHLBI-compressed readout has an impossible width ({bits}) or scale ({scale:g})")
    packed = np.frombuffer(body, np.uint8, offset=_NHLBI_HEAD.size)
    n_bytes = math.ceil(count * bits / 8)
    if len(packed) not in (n_bytes, math.ceil(np.float32(count * bits) / 8)):  # the client counts in float32
        raise GpjcError(f"an NHLBI-compressed readout has {len(packed)} bytes of samples, not {n_bytes}")
    with np.errstate(over="ignore"):
        values = _unpack_integers(packed, count, bits).astype(np.float32) / np.float32(scale)
    return _as_readout(values, n_coils, n_samples)


def _unpack_integers(packed: NDArray[np.uint8], count: int, bits: int) -> NDArray[np.int64]:
    """Eight values fill ``bits`` bytes, so each place in such a group is one strided read."""
    n_groups = math.ceil(count / 8)
    padded = np.zeros((n_groups + 1) * bits + 8, np.uint8)
    padded[: len(packed)] = packed
    integers = np.empty((n_groups, 8), np.int64)
    for place in range(8):
        offset, shift = divmod(place * bits, 8)
        words = np.ndarray(n_groups, "<i8", padded, offset, (bits,))
        integers[:, place] = (words << (64 - bits - shift)) >> (64 - bits)
    return integers.ravel()[:count]


def decode_zfp(body: Body, n_coils: int, n_samples: int) -> NDArray[np.complex64]:
    """The ``(coil, sample)`` data from a ZFP stream with its full header."""
    try:
        import zfpy
    except ImportError:
        raise GpjcError(
            "the readouts are ZFP-compressed, but zfpy is not installed: "
            "run `pip install zfpy`, or send them without -Z"
        ) from None
    _check_zfp_header(bytes(body[:20]), n_coils, n_samples)
    n_blocks = math.ceil(n_coils / 4) * math.ceil(2 * n_samples / 4)
    if 8 * len(body) < n_blocks:
        raise GpjcError("a ZFP-compressed readout is cut short")
    # The library never looks for the end of its input. Give it all that it could read, as one bits:
    # a block that starts among those decodes with the largest exponent.
    padded = bytes(body).ljust(32 + n_blocks * _ZFP_MAX_BLOCK_BITS // 8, b"\xff")
    try:
        values = zfpy.decompress_numpy(padded)
    except (ValueError, RuntimeError):
        raise GpjcError("a ZFP-compressed readout cannot be decoded") from None
    last_block = values[(n_coils - 1) // 4 * 4 :, (2 * n_samples - 1) // 4 * 4 :]
    if not (np.abs(last_block) < 1e30).all():
        raise GpjcError("a ZFP-compressed readout is cut short or damaged")
    return _as_readout(values, n_coils, n_samples)


def _check_zfp_header(start: bytes, n_coils: int, n_samples: int) -> None:
    """Refuse a header that would make the library allocate, or read, more than the readout needs."""
    if len(start) < 12 or not start.startswith(_ZFP_MAGIC):
        raise GpjcError("a readout flagged as ZFP-compressed does not start with a ZFP header")
    fields = int.from_bytes(start[4:], "little")

    def field(first_bit: int, n_bits: int) -> int:
        return (fields >> first_bit) % (1 << n_bits)

    if (field(0, 4), field(4, 24) + 1, field(28, 24) + 1) != (_ZFP_FLOAT32_2D, 2 * n_samples, n_coils):
        raise GpjcError(
            f"a ZFP-compressed readout does not hold the {n_coils} channels "
            f"of {n_samples} complex samples that its head announces"
        )
    if field(52, 12) == _ZFP_LONG_MODE and (len(start) < 20 or field(64, 15) >= _ZFP_MAX_BLOCK_BITS):
        raise GpjcError("a ZFP-compressed readout has an impossible rate")


def _as_readout(values: NDArray[np.float32], n_coils: int, n_samples: int) -> NDArray[np.complex64]:
    return values.view(np.complex64).reshape(n_coils, n_samples)
