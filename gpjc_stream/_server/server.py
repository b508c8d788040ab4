"""The accepting process: it holds every socket and the spool, and leaves all computing to workers."""

import os
import resource
import select
import signal
import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import lru_cache

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.allocator import release_free_memory
from gpjc_stream._mrd.notices import describe_failure, error_text
from gpjc_stream._mrd.protocol import Close, Text, encode
from gpjc_stream._server import access
from gpjc_stream._server.conversation import GREETING_S, Conversation
from gpjc_stream._server.link import Link
from gpjc_stream._server.logs import log_event, logging_to_stderr
from gpjc_stream._server.metrics import serve_http
from gpjc_stream._server.recovery import recover
from gpjc_stream._server.services import Services
from gpjc_stream._server.settings import Settings
from gpjc_stream._server.worker_messages import Failure

_TICK_S = 0.1
_TIDY_S = 60
_EXTRA_CONNECTIONS = 16
"""Beyond the limit, so many connections are refused in full form and spooled, and so many more briefly."""
_LAST_WORDS_S = 5
_REMEMBERED_ADDRESSES = 4096


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT, then drain. Must run on the main thread of a process of its own."""
    os.umask(0o077)
    with suppress(ValueError, OSError):
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = max(soft, 16 * (settings.max_connections + 4 * _EXTRA_CONNECTIONS))
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
    for folder in settings.config_folder:
        if not folder.is_dir():
            raise GpjcError(f"there is no config folder {folder}")
    if settings.sequences and not settings.sequences.is_dir():
        raise GpjcError(f"there is no folder of sequences {settings.sequences}")
    tls = access.tls_context(settings)
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda number, _: signals.append(number))
    addresses = {
        "port": (settings.host, settings.port),
        "worker_port": (settings.host, settings.worker_port),
        "metrics_port": (settings.metrics_host, settings.metrics_port),
    }
    with ExitStack() as stack:
        listeners = {
            name: stack.enter_context(access.listen(host, port))
            for name, (host, port) in addresses.items()
            if port is not None
        }
        stack.enter_context(logging_to_stderr())
        services = Services(settings)
        stack.callback(services.workers.close)
        ports = {name: listener.getsockname()[1] for name, listener in listeners.items()}
        spool, budget = services.spool and services.spool.folder, services.ledger.budget
        log_event("listening", host=settings.host, **ports, tls=bool(tls), spool=spool, memory_bytes=budget)
        for flag in settings.idle_flags():
            log_event("warning", "warning", message=flag)
        server = _Server(services, tls)
        if monitor := listeners.pop("metrics_port", None):
            serve_http(monitor.dup(), services.metrics, server.health)
        server.accept(listeners, lambda: bool(signals))
        server.drain(lambda: len(signals) > 1)


class _Server:
    def __init__(self, services: Services, tls: ssl.SSLContext | None) -> None:
        self._services, self._tls = services, tls
        limit = services.settings.max_connections
        self._served = threading.Semaphore(limit)
        self._heard = threading.Semaphore(limit + _EXTRA_CONNECTIONS)
        self._dismissed = threading.Semaphore(_EXTRA_CONNECTIONS)
        self._threads: list[threading.Thread] = []
        self._scan_ended = threading.Event()
        self._allowance = lru_cache(_REMEMBERED_ADDRESSES)(lambda _: access.Allowance(access.CONNECTIONS))
        if spool := services.spool:
            entries = [spool.entry(scan_id) for scan_id in spool.scans()]
            recovery = self._spawn(lambda: recover(services, entries))
            threading.Thread(target=self._tidy, args=[recovery], name="tidy", daemon=True).start()

    def health(self) -> str:
        if self._services.draining.is_set():
            return "draining"
        if self._services.spool and (fault := self._services.spool.fault()):
            return f"the spool can keep nothing: {fault}"
        if (folder := self._services.settings.sequences) and not os.access(folder, os.R_OK | os.X_OK):
            return "the folder of sequences cannot be read"
        return "ok" if self._services.workers.is_warm else "starting"

    def accept(self, listeners: dict[str, socket.socket], should_stop: Callable[[], bool]) -> None:
        for listener in listeners.values():
            listener.setblocking(False)
        while not should_stop():
            select.select(list(listeners.values()), [], [], _TICK_S)
            for name, listener in listeners.items():
                self._accept_waiting(listener, to_gadgetron=name == "worker_port")
        for listener in listeners.values():
            listener.close()

    def drain(self, should_hurry: Callable[[], bool]) -> None:
        self._services.draining.set()
        log_event("draining")
        self._wait(self._services.settings.drain_timeout, should_hurry)
        self._services.stopping.set()
        self._wait(_LAST_WORDS_S, lambda: False)
        log_event("stopped")

    def _wait(self, timeout: float, should_hurry: Callable[[], bool]) -> None:
        deadline = time.monotonic() + timeout
        for thread in self._threads:
            while thread.is_alive() and time.monotonic() < deadline and not should_hurry():
                thread.join(_TICK_S)

    def _spawn(self, task: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=task, daemon=True)
        thread.start()
        self._threads = [each for each in self._threads if each.is_alive()] + [thread]
        return thread

    def _accept_waiting(self, listener: socket.socket, to_gadgetron: bool) -> None:
        for _ in range(256):
            try:
                accepted, address = listener.accept()
                self._admit(Link(accepted), address[0], to_gadgetron)
            except (BlockingIOError, ConnectionError):
                return
            except (OSError, RuntimeError, MemoryError) as error:  # out of descriptors or threads
                log_event("accept_failed", "error", message=describe_failure(error))
                time.sleep(_TICK_S)
                return

    def _admit(self, link: Link, client: str, to_gadgetron: bool) -> None:
        settings = self._services.settings
        busy = Failure(
            "busy", f"the server is busy: it has its limit of {settings.max_connections} connections"
        )
        if not access.is_allowed(settings, client):
            failure = Failure("address", f"the address {client} is not on the server's allow-list")
        elif not self._allowance(client).take():
            failure = Failure(
                "rate", f"too many connections come from {client}: the limit is {access.CONNECTIONS}"
            )
        elif self._attend(self._heard, link, lambda: self._converse(link, client, to_gadgetron, busy)):
            return
        else:
            failure = busy
        self._services.metrics.note_refusal(client, failure)
        is_mute = self._tls or to_gadgetron
        if is_mute or not self._attend(self._dismissed, link, lambda: _dismiss(link, failure.message)):
            link.close()

    def _attend(self, places: threading.Semaphore, link: Link, task: Callable[[], None]) -> bool:
        """Run a connection's task on a new thread, if one of the places is free."""

        def attend() -> None:
            try:
                with closing(link):
                    task()
            except Exception as error:
                log_event("connection_failed", "error", message=describe_failure(error))
            finally:
                places.release()
                release_free_memory()
                self._scan_ended.set()

        if not places.acquire(blocking=False):
            return False
        try:
            self._spawn(attend)
        except BaseException:
            places.release()
            link.close()
            raise
        return True

    def _converse(self, link: Link, client: str, to_gadgetron: bool, busy: Failure) -> None:
        if self._tls:
            try:
                link.start_tls(self._tls, min(GREETING_S, self._services.settings.idle_timeout))
            except OSError as error:
                reason = getattr(error, "reason", None) or type(error).__name__
                self._services.metrics.note_refusal(
                    client, Failure("tls", f"the TLS handshake failed: {reason}")
                )
                link.discard_input(1, 1)
                return
        with ExitStack() as stack:
            if has_place := self._served.acquire(timeout=1):  # a connection may be just ending
                stack.callback(self._served.release)
                stack.enter_context(self._services.metrics.connections.track_inprogress())
            Conversation(self._services, link, client, to_gadgetron, None if has_place else busy).hold()

    def _tidy(self, recovery: threading.Thread) -> None:
        recovery.join()
        while self._services.spool:
            self._scan_ended.clear()
            try:
                self._services.spool.tidy()
            except OSError as error:
                log_event("spool_error", "error", message=describe_failure(error))
            time.sleep(1)
            self._scan_ended.wait(_TIDY_S)


def _dismiss(link: Link, reason: str) -> None:
    """Give the reason without decoding a byte."""
    with suppress(OSError):
        link.send(encode(Text(error_text(reason))) + encode(Close()), 1)
        link.end_output()
        link.discard_input(1, 5)
