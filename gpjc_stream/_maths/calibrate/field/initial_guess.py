"""Fit each instant of the period alone, well enough for the joint fit to start from."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from gpjc_stream._maths.calibrate.blocks import power
from gpjc_stream._maths.calibrate.field.basis import Basis, PeriodicModel, harmonic_waveforms
from gpjc_stream._maths.calibrate.field.kernels import Effort, first_guess
from gpjc_stream._maths.calibrate.field.normal_equations import compare, linearise, predict_all, predictable
from gpjc_stream._maths.calibrate.field.prediction import (
    Samples,
    Template,
    local_power,
    single_samples,
    spread_angles,
    take_samples,
)
from gpjc_stream._maths.model.encoding import Complex, Integers, Mask, Real

_DEGREE = 4
_SECOND_DEGREE = 6
_QUICK_SLICE, _QUICK_VOLUME = Effort(3, 3, 0), Effort(2, 3, 0)
_THOROUGH = (Effort(5, 6, 0.4), Effort(5, 10, 0))
_CLOSE = 0.05  # the fraction of the power that an instant may leave unexplained without a second try
_USABLE = 0.3
_HOPELESS = 0.5
_EVIDENCE = 40  # a smaller gain in log-likelihood can be had from noise


class _Best:
    """The best ``(instant, polynomial)`` weights so far.

    merit: the log-likelihood that they gain. mismatch: the fraction of the power that they leave.
    """

    def __init__(self, template: Template, samples: Samples, basis: Basis) -> None:
        self.template, self.samples, self.basis = template, samples, basis
        n_instants = len(samples.angles)
        self.weights: Real = np.zeros((n_instants, basis.count(_DEGREE)))
        self.merit, self.mismatch = np.full(n_instants, -np.inf), np.ones(n_instants)

    @property
    def good(self) -> Mask:
        return np.asarray(self.mismatch <= min(max(_CLOSE, 3 * np.quantile(self.mismatch, 0.2)), _HOPELESS))

    @property
    def usable(self) -> Mask:
        return self.good | (self.mismatch < _USABLE)

    def offer(self, instants: Mask, weights: Real) -> None:
        """Keep the new weights of those instants for which they are better."""
        size = max(weights.shape[1], self.weights.shape[1])
        weights, self.weights = _padded(weights, size), _padded(self.weights, size)
        merit, mismatch = _judge(self.template, self.samples.at(instants), self.basis, weights)
        better = merit > self.merit[instants]
        index = np.flatnonzero(instants)[better]
        self.weights[index] = weights[better]
        self.merit[index], self.mismatch[index] = merit[better], mismatch[better]

    def polish(self, instants: Mask, weights: Real) -> None:
        """Offer what a few Gauss-Newton steps make of the weights."""
        template, samples, basis = self.template, self.samples.at(instants), self.basis
        size = weights.shape[1]
        prior = basis.prior_precision()[:size]
        for _ in range(5):
            comparison = compare(template, samples, basis, weights)
            equations = linearise(template, samples, comparison, basis, weights, np.zeros_like(weights), -1)
            damping = np.diag(prior + 1 + 1e-5 * equations.hessian[:, 0, 0].max())
            gradient = equations.gradient[:, :size] - prior * weights
            step = np.linalg.solve(equations.hessian[:, :size, :size] + damping, gradient[..., None])[..., 0]
            weights = weights + step
            if template.over_object(basis, step) < 0.2:
                break
        self.offer(instants, weights)

    def guess(self, effort: Effort, among: Mask) -> None:
        """Offer what the kernels give, wherever the fit is not close."""
        if (instants := among & (self.mismatch > _CLOSE)).any():
            weights = first_guess(self.template, self.samples.at(instants), self.basis, _DEGREE, effort)
            self.offer(instants, weights)
            if (rough := instants & (self.mismatch > _CLOSE)).any():
                self.polish(rough, weights[rough[instants]])

    def continuation(self, known: Mask) -> Real:
        """The weights that the ``known`` instants suggest for the others."""
        samples = self.samples.at(~known)
        series = smooth_series(self.samples.angles, self.centred(), known)
        weights = harmonic_waveforms(len(series), samples.angles).T @ series
        weights[:, 0] += _phase_left(self.template, samples, self.basis, weights)
        return np.asarray(weights)

    def spread(self) -> None:
        """Offer the continuation of the instants that fit to those that do not."""
        while 3 <= (good := self.good).sum() < len(good):
            self.polish(~good, _padded(self.continuation(good), self.basis.count(_SECOND_DEGREE)))
            if self.good.sum() <= good.sum():
                break

    def continue_to(self, index: int, known: list[int], limit: float, effort: Effort | None) -> bool:
        """Fit one instant from the nearest known ones, or else with ``effort`` from its kernel."""
        near = np.array(sorted(known, key=lambda other: abs(other - index))[:4])
        here = np.arange(len(self.weights)) == index
        ahead = np.polyfit(near - index, self.weights[near], min(2, len(near) - 1))[-1:]
        ahead[:, 0] += _phase_left(self.template, self.samples.at(here), self.basis, ahead)
        self.polish(here, ahead)
        if effort is not None and self.mismatch[index] > limit:
            self.guess(effort, here)
        turns = (ahead - self.weights[here])[0] @ self.means[: ahead.shape[1]] / (2 * np.pi)
        self.weights[index, 0] += 2 * np.pi * round(turns)
        return bool(self.mismatch[index] <= limit)

    @cached_property
    def means(self) -> Real:
        """Each polynomial's mean over the object."""
        values = self.basis.evaluate(np.eye(self.basis.count(_SECOND_DEGREE)), self.template.axes)
        return np.tensordot(values, self.template.density, 3)

    def centred(self) -> Real:
        """The weights less the object's mean phase, which is known only up to whole turns."""
        weights = self.weights.copy()
        weights[:, 0] -= weights @ self.means[: weights.shape[1]]
        return weights

    def unwrapped(self) -> Real:
        """The weights with the whole turns that make the mean phase continuous in time."""
        angles, good, centred = self.samples.angles, self.usable, self.centred()
        mean = self.weights[:, 0] - centred[:, 0]
        # Start after the longest run of instants that did not fit, so as never to cross it.
        order = np.flatnonzero(good)
        order = np.roll(order, -int(np.argmax((order - np.roll(order, 1)) % len(good))))
        followed = np.unwrap(mean[order])
        if np.abs(np.diff(followed)).max() > 1.5:
            # An off-centre object turns too fast for so few instants: follow it through many more.
            period, first = self.samples.period, angles[order[0]]
            dense = take_samples(self.template, period, first + spread_angles(period, 128))
            series = smooth_series(angles, centred, good)
            left = _phase_left(
                self.template, dense, self.basis, harmonic_waveforms(len(series), dense.angles).T @ series
            )
            followed = np.interp(first + (angles[order] - first) % (2 * np.pi), dense.angles, np.unwrap(left))
        weights = self.weights.copy()
        weights[order, 0] += 2 * np.pi * np.round((followed - mean[order]) / (2 * np.pi))
        return weights


