"""Brings the standard ACS and a field that was found without it into agreement with modulated lines.

Such a field lacks its constant phase, which an image takes up, and the subject may have moved since the
standard ACS. Once both are known, the standard ACS shows how the field runs along the whole readout.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft

from gpjc_stream._maths import thresholds
from gpjc_stream._maths.calibrate.blocks import along_lines, fourier_matrix, power
from gpjc_stream._maths.calibrate.field.basis import Basis
from gpjc_stream._maths.calibrate.field.prediction import Blocks, make_template, single_samples
from gpjc_stream._maths.model.calibration import Field
from gpjc_stream._maths.model.encoding import Axes, Complex, Real, phasor, positions

_REACH, _N_TIMES = 10, 40  # of kx around the echo, and the samples that are compared there
_MOST_STEPS = 8
_NUDGE = 1e-4  # in fields of view


def align(blocks: Blocks, field: Field, first_sample: int) -> tuple[Blocks | None, Field]:
    """The blocks with the standard one moved to the other's pose, and the field with a constant phase.

    The blocks are None if they show another contrast. The phase is then zero on average or at
    ``first_sample``, as a modulation is either prephased or starts with the readout.
    """
    template = make_template(blocks, _REACH)
    encoding, axes, basis = blocks.encoding, template.axes, blocks.basis()
    around = np.linspace(-1, 1, _N_TIMES) * template.reach * encoding.oversampling + encoding.center_sample
    times = np.unique(around.clip(0, encoding.n_samples - 1).astype(int))
    samples = single_samples(template, times)
    # Lines at the block's edge hold signal from beyond the standard block.
    inner = [np.abs(k) <= np.abs(own).max() * 0.7 for k, own in _line_numbers(blocks)]
    weights = np.outer(*inner)[..., None, None] * samples.valid * (samples.level + 10) ** -0.25
    data = (weights * samples.data).ravel()
    signal = float((weights**2 * (power(samples.data) - blocks.modulated_noise)).sum())

    def predict(images: list[Complex], field: Field) -> Complex:
        """``(value, image)`` predictions of the weighted data."""
        turns = phasor(-field.phase(times.astype(float), axes)) * samples.along_x[:, None, None, :, 0]
        hybrid = np.concatenate(images, 2) @ np.moveaxis(turns, 0, -1)
        lines = np.moveaxis(along_lines(hybrid, template.along_z, template.along_y), -1, 0)
        lines = lines.reshape(*lines.shape[:3], len(images), -1) * weights
        return np.asarray(lines.swapaxes(3, 4).reshape(-1, len(images)), complex)

    def left(prediction: Complex) -> float:
        explained = abs(np.vdot(prediction, data)) ** 2 / max(np.vdot(prediction, prediction).real, 1e-30)
        return float(np.clip(1 - explained / max(signal, 1e-30), 0, 1) ** 0.5)

    choices = _constant_phases(field, first_sample)
    misfits = [left(predict([template.images], each)) for each in choices]
    field = rough = choices[int(np.argmin(misfits))]
    free, pose = _freedoms(axes), np.zeros((3, 3))
    polynomials = basis.evaluate(np.eye(basis.count(2)), axes)[:, :, :, None]
    for step in range(_MOST_STEPS if min(misfits) > thresholds.CLEAN else 0):
        moved = _moved(template.images, axes, pose)
        slopes = [(_moved(template.images, axes, pose + _NUDGE * each) - moved) / _NUDGE for each in free]
        columns = predict([moved, *slopes, *(-1j * polynomials * moved)], field)
        misfits.append(left(columns[:, 0]))
        if step and misfits[-1] > 0.95 * misfits[-2]:
            break
        columns *= np.vdot(columns[:, 0], data) / np.vdot(columns[:, 0], columns[:, 0]).real
        products = columns.conj().T @ np.column_stack([columns, data - columns[:, 0]])
        change = np.linalg.lstsq(products[:, :-1].real, products[:, -1].real, rcond=1e-9)[0][1:]
        pose += np.tensordot(change[: len(free)], free, 1)
        field = _plus_constant(field, basis, change[len(free) :])
    if min(misfits) > 1.5 * thresholds.REFUSED:
        return None, rough
    return replace(blocks, standard=replace(blocks.standard, data=_moved_lines(blocks, pose))), field


def _line_numbers(blocks: Blocks) -> list[tuple[Real, Real]]:
    standard, modulated = blocks.standard, blocks.modulated
    return [(modulated.kz * 1.0, standard.kz * 1.0), (modulated.ky * 1.0, standard.ky * 1.0)]


def _constant_phases(field: Field, first_sample: int) -> list[Field]:
    """The likely ones. Waveforms that were followed against a subject who had moved lose their trend."""
    if field.sampled is not None:
        n = field.sampled.shape[1]
        slopes = np.polyfit(times := np.arange(n) - n / 2, field.sampled.T, 1, w=np.hanning(n))[0]
        return [replace(field, sampled=field.sampled - np.outer(slopes, times))]
    at_start = np.tensordot(field.waveforms(np.array([first_sample]))[1:, 0], field.coefficients[1:], 1)
    constants = -at_start, 0 * at_start, field.coefficients[0]
    return [
        replace(field, coefficients=np.vstack([each[None], field.coefficients[1:]])) for each in constants
    ]


def _plus_constant(field: Field, basis: Basis, weights: Real) -> Field:
    maps = basis.weights(field.coefficients)
    constant = np.pad(weights, (0, maps.shape[1] - len(weights)))
    if field.sampled is None:
        return replace(field, coefficients=basis.tensor(np.vstack([maps[0] + constant, maps[1:]])))
    sampled = np.vstack([np.ones(field.sampled.shape[1]), field.sampled])
    return Field(field.period, basis.tensor(np.vstack([constant, maps])), sampled)


def _freedoms(axes: Axes) -> Real:
    """``(freedom, 3, 3)``: the entries of a pose that the object's axes allow."""
    used = np.array([len(axis) > 1 for axis in axes])
    return np.asarray(np.eye(9)[np.outer(used, used).ravel()].reshape(-1, 3, 3))


