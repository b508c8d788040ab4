"""A first estimate of a period that was not announced."""

from __future__ import annotations

import numpy as np
import scipy.fft

from gpjc_stream._maths.calibrate.blocks import along_lines, fourier_matrix, power
from gpjc_stream._maths.calibrate.field.prediction import Blocks
from gpjc_stream._maths.calibrate.period import SHORTEST_PERIOD
from gpjc_stream._maths.model.encoding import Complex, Real, positions


def candidate_periods(blocks: Blocks) -> list[float]:
    """Periods at which the modulated block's phase against the standard block repeats, likeliest first."""
    n_samples = blocks.encoding.n_samples
    z, y = (
        positions(min(len(k), 12 if blocks.is_volume else 32))
        for k in (blocks.standard.kz, blocks.standard.ky)
    )
    standard, modulated = (
        along_lines(block.data, fourier_matrix(block.kz, z).conj().T, fourier_matrix(block.ky, y).conj().T)
        for block in (blocks.standard, blocks.modulated)
    )
    n_lines = np.sqrt(blocks.standard.acquired.sum() * blocks.modulated.acquired.sum())
    product = (standard.conj() * modulated).sum(2).reshape(-1, n_samples)
    # Only the phase is kept, wherever there is enough signal to have one.
    size = np.abs(product)
    faint = 0.3 * size.mean(0) + 2 * np.sqrt(standard.shape[2] * blocks.modulated_noise) * n_lines
    product, weight = product / (size + faint), size / (size + faint)
    product -= weight * ((product * weight).sum(1) / ((weight**2).sum(1) + 1e-20))[:, None]
    finer = 8

    def autocorrelation(values: Complex | Real) -> Real:
        spectrum = power(scipy.fft.fft(values, 2 * n_samples)).reshape(-1, 2 * n_samples).sum(0)
        padded = np.zeros(2 * n_samples * finer)
        padded[np.arange(-n_samples, n_samples)] = scipy.fft.fftshift(spectrum)
        return np.asarray(scipy.fft.ifft(padded).real[: int(0.55 * n_samples * finer)])

    overlap = autocorrelation(weight)
    similarity = autocorrelation(product) / np.maximum(overlap, 0.05 * overlap[0] + 1e-20)
    lags = np.arange(len(similarity)) / finer
    # A period differs most from itself in between, and repeats at each of its multiples.
    running_mean = np.cumsum(similarity) / (1 + np.arange(len(lags)))
    peaks = 1 + np.flatnonzero((similarity[1:-1] > similarity[:-2]) & (similarity[1:-1] >= similarity[2:]))
    peaks = peaks[(lags[peaks] >= SHORTEST_PERIOD) & (similarity[peaks] > running_mean[peaks].clip(0))]
    if not len(peaks):
        return []
    peaks = peaks[similarity[peaks] > 0.3 * similarity[peaks].max()][:60]
    periods, scores = np.array([_sharpened(lags[peak], lags, similarity, overlap) for peak in peaks]).T
    first, second = (
        periods[np.argmax(scores >= min(share * scores.max(), scores.max()))] for share in (0.7, 0.95)
    )
    # A weak fundamental under a strong harmonic hardly shows.
    found = [first]
    for period in (second, 2 * first, 3 * first):
        if period < lags[-1] and all(abs(period / other - 1) > 0.02 for other in found):
            found.append(period)
    return [float(period) for period in found]


def _sharpened(period: float, lags: Real, similarity: Real, overlap: Real) -> tuple[float, float]:
    """The period near this one whose multiples are most alike, and how alike they are."""
    trials = period * (1 + np.linspace(-0.02, 0.02, 801))
    multiples = np.arange(1, max(1, min(12, int(lags[-1] / trials[-1]))) + 1)
    weights = np.interp(multiples * period, lags, overlap).clip(1e-20)
    scores = np.interp(np.outer(trials, multiples), lags, similarity) @ weights / weights.sum()
    return float(trials[np.argmax(scores)]), float(scores.max())
