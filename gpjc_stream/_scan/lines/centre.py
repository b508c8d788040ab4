"""Checks the header's centre of k-space against the data, where partial Fourier leaves it in doubt."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._mrd.messages import Readout, ismrmrd
from gpjc_stream._scan.lines.header import STEPS, Space

_LEAST_SHIFT = 4
_NEAR = 2
_CLEAR, _LIKELY = 4.0, 1.5
"""How many times stronger one candidate must be: to decide at once, and to overrule the header in the end."""
_MOST_BYTES = 2 << 30


class CentreCheck:
    """Counters that stop short of the matrix lack either the last lines or, counted from 0, the first ones.

    Converters write half the matrix as the centre in both cases, so readouts wait until the signal has shown
    which it is. ``space`` is mended in place before they go on.

    n_bytes: of the readouts that wait.
    """

    def __init__(self, space: Space, warn: Callable[[str], None]) -> None:
        self._space, self._warn = space, warn
        self._candidates: dict[int, tuple[int, int]] = {}  # by axis: the stated centre, and the other
        for axis, (step, n) in enumerate(zip(STEPS, space.encoded.matrix, strict=False)):
            limit = space.limits.get(step)
            if limit and limit.minimum == 0 and (limit.center or n // 2) in (n // 2, (n + 1) // 2):
                other = limit.maximum - (n - 1) // 2
                if 0 < other <= n // 2 - _LEAST_SHIFT:
                    self._candidates[axis] = n // 2, other
        self._peaks: dict[tuple[int, int], float] = {}
        self._acs_steps: tuple[set[int], set[int]] = set(), set()
        self._held: list[Readout] = []
        self.n_bytes = self._n_since_acs = 0

    def feed(self, readout: Readout) -> Iterator[Readout]:
        """Take in an ACS or imaging readout."""
        self._held.append(readout)
        if self._candidates and not readout.head.encoding_space_ref:
            self._measure(readout)
        if not self._candidates or self.n_bytes > _MOST_BYTES:
            yield from self.flush()

    def flush(self) -> Iterator[Readout]:
        """Decide on what has been seen, and yield what is held."""
        for axis in list(self._candidates):
            self._decide(axis)
        held, self._held, self.n_bytes = self._held[::-1], [], 0
        while held:
            yield held.pop()

    def _measure(self, readout: Readout) -> None:
        steps = readout.head.idx.kspace_encode_step_2, readout.head.idx.kspace_encode_step_1
        energy = float(np.linalg.norm(readout.data.astype(complex))) ** 2
        is_acs = readout.has(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
        self._n_since_acs = 0 if is_acs else self._n_since_acs + 1
        self.n_bytes += readout.data.nbytes
        for axis, candidates in list(self._candidates.items()):
            if is_acs:
                self._acs_steps[axis].add(steps[axis])
            elif near := [each for each in candidates if abs(steps[axis] - each) <= _NEAR]:
                self._peaks[axis, near[0]] = max(energy, self._peaks.get((axis, near[0]), 0))
            elif self._n_since_acs > 4 * _NEAR:
                stated, other = (self._peaks.get((axis, each), 0) for each in candidates)
                is_slice = self._space.encoded.matrix[0] <= 2  # else the other axis decides a peak too
                is_clear = stated > _CLEAR * other > 0 or (is_slice and other > _CLEAR * stated > 0)
                if is_clear or self._acs_middle(axis):
                    self._decide(axis)

    def _acs_middle(self, axis: int) -> int | None:
        """If it is at a candidate. The limits may end a few lines early, for the last ones can be skipped."""
        steps, (stated, other) = self._acs_steps[axis], self._candidates[axis]
        if len(steps) <= 4 * _NEAR or min(steps) == 0:  # it may count its lines by itself
            return None
        middle = (min(steps) + max(steps) + 1) // 2
        return stated if abs(middle - stated) <= 1 else middle if other - 1 <= middle <= other + 4 else None

    def _decide(self, axis: int) -> None:
        middle, (stated, other) = self._acs_middle(axis), self._candidates.pop(axis)
        is_stronger = self._peaks.get((axis, other), 0) > _LIKELY * self._peaks.get((axis, stated), 0) > 0
        found = max(middle, other) if middle else other if is_stronger else stated
        if found != stated:
            limits = self._space.limits
            limits[STEPS[axis]] = replace(limits[STEPS[axis]], center=found)
            self._warn(
                Doubt(
                    Code.HEADER,
                    f"the header puts the centre of k-space at {STEPS[axis]} = {stated}, but the data have "
                    f"it at {found}, as partial Fourier lines that count from 0 do; {found} is used",
                )
            )
