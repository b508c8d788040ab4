"""From a first guess to the field and period that explain a central lattice best."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpjc_stream._maths.calibrate.imaging.central_lattice import CentralLattice, Folding
from gpjc_stream._maths.calibrate.imaging.descent import Descent
from gpjc_stream._maths.calibrate.imaging.frequencies import Frequencies
from gpjc_stream._maths.calibrate.imaging.systems import Projected
from gpjc_stream._maths.calibrate.period import SHORTEST_PERIOD, simple_periods
from gpjc_stream._maths.model.encoding import Integers, Real

FEW_VOXELS = 2500
MANY_VOXELS = 12000
_MOST_HARMONICS = 12
_STEADY = 0.02  # a `Candidate.stray` that casts no doubt on the period
_CLEAN = 0.25  # of the misfit without a field: it ends the search


@dataclass(frozen=True, eq=False)
class Candidate:
    """A field with time counted from the echo, and how it fares. degrees, expected: as in `Descent`."""

    central: CentralLattice
    period: float
    solved: Projected
    degrees: Integers
    expected: Real

    @classmethod
    def of(cls, central: CentralLattice, period: float, weights: Real, n_voxels: int) -> Candidate:
        """These weights as they are, with none of them free."""
        solved = Projected(Folding(central, period, weights, n_voxels).systems, weights)
        return cls(central, period, solved, np.full(len(weights), -1), weights)

    def times(self, factor: float) -> Projected:
        """How a multiple of the field fares."""
        return Projected(self.solved.systems, factor * self.solved.weights)

    @cached_property
    def left(self) -> float:
        """The misfit over that of no field at all."""
        return self.solved.misfit / max(self.times(0).misfit, 1e-6)

    @cached_property
    def stray(self) -> float:
        """The share of the signal before and after the echo that only fields of their own would explain.

        The top of the echo is so bright and so short that it fits any period.
        """
        weights, gain, signal = self.solved.weights, 0.0, 0.0
        for side in (-1, 1):
            start = Projected(
                Folding(self.central, self.period, weights, FEW_VOXELS // 2, side).systems, weights
            )
            descent = Descent(start, self.central.basis, np.where(weights.any((1, 2)), 1, -1), weights)
            descent.measure()
            descent.run(3, 2e-2)
            gain += start.left - descent.solved.left - 10 * start.variance * weights.any(2).sum()
            signal += max(start.systems.energy - start.systems.data.size, 0.1 * start.systems.data.size)
        return math.sqrt(max(gain, 0) / signal)


def no_weights(central: CentralLattice, period: float) -> Real:
    """``(harmonic, 2, polynomial)`` zeros, for the harmonics that may be fitted."""
    return np.zeros(
        (max(1, min(_MOST_HARMONICS, (math.ceil(period) - 1) // 2)), 2, len(central.basis.orders))
    )


def search(central: CentralLattice, announced: float | None) -> Candidate | None:
    """The best field, or None if nothing repeats."""
    frequencies, best, least = Frequencies(central), None, math.inf
    if announced:
        best = polish(sketch(_guess(central, announced, frequencies)))
        if best.left < _CLEAN and best.stray < _STEADY:
            return best
        least = best.left + best.stray
    found = None
    for period in frequencies.periods(SHORTEST_PERIOD):
        trial = _polish(_guess(central, period, frequencies), FEW_VOXELS, True, 2e-2)
        if found is None or trial.left < 0.8 * found.left:
            found = trial
        if found.left < _CLEAN:
            break
    if found is not None:
        found = polish(found, tune=True)
    return found if found and (best is None or found.left + found.stray < 0.6 * least) else best


def sketch(trial: Candidate) -> Candidate:
    """Roughly the nearest best field."""
    return _polish(trial, FEW_VOXELS, False, 2e-2)


def fresh_start(central: CentralLattice, period: float) -> Candidate:
    """A rough field at this period, which owes nothing to any earlier one."""
    return sketch(_guess(central, period, Frequencies(central)))


def polish(trial: Candidate, tune: bool = False) -> Candidate:
    """The nearest best field. tune: whether the period is fitted too."""
    return _polish(trial, MANY_VOXELS, tune, 1e-3)


def _guess(central: CentralLattice, period: float, frequencies: Frequencies) -> Candidate:
    nothing = no_weights(central, period)
    linear, cubic = (frequencies.weights(period, len(nothing), degree) for degree in (1, 3))
    solved, degree = Candidate.of(central, period, linear, FEW_VOXELS).solved, 1
    if (other := Projected(solved.systems, cubic)).beyond_noise < 0.6 * solved.beyond_noise:
        solved, degree = other, 3
    return Candidate(central, period, solved, np.where(linear.any((1, 2)), degree, -1), nothing)


def _polish(trial: Candidate, n_voxels: int, tune: bool, tolerance: float) -> Candidate:
    central, period, weights = trial.central, trial.period, trial.solved.weights
    folding = Folding(central, period, weights, n_voxels, tunable=tune)
    descent = Descent(Projected(folding.systems, weights), central.basis, trial.degrees, trial.expected)
    descent.measure()
    descent.run(10, tolerance)
    for _ in range(8):
        before = descent.solved
        if tune:
            period = _tune(descent, folding, period)
            descent.run(10, tolerance)
        descent.measure(further=2)
        descent.widen()
        descent.run(10, tolerance)
        if before.cost - descent.solved.cost < 10 * tolerance * before.beyond_noise + 20 * before.variance:
            break
    if tune and n_voxels == MANY_VOXELS:
        period = _snap(descent, folding, period, central.encoding.n_samples)
        descent.run(10, tolerance)
    return replace(trial, period=period, solved=descent.solved, degrees=descent.degrees)


def _at_period(descent: Descent, folding: Folding, period: float) -> Projected:
    return Projected(replace(folding.systems, data=folding.data(period)), descent.solved.weights)


def _tune(descent: Descent, folding: Folding, period: float) -> float:
    """Move to the period at the bottom of a parabola through the costs of three."""
    step = 0.05 * period / folding.n_folds / (1 + np.abs(descent.solved.weights[..., :4]).max())
    here = descent.outlook(descent.solved)
    below, above = (descent.outlook(_at_period(descent, folding, period + side * step)) for side in (-1, 1))
    bend = max(below + above - 2 * here, abs(below - above) / 20, 1e-20)
    moved = period + float(step * (below - above) / (2 * bend))
    if descent.outlook(there := _at_period(descent, folding, moved)) >= here:
        return period
    descent.solved = there
    return moved


def _snap(descent: Descent, folding: Folding, period: float, n_samples: int) -> float:
    """Move to whole samples in a cycle, or whole cycles in the readout, if the lines agree."""
    solved = descent.solved
    limit = descent.outlook(solved) + 15 * solved.variance + 0.02 * solved.beyond_noise
    wholes = simple_periods(period, n_samples)
    near = {whole: _at_period(descent, folding, whole) for whole in wholes if abs(whole / period - 1) < 0.02}
    best = min(near, key=lambda whole: descent.outlook(near[whole]), default=None)
    if best is None or descent.outlook(near[best]) > limit:
        return period
    descent.solved = near[best]
    return best
