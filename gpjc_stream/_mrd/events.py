"""The messages of an MRD stream, besides the readouts, waveforms and images that chains handle."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from gpjc_stream._mrd.messages import Image, Readout, Waveform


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
