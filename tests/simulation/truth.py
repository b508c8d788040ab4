"""The calibration that a simulated scan was made with, for tests of what comes after calibration."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage

from gpjc_stream._maths.model.calibration import CoilMaps, Field, SignalModel
from gpjc_stream._maths.model.encoding import grid_axes


def true_phase(scan, samples, axes=None):
    """(time, z, y, x) in radians, on the matrix or on other axes."""
    where = np.ix_(np.asarray(samples, float), *(axes or grid_axes(scan.encoding.matrix)))
    return np.broadcast_to(scan.phase(*where), [axis.size for axis in where])


def true_field(scan, n_harmonics=3, degree=12):
    if scan.phase is None:
        return None
    period, n_waveforms = scan.protocol.period, 2 * n_harmonics + 1
    samples = np.arange(4 * n_waveforms) * period / (4 * n_waveforms)
    nodes = 0.5 * np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    axes = [nodes if n > 1 else np.zeros(1) for n in scan.encoding.matrix]
    waveforms = Field(period, np.zeros((n_waveforms, 1, 1, 1))).waveforms(samples)
    inverses = [np.linalg.pinv(waveforms.T)] + [np.linalg.inv(legvander(2 * a, len(a) - 1)) for a in axes]
    phase = true_phase(scan, samples, axes)
    return Field(period, np.einsum("wt,az,by,cx,tzyx->wabc", *inverses, phase, optimize=True))


def true_calibration(scan):
    whitener = np.linalg.inv(np.linalg.cholesky(scan.covariance)).astype(np.complex64)
    maps = np.tensordot(whitener, scan.coil_maps(), 1)
    soft_mask = np.where(ndimage.maximum_filter(scan.head, 5), 1, -1).astype(np.float32)
    coils = CoilMaps(maps / np.linalg.norm(maps, axis=0), soft_mask)
    return SignalModel(scan.encoding, whitener, coils, true_field(scan))
