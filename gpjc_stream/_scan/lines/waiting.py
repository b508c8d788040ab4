"""Raw lines that wait for their calibration."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpjc_stream._maths.model.encoding import Complex, Integers, Real
from gpjc_stream._scan.lines.readouts import Acquired

_EXACT_BYTES = 32 << 20
_RUN = 16


class WaitingLines:
    """A queue. Once it is large, lines far from the centre of k-space wait in a quarter of their size.

    Each run of 16 samples is then rounded to 8 bits of its peak, which is far below those lines' noise.
    """

    def __init__(self) -> None:
        self._lines: deque[tuple[Acquired, tuple[Integers, Real] | None]] = deque()
        self.n_bytes = 0

    def add(self, line: Acquired, exact: bool) -> None:
        """Hold a line. exact: whether it is near the centre of k-space."""
        packed = None
        if self.n_bytes > _EXACT_BYTES and not exact:
            packed = _pack(line.data)
            line = replace(line, data=np.empty((0, line.data.shape[1]), np.complex64))
        self._lines.append((line, packed))
        self.n_bytes += line.data.nbytes + sum(each.nbytes for each in packed or ())

    def take(self) -> Iterator[Acquired]:
        """The lines in their order, each forgotten as it goes."""
        while self._lines:
            line, packed = self._lines.popleft()
            yield replace(line, data=_unpack(*packed, line.data.shape[1])) if packed else line


def _pack(data: Complex) -> tuple[Integers, Real]:
    runs = np.pad(data.astype(np.complex64), [(0, 0), (0, -data.shape[1] % _RUN)]).view(np.float32)
    runs = runs.reshape(len(data), -1, 2 * _RUN)
    steps = np.maximum(np.abs(runs).max(2, keepdims=True) / 127, np.finfo(np.float32).tiny)
    return np.rint(runs / steps).astype(np.int8), steps


def _unpack(counts: Integers, steps: Real, n_samples: int) -> Complex:
    return np.ascontiguousarray((counts * steps).reshape(len(counts), -1).view(np.complex64)[:, :n_samples])
