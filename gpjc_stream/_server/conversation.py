"""One connection, from its first byte to our CLOSE."""

import threading
import time

from gpjc_stream._chain.config import is_from_gadgetron, may_be_parameters
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd import protocol
from gpjc_stream._mrd.limits import MAX_TEXT_BYTES, check_size
from gpjc_stream._mrd.notices import describe_failure, error_text, one_line, warning_text
from gpjc_stream._mrd.protocol import Close, Decoder, Error, Event, StreamCutError, Text, encode
from gpjc_stream._peers.queries import answer_query, summarise_noise
from gpjc_stream._server import access
from gpjc_stream._server.backlog import Backlog
from gpjc_stream._server.link import Link
from gpjc_stream._server.logs import log_event
from gpjc_stream._server.scan import Audience, ServedScan
from gpjc_stream._server.services import Services
from gpjc_stream._server.spool import Record, new_scan_id
from gpjc_stream._server.supervisor import SHUTDOWN
from gpjc_stream._server.worker_messages import Failure

_GADGETRON_PAUSE_S = 0.3
"""An ERROR that reaches Gadgetron before its own client has finished sending can abort that client."""
GREETING_S = 60.0
"""The time that a peer has for its first message, unless the idle time-out is shorter."""

_TICK_S = 0.25
_SETTLE_S = 1.0
"""After this long a silence, JSON parameters are no longer awaited and the chain is checked."""
_LINGER_S = 2.0
"""The silence after which a peer with nothing more to give is left."""
_MAX_PARAMETER_TEXTS = 8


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


