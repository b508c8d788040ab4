"""How well a model explains the modulated block, on the lines that the standard block can predict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpjc_stream._maths.calibrate.blocks import power
from gpjc_stream._maths.calibrate.field.basis import PeriodicModel
from gpjc_stream._maths.calibrate.field.normal_equations import Comparison, predict_all, predictable
from gpjc_stream._maths.calibrate.field.prediction import Samples, Template, take_samples
from gpjc_stream._maths.model.encoding import Complex, Mask, Real


@dataclass(frozen=True, eq=False)
class Misfit:
    """What a prediction leaves unexplained.

    of_signal: beyond the noise, as a fraction of the signal. by_instant: the same at each of ``angles``.
    of_noise: with the noise, as a multiple of it.
    unmodulated: ``of_signal`` for a prediction without any modulation.
    """

    of_signal: float
    of_noise: float
    unmodulated: float
    angles: Real
    by_instant: Real


def measure_misfit(template: Template, model: PeriodicModel, angles: Real) -> Misfit:
    """The misfit at some instants of the period."""
    samples = take_samples(template, model.period, angles)
    weights = model.weights(samples.angles)
    trusted = samples.valid & predictable(template, model.basis, weights, spreads=2.5, margin=3)
    prediction = predict_all(template.displaced(model.basis, model.drift), samples, model.basis, weights)
    excess, signal, of_noise = energies(template, samples, prediction, trusted)
    plain = predict_all(template, samples, model.basis, np.zeros((len(weights), 1)))
    plain_excess, plain_signal, _ = energies(template, samples, plain, trusted)
    return Misfit(
        float(fraction(excess.sum(), signal.sum())),
        of_noise,
        float(fraction(plain_excess.sum(), plain_signal.sum())),
        samples.angles,
        fraction(excess, signal),
    )


def residual_of(template: Template, samples: Samples, comparison: Comparison) -> float:
    """`Misfit.of_signal` for a comparison at hand."""
    prediction = samples.data - comparison.residual
    excess, signal, _ = energies(template, samples, prediction, comparison.weights > 0)
    return float(fraction(excess.sum(), signal.sum()))


def fraction(excess: Real, signal: Real) -> Real:
    """The residual as a fraction of the signal, from their `energies`."""
    return np.asarray(np.where(signal > 0, excess / np.maximum(signal, 1e-20), 1).clip(0, 1) ** 0.5)


def energies(
    template: Template, samples: Samples, prediction: Complex, trusted: Mask
) -> tuple[Real, Real, float]:
    """Per instant, the energy of the residual and of the signal, both without noise; residual over noise."""
    data, own_noise = samples.data, template.blocks.modulated_noise
    # Halfway to equal weights: the centre of k-space alone would fit any period.
    weights = trusted * (samples.level > 3 * own_noise) / np.sqrt(samples.level + 1)

    def total(values: Real) -> Real:
        return np.asarray((weights * values).reshape(len(data), -1).sum(1, dtype=float))

    energy = total(power(prediction)).sum()
    gain = np.vdot(weights * prediction, data) / energy if energy > 0 else 0
    signal = (samples.level - own_noise).clip(0)
    noise = own_noise + template.noise * abs(gain) ** 2 * signal / (signal + template.noise)
    residual = power(data - np.complex64(gain) * prediction)
    of_noise = np.sqrt((residual * trusted / noise).mean() / max(trusted.mean(), 1e-20))
    # The noise level is itself uncertain by a few percent, which must not count against a dim scan.
    return total(residual - 1.03 * noise), total(power(data) - own_noise), float(of_noise)
