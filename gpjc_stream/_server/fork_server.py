"""The fork server: a process that warms up once, and forks a worker for each scan.

It never sees a scan, so each worker starts from the same clean state. For each worker it holds a status
socket, to which it writes the process id and later the exit code. When the other end closes, by intent or
because the accepting process was killed, it kills that worker.

The fork server of ``multiprocessing`` will not do. It forks nothing until its preloaded modules are ready,
where this one serves scans while the kernels compile; and it leaves its children running when the parent
is killed, where a frozen worker here would hold its memory for ever.
"""

import gc
import os
import resource
import selectors
import signal
import socket
import struct
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from gpjc_stream._chain.registry import find_gadget, installed_gadgets
from gpjc_stream._server.worker import work


def _warm_up() -> None:
    """Load every kernel. A failure is left for the scan that meets it, whose client is then told."""
    with suppress(Exception):
        from gpjc_stream._maths.warm import warm_kernels

        warm_kernels()


class _ForkServer:
    def __init__(self, requests: socket.socket) -> None:
        self._requests = requests
        self._children: dict[int, socket.socket | None] = {}
        self._wake, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.set_wakeup_fd(self._waker.fileno())
        self._selector = selectors.PollSelector()
        self._selector.register(requests, selectors.EVENT_READ)
        self._selector.register(self._wake, selectors.EVENT_READ)

    def serve(self) -> None:
        # A first compilation takes long. A child fills the cache on disk, so that scans are served meanwhile.
        compiler = self._fork(_warm_up)
        self._children[compiler] = None
        try:
            while self._step():
                if compiler and compiler not in self._children:
                    compiler = 0
                    _warm_up()
                    gc.collect()
                    gc.freeze()  # or each worker's first collection would copy the pages that they share
                    self._requests.sendall(b"w")
        finally:
            for process_id in self._children:
                os.kill(process_id, signal.SIGKILL)

    def _step(self) -> bool:
        for key, _ in self._selector.select():
            if key.fileobj is self._wake:
                self._wake.recv(4096)
            elif key.fileobj is not self._requests:
                os.kill(key.data, signal.SIGKILL)
                self._selector.unregister(key.fileobj)
            else:
                request, descriptors, _, _ = socket.recv_fds(self._requests, 1, 3)
                if not request:
                    return False
                self._start_worker(*descriptors)
        for process_id in list(self._children):
            ended, wait_status = os.waitpid(process_id, os.WNOHANG)
            if ended and (status := self._children.pop(process_id)):
                with suppress(KeyError):
                    self._selector.unregister(status)
                with status, suppress(OSError):
                    status.sendall(struct.pack("i", os.waitstatus_to_exitcode(wait_status)))
        return True

    def _start_worker(self, control: int, data: int, status_descriptor: int) -> None:
        status = socket.socket(fileno=status_descriptor)

        def run() -> None:
            status.close()
            with suppress(OSError):  # short of memory, the kernel picks a worker and spares the server
                Path("/proc/self/oom_score_adj").write_text("1000")
            work(Connection(control), socket.socket(fileno=data))

        try:
            process_id = self._fork(run)
        except OSError:
            status.close()
            return
        finally:
            os.close(control)
            os.close(data)
        self._children[process_id] = status
        self._selector.register(status, selectors.EVENT_READ, process_id)
        with suppress(OSError):
            status.sendall(struct.pack("i", process_id))

    def _fork(self, run: Callable[[], None]) -> int:
        with warnings.catch_warnings():  # the only other threads are those of idle pools, which hold no lock
            warnings.simplefilter("ignore", DeprecationWarning)
            process_id = os.fork()
        if process_id:
            return process_id
        code = 1
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for each in (self._requests, self._wake, self._waker, *self._children.values()):
                if each:
                    each.close()
            run()
            code = 0
        finally:
            os._exit(code)


def main(descriptor: int) -> None:
    """Serve the requests that arrive on a socket, until it closes."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core file would hold patient data
    for classname in installed_gadgets():
        with suppress(Exception):  # reported to the client that asks for this gadget
            find_gadget(classname)
    with suppress(ConnectionError):
        _ForkServer(socket.socket(fileno=descriptor)).serve()
    os._exit(0)
