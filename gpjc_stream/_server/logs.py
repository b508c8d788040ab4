"""The log: one JSON object a line, written by a thread so that a blocked reader cannot hold up a scan."""

import json
import logging
import os
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timezone

from gpjc_stream._host.log import Relay, log

_MAX_TEXT = 2000
_STDERR = 2
_lines: queue.Queue[bytes | None] = queue.Queue(maxsize=10_000)


def timestamp() -> str:
    """The present time, in ISO 8601 and UTC."""
    return datetime.now(timezone.utc).isoformat(timespec="milliseconds")


def log_event(event: str, level: str = "info", **fields: object) -> None:
    """Log an event. JSON escapes every control character, so a client's text cannot forge a line."""
    fields = {name: value[:_MAX_TEXT] if isinstance(value, str) else value for name, value in fields.items()}
    line = json.dumps({"time": timestamp(), "level": level, "event": event, **fields}, default=str)
    with suppress(queue.Full):
        _lines.put_nowait(line.encode() + b"\n")


def route_logging(note: Callable[[str, str], None]) -> None:
    """Give ``note`` alone the level and text of what ``logging`` and ``warnings`` report in this process."""
    logging.basicConfig(handlers=[Relay(note)], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    log.handlers.clear()
    log.propagate = True
    log.setLevel(logging.INFO)


def _write_lines() -> None:
    while (line := _lines.get()) is not None:
        with suppress(OSError):  # a full disk or a closed pipe
            while line:
                line = line[os.write(_STDERR, line) :]


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Write the log for as long as the block runs."""
    route_logging(lambda level, message: log_event("note", level, message=message))
    writer = threading.Thread(target=_write_lines, name="log", daemon=True)
    writer.start()
    try:
        yield
    finally:
        with suppress(queue.Full):
            _lines.put_nowait(None)
        writer.join(2)
