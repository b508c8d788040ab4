"""How fast connections and messages may come."""

import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Rate:
    """So many at once, and from then on so many a second."""

    burst: int
    per_second: int

    def __str__(self) -> str:
        return f"{self.per_second} a second, after {self.burst} at once"


CONNECTIONS = Rate(500, 100)
"""From one address. Gadgetron opens one for each slice, and a scanner one for each scan."""
SIDE_MESSAGES = Rate(1000, 100)
"""Of one connection, those that carry no samples. A scanner sends a handful in all."""
DATA_MESSAGES = Rate(200_000, 20_000)
"""Of one connection. Echo-planar scans bring about 2000 readouts a second."""


class Allowance:
    """What is left of a rate."""

    def __init__(self, rate: Rate) -> None:
        self._rate, self._left, self._then = rate, float(rate.burst), time.monotonic()

    def take(self) -> bool:
        """Count one more, if the rate allows it."""
        now = time.monotonic()
        self._left = min(self._rate.burst, self._left + (now - self._then) * self._rate.per_second)
        self._then = now
        if self._left < 1:
            return False
        self._left -= 1
        return True
