"""Runs a chain: a thread for each gadget, joined by queues that are bounded in bytes."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial

from gpjc_stream._chain.chain import Chain
from gpjc_stream._chain.context import Context
from gpjc_stream._maths.threads import single_threaded_blas

QUEUE_BYTES = 128 << 20
_ITEM_OVERHEAD_BYTES = 1024
_GRACE_S = 1.0


class _Cancelled(BaseException):
    """Unwinds a gadget whose chain has stopped. Not an Exception, so that gadgets do not catch it."""


def _weight(item: object) -> int:
    """The bytes that an item holds: its ``nbytes``, or else that of its ``data``."""
    n_bytes = getattr(item, "nbytes", None) or getattr(getattr(item, "data", None), "nbytes", 0)
    return int(n_bytes or 0) + _ITEM_OVERHEAD_BYTES


class _Queue:
    """From one thread to another. The item that fills it may be of any size."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._items: deque[tuple[object, int]] = deque()
        self._n_bytes = 0
        self._changed = threading.Condition(threading.Lock())
        self._closed = self._cancelled = self._abandoned = False

    def put(self, item: object) -> None:
        weight = _weight(item)
        with self._changed:
            while self._items and self._n_bytes >= self._max_bytes and not self._closed:
                self._changed.wait()
            if self._closed:
                raise _Cancelled
            if not self._abandoned:
                self._items.append((item, weight))
                self._n_bytes += weight
                self._changed.notify_all()

    def __iter__(self) -> Iterator[object]:
        return self

    def __next__(self) -> object:
        with self._changed:
            while not self._items and not self._closed:
                self._changed.wait()
            if self._cancelled:
                raise _Cancelled
            if not self._items:
                raise StopIteration
            item, weight = self._items.popleft()
            self._n_bytes -= weight
            self._changed.notify_all()
            return item

    def close(self) -> None:
        """The reader gets what is queued and then the end; a writer is cancelled."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def abandon(self) -> None:
        """The reader has finished: drop every item, so that the writer never waits."""
        with self._changed:
            self._abandoned = True
            self._items.clear()
            self._changed.notify_all()

    def cancel(self) -> None:
        """Cancel the reader and the writer. The reader must not take this for the end of the scan."""
        with self._changed:
            self._closed = self._cancelled = True
            self._items.clear()
            self._changed.notify_all()


def run_chain(
    chain: Chain,
    context: Context,
    items: Iterable[object],
    queue_bytes: int = QUEUE_BYTES,
    interrupt: Callable[[], None] | None = None,
) -> Generator[object, None, None]:
    """Pass ``items`` through the chain, and yield what leaves its last gadget as soon as it does.

    ``items`` is read on a thread of its own. The first error, from there or from a gadget, cancels the rest
    and is raised here, after the results that were already made. Closing the generator also cancels. A gadget
    in the midst of a long computation does not delay either: its thread ends at its next item.

    queue_bytes: the bound of the queue ahead of each gadget; a full queue holds back whoever fills it.
    interrupt: called when the run is cancelled, to wake ``items`` if it can block, as on a socket.
    """
    gadgets = [step.gadget(context, step.settings) for step in chain.steps]
    queues = [_Queue(queue_bytes) for _ in range(len(gadgets) + 1)]
    errors: list[BaseException] = []

    def cancel() -> None:
        for queue in queues[:-1]:
            queue.cancel()
        queues[-1].close()

    def pump(produce: Callable[[], Iterable[object]], source: _Queue | None, sink: _Queue) -> None:
        try:
            for item in produce():
                sink.put(item)
                del item  # or it would live for as long as the next one takes
            if source is not None:
                source.abandon()
                finished[queues.index(source)].wait()  # a later error upstream must still fail the run
            sink.close()
        except _Cancelled:
            pass
        except BaseException as error:
            errors.append(error)
            cancel()
        finally:
            finished[queues.index(sink)].set()

    finished = [threading.Event() for _ in queues]
    work = [("input", partial(pump, lambda: items, None, queues[0]))]
    for index, (step, gadget) in enumerate(zip(chain.steps, gadgets, strict=True)):
        source, sink = queues[index : index + 2]
        work.append((step.name, partial(pump, partial(gadget.run, source), source, sink)))
    threads = [threading.Thread(target=run, name=f"gpjc-chain-{name}", daemon=True) for name, run in work]
    del work, gadgets, gadget  # each gadget, with all that it holds, is freed when its thread ends

    with single_threaded_blas():
        complete = False
        try:
            for thread in threads:
                thread.start()
            yield from queues[-1]
            if errors:
                raise errors[0]
            complete = True
        finally:
            cancel()
            if interrupt is not None and not complete:
                interrupt()
            deadline = time.monotonic() + _GRACE_S
            for thread in threads:
                if thread.is_alive():
                    thread.join(None if complete else max(0.0, deadline - time.monotonic()))
            errors.clear()  # their tracebacks hold the gadgets' arrays
