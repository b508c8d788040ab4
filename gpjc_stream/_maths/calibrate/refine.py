"""Fit a real, smooth, periodic phase to the two blocks by Gauss-Newton steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpjc_stream._maths.calibrate.basis import Basis
from gpjc_stream._maths.calibrate.kernels import first_guess
from gpjc_stream._maths.calibrate.normal_equations import compare, linearise, mismatch_by_phase, predict_all
from gpjc_stream._maths.calibrate.pair import Samples, Source, spread_angles, take_samples
from gpjc_stream._maths.calibrate.selection import solve_jointly
from gpjc_stream._maths.calibration import Field, move_signal
from gpjc_stream._maths.encoding import Integers, Mask, Real

_START_DEGREE = 4
_DRIFT_DEGREE = 3
_MOST_STEPS = 10
_SETTLED = 0.01  # radians over the object; the step after one this small is far smaller


@dataclass(frozen=True, eq=False)
class Model:
    """The modulation, with time counted from the centre of k-space.

    harmonics: ``(waveform, polynomial)`` in radians. drift: ``(polynomial,)`` in fields of view.
    counts, detuning, detuning_error: as in `Solution`; the detuning is what the period does not yet include.
    """

    basis: Basis
    period: float
    harmonics: Real
    drift: Real
    counts: Integers
    detuning: float = 0.0
    detuning_error: float = np.inf

    def weights(self, angles: Real) -> Real:
        """``(phase, polynomial)`` at ``angles``."""
        return waveforms(len(self.harmonics), angles).T @ self.harmonics

    def rates(self, angles: Real) -> Real:
        """The weights' slopes per radian."""
        return (self.weights(angles + 1e-4) - self.weights(angles - 1e-4)) / 2e-4

    def displace(self, source: Source) -> Source:
        """The source with its signal where the drift puts it."""
        if not self.drift.any():
            return source
        x = source.axes[2]
        shift = -self.basis.evaluate(self.drift, source.axes) / np.float32(x[1] - x[0])
        return replace(source, images=move_signal(source.images, shift[:, :, None]))


def waveforms(count: int, angles: Real) -> Real:
    """``(waveform, phase)``, in the order of `Field`."""
    return Field(2 * np.pi, np.empty(count)).waveforms(angles)


def over_object(source: Source, basis: Basis, weights: Real) -> float:
    """The root mean square over the object, and over the rows, of ``(..., polynomial)`` weights."""
    step = 2 if source.blocks.is_volume else 1
    density = source.density[::step, ::step, ::step]
    z, y, x = (axis[::step] for axis in source.axes)
    squares = basis.evaluate(weights, (z, y, x)).reshape(-1, density.size) ** 2
    return float(np.sqrt((squares @ density.ravel()).mean() / density.sum()))


