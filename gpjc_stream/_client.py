"""A client that streams a scan to an MRD server and receives its images meanwhile."""

from __future__ import annotations

import itertools
import json
import os
import selectors
import socket
import ssl
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from gpjc_stream._chain.config import read_chain_file
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.log import log
from gpjc_stream._mrd import protocol
from gpjc_stream._mrd.messages import Image, Readout
from gpjc_stream._mrd.notices import read_notice
from gpjc_stream._mrd.pacing import Pace
from gpjc_stream._mrd.protocol import Event

_CONNECT_TIMEOUT_S = 10.0
_TRY_AGAIN = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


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
        self.timing = Timing()
        outbox = _Outbox(itertools.chain(opening, items, [protocol.Close()]), realtime, self.timing)
        decoder = protocol.Decoder()
        with self._connect() as link, selectors.DefaultSelector() as selector:
            selector.register(link, selectors.EVENT_READ)
            last_activity = time.monotonic()
            while True:
                while (events := self._receive(link, decoder)) is not None:
                    for event in events:
                        if isinstance(event, protocol.Close):
                            if not outbox.only_close_is_left():
                                raise GpjcError(f"{self._server} closed the scan before all of it was sent")
                            return
                        if isinstance(event, Image):
                            self.timing.wait_s = time.monotonic() - outbox.last_readout_time
                            yield event
                        else:
                            self._heed(event)
                    last_activity = time.monotonic()
                if outbox.send(link):
                    last_activity = time.monotonic()
                elif (pause := outbox.pause_s()) > 0:
                    selector.modify(link, selectors.EVENT_READ)
                    selector.select(pause)
                    last_activity = time.monotonic()
                elif (patience := last_activity + self._timeout_s - time.monotonic()) > 0:
                    selector.modify(link, selectors.EVENT_READ | selectors.EVENT_WRITE * outbox.is_open)
                    selector.select(min(patience, _CONNECT_TIMEOUT_S))
                else:
                    silence = "read nothing" if outbox.is_open else "sent nothing"
                    raise GpjcError(f"{self._server} has {silence} for {self._timeout_s:g} s (--timeout)")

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

    def _heed(self, event: Event) -> None:
        if isinstance(event, protocol.Text | protocol.Error):
            level, message = read_notice(event.text)
            if level == "error" or isinstance(event, protocol.Error):
                raise GpjcError(f"the server reports: {message}")
            if level == "warning":
                log.warning("%s", message)
            else:
                log.info("%s", message)


class _Outbox:
    """The messages still to be sent, taken from their source one at a time.

    is_open: whether there is more to send, and a connection that takes it.
    """

    def __init__(self, events: Iterator[Event], realtime: bool, timing: Timing) -> None:
        self._events, self._realtime, self._timing = events, realtime, timing
        self._parts: deque[memoryview] = deque()
        self._event: Event | None = None
        self._pace: Pace | None = None
        self.is_open = True
        self._due = self._latest_due = self._first_readout_time = self.last_readout_time = time.monotonic()
        self._take_next()

    def pause_s(self) -> float:
        """The time until the next message is due."""
        return self._due - time.monotonic() if self.is_open else 0.0

    def only_close_is_left(self) -> bool:
        return self._event is None or isinstance(self._event, protocol.Close)

    def send(self, link: socket.socket) -> bool:
        """Send what is due and fits without blocking; returns whether that was anything."""
        if not self.is_open or self.pause_s() > 0:
            return False
        try:
            n_bytes = link.send(self._parts[0])
        except _TRY_AGAIN:
            return False
        except OSError:  # the server's reason for hanging up may still be waiting to be read
            self.is_open = False
            return False
        if rest := self._parts.popleft()[n_bytes:]:
            self._parts.appendleft(rest)
        if not self._parts:
            if isinstance(self._event, Readout):
                self._note_readout_sent()
            self._take_next()
        return True

    def _note_readout_sent(self) -> None:
        now = self.last_readout_time = time.monotonic()
        self._timing.n_readouts += 1
        self._timing.sending_s, self._timing.wait_s = now - self._first_readout_time, 0.0
        if self._realtime:
            self._timing.lag_s = max(self._timing.lag_s, now - self._latest_due)

    def _take_next(self) -> None:
        self._event = event = next(self._events, None)
        self.is_open = event is not None
        if event is not None:
            self._parts.extend(memoryview(part) for part in protocol.encode_parts(event) if len(part))
        if isinstance(event, Readout):
            if self._pace is None:
                self._pace = Pace()
                self._due = self._latest_due = self._first_readout_time = time.monotonic()
            if self._realtime:
                self._due = self._first_readout_time + self._pace.due_s(event)
                self._latest_due = max(self._latest_due, self._due)
