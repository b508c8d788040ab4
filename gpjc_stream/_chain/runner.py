"""Runs a chain: a thread for each gadget, joined by queues that are bounded in bytes."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from gpjc_stream._chain.chain import Chain
from gpjc_stream._chain.context import Context
from gpjc_stream._host.threads import single_threaded_blas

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
        self._closed = self._complete = False

    def put(self, item: object) -> None:
        weight = _weight(item)
        with self._changed:
            while self._items and self._n_bytes >= self._max_bytes and not self._closed:
                self._changed.wait()
            if self._closed:
                raise _Cancelled
            self._items.append((item, weight))
            self._n_bytes += weight
            self._changed.notify_all()

    def __iter__(self) -> Iterator[object]:
        return self

    def __next__(self) -> object:
        with self._changed:
            while not self._items and not self._closed:
                self._changed.wait()
            if not self._items:
                raise StopIteration if self._complete else _Cancelled
            item, weight = self._items.popleft()
            self._n_bytes -= weight
            self._changed.notify_all()
            return item

    def wait(self, timeout_s: float) -> bool:
        """Whether ``next`` would return at once, after waiting at most this long for that."""
        with self._changed:
            return self._changed.wait_for(lambda: bool(self._items) or self._closed, timeout_s)

    def end(self, complete: bool) -> None:
        """The writer has ended. The reader gets what is queued, and then the end or a cancellation."""
        with self._changed:
            if not self._closed:
                self._closed, self._complete = True, complete
                self._changed.notify_all()

    def cancel(self) -> None:
        """Drop the items, and cancel the reader and the writer."""
        with self._changed:
            self._closed, self._complete = True, False
            self._items.clear()
            self._changed.notify_all()


def run_chain(
    chain: Chain,
    context: Context,
    items: Iterable[object],
    queue_bytes: int = QUEUE_BYTES,
    interrupt: Callable[[], None] | None = None,
    doubts: Sequence[str] = (),
) -> Generator[object, None, None]:
    """Pass ``items`` through the chain, and yield what leaves its last gadget as soon as it does.

    ``items`` is read on a thread of its own. An error, from there or from a gadget, cancels the earlier
    stages at once. The later ones first work off what they were given, so that a bad slice does not cost the
    good ones, but they never see an end of the scan. Then the first error is raised here.

    Closing the generator cancels every stage. One in the midst of a long computation does not delay that: its
    thread ends at its next item.

    queue_bytes: the bound of the queue ahead of each gadget; a full queue holds back whoever fills it.
    interrupt: called when the run ends early, to wake ``items`` if it can block, as on a socket.
    doubts: those that the reader of ``items`` has told, for the images to carry. It may add more.
    """
    context._noise_folder, context._file_doubts = chain.noise_folder, doubts
    queues = [_Queue(queue_bytes) for _ in range(len(chain.steps) + 1)]
    errors: list[BaseException] = []

    def pump(index: int, produce: Callable[[], Iterable[object]]) -> None:
        complete = False
        try:
            for item in produce():
                queues[index].put(item)
                del item  # or it would live for as long as the next one takes
            if index > 0:  # drop what the gadget has left unread, so that the one before never waits
                deque(queues[index - 1], maxlen=0)
            complete = True
        except _Cancelled:
            pass
        except BaseException as error:
            errors.append(error)
            for queue in queues[:index]:
                queue.cancel()
        finally:
            queues[index].end(complete)

    def thread_for(index: int, name: str, produce: Callable[[], Iterable[object]]) -> threading.Thread:
        return threading.Thread(target=pump, args=(index, produce), name=f"gpjc-chain-{name}", daemon=True)

    threads = [thread_for(0, "input", lambda: items)]
    for index, step in enumerate(chain.steps):  # only its thread holds a gadget, which is freed as that ends
        run = partial(step.gadget(context, step.settings).run, queues[index])
        threads.append(thread_for(index + 1, step.name, run))
        del run

    with single_threaded_blas():
        finished = False
        try:
            for thread in threads:
                thread.start()
            with suppress(_Cancelled):
                yield from queues[-1]
            if errors:
                raise errors[0]
            finished = True
        finally:
            for queue in queues:
                queue.cancel()
            if interrupt is not None and not finished:
                interrupt()
            deadline = time.monotonic() + _GRACE_S
            for thread in threads:
                if thread.is_alive():
                    thread.join(None if finished else max(0.0, deadline - time.monotonic()))
            errors.clear()  # their tracebacks hold the gadgets' arrays
