"""Fit a real, smooth, periodic phase to the two blocks by Gauss-Newton steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpjc_stream._maths import thresholds
from gpjc_stream._maths.calibrate.field.basis import PeriodicModel, harmonic_waveforms
from gpjc_stream._maths.calibrate.field.initial_guess import fit_each_instant, smooth_series
from gpjc_stream._maths.calibrate.field.misfit import residual_of
from gpjc_stream._maths.calibrate.field.normal_equations import compare, linearise
from gpjc_stream._maths.calibrate.field.order_selection import solve_jointly
from gpjc_stream._maths.calibrate.field.prediction import Samples, Template, spread_angles, take_samples
from gpjc_stream._maths.model.encoding import Mask, Real

DRIFT_DEGREE = 3
_MOST_STEPS = 10
_LOST = 3.0  # a step of this many radians comes from no minimum
_SETTLED = 0.02  # radians over the object; the step after one this small is far smaller


def fit_model(
    template: Template, period: float, n_instants: int, tune: bool, thorough: bool
) -> PeriodicModel | None:
    """The model that fits ``n_instants`` of the period best, or None if not even single instants fit.

    With ``tune``, the period is fitted too.
    """
    basis = template.blocks.basis(thorough)
    samples = take_samples(template, period, spread_angles(period, n_instants))
    found = fit_each_instant(template, samples, basis, thorough)
    if found is None:
        return None
    weights, good = found
    harmonics = smooth_series(samples.angles, weights, good)
    model = PeriodicModel(
        basis, period, harmonics, np.zeros(basis.count(DRIFT_DEGREE)), np.zeros(len(harmonics) + 1, int)
    )
    weights[~good] = model.weights(samples.angles[~good])
    return refine(template, _step(template, samples, model, weights, tune, good)[0], n_instants, tune)


def refine(template: Template, model: PeriodicModel, n_instants: int, tune: bool) -> PeriodicModel:
    """Step until the phase settles, offering higher degrees while the data take them."""
    basis = model.basis
    samples = take_samples(template, model.period, spread_angles(model.period, n_instants))
    for _ in range(_MOST_STEPS):
        used = int(model.counts[:-1].max())
        size = basis.count(max(basis.degrees[max(used - 1, 0)] + 2, DRIFT_DEGREE))
        harmonics = np.pad(model.harmonics[:, :used], [(0, 0), (0, size - used)])
        model = replace(model, harmonics=harmonics)
        if samples.period != model.period:
            samples = take_samples(template, model.period, spread_angles(model.period, n_instants))
        model, change, left = _step(template, samples, model, model.weights(samples.angles), tune)
        # A step that is small beside a large residual shows that the phase is not what is wrong.
        if not max(_SETTLED, 0.4 * left * (left > thresholds.SATISFYING)) < change < _LOST:
            break
    return model


def _step(
    template: Template,
    samples: Samples,
    model: PeriodicModel,
    weights: Real,
    tune: bool,
    good: Mask | None = None,
) -> tuple[PeriodicModel, float, float]:
    """One step from ``(instant, polynomial)`` weights, its size in radians, and the residual before it."""
    basis, angles = model.basis, samples.angles
    moved = template.displaced(basis, model.drift)
    comparison = compare(moved, samples, basis, weights)
    if good is not None:
        comparison.weights[~good] = 0
    equations = linearise(moved, samples, comparison, basis, weights, model.rates(angles), DRIFT_DEGREE)
    point = np.hstack([weights, np.tile(np.append(model.drift, 0), (len(angles), 1))])
    new = solve_jointly(equations, model, harmonic_waveforms(len(model.harmonics), angles), point, tune)
    detuning = float(np.clip(new.detuning, -0.02, 0.02)) if tune else 0.0
    new = replace(new, period=model.period / (1 + detuning), detuning=new.detuning - detuning)
    change = new.weights(angles) - weights
    change[:, : len(new.drift)] += np.pi * template.reach * (new.drift - model.drift)
    change += detuning * np.pi * samples.kx.shape[1] / 2 * new.rates(angles)
    return new, template.over_object(basis, change), residual_of(template, samples, comparison)
