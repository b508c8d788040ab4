"""The paper's algorithm 2: FISTA with wavelet and total-variation terms (equation 17), for any sampling."""

from __future__ import annotations

import math

import numpy as np

from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.model.encoding import Complex, Real
from gpjc_stream._maths.operators.operator import DataTerm, Operator
from gpjc_stream._maths.simd import has_jit
from gpjc_stream._maths.solvers.iterative import IterativeSolver
from gpjc_stream._maths.solvers.padded_image import PaddedImage
from gpjc_stream._maths.solvers.shrinkage import Shrinkage

_SETTLED = 1e-3
"""FISTA has settled once an iteration changes the image by less than this fraction."""
_LONG_RUN, _LONGEST_RUN = 12, 20.0
"""Values of FISTA's t when new lines come. Beyond the first, momentum keeps the image moving, and the change
may be larger in proportion. More than the second is not carried over, since it would overshoot."""
_SAME_LINES = 0.9
"""The step's length holds while this share of the lines are those for which it was found."""
_NEWS = 0.02
"""The share by which new lines may raise the data's energy without a new start."""
_FIRST_BOOST, _BOOST_DECAY = 6.0, 0.83
"""From zero, the weights start higher and sink to their values, which clears the first aliasing sooner."""


class Fista(IterativeSolver):
    """Minimises the data term plus the penalties of `Shrinkage`, by Beck and Teboulle's method.

    weights: ``(line,)``, of the data term. penalties: the wavelet and the TV weight, in the image's units.
    """

    def __init__(
        self,
        operator: Operator,
        data: Complex,
        weights: Real,
        penalties: tuple[float, float],
        start: Complex | None = None,
        wavelet: str = "haar",
    ) -> None:
        self._padded_image = padded_image = PaddedImage(operator.support)
        self._shrinkage = Shrinkage(padded_image, wavelet)
        if wavelet == "haar" and has_jit():
            from gpjc_stream._maths.solvers.haar import HaarShrinkage  # Numba is slow to import

            self._shrinkage = HaarShrinkage(padded_image)
        self._current, self._ahead, self._moved = (
            padded_image.blank(),
            padded_image.blank(),
            padded_image.blank(),
        )
        self.image = padded_image.crop(self._current)
        if start is not None:
            self.image[...] = padded_image.crop(self._ahead)[...] = start * operator.support
        self._t, self._boost, self._n_measured = 1.0, 0.0, 0
        self._energy = 0.0 if start is None else math.inf
        self.take_lines(operator, data, weights, penalties)

    def take_lines(
        self, operator: Operator, data: Complex, weights: Real, penalties: tuple[float, float]
    ) -> None:
        """Go on with more lines of the image. If they bring much new signal, the descent starts anew."""
        before, self._energy = self._energy, float(np.vdot(data, data).real)
        if self._energy > (1 + _NEWS) * before:
            self._t, self._boost, self._n_measured = 1.0, _FIRST_BOOST, 0
        self._t = min(self._t, _LONGEST_RUN)
        self._limit = _SETTLED * max(1, self._t / _LONG_RUN)
        self._term, self._penalties, self.settled = DataTerm.of(operator, data, weights), penalties, False
        if self._n_measured < _SAME_LINES * len(weights):  # FISTA is stable up to 4/3 of the exact step
            self._length, self._n_measured = 1 / self._term.largest_eigenvalue(), len(weights)

    def step(self) -> float:
        """The residual is that of the point from which the step is taken."""
        padded_image, current, ahead, moved = self._padded_image, self._current, self._ahead, self._moved
        residual = self._term.gradient(padded_image.crop(ahead), padded_image.crop(moved))
        parallel_map(
            lambda part: self._shrinkage.descend(ahead[part], moved[part], np.float32(self._length)),
            padded_image.parts,
        )
        wavelet, tv = (self._length * (1 + self._boost) * weight for weight in self._penalties)
        self._shrinkage.apply(moved, wavelet, tv)
        self._t, before = (1 + math.sqrt(1 + 4 * self._t**2)) / 2, self._t
        momentum = np.float32((before - 1) / self._t)

        def extrapolate(part: slice) -> tuple[float, float]:
            return self._shrinkage.extrapolate(
                moved[part], padded_image.support[part], current[part], ahead[part], momentum
            )

        change, size = np.sum(parallel_map(extrapolate, padded_image.parts), axis=0)
        self.settled = self._boost < 0.1 and change <= self._limit**2 * size
        self._boost *= _BOOST_DECAY
        return residual
