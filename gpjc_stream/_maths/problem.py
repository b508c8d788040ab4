"""One image's least-squares problem: its operator, its data, and the way from a solution to the image."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import starmap

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.compress.group import GroupLines
from gpjc_stream._maths.compress.virtual_maps import VirtualMaps
from gpjc_stream._maths.finish.partial_fourier import complete_kspace
from gpjc_stream._maths.finish.shaping import Frame, map_to_frame, to_frame
from gpjc_stream._maths.model.bands import largest_of_sets
from gpjc_stream._maths.model.calibration import Band
from gpjc_stream._maths.model.encoding import Complex, Integers, Real
from gpjc_stream._maths.model.sampling import Lattice
from gpjc_stream._maths.operators.operator import Operator
from gpjc_stream._maths.operators.reference import ReferenceOperator
from gpjc_stream._maths.operators.stack import StackedOperator
from gpjc_stream._maths.plan import plan_solve
from gpjc_stream._maths.simd import has_jit
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._maths.solvers.weights import Levels, line_areas


class ImageProblem:
    """Equation 15 for the lines of one image.

    frame: the grid of the finished image; by default the encoding's matrix.
    settings: of the solver that it is for, which decide its grid; None for any that iterates.
    foreseen: while lines are still arriving, each group's lattice.

    k: ``(line, 2)`` of all groups in turn.
    variance: of the noise in the data.
    """

    def __init__(
        self,
        parts: Sequence[GroupLines],
        frame: Frame | None = None,
        settings: SolverSettings | None = None,
        foreseen: Sequence[Lattice | None] | None = None,
    ) -> None:
        self.parts, self.calibration = parts, parts[0].group.calibration
        matrix = self.calibration.encoding.matrix
        self.frame = frame or Frame(matrix, (1, 1, 1), (1, 1, 1))
        for part in parts:
            _check_lines(part.k, matrix)
        self.k = np.concatenate([part.k for part in parts])
        self.variance = sum(len(part.k) / part.n_averages for part in parts) / len(self.k)
        self.plan = plan_solve([(p.group, p.k) for p in parts], settings or SolverSettings("fista"), foreseen)
        self.maps = [part.group.maps(*self.plan.size) for part in parts]

    @cached_property
    def operator(self) -> Operator:
        operators = [_operator(maps, part.k) for maps, part in zip(self.maps, self.parts, strict=True)]
        return (
            operators[0] if len(operators) == 1 else StackedOperator(operators, [m.grid for m in self.maps])
        )

    @cached_property
    def data(self) -> Complex:
        """In the operator's shape."""
        return (
            self.parts[0].data
            if len(self.parts) == 1
            else np.concatenate([p.data.ravel() for p in self.parts])
        )

    @cached_property
    def levels(self) -> Levels:
        acceleration = self.plan.lattices[0].acceleration / len(self.parts) if self.plan.lattices else None
        if acceleration and self.plan.all_on_lattice:
            areas = np.full(len(self.k), acceleration)
        else:
            areas = line_areas(self.k, self.calibration.encoding.matrix)
        return Levels.of(
            [part.data for part in self.parts],
            areas,
            self.variance,
            int(self.maps[0].starts[-1]),
            acceleration,
        )

    def with_more_noise(self, rng: np.random.Generator) -> ImageProblem:
        """A replica: the same operator and weights, and the data with their noise added once more."""
        replica, parts = copy(self), []
        for part in self.parts:
            white = rng.standard_normal((*part.data.shape, 2), np.float32).view(np.complex64)[..., 0]
            parts.append(replace(part, data=part.data + white * (2 * part.n_averages) ** -0.5))
        vars(replica).update(parts=parts, levels=self.levels)
        vars(replica).pop("data", None)
        return replica

    def residuals(self, image: Complex) -> list[Complex]:
        """Each group's ``(line, map, cycle)`` data less those of an image in the operator's shape."""
        left = (self.data - self.operator.forward(image)).ravel()
        pieces = np.split(left, np.cumsum([part.data.size for part in self.parts])[:-1])
        return [piece.reshape(part.data.shape) for piece, part in zip(pieces, self.parts, strict=True)]

    def on_matrix(self, image: Complex) -> Complex:
        """A solution as one ``(z, y, x)`` image on the encoding's matrix, with its k-space completed.

        Simultaneous slices lie along z.
        """
        parts = self.calibration.by_band(image.reshape(-1, *self.maps[0].grid.shape))
        first, *others = starmap(self._band_on_matrix, parts)
        return np.concatenate([first, *others]) if others else first

    def _band_on_matrix(self, band: Band, image: Complex) -> Complex:
        model, grid = band.model, self.maps[0].grid

        def resample(each: Complex) -> Complex:
            return complete_kspace(
                band.restored(grid.to_matrix(each, model.encoding.matrix)), self.k, model.encoding
            )

        return model.coils.without_gain(
            model.undistort(model.combine(image, band.places(grid.axes()), resample))
        )

    def finish(self, image: Complex) -> Complex:
        """A solution as the ``(z, y, x)`` image that is returned."""
        return to_frame(self.on_matrix(image), self.frame)

    def finish_map(self, values: Real, is_on_matrix: bool = False) -> Real:
        """The same for a ``(set, z, y, x)`` map with sharp edges; the largest of the sets."""
        grid = None if is_on_matrix else self.maps[0].grid
        return map_to_frame(largest_of_sets(self.calibration, values, grid), self.frame)


def _operator(maps: VirtualMaps, k: Integers) -> Operator:
    if not has_jit():
        return ReferenceOperator(maps, k)
    from gpjc_stream._maths.operators.fused import FusedOperator  # Numba is slow to import
    from gpjc_stream._maths.operators.hybrid import HybridOperator

    return FusedOperator(maps, k) if maps.compression.cycles.repeats else HybridOperator(maps, k)


def _check_lines(k: Integers, matrix: tuple[int, int, int]) -> None:
    if len(k) == 0:
        raise GpjcError("there are no imaging lines")
    index = k + np.array(matrix[:2]) // 2
    if (outside := ((index < 0) | (index >= matrix[:2])).any(axis=1)).any():
        raise GpjcError(f"line (kz, ky) = {tuple(k[outside][0].tolist())} is outside the matrix {matrix}")
    if len(np.unique(index @ [matrix[1], 1])) < len(k):
        raise GpjcError("an imaging line occurs twice; average its copies first")
