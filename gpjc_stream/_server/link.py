"""A client's socket, plain or TLS, that one thread reads while another writes."""

import select
import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TypeVar

_Result = TypeVar("_Result")
_TLS_POLL_S = 0.1
"""The other thread may take the record that this one waits for, so a TLS wait looks again this often."""
_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 20, "TCP_KEEPCNT": 6}


class Link:
    """Owns an accepted socket. Its calls raise TimeoutError when the peer makes no move in time."""

    def __init__(self, accepted: socket.socket) -> None:
        self._socket = accepted
        self._lock: AbstractContextManager[object] = nullcontext()
        self._is_tls = False
        accepted.setblocking(False)
        with suppress(OSError):  # already reset by the peer
            accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            accepted.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in _KEEPALIVE.items():
                if hasattr(socket, name):
                    accepted.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def start_tls(self, context: ssl.SSLContext, timeout: float) -> None:
        """Shake hands. From here on a lock keeps the two threads out of OpenSSL at the same time."""
        secured = context.wrap_socket(self._socket, server_side=True, do_handshake_on_connect=False)
        self._socket, self._lock, self._is_tls = secured, threading.Lock(), True
        self._when_ready(secured.do_handshake, select.POLLIN, timeout)

    def receive_into(self, buffer: memoryview | bytearray, timeout: float) -> int:
        """Read what has arrived; 0 once the peer has gone, in whatever way."""
        try:
            return self._when_ready(lambda: self._socket.recv_into(buffer), select.POLLIN, timeout)
        except OSError as error:
            if isinstance(error, TimeoutError) and error.errno is None:  # ours, not the keep-alive's
                raise
            return 0

    def send(self, data: bytes | memoryview, timeout: float) -> None:
        """Write everything; ``timeout`` runs anew whenever the peer takes some."""
        rest = memoryview(data)
        while rest:
            sent = self._when_ready(lambda: self._socket.send(rest[: 1 << 20]), select.POLLOUT, timeout)  # noqa: B023
            rest = rest[sent:]

    def discard_input(self, patience: float, limit: float) -> None:
        """Read on until the peer ends, is silent for ``patience`` seconds, or has taken ``limit`` seconds.

        Closing a socket with unread data resets it, and the peer then loses our last messages.
        """
        buffer, deadline = bytearray(1 << 16), time.monotonic() + limit
        with suppress(TimeoutError):
            while time.monotonic() < deadline and self.receive_into(buffer, patience):
                pass

    def end_output(self) -> None:
        """Let a peer that reads to the end of the stream see it, while we still receive."""
        if not self._is_tls:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        """Close the socket, once no thread uses it."""
        if isinstance(self._socket, ssl.SSLSocket):
            with suppress(OSError, ValueError):  # sends the closing alert, and does not await the answer
                self._socket.unwrap()
        self._socket.close()

    def _when_ready(self, call: Callable[[], _Result], event: int, timeout: float) -> _Result:
        deadline = time.monotonic() + timeout
        while True:
            try:
                with self._lock:
                    return call()
            except ssl.SSLWantReadError:
                awaited = select.POLLIN
            except ssl.SSLWantWriteError:
                awaited = select.POLLOUT
            except BlockingIOError:
                awaited = event
            if (left := deadline - time.monotonic()) <= 0:
                raise TimeoutError
            poller = select.poll()
            poller.register(self._socket, awaited)
            poller.poll(1000 * min(left, _TLS_POLL_S if self._is_tls else 3600))
