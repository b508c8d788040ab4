"""Blocks of calibration lines: gathering them, and telling when they are whole."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.calibrate.evidence import FEWEST_LINES
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines
from gpjc_stream._scan.lines.coverage import Extent, sizes_of
from gpjc_stream._scan.lines.readouts import Acquired, changed_layout, out_of_range

K: TypeAlias = tuple[int, int]

_LINES_AT_ONCE = 64
_QUIET_LINES = 4
"""A block rests once this many other lines of its slice have passed. Fewer pass if blocks alternate."""


class LineBlock:
    """Lines of one kind in one slice.

    Only the first echo counts. Repeats of a line are averaged; other repetitions and phases only fill gaps.

    first: the readout that began the block, for its layout and geometry.
    seen: the lines' values of kz and of ky.
    fewest_to_fill: how many lines it must have before they can fill their lattice.
    """

    def __init__(self, first: Acquired) -> None:
        self.first, self.layout = first, first.layout
        self._lines: dict[K, list[Acquired]] = {}
        self._others: set[K] = set()
        self.seen: tuple[set[int], set[int]] = set(), set()
        self.fewest_to_fill = 0

    def __len__(self) -> int:
        return len(self._lines)

    def __contains__(self, k: object) -> bool:
        return k in self._lines

    def add(self, line: Acquired) -> None:
        """Take in a line."""
        self._others.clear()
        if line.key.contrast != self.first.key.contrast:
            return
        if line.layout is not self.layout and line.layout.encoding != self.layout.encoding:
            raise GpjcError(
                f"an ACS readout has {changed_layout(line.layout, self.layout)} ones of its block"
            )
        self.seen[0].add(line.k[0])
        self.seen[1].add(line.k[1])
        repeats = self._lines.setdefault(line.k, [])
        if not repeats or repeats[0].key == line.key:
            repeats.append(line)

    def let_pass(self, k: K) -> bool:
        """Note that a line of another kind came. True if the block thereby comes to rest."""
        if self.resting:
            return False
        self._others.add(k)
        return self.resting

    @property
    def resting(self) -> bool:
        """Whether the sequence has turned to other lines, for now at least."""
        return len(self._others) >= _QUIET_LINES

    @property
    def k(self) -> set[K]:
        """The lines' positions."""
        return set(self._lines)

    @property
    def n_readouts(self) -> int:
        """The lines with their repeats."""
        return sum(map(len, self._lines.values()))

    @property
    def extent(self) -> Extent:
        """The rectangle around the lines."""
        along_z, along_y = self.seen
        return (min(along_z), max(along_z)), (min(along_y), max(along_y))

    def starts_at_zero(self) -> bool:
        """Whether the line counters start at 0, as they do in a block that has its own."""
        return all(low == -center for (low, _), center in zip(self.extent, self.layout.center, strict=True))

    def is_solid(self) -> bool:
        """Whether the lines fill a rectangle or an ellipse that is wide enough to calibrate from."""
        extent = self.extent
        n_z, n_y = sizes_of(extent)
        return wide_enough(extent, self.layout.encoding) and len(self) >= 0.7 * n_z * n_y and not self.holes()

    def holes(self) -> set[K]:
        """The missing lines that have lines on both sides, along y or along z."""
        holes = set()
        for axis in (0, 1):
            rows: dict[int, list[int]] = {}
            for k in self._lines:
                rows.setdefault(k[1 - axis], []).append(k[axis])
            for row, along in rows.items():
                if max(along) - min(along) >= len(along):
                    missing = set(range(min(along), max(along))).difference(along)
                    holes |= {(row, each) if axis else (each, row) for each in missing}
        return holes

    def is_whole(self) -> bool:
        """Whether the block is solid, lies where a finished one would, and has come to rest."""
        return self.resting and (is_centred(self.extent) or self.starts_at_zero()) and self.is_solid()

    def rows(self, shift: K = (0, 0), only: Iterable[K] | None = None) -> dict[K, Complex]:
        """The ``(coil, sample)`` mean of each line, or of some, by its position less ``shift``."""
        wanted = self._lines if only is None else [k for k in only if k in self._lines]
        return {(z - shift[0], y - shift[1]): _mean(self._lines[z, y]) for z, y in wanted}

    def repeats(self) -> list[tuple[Acquired, Acquired]]:
        """The first two readouts of each line that came more than once, from the centre outwards."""
        nearest = sorted(self._lines.items(), key=lambda item: np.hypot(*item[0]))
        return [(lines[0], lines[1]) for _, lines in nearest if len(lines) > 1]

    def own_shift(self) -> K:
        """Where the centre of k-space is among the lines: at 0, unless the block has counters of its own."""
        extent = self.extent
        if self.starts_at_zero() and not is_centred(extent) and self.is_solid():
            peak = max(self._lines, key=lambda k: np.linalg.norm(self._lines[k][0].data.astype(complex)))
            middle = middle_of(extent)
            if not all(low < 0 < high or low == high == 0 for low, high in extent):
                return middle
            if np.abs(np.subtract(peak, middle)).sum() < np.abs(peak).sum():
                return middle
        return (0, 0)

    def check_counters(self) -> None:
        """Refuse a line outside the matrix, unless the whole block is simply larger than the matrix."""
        if not (self.starts_at_zero() and self.is_solid()):
            for k in self._lines:
                if not inside(k, self.layout.encoding):
                    raise GpjcError(f"an ACS readout has {out_of_range(k, self.layout)}")


def _mean(repeats: list[Acquired]) -> Complex:
    return repeats[0].data if len(repeats) == 1 else np.mean([each.data for each in repeats], axis=0)


def middle_of(extent: Extent) -> K:
    """Index ``n // 2`` of a rectangle."""
    (low_z, high_z), (low_y, high_y) = extent
    return (low_z + high_z + 1) // 2, (low_y + high_y + 1) // 2


def is_centred(extent: Extent, slack: int = 2) -> bool:
    """Whether a rectangle reaches about as far on each side of the centre of k-space."""
    return all(abs(low + high) <= slack for low, high in extent)


def wide_enough(extent: Extent, encoding: Encoding, n_lines: int = FEWEST_LINES) -> bool:
    """Whether a rectangle has ``n_lines``, or the whole matrix, along z and y."""
    return all(size >= min(n_lines, n) for size, n in zip(sizes_of(extent), encoding.matrix, strict=False))


def inside(k: K, encoding: Encoding) -> bool:
    """Whether a line lies within the matrix."""
    return all(0 <= each + n // 2 < n for each, n in zip(k, encoding.matrix, strict=False))


def within(k: Iterable[K], extent: Extent) -> list[K]:
    """The lines that lie in a rectangle."""
    (low_z, high_z), (low_y, high_y) = extent
    return [(z, y) for z, y in k if low_z <= z <= high_z and low_y <= y <= high_y]


def as_lines(rows: dict[K, Complex], k: Iterable[K]) -> Lines:
    """Some of the rows as arrays, in order of position."""
    ordered = sorted(k)
    data = np.empty((len(ordered), *rows[ordered[0]].shape), np.complex64)

    def fill(first: int) -> None:
        some = slice(first, first + _LINES_AT_ONCE)
        np.stack([rows[each] for each in ordered[some]], out=data[some])

    parallel_map(fill, range(0, len(ordered), _LINES_AT_ONCE))
    return Lines(np.array(ordered, int).reshape(-1, 2), data)
