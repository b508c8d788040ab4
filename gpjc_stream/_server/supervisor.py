"""One job on one worker: feeds it, takes its reports, and watches it for stalls and for its memory."""

import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import psutil

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.limits import gigabytes
from gpjc_stream._mrd.notices import describe_failure
from gpjc_stream._server import worker_messages
from gpjc_stream._server.backlog import Backlog, Parts
from gpjc_stream._server.fork_client import WorkerProcess
from gpjc_stream._server.services import Services
from gpjc_stream._server.worker_messages import Failure, Job, Reserve, Storing, Success

SHUTDOWN = Failure("shutdown", "the server was stopped before the scan had finished")

_TICK_S = 0.1
_BUSY_FACTOR = 10
"""A worker that computes may go this many stall time-outs without a result."""
_STARTS = 5
_FEED_BYTES = 4 << 20


class Supervisor:
    """Runs a job on threads of its own.

    spool_descriptor: the file that the backlog's ranges refer to.
    on_report: gets the worker's reports, in order; it may block.
    on_end: gets the failure, or None, once the worker is gone. Not called after ``cancel``.
    """

    def __init__(
        self,
        services: Services,
        job: Job,
        backlog: Backlog,
        spool_descriptor: int,
        on_report: Callable[[object], None],
        on_end: Callable[[Failure | None], None],
    ) -> None:
        self._services, self._job, self._backlog = services, job, backlog
        self._spool_descriptor, self._on_report, self._on_end = spool_descriptor, on_report, on_end
        self._verdicts: list[Failure | Success | None] = []
        self._decided = threading.Event()
        self._admitting = threading.Lock()
        self._wanted: int | None = None
        self._n_spooled_bytes_fed = 0
        self._has_work = self._delivering = False
        self._storing: Storing | None = None
        self._last_sign = time.monotonic()
        self._thread = threading.Thread(target=self._run, name="run", daemon=True)
        self._thread.start()

    def cancel(self) -> None:
        """Kill the worker, without waiting for it."""
        self._decide(None)

    def join(self) -> None:
        """Wait until the worker and the threads are gone."""
        self._thread.join()

    def _decide(self, verdict: Failure | Success | None) -> None:
        """The first verdict counts."""
        self._verdicts.append(verdict)
        self._decided.set()

    def _run(self) -> None:
        worker, threads = None, []
        self._services.metrics.active.inc()
        try:
            if (worker := self._start_worker()) and worker.process:
                self._on_report(worker.process)
                inherited = _private_bytes(worker.process)
                for task in (self._collect, self._feed, self._write_behind):
                    thread = threading.Thread(target=task, args=[worker], name=task.__name__, daemon=True)
                    thread.start()
                    threads.append(thread)
                self._watch(worker, worker.process, inherited)
        except Exception as error:  # out of threads or descriptors
            self._decide(Failure("crash", f"the server cannot run the scan: {describe_failure(error)}"))
        if worker:
            worker.kill()
        with self._admitting:
            self._services.ledger.release(self)
        self._backlog.discard()
        self._services.metrics.active.dec()
        verdict = self._verdicts[0]
        if self._storing and isinstance(verdict, Failure) and verdict != self._storing.outcome:
            self._on_report(worker_messages.NotStored("the images", verdict.message))
            verdict = self._storing.outcome
        if verdict:
            self._on_end(verdict if isinstance(verdict, Failure) else None)
        for thread in threads:
            thread.join()
        if worker:
            worker.close()

    def _start_worker(self) -> WorkerProcess | None:
        workers, patience = self._services.workers, max(self._services.settings.stall_timeout, 5)
        for _ in range(_STARTS):
            worker, asked = workers.request(), time.monotonic()
            with suppress(EOFError):
                while not self._is_over(0):
                    if worker.await_start(_TICK_S):
                        return worker
                    if time.monotonic() - asked > patience * (1 if workers.is_warm else _BUSY_FACTOR):
                        workers.restart()
            worker.close()
            if self._is_over(1):
                return None
        self._decide(Failure("crash", "the server cannot start a worker process; see its log"))
        return None

    def _is_over(self, timeout: float) -> bool:
        if self._services.stopping.is_set():
            self._decide(SHUTDOWN)
        return self._decided.wait(timeout)

    def _feed(self, worker: WorkerProcess) -> None:
        try:
            for entry in self._backlog:
                self._has_work = True
                if isinstance(entry, range):
                    self._send_range(worker, entry)
                else:
                    _send_parts(worker.data, entry)
                self._has_work, self._last_sign = False, time.monotonic()
        except ConnectionError:  # the worker has ended, and its reports tell why
            pass
        except OSError as error:
            self._decide(Failure("crash", f"cannot pass the scan to its worker: {error.strerror}"))
        self._has_work = True

    def _send_range(self, worker: WorkerProcess, span: range) -> None:
        while span:
            sent = os.sendfile(
                worker.data.fileno(), self._spool_descriptor, span.start, min(len(span), _FEED_BYTES)
            )
            if not sent:
                raise OSError(0, "its spool file has been shortened")
            span, self._n_spooled_bytes_fed = span[sent:], span.start + sent
            self._last_sign = time.monotonic()

    def _write_behind(self, _: WorkerProcess) -> None:
        """Have what the worker has read written out and dropped, so that a scan does not fill the cache."""
        while hasattr(os, "posix_fadvise") and not self._decided.wait(_TICK_S):
            if (n_bytes := self._n_spooled_bytes_fed - 4 * _FEED_BYTES) > 0:
                with suppress(OSError):
                    os.posix_fadvise(self._spool_descriptor, 0, n_bytes, os.POSIX_FADV_DONTNEED)

    def _collect(self, worker: WorkerProcess) -> None:
        try:
            worker.control.send(self._job)
            while not self._decided.is_set():
                report = worker.control.recv()
                if isinstance(report, Failure | Success):
                    self._decide(report)
                elif isinstance(report, Storing):
                    self._storing = report
                elif isinstance(report, Reserve):
                    self._ask(worker, report.n_bytes)
                else:
                    self._delivering = True
                    self._on_report(report)
                    self._delivering = False
                if not isinstance(report, worker_messages.Note):
                    self._last_sign = time.monotonic()
        except (EOFError, OSError):
            if not self._decided.is_set():
                self._decide(Failure("crash", f"the scan's worker process {worker.describe_end()}"))
        except Exception as error:
            self._decide(Failure("crash", describe_failure(error)))

    def _ask(self, worker: WorkerProcess, n_bytes: int) -> None:
        self._wanted = n_bytes
        self._on_report(Reserve(n_bytes))
        self._admit(worker)
        if self._wanted is not None and not self._decided.is_set():
            self._on_report(
                worker_messages.Notice(f"the scan is queued until {gigabytes(n_bytes)} of memory is free")
            )

    def _admit(self, worker: WorkerProcess) -> None:
        with self._admitting:
            if self._wanted is None or self._decided.is_set():
                return
            try:
                if self._services.ledger.try_reserve(self, self._wanted):
                    self._wanted = None
                    with suppress(OSError):
                        worker.control.send(True)
            except GpjcError as error:
                self._decide(Failure("memory", str(error)))

    def _watch(self, worker: WorkerProcess, process: psutil.Process, inherited: int) -> None:
        ledger, patience = self._services.ledger, self._services.settings.stall_timeout
        last_busy = now = time.monotonic()
        busy_cpu_s = 0.0
        while not self._is_over(_TICK_S):
            self._admit(worker)
            before, now, used = now, time.monotonic(), _private_bytes(process) - inherited
            was_paused = now - before > patience / 2  # the whole server, as by "docker pause"
            if not self._has_work or self._delivering or self._wanted is not None or was_paused:
                self._last_sign = now
            with suppress(psutil.Error):
                if (cpu_s := sum(process.cpu_times()[:4])) > busy_cpu_s + 0.01 * patience:
                    last_busy, busy_cpu_s = now, cpu_s
            quiet = now - self._last_sign
            if min(quiet, now - last_busy) > patience or quiet > _BUSY_FACTOR * patience:
                self._decide(Failure("stall", f"the scan's worker stalled: no progress for {quiet:.0f} s"))
            elif ledger.overdraws(self, used):
                figures = f"it took {gigabytes(used)} and the server has {gigabytes(ledger.budget)}"
                self._decide(Failure("memory", f"the scan ran out of memory: {figures} for all scans"))


def _send_parts(data: socket.socket, parts: Parts) -> None:
    """In one call as a rule, so that the worker is woken once for a readout."""
    n_sent = data.sendmsg(parts)
    for part in parts:
        if n_sent < len(part):
            data.sendall(memoryview(part)[n_sent:])
        n_sent = max(0, n_sent - len(part))


def _private_bytes(process: psutil.Process) -> int:
    """Resident memory that no file backs."""
    try:
        memory = process.memory_info()
    except psutil.Error:
        return 0
    return int(memory.rss - getattr(memory, "shared", 0))
