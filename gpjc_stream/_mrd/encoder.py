"""Events in, the bytes of an MRD stream out."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd import events
from gpjc_stream._mrd.events import CONFIG_NAME_BYTES, TEXT_FORMS, Event, MessageId
from gpjc_stream._mrd.heads import image_head, readout_head, waveform_head
from gpjc_stream._mrd.messages import Image, Readout, Waveform
from gpjc_stream._mrd.xml import meta_to_xml


def encode(event: Event) -> bytes:
    """One whole message. Sizes and pixel types in a head are taken from the arrays."""
    return b"".join(encode_parts(event))


def encode_parts(event: Event) -> list[bytes | memoryview]:
    """The pieces of ``encode(event)``, in which samples and pixels are not copied."""
    match event:
        case Readout():
            trajectory = b"" if event.trajectory is None else _flat(event.trajectory, "<f4")
            return _parts(MessageId.READOUT, bytes(readout_head(event)), trajectory, _flat(event.data, "<c8"))
        case Waveform():
            return _parts(MessageId.WAVEFORM, bytes(waveform_head(event)), _flat(event.data, "<u4"))
        case Image():
            meta = meta_to_xml(event.meta)
            pixels = _flat(event.data, event.data.dtype.newbyteorder("<"))
            return _parts(MessageId.IMAGE, bytes(image_head(event, meta)), _counted("<Q", meta), pixels)
        case events.ConfigName():
            name = event.name.encode(errors="replace")
            if len(name) >= CONFIG_NAME_BYTES:
                raise GpjcError(f"a chain's name must be shorter than {CONFIG_NAME_BYTES} bytes")
            return _parts(MessageId.CONFIG_NAME, name.ljust(CONFIG_NAME_BYTES, b"\0"))
        case events.Close():
            return _parts(MessageId.CLOSE)
        case events.DependencyReply():
            return _parts(MessageId.DEPENDENCY_REPLY, _counted("<Q", meta_to_xml(event.meta)))
    message_id, numbers, _ = TEXT_FORMS[type(event)]
    *ids, text = vars(event).values()
    reserved = bytes(8 * isinstance(event, events.Query))
    return _parts(message_id, reserved, _counted(numbers, text, *ids))


def _parts(message_id: MessageId, *parts: bytes | memoryview) -> list[bytes | memoryview]:
    """The id and all parts but the last as one piece, then the last."""
    return [b"".join((struct.pack("<H", message_id), *parts[:-1])), *parts[-1:]]


def _counted(numbers: str, text: str, *ids: int) -> bytes:
    body = text.encode(errors="replace")
    return struct.pack(numbers, *ids, len(body)) + body


def _flat(array: NDArray[Any], dtype: DTypeLike) -> memoryview:
    return np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data
