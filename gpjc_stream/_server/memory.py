"""The division of the server's memory among scans and their buffers."""

import threading

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.limits import gigabytes

_TOLERATED_BYTES = 200_000_000
"""A worker's queues and libraries, which no estimate covers."""


class Ledger:
    """Admits scans, first come first served, while their estimates and all buffered data fit the budget."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.buffered = 0
        self._held: dict[object, int] = {}
        self._wanted: dict[object, int] = {}
        self._used: dict[object, int] = {}
        self._lock = threading.Lock()

    @property
    def reserved(self) -> int:
        """Bytes promised to running scans."""
        with self._lock:
            return sum(self._held.values())

    @property
    def n_queued(self) -> int:
        """How many scans wait for room."""
        return len(self._wanted)

    def try_reserve(self, scan: object, n_bytes: int) -> bool:
        """Raise a scan's share to ``n_bytes``, or else keep its place in the queue and return False."""
        if n_bytes > self.budget:
            raise GpjcError(
                f"the scan needs about {gigabytes(n_bytes)} of memory and the server has "
                f"{gigabytes(self.budget)}; raise compression_factor or the server's memory limit"
            )
        with self._lock:
            if n_bytes <= self._held.get(scan, 0):
                return True
            self._wanted[scan] = n_bytes
            # A scan that has started goes ahead of new ones, for only its end frees what it holds.
            if scan is not min(self._wanted, key=lambda each: each not in self._held):
                return False
            others = {each: held for each, held in self._held.items() if each is not scan}
            fits = sum(others.values()) + self.buffered + n_bytes <= self.budget
            if not fits and others.keys() - self._wanted.keys():  # if all wait, waiting would never end
                return False
            self._held[scan] = self._wanted.pop(scan)
            return True

    def overdraws(self, scan: object, n_bytes: int) -> bool:
        """Note what a scan really uses. True if the budget is spent and it is the furthest over its share."""
        with self._lock:
            self._used[scan] = n_bytes
            if sum(self._used.values()) + self.buffered <= self.budget:
                return False
            running = (each for each in self._used if each not in self._wanted)
            excess = {each: self._used[each] - self._held.get(each, 0) for each in running}
            return excess.get(scan, 0) > _TOLERATED_BYTES and excess[scan] == max(excess.values())

    def release(self, scan: object) -> None:
        """Take back a scan's share and its place in the queue."""
        with self._lock:
            for account in (self._held, self._wanted, self._used):
                account.pop(scan, None)

    def try_buffer(self, n_bytes: int, *, force: bool) -> bool:
        """Count bytes that wait in memory. Together they get what is not promised, up to a quarter."""
        with self._lock:
            room = min(self.budget // 4, self.budget - sum(self._held.values()))
            if not force and self.buffered + n_bytes > room:
                return False
            self.buffered += n_bytes
            return True

    def unbuffer(self, n_bytes: int) -> None:
        """Stop counting bytes that have left a buffer."""
        with self._lock:
            self.buffered -= n_bytes