def _moved(images: Complex, axes: Axes, pose: Real) -> Complex:
    """``(z, y, coil, x)`` images after a shear along each axis, which together make any small rigid motion.

    pose: ``(axis, axis)``. The diagonal is the shift, and the rest how it grows along the other axes.
    """
    places = axes[0][:, None, None, None], axes[1][:, None, None], axes[2]
    for index, (axis, at) in enumerate(zip((0, 1, 3), places, strict=True)):
        if pose[index].any():
            shift = sum(by * (1 if n == index else places[n]) for n, by in enumerate(pose[index]))
            k = fft.fftfreq(at.size, np.ptp(at) / (at.size - 1)).reshape(at.shape)
            images = fft.ifft(fft.fft(images, axis=axis) * phasor(-2 * np.pi * k * shift), axis=axis)
    return images


def _moved_lines(blocks: Blocks, pose: Real) -> Complex:
    """The standard block's data after a motion."""
    block, encoding = blocks.standard, blocks.encoding
    if not pose.any():
        return block.data
    z, y = (positions(len(k) + 8 * (len(k) > 1)) for k in (block.kz, block.ky))
    to_z, to_y = (
        fourier_matrix(k, at) / np.float32(len(at) ** 0.5) for k, at in ((block.kz, z), (block.ky, y))
    )
    x = positions(encoding.n_samples) * encoding.oversampling
    to_x = fourier_matrix(encoding.kx(np.arange(len(x), dtype=float)), x) / np.float32(len(x) ** 0.5)
    images = along_lines(block.data @ to_x.conj(), to_z.conj().T, to_y.conj().T)
    return np.asarray(along_lines(_moved(images, (z, y, x), pose), to_z, to_y) @ to_x.T, np.complex64)
