"""After a restart: finish the spooled scans that seem whole, and report the others."""

import os
from contextlib import closing, suppress

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.stream_file import read_stream
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._mrd.notices import describe_failure
from gpjc_stream._mrd.protocol import Close, Header, Readout, StreamCutError
from gpjc_stream._server.logs import log_event
from gpjc_stream._server.scan import Audience, ServedScan
from gpjc_stream._server.services import Services
from gpjc_stream._server.spool import Entry, Record

MAX_RECOVERIES = 2
"""A scan that was running each time the server died is then left alone, in case it is the cause."""


def recover(services: Services, entries: list[Entry]) -> None:
    """Go through the entries one by one, passing over those that have ended or are in use."""
    for entry in entries:
        if services.draining.is_set():
            return
        try:
            with closing(entry), suppress(BlockingIOError, FileNotFoundError):
                entry.lock()
                if (record := entry.load()).state == "open":
                    _recover(services, entry, record)
        except Exception as error:
            log_event("not_recovered", "error", scan=entry.scan_id, message=describe_failure(error))


def _recover(services: Services, entry: Entry, record: Record) -> None:
    header_xml, data, has_end_flag = _survey(entry, record)
    may_be_whole = record.complete or record.readouts > 0
    if not may_be_whole or record.recoveries >= MAX_RECOVERIES:
        record.state = "failed"
        record.error = (
            f"the server died {MAX_RECOVERIES} times while recovering the scan; use gpjc recon on its stream"
            if may_be_whole
            else f"the scan is incomplete: the server stopped after spooling {record.readouts} readouts"
        )
        services.metrics.scans.inc()
        services.metrics.failures.labels("shutdown").inc()
        log_event(
            "not_recovered", "error", scan=entry.scan_id, message=record.error, readouts=record.readouts
        )
        entry.save(record)
        return
    record.recoveries, record.images = record.recoveries + 1, 0
    entry.save(record)  # if the attempt cannot be counted, it is not made
    log_event("recovering", scan=entry.scan_id, attempt=record.recoveries)
    scan = ServedScan(services, entry.scan_id, record, header_xml, Audience())
    scan.resume(entry, data, has_end_flag)
    scan.finish()
    if record.state == "done":
        services.metrics.recovered.inc()


def _survey(entry: Entry, record: Record) -> tuple[str, range, bool]:
    """The stream's header, the place of the rest, and whether its last readout has the end flag.

    Updates the record, and drops a half-written message.
    """
    header_xml, start, stop, is_last = "", 0, 0, False
    record.readouts, record.complete = 0, False
    with suppress(GpjcError):  # damaged, as by a power cut: everything is left for inspection
        with suppress(StreamCutError):
            for event, place in read_stream(entry.stream_path):
                record.complete, stop = isinstance(event, Close), place.stop
                if isinstance(event, Readout):
                    record.readouts += 1
                    is_last = event.has(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
                elif isinstance(event, Header):
                    header_xml, start = event.xml, stop
        os.ftruncate(entry.descriptor, stop)
    return header_xml, range(start, stop), is_last
