"""Descend on a field's weights, and let a harmonic or a degree in only if the lines pay for it."""

import numpy as np
from scipy import linalg

from gpjc_stream._maths.calibrate.field.basis import Basis
from gpjc_stream._maths.calibrate.imaging.systems import Projected
from gpjc_stream._maths.model.encoding import Integers, Real

_CURVATURE_VOXELS = 3000
_ALIKE = 3  # harmonics from this index on have much the same curvature
_PRICE = 5.0  # of a weight, in variances of the residual
_SHARE = 1e-3


class Descent:
    """L-BFGS, with the Gauss-Newton curvature of each harmonic as its metric.

    degrees: ``(harmonic,)``, the highest that is free in each, or -1.
    expected: the weights that are likeliest before the lines are seen.
    """

    def __init__(self, start: Projected, basis: Basis, degrees: Integers, expected: Real) -> None:
        self.solved, self.degrees, self._basis, self._expected = start, degrees.copy(), basis, expected
        self._factors: dict[int, Real] = {}
        self._precision: Real = np.zeros(0)

    def measure(self, further: int = 0) -> None:
        """Renew the metric, for the free weights and ``further`` degrees of every harmonic beyond them."""
        solved, basis = self.solved, self._basis
        degrees = np.where(self.degrees < 0, 1 if further else -1, self.degrees + further)
        counts = [basis.count(degree) for degree in degrees]
        wanted = {h: count for h, count in enumerate(counts[:_ALIKE]) if count}
        if any(counts[_ALIKE:]):
            wanted[_ALIKE] = max(counts[_ALIKE:])
        blocks = solved.curvatures(wanted, max(8, _CURVATURE_VOXELS // solved.image.shape[1]))
        self._precision = solved.variance / 2 * basis.prior_precision()
        self._factors = {}
        for h in np.flatnonzero(counts).tolist():
            block = blocks[min(h, _ALIKE)][: 2 * counts[h], : 2 * counts[h]]
            ridge = np.repeat(self._precision[: counts[h]], 2) + 1e-6 * block.diagonal().max()
            values = block + np.diag(ridge)
            try:
                self._factors[h] = np.linalg.cholesky(values)
            except np.linalg.LinAlgError:  # rounding, where the image absorbs nearly everything
                values += 2 * np.eye(len(values)) * abs(np.linalg.eigvalsh(values)[0])
                self._factors[h] = np.linalg.cholesky(values)

    def widen(self) -> float:
        """Free the weights that are worth their price. Returns the fall in cost that they promise."""
        slope, promised = self._slope(self.solved), 0.0
        price = _PRICE * self.solved.variance + _SHARE * self.solved.beyond_noise
        for h, factor in self._factors.items():
            gains = np.cumsum(
                linalg.solve_triangular(factor, slope[h].T.ravel()[: len(factor)], lower=True) ** 2
            )
            degrees = np.arange(self.degrees[h], self._basis.degrees[len(factor) // 2 - 1] + 1)
            sizes = np.array([2 * self._basis.count(degree) for degree in degrees])
            gains = np.append(0, gains)[sizes]
            best = int(np.argmax(gains - price * (sizes + 4 * (degrees > degrees[0]))))
            self.degrees[h] = degrees[best]
            promised += float(gains[best] - gains[0])
        return promised

    def run(self, n_steps: int, tolerance: float) -> None:
        """Step until the cost beyond the noise falls by less than ``tolerance`` of itself."""
        history: list[tuple[Real, Real]] = []
        for _ in range(n_steps):
            here, slope = self.solved, self._slope(self.solved)
            step = -self._direction(slope, history)
            enough = tolerance * here.beyond_noise + 2 * here.variance
            if -np.vdot(slope, step) < enough:
                return
            for _ in range(4):
                there = Projected(here.systems, here.weights + step)
                if self._cost(there) < self._cost(here):
                    break
                step = step / 3
            else:
                return
            change = self._slope(there) - slope
            if np.vdot(change, step) > 0:
                history.append((step, change))
            self.solved = there

    def outlook(self, solved: Projected) -> float:
        """The cost that one step from ``solved`` should reach."""
        slope = self._slope(solved)
        return self._cost(solved) - float(np.vdot(slope, self._direction(slope, [])))

    def _cost(self, solved: Projected) -> float:
        return solved.cost + float((self._precision * (solved.weights - self._expected) ** 2).sum())

    def _slope(self, solved: Projected) -> Real:
        return solved.slope + self._precision * (solved.weights - self._expected)

    def _direction(self, slope: Real, history: list[tuple[Real, Real]]) -> Real:
        if history:
            step, change = history[-1]
            along = np.vdot(step, slope) / np.vdot(step, change)
            rest = self._direction(slope - along * change, history[:-1])
            return np.asarray(rest + (along - np.vdot(change, rest) / np.vdot(step, change)) * step)
        out = np.zeros_like(slope)
        for h in np.flatnonzero(self.degrees >= 0).tolist():
            count = self._basis.count(self.degrees[h])
            factor = self._factors[h][: 2 * count, : 2 * count]
            out[h, :, :count] = (
                linalg.cho_solve((factor, True), slope[h, :, :count].T.ravel()).reshape(-1, 2).T
            )
        return out
