"""An image whose lines are still arriving, and the solving that can be done meanwhile."""

from collections.abc import Mapping

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.compress.group import GroupLines, GroupModel
from gpjc_stream._maths.model.sampling import Lattice
from gpjc_stream._maths.problem import ImageProblem
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._maths.solving import Solving
from gpjc_stream._scan.items import CompressedLine
from gpjc_stream._scan.lines.averages import AveragedLines

_LEAST_VALUES = 2**25
"""Voxels times maps. A smaller image is solved in a moment, and always to the same last bit."""
_STEPS_ON_THE_SAME_LINES = 2
_GROWTH = 1.01
_FULL = 0.8


class GrowingImage:
    """lines: those so far. solving: what has been worked ahead."""

    def __init__(self, settings: SolverSettings) -> None:
        self.lines, self.solving, self._settings = AveragedLines(), Solving(settings), settings
        self._problem: ImageProblem | None = None
        self._n_lines = self._n_used = self._steps_left = 0
        self._has_work = False

    def add(self, line: CompressedLine) -> None:
        self.lines.add(line)
        self._n_lines += 1

    def work_ahead(self, groups: Mapping[int, GroupModel], foreseen: Mapping[int, Lattice | None]) -> bool:
        """Do a small piece of the solving, if the lines' groups are at hand. False if there is none for now.

        foreseen: each calibration's lattice. The lines so far would not show it, as their last row is ragged.
        """
        if self._n_lines >= _GROWTH * self._n_used and not (self._has_work and self._steps_left > 0):
            self._n_used, self._steps_left = self._n_lines, _STEPS_ON_THE_SAME_LINES
            self._problem = self._problem_so_far(groups, foreseen)
            self._has_work = self._problem is not None
        if self._has_work and self._problem is not None:
            self._steps_left -= 1
            try:
                self._has_work = self.solving.work_ahead(self._problem)
            except GpjcError:  # if it still holds when the image is complete, it is raised then
                self._has_work = False
        return self._has_work

    def _problem_so_far(
        self, groups: Mapping[int, GroupModel], foreseen: Mapping[int, Lattice | None]
    ) -> ImageProblem | None:
        ids = self.lines.calibration_ids
        if not set(ids) <= groups.keys():
            return None
        first, lattice = groups[ids[0]], foreseen[ids[0]]
        if np.prod(first.calibration.encoding.matrix) * first.compression.n_maps < _LEAST_VALUES:
            return None
        parts = [GroupLines(groups[n], *means) for n, means in self.lines.means().items()]
        if lattice is None and len(parts[0].k) > _FULL * np.prod(np.ptp(parts[0].k, axis=0) + 1):
            return None  # this may well become a full scan, which is not for FISTA
        return ImageProblem(parts, None, self._settings, [foreseen[n] for n in ids])
