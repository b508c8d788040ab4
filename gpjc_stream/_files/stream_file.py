"""MRD stream files: the bytes of a connection, as a spool holds them, perhaps cut short."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.measurement import Measurement
from gpjc_stream._mrd.messages import Readout, Waveform, ismrmrd
from gpjc_stream._mrd.protocol import Close, Decoder, Event, Header, MessageId, StreamCutError, encode_parts

_Event = TypeVar("_Event")


class StreamMeasurement(Measurement):
    """The scan in a stream file. A config that the file holds is not applied: it is a client's, not ours."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        super().__init__(path, "dataset")
        self._file, self._decoder, self._cut = file, Decoder(), ""
        self._places: dict[type, list[range]] = {Header: [], Readout: [], Waveform: []}
        heads = bytearray()
        try:
            for event, place in read_stream(path):
                self._places.get(type(event), []).append(place)
                if isinstance(event, Header):
                    self.header_xml = event.xml
                elif isinstance(event, Readout | Waveform) and not self._places[Header]:
                    break
                elif isinstance(event, Readout):
                    heads += event.head
        except StreamCutError as error:
            if not self._places[Header]:
                raise
            self._cut = f"{error}; using the {len(self._places[Readout])} readouts before the cut"
        if not self._places[Header]:
            raise GpjcError(f"{path} has no MRD header ahead of its data")
        if len(self._places[Header]) > 1:
            raise GpjcError(f"{path} has a second header; a file holds one scan")
        if not heads:
            raise GpjcError(f"{path} holds no readouts")
        self.heads = np.frombuffer(heads, ismrmrd.hdf5.acquisition_header_dtype)

    def doubts(self, sequenced: bool) -> list[str]:
        return [self._cut] if self._cut else []

    def read(self, row: int) -> Readout:
        return self._event(self._places[Readout][row], Readout)

    def waveforms(self) -> Iterator[Waveform]:
        return (self._event(place, Waveform) for place in self._places[Waveform])

    def _event(self, place: range, kind: type[_Event]) -> _Event:
        self._file.seek(place.start)
        for event in self._decoder.feed(self._file.read(len(place))):
            if isinstance(event, kind):
                return event
        raise GpjcError(f"{self.path} has changed while it was read")


def read_stream(path: Path) -> Iterator[tuple[Event, range]]:
    """Every event of a file, with its bytes. Raises StreamCutError after them, unless the last is Close."""
    decoder, start, closed = Decoder(), 0, False
    try:
        with path.open("rb", buffering=0) as file:
            if int.from_bytes(file.read(2), "little") not in set(MessageId):
                raise GpjcError("it is neither an HDF5 file nor an MRD stream nor a Siemens .dat")
            file.seek(0)
            while n_bytes := file.readinto(decoder.space()):
                for event in decoder.received(n_bytes):
                    if closed and not isinstance(event, Close):
                        raise GpjcError("more data follow the CLOSE message; a file holds one scan")
                    closed = isinstance(event, Close)
                    yield event, range(start, start := decoder.n_complete_bytes)
        decoder.finish()
        if not closed:
            raise StreamCutError("the stream was cut short before its CLOSE")
    except StreamCutError as error:
        raise StreamCutError(f"{path}: {error}") from None
    except GpjcError as error:
        raise GpjcError(f"cannot read {path}: {error}") from None
    except OSError as error:
        raise GpjcError(f"cannot read {path}: {error.strerror}") from None


def write_stream(path: Path, header_xml: str, items: Iterable[Event]) -> None:
    """Write the header, the items and CLOSE."""
    with path.open("wb") as file:
        for event in itertools.chain([Header(header_xml)], items, [Close()]):
            file.writelines(encode_parts(event))
