"""What a gadget knows of the scan and of whoever runs it."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from gpjc_stream._host.log import log
from gpjc_stream._host.progress import show_progress

_TELLING = threading.Lock()


@dataclass(frozen=True)
class Stage:
    """A timed piece of work; start and end are ``time.monotonic()`` seconds."""

    name: str
    start: float
    end: float


class Context:
    """The scan's header and the services of its host.

    This class serves a run in the user's own process. The server and the report override its methods.
    Gadgets call them from their own threads.

    header_xml: the MRD header.
    """

    _noise_folder: Path | None = None
    _scan_doubts: tuple[str, ...] = ()
    _warnings: tuple[str, ...] = ()
    _file_doubts: Sequence[str] = ()
    _told: frozenset[str] = frozenset()

    def __init__(self, header_xml: str) -> None:
        self.header_xml = header_xml

    def warn(self, message: str) -> None:
        """Tell the user, in one line, of something doubtful that does not stop the scan."""
        with _TELLING:
            self._warnings += (message,)
        log.warning("%s", message)

    def _doubt(self, doubt: str, of_the_scan: bool = True) -> None:
        """The one way of a doubt to the user, who is told once. Every later image carries one of the scan."""
        with _TELLING:
            is_new, self._told = doubt not in self._told, self._told | {doubt}
            self._scan_doubts += (doubt,) * (is_new and of_the_scan)
        if is_new and doubt not in self._file_doubts:
            self.warn(doubt)

    def observe(self, event: object) -> None:
        """Take note of a finished stage or an intermediate result."""
        if isinstance(event, Stage):
            log.info("%s took %.2f s", event.name, event.end - event.start)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a piece of work. ``name`` comes from a small fixed set, for it labels metrics."""
        start = time.monotonic()
        yield
        self.observe(Stage(name, start, time.monotonic()))

    def progress(self, task: str, done: int, total: int) -> None:
        """Report that ``done`` of a task's ``total`` steps are finished."""

    def reserve_memory(self, n_bytes: int) -> None:
        """Announce the scan's estimated peak memory. The host may wait for room, or raise GpjcError."""

    def stored_path(self, name: str) -> Path:
        """The file that a property's value names. A server confines it to its own storage folder."""
        return Path(name)

    def noise_folder(self) -> Path | None:
        """Where noise scans are kept for later scans, or None if they are not kept."""
        return self._noise_folder


class TerminalContext(Context):
    """The host of a chain that a command runs in its own process."""

    def progress(self, task: str, done: int, total: int) -> None:
        show_progress(task, done, total)

    def reserve_memory(self, n_bytes: int) -> None:
        import psutil

        available = psutil.virtual_memory().available + psutil.Process().memory_info().rss
        if n_bytes > available:
            self.warn(
                f"this scan needs about {n_bytes / 1e9:.1f} GB of memory; {available / 1e9:.1f} are free"
            )
