"""A module's connection to Gadgetron, taken over from the ``gadgetron`` package.

The package's reader spins when the peer vanishes and ends quietly at an id that it does not know, and it
reports an exception as a success. So it only opens the connection and reads the config and the header.
"""

from __future__ import annotations

import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from gpjc_stream._host.log import log
from gpjc_stream._mrd.notices import describe_failure
from gpjc_stream._mrd.protocol import Close, Error, Event, encode, read_events
from gpjc_stream._mrd.xml import decode_xml

_PAUSE_S = 0.3
"""Gadgetron hangs up on its client if an ERROR comes before it has wound down its own input."""
_QUIET_S = 1.0
_WATCH_S = 0.5


class ModuleConnection:
    """Iterates over what Gadgetron sends. As a context manager it reports any failure and sends CLOSE."""

    def __init__(self, connection: Any) -> None:
        self.config_xml = decode_xml(connection.raw_bytes.config)
        self.header_xml = decode_xml(connection.raw_bytes.header)
        self._socket: socket.socket = connection.socket.socket
        self._events = read_events(self._socket.recv_into)
        self._reading = threading.Lock()
        self._peer_closed = False
        connection.socket.close = self._socket.close  # or the package would send a second CLOSE
        if getattr(sys.modules["__main__"].__spec__, "name", None) == "gadgetron.__main__":
            logging.getLogger("numba").setLevel(logging.WARNING)  # the package turns on every debug message
            threading.Thread(target=_exit_with_parent, args=(os.getppid(),), daemon=True).start()

    def __iter__(self) -> Iterator[Event]:
        return self

    def __next__(self) -> Event:
        with self._reading:  # after a failure, the chain's input thread may still be reading
            event = next(self._events)
            if isinstance(event, Close):
                self._peer_closed = True
                raise StopIteration
            return event

    def send(self, event: Event) -> None:
        """Send one message."""
        self._socket.sendall(encode(event))

    def __enter__(self) -> ModuleConnection:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> bool:
        if error is not None:
            log.error("%s", describe_failure(error))
        with suppress(OSError):  # Gadgetron has gone
            if error is not None:
                self._drain()
                time.sleep(_PAUSE_S)
                self.send(Error(f"gpjc: {describe_failure(error)}"))
            self.send(Close())
        return isinstance(error, Exception)

    def _drain(self) -> None:
        """Read up to Gadgetron's CLOSE or, in a stream that cannot be decoded, until it falls quiet."""
        with suppress(Exception):
            for _ in self:
                pass
        if not self._peer_closed:
            self._socket.settimeout(_QUIET_S)
            with suppress(TimeoutError):
                while self._socket.recv(1 << 20):
                    pass


def _exit_with_parent(parent: int) -> None:
    """The socket does not always tell: a module inherits copies of Gadgetron's end of the connections."""
    while os.getppid() == parent:
        time.sleep(_WATCH_S)
    log.error("Gadgetron has gone")
    os._exit(1)
