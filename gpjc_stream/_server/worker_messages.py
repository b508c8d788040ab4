"""What passes between the accepting process and a scan's worker, besides the scan's data."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from gpjc_stream._mrd.protocol import ConfigName, ConfigText, Text

CUT = Text("cut")
"""In a worker's data, ahead of a CLOSE that the client never sent, and that no end flag foretold."""


@dataclass(frozen=True)
class SpoolPaths:
    """The files that a worker adds to a spooled scan."""

    images: Path
    chain: Path
    storage: Path


@dataclass(frozen=True)
class Job:
    """Everything that a worker needs.

    parameters: the client's JSON texts, in order.
    spooled: where the spool keeps the scan's images and what they are made with, if anywhere.
    sequences: the folder of Pulseq files, if there is one.
    """

    config: ConfigName | ConfigText
    parameters: tuple[str, ...]
    header_xml: str
    config_folders: tuple[Path, ...]
    storage: Path
    spooled: SpoolPaths | None
    sequences: Path | None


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
class Stored:
    """The spool has the images."""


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
