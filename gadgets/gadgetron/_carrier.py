"""The items that pass between our gadgets, carried from one module to the next as waveforms.

Gadgetron hands waveforms on untouched, and drops any that reach the end of its chain. An item is a u64 n,
n bytes of JSON that describe it, and the bytes of its arrays. Only our own dataclasses can be described,
so unlike a pickle it runs no code.
"""

import dataclasses
import io
import json
import math
import operator
import struct
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpjc_stream._maths.model.bands
import gpjc_stream._scan.items  # noqa: F401  (loads the classes that items are made of)
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.messages import Waveform, ismrmrd

_MARKS = int.from_bytes(b"gp", "little"), int.from_bytes(b"gpjc", "little")
_MORE_FOLLOWS = 1
_MAX_BYTES = 4 * 0xFFFF


def is_carrier(item: object) -> bool:
    """Whether this is a waveform that ``pack`` made."""
    return isinstance(item, Waveform) and (item.head.waveform_id, item.head.measurement_uid) == _MARKS


def pack(item: object) -> Iterator[Waveform]:
    """The waveforms that carry an item."""
    arrays: list[NDArray[Any]] = []
    description = json.dumps(_describe(item, arrays)).encode()
    payload = b"".join([struct.pack("<Q", len(description)), description, *(a.tobytes() for a in arrays)])
    payload += bytes(-len(payload) % 4)
    for start in range(0, len(payload), _MAX_BYTES):
        head = ismrmrd.WaveformHeader()
        head.version, head.waveform_id, head.measurement_uid = 1, *_MARKS
        head.flags = _MORE_FOLLOWS if start + _MAX_BYTES < len(payload) else 0
        yield Waveform(head, np.frombuffer(memoryview(payload)[start : start + _MAX_BYTES], "<u4")[None])


def unpack(messages: Iterable[object]) -> Iterator[object]:
    """``messages``, with the carried items in place of their waveforms."""
    pieces: list[bytes] = []
    for message in messages:
        if not (isinstance(message, Waveform) and is_carrier(message)):
            yield message
            continue
        pieces.append(message.data.tobytes())
        if not message.head.flags & _MORE_FOLLOWS:
            yield _read_item(io.BytesIO(b"".join(pieces)))
            pieces.clear()
    if pieces:
        raise GpjcError("an item from the previous module was cut short")


def _describe(value: object, arrays: list[NDArray[Any]]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, tuple):
        return [_describe(each, arrays) for each in value]
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    kind = type(value)
    if _is_ours(kind):
        names = [field.name for field in dataclasses.fields(kind) if field.init]  # type: ignore[arg-type]
        fields = {name: _describe(getattr(value, name), arrays) for name in names}
        return {"module": kind.__module__, "class": kind.__name__, "fields": fields}
    raise GpjcError(f"a {kind.__name__} cannot pass between modules; run this chain in one module")


def _read_item(payload: io.BytesIO) -> object:
    try:
        (n_bytes,) = struct.unpack("<Q", payload.read(8))
        return _build(json.loads(payload.read(n_bytes)), payload)
    except (struct.error, ValueError, LookupError, TypeError, OverflowError, RecursionError):
        raise GpjcError("an item from the previous module is damaged, or from another release") from None


def _build(description: Any, payload: io.BytesIO) -> Any:
    if isinstance(description, list):
        return tuple(_build(each, payload) for each in description)
    if not isinstance(description, dict):
        return description
    if "dtype" in description:
        dtype, shape = np.dtype(description["dtype"]), list(map(operator.index, description["shape"]))
        return np.frombuffer(payload.read(dtype.itemsize * math.prod(shape)), dtype).reshape(shape).copy()
    kind = vars(sys.modules[description["module"]])[description["class"]]
    if not _is_ours(kind):
        raise TypeError
    return kind(**{name: _build(each, payload) for name, each in dict(description["fields"]).items()})


def _is_ours(kind: object) -> bool:
    packages = ("gpjc_stream._scan.", "gpjc_stream._maths.", "gadgets.gadgetron.")
    return isinstance(kind, type) and dataclasses.is_dataclass(kind) and kind.__module__.startswith(packages)
