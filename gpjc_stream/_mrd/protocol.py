"""The MRD streaming protocol: its events, their encoder and their decoder. It opens no socket and no file."""

import ctypes
import math
import struct
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd import limits
from gpjc_stream._mrd.heads import NHLBI_BIT, PIXEL_TYPES, ZFP_BIT, image_head, readout_head, waveform_head
from gpjc_stream._mrd.messages import Image as Image
from gpjc_stream._mrd.messages import Readout as Readout
from gpjc_stream._mrd.messages import Waveform as Waveform
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._mrd.xml import decode_xml, meta_from_xml, meta_to_xml

_Value = TypeVar("_Value")
_Parser = Generator[memoryview, None, _Value]
"""Yields each piece of memory that it needs filled, and returns what it read."""

_STAGING_BYTES = 16 << 10
_BUFFERED_IDS = (1023, 1024, 1050)


class MessageId(IntEnum):
    """The u16 that starts each message. All numbers on the wire are little-endian."""

    CONFIG_NAME = 1  # 1024 bytes, padded with NUL
    CONFIG_TEXT = 2  # u32 n, n bytes
    HEADER = 3  # u32 n, n bytes
    CLOSE = 4
    TEXT = 5  # u32 n, n bytes
    QUERY = 6  # u64 zero, u64 correlation id, u64 n, n bytes
    RESPONSE = 7  # u64 correlation id, u64 n, n bytes
    ERROR = 8  # u64 n, n bytes
    READOUT = 1008  # head, f32 (sample, dimension), complex64 (coil, sample) or u32 n and n compressed bytes
    DEPENDENCY_REPLY = 1019  # u64 n, n bytes of meta XML
    IMAGE = 1022  # head, u64 n, n bytes of meta XML, pixels (channel, z, y, x)
    WAVEFORM = 1026  # head, u32 (channel, sample)


CONFIG_NAME_BYTES = 1024


@dataclass(frozen=True)
class ConfigName:
    """Asks for a chain that the server has."""

    name: str


@dataclass(frozen=True)
class ConfigText:
    """Asks for the chain that this XML describes."""

    xml: str


@dataclass(frozen=True)
class Header:
    """The scan's MRD header."""

    xml: str


@dataclass(frozen=True)
class Close:
    """The sender sends no more."""


@dataclass(frozen=True)
class Text:
    """JSON parameters from a client, or a notice from a server. Gadgetron takes none from a module."""

    text: str


@dataclass(frozen=True)
class Query:
    """A question about the server."""

    correlation_id: int
    text: str


@dataclass(frozen=True)
class Response:
    """The answer to the query with the same id."""

    correlation_id: int
    text: str


@dataclass(frozen=True)
class Error:
    """A failure, as a module or a worker reports it to Gadgetron. Clients do not accept it."""

    text: str


@dataclass(frozen=True)
class DependencyReply:
    """The summary of a noise scan, for Gadgetron's client."""

    meta: dict[str, list[str]]


TEXT_FORMS: dict[type, tuple[MessageId, str, str]] = {
    ConfigText: (MessageId.CONFIG_TEXT, "<I", "the config"),
    Header: (MessageId.HEADER, "<I", "the header"),
    Text: (MessageId.TEXT, "<I", "a text message"),
    Query: (MessageId.QUERY, "<QQ", "a query"),
    Response: (MessageId.RESPONSE, "<QQ", "a response"),
    Error: (MessageId.ERROR, "<Q", "an error message"),
}
"""Of the messages that end in a text: the id, the numbers ahead of the text, and a name for errors."""

Event = (
    ConfigName
    | ConfigText
    | Header
    | Close
    | Text
    | Query
    | Response
    | Error
    | DependencyReply
    | Readout
    | Waveform
    | Image
)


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
            return _parts(MessageId.IMAGE, bytes(image_head(event, meta)), _with_length("<Q", meta), pixels)
        case ConfigName():
            name = event.name.encode(errors="replace")
            if len(name) >= CONFIG_NAME_BYTES:
                raise GpjcError(f"a chain's name must be shorter than {CONFIG_NAME_BYTES} bytes")
            return _parts(MessageId.CONFIG_NAME, name.ljust(CONFIG_NAME_BYTES, b"\0"))
        case Close():
            return _parts(MessageId.CLOSE)
        case DependencyReply():
            return _parts(MessageId.DEPENDENCY_REPLY, _with_length("<Q", meta_to_xml(event.meta)))
    message_id, numbers, _ = TEXT_FORMS[type(event)]
    *ids, text = vars(event).values()
    reserved = bytes(8 * isinstance(event, Query))
    return _parts(message_id, reserved, _with_length(numbers, text, *ids))


