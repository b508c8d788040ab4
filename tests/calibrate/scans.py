"""Small simulated scans, and measures of a calibration against what they were made with."""

from functools import cache

import numpy as np

from gpjc_stream._maths.calibrate.field.fit import fit_field
from gpjc_stream._maths.calibrate.field.projections import fit_field_from_projections
from gpjc_stream._maths.calibrate.noise import noise_covariance, whitener_from_covariance
from gpjc_stream._maths.model.encoding import Lines
from gpjc_stream._simulation import Protocol, simulate
from tests.simulation.truth import true_phase

TURN = 2 * np.pi


@cache
def scan_of(**settings):
    return simulate(Protocol(**settings))


def whitener_of(scan):
    return whitener_from_covariance(noise_covariance(scan.noise))


def fit(scan, period="true", standard=None, modulated=None):
    period = scan.protocol.period if period == "true" else period
    blocks = standard or scan.standard_acs, modulated or scan.modulated_acs
    return fit_field(*blocks, whitener_of(scan), scan.encoding, period)


def fit_projections(scan, lines, period):
    def fit_row(_, plain, waved, flat, period):
        return fit_field(plain, waved, whitener_of(scan), flat, period)

    return fit_field_from_projections([lines[:2], lines[2:]], scan.encoding, period, fit_row)


def phase_error(scan, field, first_sample=0):
    """Radians, as the root mean square over the head and the readout, less what is constant in time."""
    samples = np.arange(first_sample, scan.encoding.n_samples, 5.0)
    axes = tuple((np.arange(n) - n // 2) / n for n in scan.encoding.matrix)
    error = np.exp(1j * (field.phase(samples - first_sample, axes) - true_phase(scan, samples)))[:, scan.head]
    return np.sqrt(np.mean(np.angle(error * error.mean(0).conj()) ** 2))


def only(lines, wanted):
    return Lines(lines.k[wanted], lines.data[wanted])


def times(lines, factor):
    return Lines(lines.k, lines.data * np.complex64(factor))


def noise_like(scan, lines, draw=0):
    return Lines(lines.k, scan.acquire(lines.k, None, draw).data - scan.signal(lines.k, None).data)
