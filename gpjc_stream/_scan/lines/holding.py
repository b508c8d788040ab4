"""What the checks of a header against the signal share: readouts wait until the signal has settled it."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._mrd.messages import Readout
from gpjc_stream._scan.lines.header import Space


class SignalCheck:
    """Readouts wait only while a question is open, and only up to ``most_bytes``. A later finding only warns.

    held, n_bytes: those that wait.
    """

    most_bytes = 256 << 20

    def __init__(self, spaces: tuple[Space, ...], warn: Callable[[str], None]) -> None:
        self._spaces, self._warn, self.n_bytes, self._is_late = spaces, warn, 0, False
        self._open: dict[Any, Any] = {}  # each question, with its evidence
        self.held: deque[Readout] = deque()

    def feed(self, readout: Readout) -> Iterable[Readout]:
        """Take in an ACS or imaging readout."""
        if readout.head.encoding_space_ref < len(self._spaces) and readout.data.size:
            self._measure(readout)
        if not (self._open or self.held):
            self._is_late = False
            return (self._mended(readout),)
        self.held.append(readout)
        self.n_bytes += readout.data.nbytes
        self._is_late = self._is_late or (bool(self._open) and self.n_bytes > self.most_bytes)
        return self._release() if self._is_late or not self._open else ()

    def flush(self) -> Iterator[Readout]:
        """Decide on what has been seen, and yield what is held."""
        for question in list(self._open):
            self._decide(question)
        return self._release()

    def _release(self) -> Iterator[Readout]:
        self.n_bytes = 0
        while self.held:
            yield self._mended(self.held.popleft())

    def _overrule(self, finding: str, remedy: str) -> bool:
        """Warn that the header is wrong. True if the remedy can still reach every readout."""
        outcome = "this is not mended, so the image may be wrong" if self._is_late else remedy
        self._warn(Doubt(Code.HEADER, f"{finding}; {outcome}"))
        return not self._is_late

    def _measure(self, readout: Readout) -> None:
        """Open questions, add to their evidence, and decide those that it settles."""
        raise NotImplementedError

    def _decide(self, question: Any) -> None:
        """Close a question."""
        raise NotImplementedError

    def _mended(self, readout: Readout) -> Readout:
        return readout


def with_head(readout: Readout, name: str, value: int) -> Readout:
    """A copy with another value in a field of its header."""
    head = type(readout.head).from_buffer_copy(readout.head)
    setattr(head, name, value)
    return replace(readout, head=head)
