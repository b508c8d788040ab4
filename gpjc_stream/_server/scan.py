"""A scan in the accepting process: its way through the spool to a worker, and its account in the log."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from gpjc_stream._chain.context import Stage
from gpjc_stream._doubts import Code
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._mrd.notices import describe_failure, one_line
from gpjc_stream._mrd.protocol import Close, Header, Image, Readout, Waveform, encode_parts
from gpjc_stream._mrd.xml import parse_xml
from gpjc_stream._server import worker_messages
from gpjc_stream._server.backlog import Backlog, Parts
from gpjc_stream._server.logs import log_event
from gpjc_stream._server.services import Services
from gpjc_stream._server.spool import Entry, Record
from gpjc_stream._server.supervisor import SHUTDOWN, Supervisor
from gpjc_stream._server.worker_messages import Failure

_MAX_WARNINGS = 100
_IDENTIFYING = (
    *("patientName", "patientID", "patientBirthdate", "accessionNumber", "referringPhysicianName"),
    *("studyID", "studyInstanceUID", "measurementID"),
)


class Audience:
    """Whoever waits for a scan. This one is nobody, as after a restart."""

    def image(self, message: bytes) -> None:
        """Take an encoded image."""

    def warn(self, message: str) -> None:
        """Take a warning."""

    def conclude(self, error: str | None) -> None:
        """Take the outcome; only the first counts."""


class ServedScan:
    """Fed by one thread, which ends with ``finish``. After a failure it still spools what it is given.

    has_data: whether anything has come after the header, so that the chain is settled.
    """

    def __init__(
        self, services: Services, scan_id: str, record: Record, header_xml: str, audience: Audience
    ) -> None:
        self.scan_id, self.record = scan_id, record
        self._services, self._header_xml, self._audience = services, header_xml, audience
        self._entry: Entry | None = None
        self._run: Supervisor | None = None
        self._backlog = Backlog(services.ledger)
        self._lock = threading.RLock()
        self._spooling = self.has_data = self._concluded = self._has_end_flag = self._is_cut = False
        self._n_warnings, self._may_lack_lines = 0, False
        self._begun = self._last_readout = time.monotonic()
        self._last_image: float | None = None
        self._identifiers: list[str] = []
        self._spool_faults: set[str] = set()

    def open(self) -> None:
        """Begin a live scan: spool its header and check that it is XML."""
        if self._services.spool:
            self._entry = self._services.spool.entry(self.scan_id)
            with self._spool_guard("the raw data"):
                self._entry.lock(create=True)
                self._entry.append(encode_parts(Header(self._header_xml)))
                self._spooling = True
            self._save()
        self._read_header()

    def resume(self, entry: Entry, data: range, has_end_flag: bool) -> None:
        """Run a scan whose ``data``, from the header's end to any CLOSE, are in a locked entry."""
        self._entry, self._has_end_flag = entry, has_end_flag
        self._read_header()
        self._backlog.put(data)
        self.start()
        if not self.record.complete:
            self._salvage(
                Failure("shutdown", f"the server stopped after spooling {self.record.readouts} readouts")
            )
        self._backlog.close()

    def add_parameters(self, text: str) -> None:
        """Take the client's JSON, before any data. A worker that has started without it is replaced."""
        if self._run and not self._concluded:
            self._run.cancel()
            self._run.join()
            self._run, self._backlog = None, Backlog(self._services.ledger)
        self.record.parameters.append(text)
        self._save()

    def start(self) -> None:
        """Give the scan a worker, unless it has one or has failed."""
        if self._run or self._concluded:
            return
        services, descriptor = self._services, self._entry.descriptor if self._entry else -1
        job = worker_messages.Job(
            self.scan_id, self.record, self._header_xml, services.settings, services.storage
        )
        self._run = Supervisor(services, job, self._backlog, descriptor, self._take_report, self._take_end)

    def add(self, event: Readout | Waveform | Image | Close) -> None:
        """Spool a message and pass it on. Blocks only when it is not spooled and the buffers are full."""
        self.has_data = True
        parts: Parts | range = encode_parts(event)
        if self._spooling and self._entry and not isinstance(parts, range):
            self._spooling = False
            with self._spool_guard(f"the raw data after {self.record.readouts} readouts"):
                parts = self._entry.append(parts)
                self._spooling = True
        if isinstance(event, Readout):
            self.record.readouts += 1
            self._services.metrics.readouts.inc()
            self._last_readout = time.monotonic()
            self._has_end_flag = event.has(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
        self.start()
        self._backlog.put(parts)
        if isinstance(event, Close):
            self.record.complete = self._spooling
            self._backlog.close()
            self._log("received", readouts=self.record.readouts)

    def cut(self, failure: Failure) -> None:
        """The client has gone before its CLOSE. If the scan seems whole, its images are still stored."""
        if self.record.readouts and self._spooling and not self._concluded:
            self._salvage(failure)
        else:
            self.fail(failure)

    def fail(self, failure: Failure) -> None:
        """End the reconstruction, and tell the client why."""
        self._conclude(failure)
        self._backlog.discard()
        if self._run:
            self._run.cancel()

    def warn(self, message: str) -> None:
        """Tell the client and the log of something doubtful."""
        self._n_warnings += 1
        if self._n_warnings <= _MAX_WARNINGS:
            self._log("warning", "warning", message=message)
            self._audience.warn(message)

    def finish(self) -> None:
        """Wait for the worker, and leave the spool's files whole on disk."""
        if self._run:
            self._run.join()
            self._run = None
        self._backlog.discard()
        if self._entry:
            self._save()
            with self._spool_guard("the raw data"):
                try:
                    if self._entry.descriptor >= 0:
                        os.fsync(self._entry.descriptor)
                finally:
                    self._entry.close()

    def _salvage(self, failure: Failure) -> None:
        """End the conversation as a failure, and let the worker decide whether the scan is whole."""
        self._is_cut = True
        self._conclude(failure)
        if not self._has_end_flag:
            self._backlog.put(encode_parts(worker_messages.CUT), wait=False)
        self._backlog.put(encode_parts(Close()), wait=False)
        self._backlog.close()

    def _read_header(self) -> None:
        try:
            root = parse_xml(self._header_xml, "the header")
        except GpjcError as error:
            self.fail(Failure("input", str(error)))
            return
        values = {(each.text or "").strip() for each in root.iter() if each.tag in _IDENTIFYING}
        self._identifiers = sorted((each for each in values if len(each) > 3), key=len, reverse=True)[:100]

    def _take_report(self, report: object) -> None:
        metrics = self._services.metrics
        match report:
            case worker_messages.Made():
                self.record.images += 1
                metrics.images.inc()
                self._last_image = time.monotonic()
                self._audience.image(report.message)
            case Stage():
                metrics.stage.labels(report.name).observe(report.end - report.start)
                self._log("stage", stage=report.name, seconds=round(report.end - report.start, 3))
            case worker_messages.Notice():
                self._may_lack_lines |= getattr(report.message, "code", None) is Code.INCOMPLETE
                self.warn(report.message)
            case worker_messages.Note():
                self._log("note", report.level, message=report.message)
            case worker_messages.NotStored():
                self._spool_fault(report.what, report.message)
            case worker_messages.Reserve():
                self._log("estimate", bytes=report.n_bytes)
            case psutil.Process():
                self._log("worker", pid=report.pid)

    def _take_end(self, failure: Failure | None) -> None:
        if self._is_cut:
            if failure:
                message = f"{self.record.error}; {failure.message}"
                self._log("not_recovered", "error", message=message, readouts=self.record.readouts)
            else:
                self._log("recovered", images=self.record.images)
            is_whole = not (failure or self._may_lack_lines)
            self._settle(failure is SHUTDOWN, "done" if is_whole else "failed")
            self.record.error = None if is_whole else self.record.error
        self._conclude(failure)

    def _settle(self, is_interrupted: bool, state: str) -> None:
        if is_interrupted:  # left open, for the next start to finish
            self.record.recoveries = max(0, self.record.recoveries - 1)
        else:
            self.record.state = state

    def _conclude(self, failure: Failure | None) -> None:
        with self._lock:
            if self._concluded:
                return
            self._concluded = True
        record, metrics, now = self.record, self._services.metrics, time.monotonic()
        figures = {
            "readouts": record.readouts,
            "images": record.images,
            "seconds": round(now - self._begun, 3),
        }
        metrics.scans.inc()
        if not self._is_cut:  # which stays open until its worker has ended
            self._settle(failure is SHUTDOWN, "failed" if failure else "done")
        record.error = self._anonymous(failure.message) if failure else None
        self._save()
        if failure:
            metrics.failures.labels(failure.cause).inc()
            self._log("failed", "error", cause=failure.cause, message=failure.message, **figures)
            kept = f" (spooled as {self.scan_id})" if self._spooling and record.readouts else ""
            self._audience.conclude(failure.message + kept)
            return
        if self._last_image is not None and not record.recoveries:
            figures["wait"] = round(max(0.0, self._last_image - self._last_readout), 3)
            metrics.wait.observe(figures["wait"])
        self._log("done", "info", **figures)
        self._audience.conclude(None)

    def _save(self) -> None:
        if self._entry:
            with self._lock, self._spool_guard("the scan's record"):
                self._entry.save(self.record)

    @contextmanager
    def _spool_guard(self, what: str) -> Iterator[None]:
        try:
            yield
        except (OSError, GpjcError) as error:
            self._spool_fault(what, describe_failure(error))

    def _spool_fault(self, what: str, reason: str) -> None:
        if what not in self._spool_faults:
            reason = reason.rpartition(": ")[2]  # a client is not told the server's paths
            if " /" in f" {reason}" or f" {self._services.settings.spool}" in reason:
                reason = "its folder is gone, or cannot be written"
            self._spool_faults.add(what)
            self._services.metrics.spool_errors.inc()
            message = f"the spool cannot keep {what}: {reason}; check the server's disk space"
            self._log("spool_error", "error", message=message)
            self._audience.warn(message)

    def _anonymous(self, message: str) -> str:
        """A gadget's message may quote the header."""
        for identifier in self._identifiers:
            message = message.replace(identifier, "[removed]")
        return one_line(message)

    def _log(self, event: str, level: str = "info", **fields: object) -> None:
        if "message" in fields:
            fields["message"] = self._anonymous(str(fields["message"]))
        log_event(event, level, scan=self.scan_id, **fields)
