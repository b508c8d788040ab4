"""The accepting process's hold on the fork server and on the workers that it forks."""

import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection

import psutil

from gpjc_stream._server.logs import log_event

# A terminal and systemd signal the whole process group, but only the accepting process decides when to stop.
_START = """\
import sys  # gpjc fork server and its workers
sys.path[:] = sys.argv[2:]
import signal
for number in signal.SIGHUP, signal.SIGINT, signal.SIGTERM: signal.signal(number, lambda *_: None)
from gpjc_stream._server.fork_server import main
main(int(sys.argv[1]))
"""


class WorkerProcess:
    """One scan's process. ``control`` carries reports and ``data`` the scan."""

    def __init__(self, control: socket.socket, data: socket.socket, status: socket.socket) -> None:
        self.control, self.data, self._status = Connection(control.detach()), data, status
        self.process: psutil.Process | None = None
        with suppress(OSError):
            data.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)

    def await_start(self, timeout: float) -> bool:
        """Whether the process has been forked; raises EOFError if it never will be."""
        try:
            self.process = psutil.Process(self._read_status(timeout))
        except TimeoutError:
            return False
        except psutil.Error:
            raise EOFError from None
        return True

    def describe_end(self) -> str:
        """How the process ended, once it has closed ``control`` without a result."""
        with suppress(EOFError, TimeoutError, ValueError):
            if (code := self._read_status(2)) >= 0:
                return f"exited with status {code}"
            if -code == signal.SIGKILL:
                return "was killed (SIGKILL), as happens when the machine runs out of memory"
            return f"crashed ({signal.Signals(-code).name})"
        return "was killed"

    def kill(self) -> None:
        """End the process, and wake the threads that talk to it."""
        if self.process:
            with suppress(psutil.Error):
                self.process.kill()
        control = socket.socket(fileno=self.control.fileno())
        for each in (control, self.data):  # a child of the worker may hold their other ends
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        control.detach()

    def close(self) -> None:
        """Let go of the process, once no thread talks to it."""
        for each in (self.control, self.data, self._status):
            each.close()

    def _read_status(self, timeout: float) -> int:
        self._status.settimeout(timeout)
        try:
            return int(struct.unpack("i", self._status.recv(4))[0])
        except (struct.error, ConnectionError):
            raise EOFError from None


class ForkClient:
    """Keeps a fork server running, and starts it anew if it dies.

    is_warm: whether new workers have every kernel loaded.
    """

    def __init__(self) -> None:
        self.is_warm = False
        self._lock = threading.Lock()
        self._closed = False
        self._launch()
        threading.Thread(target=self._keep_running, name="fork server", daemon=True).start()

    def request(self) -> WorkerProcess:
        """Ask for a worker, without waiting for it."""
        ours, theirs = zip(*(socket.socketpair() for _ in range(3)), strict=True)
        with self._lock, suppress(OSError):  # await_start tells of a failure
            socket.send_fds(self._requests, [b"s"], [each.fileno() for each in theirs])
        for each in theirs:
            each.close()
        return WorkerProcess(*ours)

    def restart(self) -> None:
        """Replace a fork server that does not answer. Running workers go on."""
        self._process.kill()

    def close(self) -> None:
        """End the fork server and its children."""
        with self._lock:
            self._closed = True
            with suppress(OSError):
                self._requests.shutdown(socket.SHUT_RDWR)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(3)
        self._process.kill()

    def _launch(self) -> None:
        self._requests, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-c", _START, str(theirs.fileno()), *sys.path]
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])

    def _keep_running(self) -> None:
        while True:
            started = time.monotonic()
            with suppress(OSError):
                while self._requests.recv(1):
                    self.is_warm = True
                    log_event("ready", seconds=round(time.monotonic() - started, 2))
            self.is_warm = False
            if self._closed:
                return
            log_event("fork_server_lost", "error", status=self._process.wait())
            time.sleep(max(0.0, started + 2 - time.monotonic()))
            with self._lock, suppress(OSError):
                if not self._closed:
                    self._requests.close()
                    self._launch()