class Conversation:
    """Reads a connection on the calling thread.

    refusal: if given, the peer gets this failure in place of images; its scan is spooled all the same.
    """

    def __init__(
        self, services: Services, link: Link, client: str, to_gadgetron: bool, refusal: Failure | None
    ) -> None:
        self._services, self._link, self._client, self._refusal = services, link, client, refusal
        self._scan_id = new_scan_id()
        self._record = Record()
        self._scan: ServedScan | None = None
        self._has_config = False
        self._data_allowance = access.Allowance(access.DATA_MESSAGES)
        self._side_allowance = access.Allowance(access.SIDE_MESSAGES)
        self._reply = Reply(services, link, self._scan_id, to_gadgetron)

    def hold(self) -> None:
        """Serve the peer until it has its CLOSE and the scan has ended."""
        try:
            self._receive()
        except StreamCutError as error:
            self._cut(str(error))
        except Exception as error:  # the stream cannot be followed further
            self._fail(Failure("input" if isinstance(error, GpjcError) else "crash", describe_failure(error)))
            self._link.discard_input(_LINGER_S, self._services.settings.idle_timeout)
        self._reply.input_ended.set()
        if self._scan:
            self._scan.finish()
        self._reply.conclude(None)
        self._reply.join()
        self._link.discard_input(_LINGER_S, _LINGER_S)

    def _receive(self) -> None:
        decoder, services = Decoder(), self._services
        idle_timeout = services.settings.idle_timeout
        largest_message = max(services.ledger.budget // 8, MAX_TEXT_BYTES)
        last_bytes = connected = time.monotonic()
        while not services.stopping.is_set():
            check_size("a message", len(space := decoder.space()), largest_message)
            try:
                n_bytes = self._link.receive_into(space, _TICK_S)
            except TimeoutError:
                silence = time.monotonic() - last_bytes
                if silence > idle_timeout:
                    return self._cut(f"timed out: the client was idle for {idle_timeout:g} s")
                if silence > _SETTLE_S and self._scan:
                    self._scan.start()
                elif silence > _SETTLE_S and self._refusal:
                    self._fail(self._refusal)
                if silence > _LINGER_S and not self._scan:
                    if services.draining.is_set():
                        self._fail(Failure("shutdown", "the server is shutting down"))
                    if self._reply.is_concluded:
                        return None
            else:
                if not n_bytes:
                    decoder.finish()
                    cut = f"the stream was cut short before its CLOSE, after {self._record.readouts} readouts"
                    return self._cut(cut) if self._has_config or self._scan else None
                for event in decoder.received(n_bytes):
                    if self._take(event):
                        return None
                last_bytes = time.monotonic()
            if not decoder.n_complete_bytes and time.monotonic() - connected > min(GREETING_S, idle_timeout):
                return self._cut(f"timed out: no message came within {min(GREETING_S, idle_timeout):g} s")
        return self._fail(SHUTDOWN)

    def _take(self, event: Event) -> bool:
        """Act on a message; True if it is the last."""
        self._count(event)
        match event:
            case protocol.Readout() | protocol.Waveform() | protocol.Image():
                if self._scan:
                    self._scan.add(event)
                else:
                    self._fail(Failure("input", "data came before the header"))
            case protocol.Close():
                if self._scan:
                    self._scan.add(event)
                elif summary := summarise_noise(self._record.config_xml, self._services.storage / "noise"):
                    # A config with no header asks a question. A TEXT in reply would abort Gadgetron's client.
                    self._reply.send(encode(protocol.DependencyReply(summary)))
                return True
            case protocol.Query():
                self._reply.send(encode(protocol.Response(event.correlation_id, answer_query(event.text))))
            case protocol.ConfigName() | protocol.ConfigText():
                self._take_config(event)
            case protocol.Header():
                self._take_header(event.xml)
            case protocol.Text():
                self._take_text(event.text)
            case _:
                raise GpjcError(f"a server takes no {type(event).__name__} message")
        return False

    def _count(self, event: Event) -> None:
        """Samples that come too fast, as from a file, wait. Anything else ends the connection."""
        if isinstance(event, protocol.Readout | protocol.Waveform | protocol.Image) and event.data.size:
            while not self._data_allowance.take():
                time.sleep(0.01)
        elif not self._side_allowance.take():
            raise GpjcError(f"too many messages carry no samples: the limit is {access.SIDE_MESSAGES}")

    def _take_config(self, config: protocol.ConfigName | protocol.ConfigText) -> None:
        if self._has_config:
            raise GpjcError("a second config came; a connection carries one scan")
        self._has_config = True
        if isinstance(config, protocol.ConfigName):
            self._record.config_name = config.name
        else:
            self._record.config_xml = config.xml
            self._reply.to_gadgetron |= is_from_gadgetron(config.xml)

    def _take_header(self, xml: str) -> None:
        if self._scan:
            raise GpjcError("a second header came; a connection carries one scan")
        refused = self._reply.is_concluded
        peer = "gadgetron" if self._reply.to_gadgetron else "client"
        log_event("scan", scan=self._scan_id, client=self._client, peer=peer, chain=self._record.config_name)
        self._scan = ServedScan(self._services, self._scan_id, self._record, xml, self._reply)
        self._scan.open()
        if self._refusal:
            self._scan.fail(self._refusal)
        elif refused:
            self._scan.fail(Failure("input", "the connection had failed before its header"))
        elif not self._has_config:
            self._scan.fail(Failure("input", "the header came before the config"))

    def _take_text(self, text: str) -> None:
        if not may_be_parameters(text):
            return
        if self._scan and self._scan.has_data:
            self._scan.warn("JSON parameters that come after the first readout are ignored")
        elif len(self._record.parameters) == _MAX_PARAMETER_TEXTS:
            self._fail(Failure("input", f"more than {_MAX_PARAMETER_TEXTS} texts of JSON parameters came"))
        elif self._scan:
            self._scan.add_parameters(text)
        else:
            self._record.parameters.append(text)

    def _cut(self, message: str) -> None:
        if self._scan:
            self._scan.cut(Failure("connection", message))
        else:
            self._fail(Failure("connection", message))

    def _fail(self, failure: Failure) -> None:
        if self._scan:
            self._scan.fail(failure)
        elif not self._reply.is_concluded:
            self._services.metrics.note_refusal(self._client, failure)
            self._reply.conclude(failure.message)
