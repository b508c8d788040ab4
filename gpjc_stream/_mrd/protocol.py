"""The MRD streaming protocol without input or output: its events, their decoder and their encoder."""

from gpjc_stream._mrd.decoder import Decoder, StreamCutError, read_events
from gpjc_stream._mrd.encoder import encode, encode_parts
from gpjc_stream._mrd.events import (
    Close,
    ConfigName,
    ConfigText,
    DependencyReply,
    Error,
    Event,
    Header,
    MessageId,
    Query,
    Response,
    Text,
)
from gpjc_stream._mrd.messages import Image, Readout, Waveform

__all__ = [
    "Close",
    "ConfigName",
    "ConfigText",
    "Decoder",
    "DependencyReply",
    "Error",
    "Event",
    "Header",
    "Image",
    "MessageId",
    "Query",
    "Readout",
    "Response",
    "StreamCutError",
    "Text",
    "Waveform",
    "encode",
    "encode_parts",
    "read_events",
]
