"""One connection, from its first byte to our CLOSE."""

import time

from gpjc_stream._chain.config import is_from_gadgetron, may_be_parameters
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd import protocol
from gpjc_stream._mrd.limits import MAX_TEXT_BYTES, check_size
from gpjc_stream._mrd.notices import describe_failure
from gpjc_stream._mrd.protocol import Decoder, Event, StreamCutError, encode
from gpjc_stream._peers.queries import answer_query, summarise_noise
from gpjc_stream._server import rates
from gpjc_stream._server.link import Link
from gpjc_stream._server.logs import log_event
from gpjc_stream._server.reply import Reply
from gpjc_stream._server.scan import ServedScan
from gpjc_stream._server.services import Services
from gpjc_stream._server.spool import Record, new_scan_id
from gpjc_stream._server.supervisor import SHUTDOWN
from gpjc_stream._server.worker_messages import Failure

GREETING_S = 60.0
"""The time that a peer has for its first message, unless the idle time-out is shorter."""

_TICK_S = 0.25
_SETTLE_S = 1.0
"""After this long a silence, JSON parameters are no longer awaited and the chain is checked."""
_LINGER_S = 2.0
"""The silence after which a peer with nothing more to give is left."""
_MAX_PARAMETER_TEXTS = 8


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
        self._data_allowance = rates.Allowance(rates.DATA_MESSAGES)
        self._side_allowance = rates.Allowance(rates.SIDE_MESSAGES)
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
            raise GpjcError(f"too many messages carry no samples: the limit is {rates.SIDE_MESSAGES}")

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
