"""Runs tasks on a Dask cluster: one at a time on each worker, and only where their memory fits."""

import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import distributed
from distributed.comm.addressing import get_address_host_port

from gpjc_stream._batch.task import Outcome, Task, reconstruct
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.limits import default_budget, gigabytes
from gpjc_stream._host.threads import n_threads

HEADROOM = 1.25
"""An estimate grows a little as lines arrive, so a scan is given this much more where there is room."""
MAX_LOST_WORKERS = 3
"""A scan that was on this many workers as they died is taken for the cause."""
_CONNECT_TIMEOUT_S = 10
_NO_WORKER_TIMEOUT_S = 120
_POLL_S = 0.25
_WORKER_LOST = OSError, distributed.KilledWorker, distributed.TimeoutError, distributed.CancelledError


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


@contextmanager
def connect(scheduler: str | None, n_workers: int) -> Iterator[distributed.Client]:
    """A client of ``scheduler``, or else of ``n_workers`` new processes that listen on loopback only."""
    with ExitStack() as stack:
        dask_log = logging.getLogger("distributed")  # it logs tracebacks of what we report in one line
        stack.callback(vars(dask_log).update, handlers=dask_log.handlers, propagate=dask_log.propagate)
        dask_log.handlers, dask_log.propagate = [logging.NullHandler()], False
        address: object = scheduler
        if scheduler is None:
            cluster = distributed.LocalCluster(
                n_workers=n_workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,  # the workers share the machine, so that one large scan can have all of it
                silence_logs=logging.CRITICAL + 1,
                env={"GPJC_THREADS": max(1, n_threads() // n_workers)},
            )
            address = stack.enter_context(cluster)
        try:
            if scheduler is not None:  # the client leaves a traceback when it meets a malformed address
                get_address_host_port(scheduler)
            client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except ValueError:
            raise GpjcError(f"{scheduler!r} is not a scheduler's address, such as tcp://head:8786") from None
        except (OSError, TypeError) as error:
            raise GpjcError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        yield stack.enter_context(client)


def _describe_worker(dask_worker: Any) -> Worker:
    """Runs on a worker. Dask kills one at 95% of its limit."""
    host_bytes = default_budget()
    limit = dask_worker.memory_manager.memory_limit
    return Worker(
        socket.gethostname(), min(host_bytes, int(0.9 * limit)) if limit else host_bytes, host_bytes
    )


@dataclass
class _Job:
    task: Task
    needed_bytes: int = 0
    n_lost_workers: int = 0
    given_bytes: int = 0
    future: Any = None


class Dispatcher:
    """Hands tasks to a client's workers, in order. Workers may come and go meanwhile."""

    def __init__(self, client: distributed.Client, tasks: Sequence[Task]) -> None:
        self._client = client
        self._waiting = deque(map(_Job, tasks))
        self._running: dict[str, _Job] = {}
        self._workers: dict[str, Worker] = {}
        self._worker_seen = time.monotonic()
        self._woken = threading.Event()

    def outcomes(self) -> Iterator[tuple[Task, Outcome]]:
        """The final outcome of each task, as it comes."""
        while self._waiting or self._running:
            self._update_workers()
            yield from self._collect()
            yield from self._submit()
            if self._waiting or self._running:
                self._woken.wait(_POLL_S)
                self._woken.clear()

    def _update_workers(self) -> None:
        try:
            addresses = list(self._client.nthreads())
        except (OSError, RuntimeError, AttributeError):
            raise GpjcError("the Dask scheduler has gone; run the same command again to resume") from None
        self._workers = {address: each for address, each in self._workers.items() if address in addresses}
        if new := [address for address in addresses if address not in self._workers]:
            for address, reply in self._client.run(_describe_worker, workers=new, on_error="return").items():
                if isinstance(reply, Worker):
                    self._workers[address] = reply
                elif not isinstance(reply, OSError):  # which is a worker that has just gone
                    raise GpjcError(f"worker {address} cannot run gpjc; is this release installed? {reply}")
        if self._workers:
            self._worker_seen = time.monotonic()
        elif time.monotonic() - self._worker_seen > _NO_WORKER_TIMEOUT_S:
            raise GpjcError(f"the Dask cluster has had no worker for {_NO_WORKER_TIMEOUT_S} s")

    def _collect(self) -> Iterator[tuple[Task, Outcome]]:
        for address, job in list(self._running.items()):
            if address in self._workers and not job.future.done():
                continue
            del self._running[address]
            outcome: Outcome | None = None
            with suppress(*_WORKER_LOST):
                outcome = job.future.result(_CONNECT_TIMEOUT_S) if address in self._workers else None
            job.future.cancel()
            if outcome is None:
                job.n_lost_workers += 1
                if job.n_lost_workers < MAX_LOST_WORKERS:
                    self._waiting.appendleft(job)
                else:
                    reason = f"{MAX_LOST_WORKERS} workers died on it, perhaps for lack of memory"
                    yield job.task, Outcome(reason)
            elif outcome.needed_bytes is None:
                yield job.task, outcome
            else:  # an estimate that has grown once may grow again, so then ask for all that a worker has
                most = max(worker.own_bytes for worker in self._workers.values())
                job.needed_bytes = max(outcome.needed_bytes, most if job.needed_bytes else 0)
                self._waiting.appendleft(job)

    def _submit(self) -> Iterator[tuple[Task, Outcome]]:
        while self._waiting and self._workers:
            job = self._waiting[0]
            most = max(worker.own_bytes for worker in self._workers.values())
            if job.needed_bytes > most:
                reason = (
                    f"it needs about {gigabytes(job.needed_bytes)} and no worker has over {gigabytes(most)}"
                )
                yield self._waiting.popleft().task, Outcome(f"not enough memory: {reason}")
                continue
            given = {address: each.given_bytes for address, each in self._running.items()}
            if (found := place(job.needed_bytes, self._workers, given)) is None:
                return  # later scans wait too, or a large one might wait for ever
            address, job.given_bytes = found
            job.future = self._client.submit(
                reconstruct, job.task, job.given_bytes, workers=[address], pure=False
            )
            job.future.add_done_callback(lambda _: self._woken.set())
            self._running[address] = self._waiting.popleft()
