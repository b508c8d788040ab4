"""A client that streams a scan to an MRD server and receives its images meanwhile."""

import itertools
import json
import os
import selectors
import socket
import ssl
import time
from collections.abc import Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from gpjc_stream._chain.config import read_chain_file
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.log import log
from gpjc_stream._mrd import protocol
from gpjc_stream._mrd.messages import Image, Pace, Readout
from gpjc_stream._mrd.notices import read_notice
from gpjc_stream._mrd.protocol import Event

_CONNECT_TIMEOUT_S = 10.0
_TRY_AGAIN = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_NOTHING = memoryview(b"")


@dataclass
class Timing:
    """The course of an exchange, in seconds.

    sending_s: from the first readout to the last. wait_s: from there to the last image.
    lag_s: in real time, the most that a readout left after it was due.
    """

    n_readouts: int = 0
    sending_s: float = 0.0
    wait_s: float = 0.0
    lag_s: float = 0.0


def opening_messages(chain: str, header_xml: str, settings: Mapping[str, str]) -> list[Event]:
    """What precedes the readouts. ``chain`` is a local file if there is one, else a name on the server."""
    is_file = os.path.isfile(chain)
    config = protocol.ConfigText(read_chain_file(Path(chain))) if is_file else protocol.ConfigName(chain)
    parameters = (
        [protocol.Text(json.dumps({"parameters": dict(settings), "strict": True}))] if settings else []
    )
    return [config, protocol.Header(header_xml), *parameters]


