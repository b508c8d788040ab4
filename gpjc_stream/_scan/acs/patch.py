"""Keeps the few raw imaging lines that calibrate the field, and tells when they have all come."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from gpjc_stream._maths.calibrate.imaging.central_lattice import central_lattice, reach
from gpjc_stream._maths.model.encoding import Lines
from gpjc_stream._maths.model.sampling import can_foresee, foresee_lattice
from gpjc_stream._scan.acs.blocks import LineBlock, as_lines
from gpjc_stream._scan.lines.readouts import Acquired

_IRREGULAR_AFTER = 200
"""Lines of the patch, after which a volume that shows no lattice is given up."""


class PatchLines:
    """One state's imaging lines near the centre of k-space. whole: whether they fill their lattice."""

    def __init__(self) -> None:
        self._block: LineBlock | None = None
        self._spans: list[range] = []
        self._seen: tuple[set[int], set[int]] = set(), set()
        self.whole = False

    def add(self, line: Acquired) -> bool:
        """Take in an imaging line. True if the patch thereby becomes whole."""
        self._spans = self._spans or [
            range(max(low, -most), min(high + 1, most))
            for (low, high), most in zip(
                line.layout.k_range, reach(line.layout.encoding).tolist(), strict=True
            )
        ]
        if self.whole or line.k[0] not in self._spans[0] or line.k[1] not in self._spans[1]:
            return False
        block = self._block = self._block or LineBlock(line)
        n_before = len(block)
        block.add(line)
        for seen, value in zip(self._seen, line.k, strict=True):
            seen.add(value)
        self.whole = len(block) > n_before and self._fills_lattice(block)
        return self.whole

    def _fills_lattice(self, block: LineBlock) -> bool:
        if not all(map(_covers, self._seen, self._spans)):
            return False
        k = np.array(sorted(block.k))
        if (lattice := central_lattice(k, block.layout.encoding)) is None:
            return False
        wanted = np.stack(np.meshgrid(*self._spans), -1).reshape(-1, 2)
        return bool(lattice.contains(k).sum() == lattice.contains(wanted).sum())

    @property
    def is_irregular(self) -> bool:
        """Whether so many lines have come without a lattice that it is not worth keeping more."""
        if self._block is None or len(self._block) != _IRREGULAR_AFTER:
            return False
        k, matrix = np.array(sorted(self._block.k)), self._block.layout.encoding.matrix
        return can_foresee(k, matrix) and foresee_lattice(k, matrix) is None

    def lines(self) -> Lines | None:
        """What has come so far, with repeats averaged."""
        return as_lines(self._block.rows(), self._block.k) if self._block else None


def _covers(values: set[int], span: range) -> bool:
    """Whether values reach halfway to both ends of the span, and so far that one more step would leave it."""
    low, high = min(values), max(values)
    step = max((b - a for a, b in pairwise(sorted(values))), default=1)
    halfway = low <= 0.5 * span.start and high >= 0.5 * (span.stop - 1)
    return halfway and low - step not in span and high + step not in span