def fit_each_instant(
    template: Template, samples: Samples, basis: Basis, thorough: bool
) -> tuple[Real, Mask] | None:
    """``(instant, polynomial)`` weights and which of them can be trusted; None if too few can."""
    best = _Best(template, samples, basis)
    # Kernels are costly. A third of the instants show whether the rest are worth trying, and often give them.
    first = np.arange(len(samples.angles)) % 3 == 0
    quick = _QUICK_VOLUME if template.blocks.is_volume else _QUICK_SLICE
    for effort in _THOROUGH if thorough else (quick,):
        best.guess(effort, first)
        if best.mismatch.min() > _HOPELESS and (thorough or template.blocks.is_volume):
            continue
        if 3 <= (close := best.mismatch <= _CLOSE).sum() < len(close):
            best.offer(~close, best.continuation(close))
        best.guess(effort, ~first)
        best.spread()
    return (best.unwrapped(), best.usable) if best.usable.sum() >= 3 else None


def follow(template: Template, times: Integers, spacing: int, basis: Basis) -> tuple[Integers, Real] | None:
    """Some of the consecutive ``times``, and ``(instant, polynomial)`` weights that fit their single samples.

    No period is assumed: each starts from its neighbours' continuation. None if too few fit.
    """
    best = _Best(template, single_samples(template, times), basis)
    quick = _QUICK_VOLUME if template.blocks.is_volume else _QUICK_SLICE
    # Kernels do best away from the centre of k-space, if there is signal enough.
    for attempt, place in enumerate((0.2, 0.7, 0.3, 0.8, 0.6, 0.4, 0.53, 0.47, 0.65, 0.35)):
        if best.mismatch.min() > _CLOSE:
            best.guess(quick if attempt < 6 else _THOROUGH[1], times == times[int(place * len(times))])
    start = int(best.mismatch.argmin())
    if best.mismatch[start] > _USABLE:
        return None
    done, limit = [start], max(_USABLE / 2, 2 * best.mismatch[start])
    for direction in (1, -1):
        # The first step is short, for nothing tells yet how fast the phase turns.
        at, step, longest, failures = start, 1, spacing, 0
        while 0 <= (index := at + direction * step) < len(times) and failures <= 2 * spacing:
            fits = best.continue_to(index, done, limit, quick if step == 1 or failures else None)
            if fits:
                done.append(index)
                at, step, failures = index, longest, 0
            elif step > 1 and not failures:
                step, longest = 1, (spacing + 1) // 2
            else:
                at, step, failures = index, spacing, failures + spacing
    done.sort()
    return (times[done], best.weights[done]) if done[-1] - done[0] > 0.4 * len(times) else None