def tls_context(authority: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    """A context that verifies the server, by default with the system's authorities; None if given nothing."""
    files = [str(path) for path in (authority, certificate, key) if path is not None]
    if not files:
        return None
    if key is not None and certificate is None:
        raise GpjcError("--tls-key needs --tls-cert")
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate is not None:
            context.load_cert_chain(certificate, key)
    except OSError as error:
        raise GpjcError(f"cannot load the TLS files {', '.join(files)}: {_reason(error)}") from None
    return context


def _reason(error: Exception) -> str:
    """The system's or OpenSSL's words for a failure, without codes and source lines."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message} (--tls-ca)"
    if isinstance(error, ssl.SSLError) and getattr(error, "reason", None):
        return error.reason.lower().replace("_", " ")
    return getattr(error, "strerror", None) or str(error)


class Client:
    """Exchanges scans with one server. One thread both sends and receives, as a TLS socket requires.

    timeout_s: how long the server may neither read nor answer.
    timing: that of the latest exchange.
    """

    def __init__(
        self, host: str, port: int, timeout_s: float = 900.0, tls: ssl.SSLContext | None = None
    ) -> None:
        self._host, self._port, self._timeout_s, self._tls = host, port, timeout_s, tls
        self._server = f"the server at {host}:{port}"
        self.timing = Timing()

    def exchange(
        self, opening: Iterable[Event], items: Iterable[Event], realtime: bool = False
    ) -> Generator[Image, None, None]:
        """Send the opening messages, the items and CLOSE, and yield each image as it arrives."""
        self.timing, self._is_all_sent, self._last_readout = Timing(), False, time.monotonic()
        outbox, decoder = self._parts(itertools.chain(opening, items), realtime), protocol.Decoder()
        due, part = next(outbox)
        with self._connect() as link, selectors.DefaultSelector() as selector:
            selector.register(link, selectors.EVENT_READ)
            last_activity = time.monotonic()
            while True:
                while (events := self._receive(link, decoder)) is not None:
                    for event in events:
                        if isinstance(event, protocol.Close):
                            if not self._is_all_sent:
                                raise GpjcError(f"{self._server} closed the scan before all of it was sent")
                            return
                        if isinstance(event, Image):
                            self.timing.wait_s = time.monotonic() - self._last_readout
                            yield event
                        else:
                            _heed(event)
                    last_activity = time.monotonic()
                if (pause := due - time.monotonic()) > 0:
                    selector.modify(link, selectors.EVENT_READ)
                    selector.select(pause)
                elif part and (n_bytes := _send(link, part)) != 0:
                    if n_bytes is None:  # the server's reason for hanging up may still be waiting to be read
                        part = _NOTHING
                    elif not (part := part[n_bytes:]):
                        due, part = next(outbox, (0.0, _NOTHING))
                elif (patience := last_activity + self._timeout_s - time.monotonic()) > 0:
                    selector.modify(link, selectors.EVENT_READ | selectors.EVENT_WRITE * bool(part))
                    selector.select(min(patience, _CONNECT_TIMEOUT_S))
                    continue
                else:
                    silence = "read nothing" if part else "sent nothing"
                    raise GpjcError(f"{self._server} has {silence} for {self._timeout_s:g} s (--timeout)")
                last_activity = time.monotonic()

    def _parts(self, events: Iterable[Event], realtime: bool) -> Iterator[tuple[float, memoryview]]:
        """The pieces of the events and of CLOSE, each with its due time. Resumed once it is sent."""
        timing, pace = self.timing, Pace()
        first = due = latest_due = 0.0
        for event in events:
            if isinstance(event, Readout):
                first = first or time.monotonic()
                due = first + pace.due_s(event) * realtime
                latest_due = max(latest_due, due)
            yield from ((due, memoryview(part)) for part in protocol.encode_parts(event) if len(part))
            if isinstance(event, Readout):
                now = self._last_readout = time.monotonic()
                timing.n_readouts += 1
                timing.sending_s, timing.wait_s = now - first, 0.0
                timing.lag_s = max(timing.lag_s, now - latest_due) * realtime
        self._is_all_sent = True
        yield due, memoryview(protocol.encode(protocol.Close()))

    def _connect(self) -> socket.socket:
        try:
            link = socket.create_connection(
                (self._host, self._port), min(self._timeout_s, _CONNECT_TIMEOUT_S)
            )
        except (OSError, UnicodeError) as error:
            hint = "; is `gpjc serve` running there?" if isinstance(error, ConnectionRefusedError) else ""
            raise GpjcError(f"cannot connect to {self._server}: {_reason(error)}{hint}") from None
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if self._tls is not None:
            try:
                with link as plain:
                    link = self._tls.wrap_socket(plain, server_hostname=self._host)
            except OSError as error:
                raise GpjcError(f"TLS with {self._server} failed: {_reason(error)}") from None
        link.setblocking(False)
        return link

    def _receive(self, link: socket.socket, decoder: protocol.Decoder) -> Iterator[Event] | None:
        """The events in the bytes that are waiting, or None if none are."""
        reason = ""
        try:
            if n_bytes := link.recv_into(decoder.space()):
                return self._decode(decoder, n_bytes)
        except _TRY_AGAIN:
            return None
        except OSError as error:
            reason = f" ({_reason(error)})"
        hint = ""
        if decoder.n_complete_bytes == 0:
            hint = "; it may have stopped, or need " + ("a client certificate" if self._tls else "TLS")
        raise GpjcError(f"{self._server} dropped the connection before its CLOSE{reason}{hint}")

    def _decode(self, decoder: protocol.Decoder, n_bytes: int) -> Iterator[Event]:
        try:
            yield from decoder.received(n_bytes)
        except GpjcError as error:
            raise GpjcError(f"cannot read the answer of {self._server}: {error}") from None


def _send(link: socket.socket, part: memoryview) -> int | None:
    """How many bytes fit without blocking; None if the server has hung up."""
    try:
        return link.send(part)
    except _TRY_AGAIN:
        return 0
    except OSError:
        return None


def _heed(event: Event) -> None:
    if isinstance(event, protocol.Text | protocol.Error):
        level, message = read_notice(event.text)
        if level == "error" or isinstance(event, protocol.Error):
            raise GpjcError(f"the server reports: {message}")
        (log.warning if level == "warning" else log.info)("%s", message)
