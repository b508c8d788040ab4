"""What a gadget knows of the scan and of whoever runs it."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.log import log
from gpjc_stream._host.progress import close_bars, show_progress
from gpjc_stream._mrd.xml import parse_xml

_TELLING = threading.Lock()
_SHORT_SERIES = 8


@dataclass(frozen=True)
class Stage:
    """A timed piece of work; start and end are ``time.monotonic()`` seconds. about: its slice or image."""

    name: str
    start: float
    end: float
    about: str = ""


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

    def _doubt(self, doubt: str, of_the_scan: bool = True, where: str = "") -> None:
        """The one way of a doubt to the user, who is told once. Every later image carries one of the scan."""
        with _TELLING:
            is_new, self._told = doubt not in self._told, self._told | {doubt}
            self._scan_doubts += (doubt,) * (is_new and of_the_scan)
        if is_new and doubt not in self._file_doubts:
            self.warn(where + doubt if where else doubt)

    def observe(self, event: object) -> None:
        """Take note of a finished stage or an intermediate result."""
        if isinstance(event, Stage):
            self._log(event.name, f"{event.name} took {event.end - event.start:.2f} s", event.about)

    def _log(self, kind: str, line: str, about: object) -> None:
        """A line of a kind that comes again for each slice or image."""
        log.info("%s%s", line, f" ({about})" if about else "")

    @contextmanager
    def stage(self, name: str, about: object = "") -> Iterator[None]:
        """Time a piece of work. ``name`` comes from a small fixed set, for it labels metrics."""
        start = time.monotonic()
        yield
        self.observe(Stage(name, start, time.monotonic(), str(about)))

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
    """The host of a chain that a command runs in its own process.

    A long series gets one bar for all its images, and only the first line of each kind until `sum_up`.
    """

    def __init__(self, header_xml: str) -> None:
        super().__init__(header_xml)
        self._kinds: set[str] = set()
        self._times_s: defaultdict[str, list[float]] = defaultdict(list)

    @cached_property
    def _series(self) -> int:
        """How many images the header announces, or 0 if they are few."""
        counters, total = ("slice", "contrast", "phase", "repetition"), 0
        with suppress(GpjcError, ValueError):
            root = parse_xml(self.header_xml, "the header")
            total = math.prod(int(root.findtext(f"*/*/{each}/maximum", "0")) + 1 for each in counters)
        return total if total > _SHORT_SERIES else 0

    def observe(self, event: object) -> None:
        super().observe(event)
        if isinstance(event, Stage) and self._series:
            self._times_s[event.name].append(event.end - event.start)
            show_progress("images", len(self._times_s.get("solve", ())), self._series)

    def _log(self, kind: str, line: str, about: object) -> None:
        if not (self._series and kind in self._kinds):
            super()._log(kind, line, about)
        self._kinds.add(kind)

    def sum_up(self) -> None:
        """Log the stages that a long series has not."""
        close_bars()
        for name, (_, *later) in filter(lambda pair: pair[1][1:], self._times_s.items()):
            log.info("%s took %.2f s (%d more times, in all)", name, sum(later), len(later))

    def progress(self, task: str, done: float, total: int) -> None:
        if not self._series:
            show_progress(task, done, total)

    def reserve_memory(self, n_bytes: int) -> None:
        import psutil

        available = psutil.virtual_memory().available + psutil.Process().memory_info().rss
        if n_bytes > available:
            self.warn(
                f"this scan needs about {n_bytes / 1e9:.1f} GB of memory; {available / 1e9:.1f} are free"
            )