def with_uniform_phase(template: Template, model: PeriodicModel, n_instants: int) -> PeriodicModel:
    """The model plus the swing that is the same everywhere, as a wave across a slice or a shift adds it."""
    samples = take_samples(template, model.period, spread_angles(model.period, n_instants))
    left = np.unwrap(_phase_left(template, samples, model.basis, model.weights(samples.angles)))
    harmonics = model.harmonics.copy()
    harmonics[:, 0] += smooth_series(samples.angles, left, np.ones(len(left), bool))
    return replace(model, harmonics=harmonics) if np.ptp(left) > 1 else model


def smooth_series(angles: Real, values: Real, known: Mask) -> Real:
    """``(waveform, ...)`` weights of smooth periodic curves through the known ``(instant, ...)`` values."""
    n_waveforms = 2 * ((len(angles) - 1) // 2) + 1
    waveforms = harmonic_waveforms(n_waveforms, angles[known])
    roughness = 1e-4 * ((np.arange(n_waveforms) + 1) // 2) ** 6.0
    return np.asarray(
        np.linalg.solve(waveforms @ waveforms.T + np.diag(roughness), waveforms @ values[known])
    )


def _padded(weights: Real, size: int) -> Real:
    return np.pad(weights, [(0, 0), (0, size - weights.shape[1])])


def _by_instant(values: Complex | Real) -> Complex:
    return np.asarray(values.reshape(len(values), -1).sum(1))


def _phase_left(template: Template, samples: Samples, basis: Basis, weights: Real) -> Real:
    """``(instant,)``: the spatially constant phase that the weights still lack."""
    prediction = predict_all(template, samples, basis, weights)
    return np.asarray(np.angle(_by_instant(prediction * samples.data.conj() / (samples.level + 10))))


def _judge(template: Template, samples: Samples, basis: Basis, weights: Real) -> tuple[Real, Real]:
    """The merit and the mismatch of each instant."""
    noise, data = template.blocks.modulated_noise, samples.data
    prediction = predict_all(template, samples, basis, weights)
    trusted = samples.valid & predictable(template, basis, weights, spreads=1, margin=1)
    emphasis = trusted * (samples.level > 2 * noise) / (samples.level + 10 * noise)
    signal = np.maximum(_by_instant(emphasis * (power(data) - noise)).real, 1e-9)
    predicted = np.maximum(_by_instant(emphasis * power(prediction)).real, 1e-9)
    overlap = np.maximum(_by_instant(emphasis * prediction.conj() * data).real, 0)
    gain = (overlap / predicted).astype(np.float32)[:, None, None, None, None]
    left = local_power(data - gain * prediction, samples.valid)
    merit = _by_instant(np.where(samples.valid, np.log((samples.level + noise) / (left + noise)), 0)).real
    merit = merit * data.shape[3]
    return merit, np.where(merit > _EVIDENCE, (1 - overlap**2 / (signal * predicted)).clip(0), 1)
