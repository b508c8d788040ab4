"""The signal equation, summed over every voxel at every sample. Nothing relies on a period."""

import math

import numpy as np

from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.model.encoding import Axes, Complex, Integers, Real, grid_axes, phasor
from gpjc_stream._simulation.fields import PhaseFunction

_SAMPLES_AT_ONCE = 96
_VOXELS_AT_ONCE = 4096


def fourier_terms(k: Real | Integers, positions: Real) -> Complex:
    """``exp(-2 pi i k r)`` as ``(k, position)``."""
    return np.asarray(np.exp(-2j * np.pi * np.outer(k, positions)), np.complex64)


def sum_signal(
    coil_images: Complex, axes: Axes, kx: Real, k: Real | Integers, phase: PhaseFunction | None
) -> Complex:
    """The ``(line, coil, sample)`` readouts of ``(coil, z, y, x)`` images on ``axes``, as an integral.

    kx: ``(sample,)``. k: ``(line, 2)``, kz and ky.
    """
    n_coils, n_z, n_y, n_x = coil_images.shape
    z, y, x = axes
    (kz, which_kz), (ky, which_ky) = (np.unique(column, return_inverse=True) for column in k.T)
    along_z, along_y = fourier_terms(kz, z) * math.prod(map(_step, axes)), fourier_terms(ky, y)
    n_rows = max(1, _VOXELS_AT_ONCE // n_x)
    out = np.empty((len(k), n_coils, len(kx)), np.complex64)

    def sum_plane(plane: int, t: Real, along_x: Complex) -> Complex:
        rows = np.empty((n_y, len(t), n_coils), np.complex64)
        for first in range(0, n_y, n_rows):
            some = slice(first, first + n_rows)
            turn: Complex = np.ones((1, 1, 1), np.complex64)
            if phase is not None:
                where = (axis.astype(np.float32) for axis in (z[plane : plane + 1], y[some], x))
                angle = np.asarray(phase(*np.ix_(t, *where)), np.float32)
                angle = np.broadcast_to(angle, np.broadcast_shapes(angle.shape, (1, 1, 1, 1)))
                turn = phasor(-angle)[:, 0].transpose(1, 0, 2)
            images = np.ascontiguousarray(coil_images[:, plane, some].transpose(1, 2, 0))
            if turn.shape[2] == 1:  # a phase that is constant along x can wait until x is summed
                np.multiply(along_x @ images, turn, out=rows[some])
            else:
                rows[some] = (turn * along_x) @ images
        return np.asarray(along_y @ rows.reshape(n_y, -1))

    def sum_samples(first: int) -> None:
        t = np.arange(first, min(first + _SAMPLES_AT_ONCE, len(kx)), dtype=float)
        along_x = fourier_terms(kx[first : first + len(t)], x)
        planes = np.stack([sum_plane(plane, t, along_x) for plane in range(n_z)], axis=1)
        lines = (along_z @ planes)[which_ky, which_kz].reshape(len(k), len(t), n_coils)
        out[:, :, first : first + len(t)] = lines.transpose(0, 2, 1)

    parallel_map(sum_samples, range(0, len(kx), _SAMPLES_AT_ONCE))
    return out


def band_limit(images: Complex, axes: Axes, matrix: tuple[int, int, int]) -> Complex:
    """What a full, unmodulated scan of ``matrix`` lines shows of ``(..., z, y, x)`` images on ``axes``."""
    grids = zip((-3, -2, -1), axes, grid_axes(matrix), strict=True)
    for axis, fine, coarse in grids:
        if not np.array_equal(fine, coarse):
            k = np.arange(len(coarse)) - len(coarse) // 2
            weights = fourier_terms(k, coarse).conj().T @ fourier_terms(k, fine) * _step(fine)
            images = np.moveaxis(np.tensordot(weights, images, (1, axis)), 0, axis)
    return images


def _step(axis: Real) -> float:
    return float(axis[1] - axis[0]) if len(axis) > 1 else 1.0
