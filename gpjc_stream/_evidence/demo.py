"""The demo's parts: a server of its own, and the picture of the result."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gpjc_stream._errors import GpjcError
from gpjc_stream._evidence.drawing import Tile, tile_sheet
from gpjc_stream._maths.model.encoding import Real
from gpjc_stream._simulation import SimulatedScan

_START_S, _STOP_S = 120.0, 10.0


def _await_port(process: subprocess.Popen[bytes], log_path: Path) -> int:
    deadline = time.monotonic() + _START_S
    while True:
        has_ended = process.poll() is not None
        lines = log_path.read_text(errors="replace").splitlines()
        for line in lines:
            with suppress(ValueError):
                if '"listening"' in line:
                    return int(json.loads(line)["port"])
        if has_ended or time.monotonic() > deadline:
            raise GpjcError(f"the demo's server did not start: {lines[-1] if lines else 'it is silent'}")
        time.sleep(0.05)


@contextmanager
def local_server() -> Iterator[Callable[[], int]]:
    """Run a server that keeps nothing on a free loopback port. Yields a call that waits for that port."""
    with tempfile.TemporaryDirectory(prefix="gpjc-demo-") as folder:
        log_path = Path(folder, "log")
        command = [sys.executable, "-m", "gpjc_stream", "serve", "--host", "127.0.0.1", "--port", "0"]
        command += ["--storage", str(Path(folder, "storage"))]
        with log_path.open("wb") as log:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            yield lambda: _await_port(process, log_path)
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_S)
            process.kill()
            process.wait()


def aliased_input(scan: SimulatedScan) -> Real:
    """The ``(y, x)`` root sum of squares of a slice's plain Fourier transform, missing lines being zero."""
    _, n_y, n_x = scan.encoding.matrix
    k_space = np.zeros((n_y, *scan.imaging.data.shape[1:]), np.complex64)
    k_space[scan.imaging.k[:, 1]] = scan.imaging.data
    image = np.linalg.norm(np.fft.ifft2(k_space, axes=(0, 2)), axis=1)
    return np.asarray(np.roll(image, (n_y // 2, n_x // 2), (0, 1))[:, :n_x])


def picture(scan: SimulatedScan, image: Real, factor: float) -> Figure:
    """The aliased input, the ``(y, x)`` image and the truth, side by side."""
    aliased, truth, head = aliased_input(scan), scan.truth[0], scan.head[0]
    truth = truth / np.percentile(truth, 99.5)
    tiles = [
        Tile(
            f"Input: 1 line in {len(truth) / len(scan.imaging.k):.0f}, modulated",
            aliased / np.percentile(aliased, 99.5),
        ),
        Tile(
            f"Image: compressed {factor:.0f}x, {scan.error(image):.1%} error",
            image * truth[head].sum() / image[head].sum(),
        ),
        Tile("Truth (simulated)", truth),
    ]
    return tile_sheet(tiles, 3)
