"""A quick look along the whole readout at what a field leaves, and at what that would cost the image."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpjc_stream._maths.calibrate.field.aperiodic.readings import Reader, Readings
from gpjc_stream._maths.calibrate.field.basis import PeriodicModel, harmonic_waveforms
from gpjc_stream._maths.calibrate.field.misfit import fraction
from gpjc_stream._maths.calibrate.field.prediction import Blocks, Template
from gpjc_stream._maths.model.encoding import Integers, Real

_GOLDEN = (5**0.5 - 1) / 2
_STRETCHES = 12
_BIAS = 0.035  # radians by which a single sample's reading may be off, however strong it is
_FADING = 0.03  # of the agreement between the blocks, which may be lost for other reasons


@dataclass(frozen=True, eq=False)
class ReadoutResidual:
    """The misfit at ``times``, as in `FieldFit`.

    harm: the energy of the error that a wrong phase leaves in the data, over that of the noise in an image.
    """

    times: Integers
    residual: float
    residual_over_noise: float
    residual_by_time: Real
    harm: float


def readout_residual(reader: Reader, waveforms: Real) -> ReadoutResidual:
    """Compare the blocks under the ``(map, sample)`` waveforms."""
    times = _scattered(reader.blocks)
    readings = reader.read(times, waveforms[:, times])
    seen = readings.signal > 0
    return ReadoutResidual(
        times[seen],
        readings.residual,
        float(np.sqrt((readings.of_noise**2).mean())),
        fraction(readings.excess, readings.signal)[seen],
        _error_energy(readings) * reader.blocks.encoding.oversampling / readings.n_lines.mean(),
    )


def periodic_readout_residual(template: Template, model: PeriodicModel) -> ReadoutResidual:
    """`readout_residual` for a periodic model, which was fitted to the middle of the readout alone."""
    blocks, encoding = template.blocks, template.blocks.encoding
    if blocks.is_volume:
        standard, modulated = (replace(b, data=b.data[:, :, :2]) for b in (blocks.standard, blocks.modulated))
        template = replace(template, blocks=replace(blocks, standard=standard, modulated=modulated))
    angles = 2 * np.pi * (np.arange(encoding.n_samples) - encoding.center_sample) / model.period
    waveforms, maps = template.principal(
        model.basis, harmonic_waveforms(len(model.harmonics), angles), model.harmonics
    )
    return readout_residual(Reader(template, model.basis, maps, model.drift), waveforms)


def _scattered(blocks: Blocks) -> Integers:
    """Samples from all along the readout that keep step with no period. Its very ends are left out."""
    encoding, count = blocks.encoding, _STRETCHES * (4 if blocks.is_volume else 10)
    margin = min(encoding.oversampling, encoding.n_samples / 8)
    places = (np.arange(count) + np.arange(count) ** 2 * _GOLDEN % 1) / count
    return np.unique((margin + places * (encoding.n_samples - 2 * margin)).astype(int))


def _error_energy(readings: Readings) -> float:
    """What a wrong phase leaves of a sample's lines, on average, in units of their noise variance.

    A small error shows in the steps that the waveforms ask for; a large one puts the blocks out of step.
    """
    steps, variances = readings.steps()
    starts = np.unique(np.arange(_STRETCHES) * steps.shape[1] // _STRETCHES)
    chi_square, energy, overlap = (
        np.add.reduceat(values, starts)
        for values in ((steps**2 / variances - 1).sum(0), readings.energy, readings.overlap)
    )
    # The weights allow for the noise of both blocks, and so halve every energy.
    small = chi_square - 2 * _BIAS**2 * energy
    gain = overlap.sum() / (energy.sum() + 1e-20)
    large = 2 * ((1 - _FADING) * energy - overlap / max(gain, 1e-3) - 1.5 * np.sqrt(energy))
    # Signal from beyond the standard block also puts them out of step, but asks for no step.
    large = np.minimum(large, 10 * chi_square)
    return float(np.maximum(small, large).clip(0).sum() / steps.shape[1])
