"""For gadgets that care whether their next item has come: to work meanwhile, or to take many at once."""

import time
from collections.abc import Callable, Iterator
from typing import Any

_ENOUGH_S = 0.25
"""How long the process must have rested while waiting. A scan that comes from a file never lets it."""
_GLANCE_S = 0.005
"""After each piece of work, how long to watch whether a burst of items now keeps the process busy."""
_END = object()


class Run(list[Any]):
    """Items of one kind that came one after the other."""


def has_come(items: Iterator[object], within_s: float = 0) -> bool:
    """Whether ``next`` would return at once, after waiting at most this long. Only a queue can say no."""
    wait: Callable[[float], bool] | None = getattr(items, "wait", None)
    return wait is None or wait(within_s)


def in_runs(items: Iterator[object], kind: type, most: int) -> Iterator[object]:
    """The items, with those of this kind that are already queued one after the other joined in a `Run`."""
    run, most = Run(), most if hasattr(items, "wait") else 1
    for item in items:
        if isinstance(item, kind):
            run.append(item)
        if run and not (isinstance(item, kind) and len(run) < most and has_come(items)):
            yield run
            run = Run()
        if not isinstance(item, kind):
            yield item
    if run:
        yield run


def with_spare_time(items: Iterator[object], work: Callable[[], bool]) -> Iterator[object]:
    """A gadget's items. While none is queued, ``work`` is called until it returns False, or one is."""
    rested = 0.0
    while True:
        while rested > _ENOUGH_S and not has_come(items) and work():
            busy = time.process_time()
            time.sleep(_GLANCE_S)
            rested *= time.process_time() - busy < 0.8 * _GLANCE_S
        wall, busy = time.monotonic(), time.process_time()
        if (item := next(items, _END)) is _END:
            return
        rested += time.monotonic() - wall - 2 * (time.process_time() - busy)
        rested = min(max(rested, 0), 2 * _ENOUGH_S)
        yield item