def fit_model(source: Source, period: float, n_phases: int, tune: bool) -> Model:
    """The model that fits ``n_phases`` of the period best. With ``tune``, the period is fitted too."""
    standard = source.blocks.standard
    basis = Basis(10 if source.blocks.is_volume else 14, (len(standard.kz) - 1, len(standard.ky) - 1))
    samples = take_samples(source, period, spread_angles(period, n_phases))
    weights, good = _fit_each_phase(source, samples, basis)
    weights[:, 0] += 2 * np.pi * _missing_turns(source, samples, basis, weights, good)
    n_waveforms = 2 * ((len(samples.angles) - 1) // 2) + 1
    harmonics = _smooth_series(n_waveforms, samples.angles[good], weights[good])
    model = Model(
        basis, period, harmonics, np.zeros(basis.count(_DRIFT_DEGREE)), np.zeros(n_waveforms + 1, int)
    )
    weights[~good] = model.weights(samples.angles[~good])
    return _step(source, samples, model, weights, tune, good)[0]


def refine(source: Source, model: Model, n_phases: int, tune: bool) -> Model:
    """Step until the phase settles, offering higher degrees while the data take them."""
    basis = model.basis
    samples = take_samples(source, model.period, spread_angles(model.period, n_phases))
    n_waveforms = max(2 * ((len(samples.angles) - 1) // 2) + 1, len(model.harmonics))
    more = n_waveforms - len(model.harmonics)
    counts = np.insert(model.counts, -1, np.zeros(more, int))
    model = replace(model, harmonics=np.pad(model.harmonics, [(0, more), (0, 0)]), counts=counts)
    for _ in range(_MOST_STEPS):
        used = int(model.counts[:-1].max())
        size = basis.count(max(basis.degrees[max(used - 1, 0)] + 2, _DRIFT_DEGREE))
        harmonics = np.pad(model.harmonics[:, :used], [(0, 0), (0, size - used)])
        model = replace(model, harmonics=harmonics)
        if samples.period != model.period:
            samples = take_samples(source, model.period, spread_angles(model.period, n_phases))
        model, change = _step(source, samples, model, model.weights(samples.angles), tune)
        if change < _SETTLED:
            break
    return model


def _step(
    source: Source, samples: Samples, model: Model, weights: Real, tune: bool, good: Mask | None = None
) -> tuple[Model, float]:
    """One step from ``(phase, polynomial)`` weights, and its size in radians."""
    basis, angles = model.basis, samples.angles
    moved = model.displace(source)
    comparison = compare(moved, samples, predict_all(moved, samples, basis, weights))
    if good is not None:
        comparison.weights[~good] = 0
    equations = linearise(moved, samples, comparison, basis, weights, model.rates(angles), _DRIFT_DEGREE)
    courses = waveforms(len(model.harmonics), angles)
    solution = solve_jointly(equations, basis, courses, weights, model.drift, model.counts, tune)
    detuning = float(np.clip(solution.detuning, -0.02, 0.02)) if tune else 0.0
    new = Model(
        basis,
        model.period / (1 + detuning),
        solution.harmonics,
        solution.drift,
        solution.counts,
        solution.detuning - detuning,
        solution.detuning_error,
    )
    change = new.weights(angles) - weights
    change[:, : len(new.drift)] += np.pi * source.reach * (new.drift - model.drift)
    change += detuning * np.pi * samples.kx.shape[1] / 2 * new.rates(angles)
    return new, over_object(source, basis, change)


def _fit_each_phase(source: Source, samples: Samples, basis: Basis) -> tuple[Real, Mask]:
    """``(phase, polynomial)`` weights fitted phase by phase, and which of the fits succeeded."""
    weights = first_guess(source, samples, basis, _START_DEGREE)
    size = weights.shape[1]
    prior = basis.prior_precision()[:size]
    comparison = compare(source, samples, predict_all(source, samples, basis, weights))
    for _ in range(4):
        equations = linearise(source, samples, comparison, basis, weights, np.zeros_like(weights), -1)
        matrix = equations.hessian[:, :size, :size] + np.diag(
            prior + 1 + 1e-5 * equations.hessian[:, 0, 0].max()
        )
        step = np.linalg.solve(matrix, (equations.gradient[:, :size] - prior * weights)[..., None])[..., 0]
        weights += step
        comparison = compare(source, samples, predict_all(source, samples, basis, weights))
        if over_object(source, basis, step) < 0.15:
            break
    mismatch = mismatch_by_phase(samples, comparison)
    best = float(np.quantile(mismatch, 0.3))
    return weights, mismatch <= max(best + 0.3 * (1 - best), np.median(mismatch))


def _smooth_series(n_waveforms: int, angles: Real, values: Real) -> Real:
    """``(waveform, ...)`` weights of the smoothest periodic curves through ``(phase, ...)`` values."""
    courses = waveforms(n_waveforms, angles)
    roughness = 1e-4 * ((np.arange(n_waveforms) + 1) // 2) ** 4.0
    return np.asarray(np.linalg.solve(courses @ courses.T + np.diag(roughness), courses @ values))


def _missing_turns(source: Source, samples: Samples, basis: Basis, weights: Real, good: Mask) -> Real:
    """The whole turns that make the object's mean phase continuous from one phase to the next."""
    means = np.tensordot(basis.evaluate(np.eye(weights.shape[1]), source.axes), source.density, 3)
    mean = weights @ means
    unwrapped = mean.copy()
    unwrapped[good] = np.unwrap(mean[good])
    if np.abs(np.diff(unwrapped[good], append=unwrapped[good][0])).max() > 1.5:
        # An off-centre object turns too fast for so few phases: follow it through many more.
        centred = weights.copy()
        centred[:, 0] -= mean
        n_waveforms = 2 * ((len(mean) - 1) // 2) + 1
        series = _smooth_series(n_waveforms, samples.angles[good], centred[good])
        dense = take_samples(source, samples.period, spread_angles(samples.period, 128))
        prediction = predict_all(source, dense, basis, waveforms(n_waveforms, dense.angles).T @ series)
        overlap = (prediction * dense.data.conj() / (dense.level + 10)).reshape(len(prediction), -1).sum(1)
        # The step from one phase to the next may exceed half a turn, but it changes slowly.
        steps = np.unwrap(np.angle(np.roll(overlap, -1) * overlap.conj()))
        steps -= 2 * np.pi * np.round(steps.mean() / (2 * np.pi))
        followed = np.angle(overlap[0]) + np.cumsum(steps) - steps
        unwrapped = np.interp(samples.angles, dense.angles, followed, period=2 * np.pi)
    return np.asarray(np.round((unwrapped - mean) / (2 * np.pi)))
