"""Which of a block's lines, and which imaging lines beside them, can be calibrated from."""

from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.imaging.central_lattice import central_lattice, reach
from gpjc_stream._maths.model.encoding import Lines
from gpjc_stream._maths.model.sampling import can_foresee, foresee_lattice
from gpjc_stream._scan.acs.blocks import (
    K,
    LineBlock,
    as_lines,
    inside,
    is_centred,
    middle_of,
    wide_enough,
    within,
)
from gpjc_stream._scan.lines.coverage import Extent, central_extent
from gpjc_stream._scan.lines.layout import Layout
from gpjc_stream._scan.lines.readouts import Acquired

Progress = IntEnum("Progress", "ARRIVING IMAGE_WHOLE SCAN_OVER")
AMPLE_LINES = 16
"""A central block this wide is used without waiting to see whether the scan has a better one."""
_IRREGULAR_AFTER = 200
"""Central lines, after which a volume that shows no lattice is given up."""


@dataclass(frozen=True, eq=False)
class AcsLines:
    """Lines to calibrate from.

    first: one of their readouts, for its layout and geometry.
    borrowed: whether imaging lines are among them.
    """

    lines: Lines
    first: Acquired
    borrowed: bool = False


def central_spans(layout: Layout) -> tuple[range, range]:
    """The kz and ky of the imaging lines that may serve the calibration."""
    most_z, most_y = reach(layout.encoding).tolist()
    return range(-most_z, most_z), range(-most_y, most_y)


def alone(block: LineBlock, shift: K) -> AcsLines:
    """A block's lines within the matrix, counted from ``shift``."""
    block.check_counters()
    rows = block.rows(shift)
    return AcsLines(as_lines(rows, (k for k in rows if inside(k, block.layout.encoding))), block.first)


def of_incomplete(block: LineBlock, centre: LineBlock | None, progress: Progress) -> AcsLines | None:
    """A block whose gaps, and first and last lines, may be imaging lines. In the end, what there is of it."""
    (low_z, high_z), (low_y, high_y) = extent = block.extent
    ample = is_centred(extent, 3) and wide_enough(extent, block.layout.encoding, AMPLE_LINES + 4)
    if centre and (progress > Progress.ARRIVING or (ample and fills_holes(centre, block))) and block.holes():
        block.check_counters()
        if lines := joined(centre, block, ((low_z - 1, high_z + 1), (low_y - 1, high_y + 1))):
            return lines
    if progress is not Progress.SCAN_OVER:
        return None
    block.check_counters()
    if not wide_enough(extent := central_extent(block.k), block.layout.encoding):
        return None
    return AcsLines(as_lines(block.rows(), within(block.k, extent)), block.first)


def fills_holes(centre: LineBlock, block: LineBlock) -> bool:
    """Whether imaging lines have come for all the holes that are central."""
    along_z, along_y = central_spans(centre.layout)
    return all((z, y) in centre for z, y in block.holes() if z in along_z and y in along_y)


def joined(centre: LineBlock, block: LineBlock | None, limit: Extent) -> AcsLines | None:
    """The fully sampled centre of the imaging lines and a block together, if it is wide enough."""
    if block and block.layout.encoding != centre.layout.encoding:
        return None
    k = centre.k | (block.k if block else set())
    if not wide_enough(extent := central_extent(k, limit), centre.layout.encoding):
        return None
    chosen = within(k, extent)
    rows = centre.rows(only=chosen) | (block.rows() if block else {})
    return AcsLines(as_lines(rows, chosen), centre.first, borrowed=True)


def projection_pairs(blocks: list[LineBlock | None]) -> list[tuple[AcsLines, AcsLines]]:
    """From Pulseq's sets 0 to 3: along ky without and with the wave, then likewise along kz."""
    if missing := [str(label) for label, block in enumerate(blocks) if block is None]:
        raise GpjcError(f"the Pulseq calibration lacks set {' and '.join(missing)} of sets 0 to 4")
    sets, chosen = list(filter(None, blocks)), []
    for label, block in enumerate(sets):
        if block.k != sets[label ^ 1].k or block.holes():
            raise GpjcError(f"Pulseq calibration sets {label} and {label ^ 1} lack some of their lines")
        rows = block.rows(middle_of(block.extent))
        chosen.append(AcsLines(as_lines(rows, rows), block.first))
    return [(chosen[0], chosen[1]), (chosen[2], chosen[3])]


def surrounds_centre(centre: LineBlock) -> bool:
    """Whether imaging lines have come from all sides of the centre of k-space."""
    axes = zip(centre.extent, centre.layout.encoding.matrix, strict=False)
    return len(centre) >= 4 and all(n == 1 or (low <= -2 and high >= 2) for (low, high), n in axes)


def fills_lattice(centre: LineBlock) -> bool:
    """Whether the central imaging lines lie on a lattice and fill it."""
    spans = [
        range(max(low, span.start), min(high + 1, span.stop))
        for (low, high), span in zip(centre.layout.k_range, central_spans(centre.layout), strict=True)
    ]
    if len(centre) < centre.fewest_to_fill or not all(map(_covers, centre.seen, spans)):
        return False
    k, encoding = np.array(sorted(centre.k)), centre.layout.encoding
    if not (lattice := (filled := central_lattice(k, encoding)) or foresee_lattice(k, encoding.matrix)):
        return False
    wanted = np.stack(np.meshgrid(*spans), -1).reshape(-1, 2)
    centre.fewest_to_fill = len(k) + int(lattice.contains(wanted).sum() - lattice.contains(k).sum())
    return filled is not None and len(k) >= centre.fewest_to_fill


def is_irregular(centre: LineBlock) -> bool:
    """True once, when so many lines have come without a lattice that it is not worth keeping more."""
    if len(centre) != _IRREGULAR_AFTER:
        return False
    k, matrix = np.array(sorted(centre.k)), centre.layout.encoding.matrix
    return can_foresee(k, matrix) and foresee_lattice(k, matrix) is None


def _covers(values: set[int], span: range) -> bool:
    """Whether values reach halfway to both ends of the span, and so far that one more step would leave it."""
    low, high = min(values), max(values)
    step = max((b - a for a, b in pairwise(sorted(values))), default=1)
    halfway = low <= 0.5 * span.start and high >= 0.5 * (span.stop - 1)
    return halfway and low - step not in span and high + step not in span
