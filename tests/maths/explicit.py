"""Small random calibrations, and their encoding matrices written out in full."""

from dataclasses import replace

import numpy as np

from gpjc_stream._maths.model.calibration import CoilMaps, Field, MapSet, SignalModel
from gpjc_stream._maths.model.encoding import Encoding, grid_axes


def random_complex(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def random_calibration(matrix, period, oversampling=4, n_coils=5, seed=0, n_samples=None, center=None):
    """Rough coils, a strong nonlinear field with two harmonics, correlated noise, and a ragged object."""
    rng = np.random.default_rng(seed)
    n_samples = n_samples or matrix[2] * oversampling
    encoding = Encoding(matrix, n_samples, n_samples // 2 if center is None else center, oversampling)
    coarse = [min(n, 4) for n in matrix]
    coils = CoilMaps(random_complex(rng, n_coils, *coarse), rng.standard_normal(coarse) + 1.0)
    field = period and Field(period, 1.5 * rng.standard_normal((5, *(min(n, 3) for n in matrix))))
    whitener = np.eye(n_coils, dtype=np.complex64) + 0.1 * random_complex(rng, n_coils, n_coils)
    return SignalModel(encoding, whitener, coils, field)


def wrapping(calibration):
    """The same with two further sets of maps, for tissue beyond the field of view along y and along z."""
    matrix, n_coils = calibration.encoding.matrix, len(calibration.whitener)
    others = (random_calibration(matrix, None, n_coils=n_coils, seed=seed).coils for seed in (7, 8))
    return replace(calibration, further=tuple(map(MapSet, others, [(False, True), (True, False)])))


def never_repeating(calibration):
    """The same with waveforms that wander along the whole readout."""
    field, shape = calibration.field, (len(calibration.field.coefficients), calibration.encoding.n_samples)
    courses = 0.2 * np.random.default_rng(9).standard_normal(shape).cumsum(axis=1)
    return replace(calibration, field=replace(field, sampled=courses))


def signal_matrix(calibration, k, axes=None):
    """``(line, coil, sample, set, z, y, x)``: the signal equation term by term, for the raw channels.

    It is scaled so that the whitened matrix of a fully sampled scan has columns of unit norm.
    """
    axes = axes or grid_axes(calibration.encoding.matrix)
    return np.stack([_of_one_set(calibration, each, k, axes) for each in calibration.map_sets], axis=3)


def _of_one_set(calibration, map_set, k, axes):
    encoding = calibration.encoding
    z, y, x = np.meshgrid(*axes, indexing="ij")
    coils = map_set.coils.at(axes).astype(complex)
    coils *= map_set.coils.support(axes) / np.linalg.norm(coils, axis=0)
    coils = np.tensordot(np.linalg.inv(calibration.whitener), coils, 1)
    times = np.arange(encoding.n_samples, dtype=float)
    phase = 2 * np.pi * encoding.kx(times)[:, None, None, None] * x
    if calibration.field is not None:
        far = zip(axes, (*map_set.beyond, False), strict=True)
        places = [np.where(at < 0, at + 1, at - 1) if beyond else at for at, beyond in far]
        phase = phase + calibration.field.phase(times, places)
    lines = np.exp(-2j * np.pi * (k[:, 0, None, None, None] * z + k[:, 1, None, None, None] * y))
    scale = (encoding.n_samples * z.shape[0] * z.shape[1]) ** -0.5
    return scale * lines[:, None, None] * coils[None, :, None] * np.exp(-1j * phase)[None, None]


def compressed_matrix(calibration, compression, k, axes=None):
    """``(line, map, cycle, voxel)``: every column of the signal matrix, compressed as a readout is."""
    matrix = signal_matrix(calibration, k, axes)
    columns = np.moveaxis(matrix.reshape(*matrix.shape[:3], -1), -1, 0)
    return np.moveaxis(compression.apply(columns), 0, -1).astype(complex)


def all_lines(matrix):
    return np.argwhere(np.ones(matrix[:2])) - np.array(matrix[:2]) // 2
