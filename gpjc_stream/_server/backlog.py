"""A queue of bytes on their way to a socket: in memory, or as ranges of the spool file."""

import threading
from collections import deque
from collections.abc import Iterator, Sequence

from gpjc_stream._server.memory import Ledger

Parts = Sequence[bytes | memoryview]
"""The pieces of one encoded message; the views hold single bytes."""

_ALWAYS_GRANTED = 8 << 20
"""Each queue may hold this much whatever the others hold, so that none can starve another."""
_OVERHEAD = 1024
"""Counted for each message, so that a flood of tiny ones is bounded too."""


def _cost(entry: Parts | range) -> int:
    return 0 if isinstance(entry, range) else _OVERHEAD + sum(map(len, entry))


class Backlog:
    """Holds messages for one reader. Memory is counted in the ledger; file ranges merge and cost nothing."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._entries: deque[Parts | range] = deque()
        self._n_bytes = 0
        self._closed = False
        self._changed = threading.Condition()

    def put(self, entry: Parts | range, *, wait: bool = True) -> None:
        """Queue an entry, waiting for room unless told not to. A closed queue drops it."""
        cost = _cost(entry)
        with self._changed:
            while not self._closed:
                force = not wait or not cost or self._n_bytes < _ALWAYS_GRANTED
                if self._ledger.try_buffer(cost, force=force):
                    last = self._entries[-1] if self._entries else None
                    if isinstance(entry, range) and isinstance(last, range) and last.stop == entry.start:
                        self._entries[-1] = range(last.start, entry.stop)
                    else:
                        self._entries.append(entry)
                    self._n_bytes += cost
                    self._changed.notify_all()
                    return
                self._changed.wait(0.1)

    def close(self) -> None:
        """Take no more; the reader still gets what is queued."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def discard(self) -> None:
        """Take no more, and forget what is queued."""
        with self._changed:
            self._ledger.unbuffer(self._n_bytes)
            self._entries.clear()
            self._n_bytes = 0
            self.close()

    def __iter__(self) -> Iterator[Parts | range]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._entries or self._closed)
                if not self._entries:
                    return
                entry = self._entries.popleft()
                self._n_bytes -= _cost(entry)
                self._ledger.unbuffer(_cost(entry))
                self._changed.notify_all()
            yield entry