def _parts(message_id: MessageId, *parts: bytes | memoryview) -> list[bytes | memoryview]:
    """The id and all parts but the last as one piece, then the last."""
    return [b"".join((struct.pack("<H", message_id), *parts[:-1])), *parts[-1:]]


def _with_length(numbers: str, text: str, *ids: int) -> bytes:
    body = text.encode(errors="replace")
    return struct.pack(numbers, *ids, len(body)) + body


def _flat(array: NDArray[Any], dtype: DTypeLike) -> memoryview:
    return np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data


class StreamCutError(GpjcError):
    """The stream ended before its CLOSE message."""


class Decoder:
    """Decodes one direction of one connection, whatever the pieces in which its bytes come.

    Either pass bytes to ``feed``, or, to spare a copy, receive into ``space()`` and call ``received``. Both
    decode as their result is iterated, so exhaust it. Once the stream has failed, every call fails alike.
    The order of messages is not checked: it depends on the peer.

    n_complete_bytes: the length of the whole messages so far.
    """

    def __init__(self) -> None:
        self.n_complete_bytes = 0
        self._n_bytes = 0
        self._staging = memoryview(bytearray(_STAGING_BYTES))
        self._error: GpjcError | None = None
        self._begin_message()

    def space(self) -> memoryview:
        """Where the next bytes go. For a large message this is the very array that its event will hold."""
        self._check()
        return self._wanted if len(self._wanted) >= _STAGING_BYTES else self._staging

    def received(self, n_bytes: int) -> Iterator[Event]:
        """The events completed by the ``n_bytes`` just written to the start of ``space()``."""
        if self.space() is self._staging:
            yield from self.feed(self._staging[:n_bytes])
        elif (event := self._advance(n_bytes)) is not None:
            yield event

    def feed(self, data: bytes | bytearray | memoryview) -> Iterator[Event]:
        """The events completed by ``data``."""
        self._check()
        rest = memoryview(data)
        while rest:
            n_bytes = min(len(rest), len(self._wanted))
            self._wanted[:n_bytes] = rest[:n_bytes]
            rest = rest[n_bytes:]
            if (event := self._advance(n_bytes)) is not None:
                yield event

    def finish(self) -> None:
        """Note the end of the stream; raises StreamCutError if that falls inside a message."""
        if self._error is None and self._n_bytes > self.n_complete_bytes:
            self._error = StreamCutError(
                f"the stream was cut short inside {self._what}, after {self._n_bytes} bytes"
            )
        self._check()

    def _check(self) -> None:
        if self._error is not None:
            raise self._error

    def _begin_message(self) -> None:
        self._what = "a message id"
        self._parser = self._message()
        self._wanted = next(self._parser)

    def _message(self) -> _Parser[Event]:
        (message_id,) = yield from _numbers("<H")
        if message_id not in _BODIES:
            hint = (
                "Gadgetron must pass readouts on unbuffered"
                if message_id in _BUFFERED_IDS
                else "this is not an MRD stream, or it has lost step"
            )
            raise GpjcError(f"unknown message id {message_id} at byte {self.n_complete_bytes}: {hint}")
        self._what, body = _BODIES[message_id]
        return (yield from body(self._what))

    def _advance(self, n_bytes: int) -> Event | None:
        self._n_bytes += n_bytes
        self._wanted = self._wanted[n_bytes:]
        try:
            while not self._wanted:
                self._wanted = next(self._parser)
        except StopIteration as done:
            self.n_complete_bytes = self._n_bytes
            self._begin_message()
            event: Event = done.value
            return event
        except GpjcError as error:
            self._error = error
            raise
        except MemoryError:
            self._error = GpjcError(f"out of memory for {self._what}")
            raise self._error from None
        return None


def read_events(read_into: Callable[[memoryview], int | None]) -> Iterator[Event]:
    """The events from a blocking ``socket.recv_into`` or ``file.readinto``, up to and including Close.

    Raises StreamCutError if the bytes end first, even if there were none.
    """
    decoder = Decoder()
    while n_bytes := read_into(decoder.space()):
        for event in decoder.received(n_bytes):
            yield event
            if isinstance(event, Close):
                return
    decoder.finish()
    raise StreamCutError(f"the stream was cut short before its CLOSE, after {decoder.n_complete_bytes} bytes")


