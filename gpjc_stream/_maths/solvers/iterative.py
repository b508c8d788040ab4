"""Solvers that take an operator and a starting image, and advance by steps; among them least squares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from gpjc_stream._maths.model.encoding import Complex
from gpjc_stream._maths.operators.operator import DataTerm, Operator

MOST_ITERATIONS = 200


class IterativeSolver(ABC):
    """image: the solution so far. settled: whether further steps would hardly change it."""

    image: Complex
    settled = False

    @abstractmethod
    def step(self) -> float:
        """Advance by one iteration, and return the squared residual of the data."""

    def run(
        self, iterations: int | None, progress: Callable[[int, int], None], most: int | None = None
    ) -> list[float]:
        """Take exactly this many steps, or else those it needs up to ``most``; return each one's residual."""
        residuals, total = [], iterations or most or MOST_ITERATIONS
        for done in range(1, total + 1):
            residuals.append(self.step())
            if iterations is None and self.settled:
                break
            progress(done, total)
        progress(total, total)
        return residuals


class ConjugateGradients(IterativeSolver):
    """Equation 16 with damping, for any sampling. The iterates are LSQR's, from the normal operator."""

    def __init__(
        self,
        operator: Operator,
        data: Complex,
        damping: float,
        start: Complex | None = None,
        enough: float = 0,
    ) -> None:
        self._operator, self._damping, self._enough = operator, np.float32(damping), enough
        self.image = np.zeros(operator.image_shape, np.complex64) if start is None else start.copy()
        self._descent = np.empty_like(self.image)
        if start is None:
            self._objective, self._descent = _energy(data), operator.adjoint(data)
        else:
            self._objective = DataTerm.of(operator, data).gradient(start, self._descent) + self._penalty()
            self._descent = -self._descent - self._damping * start
        self._direction, self._size = self._descent.copy(), _energy(self._descent)
        self._scale = self._size if start is None else _energy(operator.adjoint(data))

    def step(self) -> float:
        direction, size = self._direction, self._size
        product = self._operator.normal(direction) + self._damping * direction
        length = size / float(np.vdot(direction, product).real) if size > 1e-14 * self._scale else 0.0
        self.image += np.float32(length) * direction
        self._descent -= np.float32(length) * product
        self._objective -= length * size
        self._size = _energy(self._descent)
        self._direction = self._descent + np.float32(self._size / size if size else 0) * direction
        self.settled = self._size <= 1e-9 * self._scale or length * size < self._enough
        return max(0.0, self._objective - self._penalty())

    def _penalty(self) -> float:
        return float(self._damping) * _energy(self.image)


def _energy(values: Complex) -> float:
    return float(np.vdot(values, values).real)
