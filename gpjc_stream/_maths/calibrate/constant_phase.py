"""Fixes the constant phase of a field that was found from imaging lines, so that states add up.

The lines do not show it, for the image takes it up. But a modulation either starts with the readout or is
prephased to swing about zero, and the standard ACS tells these two apart.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpjc_stream._maths.calibrate.blocks import fourier_matrix, principal_coils
from gpjc_stream._maths.model.calibration import Field
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines, Real, grid_axes, phasor

_GRID, _REACH, _N_LINES, _N_COILS = 32, 8, 12, 4


def fix_constant_phase(
    field: Field, standard: Lines, lines: Lines, whitener: Complex, encoding: Encoding, start: int
) -> Field:
    """The field that is zero at sample ``start`` or on average, whichever predicts the lines better."""
    if field.sampled is not None:
        return field
    candidates = [replace(field, coefficients=field.coefficients.copy()) for _ in range(2)]
    candidates[0].coefficients[0] -= np.tensordot(
        field.waveforms(np.array([start]))[:, 0], field.coefficients, 1
    )
    candidates[1].coefficients[0] = 0

    every: Real = np.arange(encoding.n_samples, dtype=float)
    near = np.flatnonzero(np.abs(encoding.kx(every)) <= _REACH)
    mixing = (principal_coils(standard, whitener, encoding)[0][:_N_COILS] @ whitener).astype(np.complex64)
    axes = grid_axes(tuple(min(n, _GRID) for n in encoding.matrix))
    along_x = fourier_matrix(encoding.kx(every[near]), axes[2])

    def terms(chosen: Lines, count: int) -> tuple[Complex, Complex]:
        """``(line, z y)`` encodings and ``(line, coil, sample)`` data of the most central lines."""
        rows = np.argsort(np.hypot(*chosen.k.T), kind="stable")[:count]
        rows = rows[np.abs(chosen.k[rows]).max(1) < _GRID // 2]
        along_z, along_y = (fourier_matrix(k, axis) for k, axis in zip(chosen.k[rows].T, axes, strict=False))
        plane = (along_z[:, :, None] * along_y[:, None]).reshape(len(rows), len(axes[0]) * len(axes[1]))
        return plane, mixing @ chosen.data[rows][..., near]

    plane, data = terms(standard, 400)
    images = np.tensordot(plane.conj(), data @ along_x.conj(), (0, 0))  # (z y, coil, x)
    plane, data = terms(lines, _N_LINES)

    def agreement(candidate: Field) -> float:
        turns = (
            phasor(-candidate.phase(every[near], axes)).reshape(len(near), len(images), -1) * along_x[:, None]
        )
        predicted = np.tensordot(plane, images @ turns.transpose(1, 2, 0), 1).astype(complex)
        return float(abs(np.vdot(predicted, data)) / max(float(np.linalg.norm(predicted)), 1e-300))

    return max(candidates, key=agreement)
