"""How much memory a scan needs, from its size and its compression."""

import math
from dataclasses import dataclass

from gpjc_stream._maths.memory import SolverSize
from gpjc_stream._scan.items import ScanSize

_SOLVER_BYTES = 1 << 30
"""The memory allowed for the solvers of further slices. Beyond it, a solver is rebuilt when needed."""
LIBRARY_BYTES = 300_000_000
_QUEUED_BYTES = 200_000_000
_VALUES_PER_VOXEL = 2.0
"""The most compressed data that an image is taken to have, until its lines show more."""


@dataclass(frozen=True)
class MemoryPlan:
    """n_bytes: at the scan's peak. n_kept: how many slices' solvers that holds at once."""

    n_bytes: int
    n_kept: int


def plan_memory(size: ScanSize, solver: SolverSize, is_auto: bool) -> MemoryPlan:
    """The larger of two peaks: while raw lines are held for calibration, and while an image is solved.

    is_auto: whether the compression follows the sampling, so that more lines are each made smaller.
    """
    n_lines = size.n_lines // size.n_images
    if is_auto:
        n_lines = min(
            n_lines, int(_VALUES_PER_VOXEL * 8 * math.prod(size.encoding.matrix) / solver.line_bytes)
        )
    each = max(1, solver.n_bytes(n_lines))
    n_kept = 1 + _SOLVER_BYTES // each
    solving = min(n_kept, size.n_slices) * each + (size.n_images - 1) * n_lines * solver.line_bytes
    # Other slices calibrate while one is solved, and lines that waited go on while the maps are made.
    held = size.raw_bytes if size.n_slices > 1 else size.waiting_bytes
    queued = min(_QUEUED_BYTES, size.raw_bytes)
    return MemoryPlan(
        LIBRARY_BYTES + queued + max(size.raw_bytes + size.waiting_bytes, solving + held), n_kept
    )
