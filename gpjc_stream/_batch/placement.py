"""Which worker has room for a scan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

HEADROOM = 1.25
"""An estimate grows a little as lines arrive, so a scan is given this much more where there is room."""


@dataclass(frozen=True)
class Worker:
    """A worker's memory, in bytes: what it may use itself, and what all the workers on its host may."""

    host: str
    own_bytes: int
    host_bytes: int


def place(
    needed_bytes: int, workers: Mapping[str, Worker], given: Mapping[str, int]
) -> tuple[str, int] | None:
    """An idle worker that has room, and the bytes to give it; None if the scan has to wait.

    A scan gets at least the worker's even share of its host, which is all that most scans need.

    needed_bytes: 0 while unknown.
    given: the bytes given to each busy worker.
    """
    for address, worker in workers.items():
        if address not in given:
            neighbours = [each for each in workers if workers[each].host == worker.host]
            room = min(worker.own_bytes, worker.host_bytes - sum(given.get(each, 0) for each in neighbours))
            share = min(worker.own_bytes, worker.host_bytes // len(neighbours))
            if room >= (needed_bytes or share):
                return address, min(room, max(share, int(HEADROOM * needed_bytes)))
    return None
