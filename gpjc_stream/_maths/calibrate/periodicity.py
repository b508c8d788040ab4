"""A first estimate of a period that was not announced."""

from __future__ import annotations

import numpy as np
import scipy.fft

from gpjc_stream._maths.calibrate.blocks import along_lines, fourier_matrix, power
from gpjc_stream._maths.calibrate.pair import Blocks
from gpjc_stream._maths.encoding import Complex, Real, positions

SHORTEST_PERIOD = 3
FEWEST_CYCLES = 2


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
    product = (standard.conj() * modulated).sum(2).reshape(-1, n_samples)
    size = np.sqrt((power(product)).sum(0))
    product /= size + np.quantile(size, 0.3) + 1e-20
    weight = np.sqrt(power(product).sum(0))
    product -= weight * (product @ weight / max(weight @ weight, 1e-20))[:, None]
    finer = 8

    def autocorrelation(values: Complex | Real) -> Real:
        spectrum = power(scipy.fft.fft(values, 2 * n_samples)).reshape(-1, 2 * n_samples).sum(0)
        padded = np.zeros(2 * n_samples * finer)
        padded[np.arange(-n_samples, n_samples)] = scipy.fft.fftshift(spectrum)
        return np.asarray(scipy.fft.ifft(padded).real[: int(0.55 * n_samples * finer)])

    overlap = autocorrelation(weight)
    similarity = autocorrelation(product) / np.maximum(overlap, 0.05 * overlap[0] + 1e-20)
    lags = np.arange(len(similarity)) / finer
    # A period also repeats at each of its multiples, and differs most from itself in between.
    running_mean = np.cumsum(similarity) / (1 + np.arange(len(lags)))
    peaks = 1 + np.flatnonzero((similarity[1:-1] > similarity[:-2]) & (similarity[1:-1] >= similarity[2:]))
    peaks = peaks[(lags[peaks] >= SHORTEST_PERIOD) & (similarity[peaks] > running_mean[peaks].clip(0))]
    if not len(peaks):
        return []
    found: list[float] = []
    for share in (0.8, 0.95, 0.5):
        peak = peaks[np.argmax(similarity[peaks] >= share * similarity[peaks].max())]
        period = _sharpened(float(lags[peak]), lags, similarity, overlap)
        if all(abs(period / other - 1) > 0.02 for other in found):
            found.append(period)
    return found


def _sharpened(period: float, lags: Real, similarity: Real, overlap: Real) -> float:
    """The period near this one whose multiples are most alike."""
    trials = period * (1 + np.linspace(-0.02, 0.02, 801))
    multiples = np.arange(1, max(1, min(12, int(lags[-1] / trials[-1]))) + 1)
    weights = np.interp(multiples * period, lags, overlap)
    return float(trials[np.argmax(np.interp(np.outer(trials, multiples), lags, similarity) @ weights)])
