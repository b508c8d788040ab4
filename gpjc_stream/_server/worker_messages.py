"""What passes between the accepting process and a scan's worker, besides the scan's data."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from gpjc_stream._mrd.protocol import Text
from gpjc_stream._server.settings import Settings
from gpjc_stream._server.spool import Record

CUT = Text("cut")
"""In a worker's data, ahead of a CLOSE that the client never sent, and that no end flag foretold."""


@dataclass(frozen=True)
class Job:
    """Everything that a worker needs. storage: the folder of noise scans and calibrations."""

    scan_id: str
    record: Record
    header_xml: str
    settings: Settings
    storage: Path


@dataclass(frozen=True)
class Made:
    """An image, as its encoded message."""

    message: bytes


@dataclass(frozen=True)
class Note:
    """A line for the log alone."""

    level: str
    message: str


@dataclass(frozen=True)
class Notice:
    """A warning for the client and the log."""

    message: str


@dataclass(frozen=True)
class Storing:
    """The chain has ended, in this way. Whatever goes wrong from here on costs only the spool's copy."""

    outcome: Success | Failure


@dataclass(frozen=True)
class NotStored:
    """The spool could not take something."""

    what: str
    message: str


@dataclass(frozen=True)
class Progress:
    """A sign of life."""


@dataclass(frozen=True)
class Reserve:
    """Asks for memory; any answer grants it."""

    n_bytes: int


@dataclass(frozen=True)
class Success:
    """The chain has finished."""


@dataclass(frozen=True)
class Failure:
    """Why a scan ended without its images. ``cause`` is one of ``metrics.CAUSES``."""

    cause: str
    message: str
