"""Everything sent on one connection, in the form that its kind of peer accepts."""

import threading
import time

from gpjc_stream._mrd.notices import error_text, one_line, warning_text
from gpjc_stream._mrd.protocol import Close, Error, Text, encode
from gpjc_stream._server.backlog import Backlog
from gpjc_stream._server.link import Link
from gpjc_stream._server.logs import log_event
from gpjc_stream._server.scan import Audience
from gpjc_stream._server.services import Services

_GADGETRON_PAUSE_S = 0.3
"""An ERROR that reaches Gadgetron before its own client has finished sending can abort that client."""


class Reply(Audience):
    """Sends on a thread of its own, so that a peer that reads late, or never, holds up no readout.

    to_gadgetron: the peer takes no TEXT, and an ERROR only after it has sent everything.
    input_ended: to be set once the peer sends no more.
    """

    def __init__(self, services: Services, link: Link, scan_id: str, to_gadgetron: bool) -> None:
        self.to_gadgetron = to_gadgetron
        self.input_ended = threading.Event()
        self._services, self._link, self._scan_id = services, link, scan_id
        self._outbox = Backlog(services.ledger)
        self._outcomes: list[str | None] = []
        self._has_images = False
        self._thread = threading.Thread(target=self._send_all, name="reply", daemon=True)
        self._thread.start()

    @property
    def is_concluded(self) -> bool:
        """Whether the outcome is known."""
        return bool(self._outcomes)

    def send(self, message: bytes) -> None:
        """Queue an encoded message, waiting while the buffers are full."""
        self._outbox.put([message])

    def image(self, message: bytes) -> None:
        self._has_images = True
        self.send(message)

    def warn(self, message: str) -> None:
        if not self.to_gadgetron:
            self._outbox.put([encode(Text(warning_text(message)))], wait=False)

    def conclude(self, error: str | None) -> None:
        self._outcomes.append(error)
        self._outbox.close()

    def join(self) -> None:
        """Wait until CLOSE has gone out, or the peer has been given up."""
        self._thread.join()

    def _send_all(self) -> None:
        timeout = self._services.settings.idle_timeout
        try:
            for parts in self._outbox:
                assert not isinstance(parts, range)
                self._link.send(parts[0], timeout)
            self._link.send(self._last_words(self._outcomes[0]) + encode(Close()), timeout)
            self._link.end_output()
        except OSError as error:
            self._outbox.discard()
            if self._has_images or not self.is_concluded:
                reason = "took nothing for too long" if isinstance(error, TimeoutError) else "has gone"
                log_event("undelivered", "warning", scan=self._scan_id, message=f"the client {reason}")

    def _last_words(self, error: str | None) -> bytes:
        if error is None:
            return b""
        if not self.to_gadgetron:
            return encode(Text(error_text(error)))
        self.input_ended.wait()
        time.sleep(_GADGETRON_PAUSE_S)
        return encode(Error(f"gpjc: {one_line(error)}"))