def _bytes(n_bytes: int) -> _Parser[bytes]:
    buffer = bytearray(n_bytes)
    yield memoryview(buffer)
    return bytes(buffer)


def _numbers(form: str) -> _Parser[tuple[int, ...]]:
    return struct.unpack(form, (yield from _bytes(struct.calcsize(form))))


def _counted(length_format: str, what: str, limit: int = limits.MAX_TEXT_BYTES) -> _Parser[bytes]:
    (n_bytes,) = yield from _numbers(length_format)
    limits.check_size(what, n_bytes, limit)
    return (yield from _bytes(n_bytes))


def _array(shape: tuple[int, ...], dtype: DTypeLike) -> _Parser[NDArray[Any]]:
    array = np.empty(shape, dtype)
    yield array.reshape(-1).view(np.uint8).data
    return array


def _head(head_type: Any) -> _Parser[Any]:
    return head_type.from_buffer_copy((yield from _bytes(ctypes.sizeof(head_type))))


def _plain(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode(errors="replace")


def _config_name(_: str) -> _Parser[Event]:
    return ConfigName(_plain((yield from _bytes(CONFIG_NAME_BYTES))))


def _close(_: str) -> _Parser[Event]:
    yield from ()
    return Close()


def _text(kind: Callable[..., Event], numbers: str, what: str) -> _Parser[Event]:
    if kind is Query and any((yield from _numbers("<Q"))):
        raise GpjcError("a query's reserved field is not 0")
    ids = yield from _numbers(numbers[:-1])
    raw = yield from _counted(f"<{numbers[-1]}", what)
    return kind(*ids, decode_xml(raw) if kind in (ConfigText, Header) else _plain(raw))


def _dependency_reply(what: str) -> _Parser[Event]:
    return DependencyReply(meta_from_xml(decode_xml((yield from _counted("<Q", what)))))


def _readout(_: str) -> _Parser[Event]:
    head = yield from _head(ismrmrd.AcquisitionHeader)
    n_coils, n_samples = head.active_channels, head.number_of_samples
    n_dimensions = head.trajectory_dimensions
    limits.check_readout(n_coils, n_samples, n_dimensions)
    trajectory = (yield from _array((n_samples, n_dimensions), "<f4")) if n_dimensions else None
    compression = head.flags & (ZFP_BIT | NHLBI_BIT)
    if not compression:
        return Readout(head, (yield from _array((n_coils, n_samples), "<c8")), trajectory)
    if compression == ZFP_BIT | NHLBI_BIT:
        raise GpjcError("a readout is flagged as both ZFP- and NHLBI-compressed")

    from gpjc_stream._mrd.compressed import decode_nhlbi, decode_zfp

    body = yield from _counted("<I", "a compressed readout", 2 * limits.MAX_READOUT_BYTES)
    head.flags &= ~compression
    decode = decode_zfp if compression == ZFP_BIT else decode_nhlbi
    return Readout(head, decode(body, n_coils, n_samples), trajectory)


def _waveform(what: str) -> _Parser[Event]:
    head = yield from _head(ismrmrd.WaveformHeader)
    limits.check_size(what, 4 * head.channels * head.number_of_samples, limits.MAX_READOUT_BYTES)
    return Waveform(head, (yield from _array((head.channels, head.number_of_samples), "<u4")))


def _image(what: str) -> _Parser[Event]:
    head = yield from _head(ismrmrd.ImageHeader)
    if head.data_type not in PIXEL_TYPES:
        raise GpjcError(f"an image has the unknown pixel type {head.data_type}")
    dtype, shape = PIXEL_TYPES[head.data_type], (head.channels, *head.matrix_size[::-1])
    limits.check_size(what, dtype.itemsize * math.prod(max(n, 1) for n in shape), limits.MAX_IMAGE_BYTES)
    meta = meta_from_xml(decode_xml((yield from _counted("<Q", "an image's meta data"))))
    return Image(head, (yield from _array(shape, dtype)), meta)


_BODIES: dict[int, tuple[str, Callable[[str], _Parser[Event]]]] = {
    MessageId.CONFIG_NAME: ("the chain's name", _config_name),
    MessageId.CLOSE: ("CLOSE", _close),
    **{key: (what, partial(_text, kind, numbers)) for kind, (key, numbers, what) in TEXT_FORMS.items()},
    MessageId.READOUT: ("a readout", _readout),
    MessageId.DEPENDENCY_REPLY: ("a dependency reply", _dependency_reply),
    MessageId.IMAGE: ("an image", _image),
    MessageId.WAVEFORM: ("a waveform", _waveform),
}
