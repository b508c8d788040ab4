"""Signs of a periodic modulation that need no fit: its rough period, and whether a block has one."""

from __future__ import annotations

import numpy as np
import scipy.fft
from scipy import ndimage

from gpjc_stream._maths.calibrate.blocks import (
    along_lines,
    central_lines,
    check_lines,
    fourier_matrix,
    power,
    principal_coils,
)
from gpjc_stream._maths.calibrate.noise import noise_variance
from gpjc_stream._maths.calibrate.pair import Blocks
from gpjc_stream._maths.encoding import Complex, Encoding, Lines, Real, positions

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


def bandwidth(data: Complex, noise: float) -> float:
    """The spread of frequencies in ``(..., sample)`` readouts, which any modulation widens."""
    rows = data.reshape(-1, data.shape[-1])
    level = power(rows).mean(0)
    weights = (level > 1.5 * noise) / (level + 3 * noise)
    weights = np.minimum(weights[1:], weights[:-1])
    energy = ((level[1:] + level[:-1]) / 2 - noise) @ weights
    return (
        float(1 - abs((rows[:, 1:] * rows[:, :-1].conj()).mean(0) @ weights) / energy) if energy > 0 else 0.0
    )


def looks_modulated(lines: Lines, whitener: Complex, encoding: Encoding) -> bool:
    """Whether the lines' spectrum swings periodically beyond the readout's field of view.

    An object that is longer than the field of view also has signal there, but at all times.
    """
    check_lines(lines, whitener.shape[1], encoding, "scan")
    centre = Lines(np.zeros((min(48, len(lines.k)), 2), int), central_lines(lines, 48))
    mixing = principal_coils(centre, whitener, encoding)[0][:8] @ whitener
    data = mixing @ centre.data
    scale = float(np.abs(data).max())
    data = (data / scale).astype(np.complex64)
    noise = noise_variance(lines, mixing) / scale**2
    level = ndimage.uniform_filter1d(power(data).mean((0, 1)), max(1, round(encoding.oversampling)))
    data /= np.sqrt(level + 3 * noise + 1e-12)
    noise_level = noise / (level + 3 * noise + 1e-12)
    n_samples = data.shape[-1]
    window = np.hanning(n_samples + 2)[1:-1].astype(np.float32)
    spectrum = power(scipy.fft.fft(data * window)).mean((0, 1)) - noise_level @ window**2
    outside = np.abs(np.fft.fftfreq(n_samples)) * encoding.oversampling > 0.52
    side_bands = spectrum[outside].sum() / max(spectrum.sum(), 1e-20)
    # Each coil sees one side of the object, so its mean frequency follows the modulation.
    turning = np.einsum("lct,ldt->cdt", data[..., 1:], data[..., :-1].conj())
    turning = turning - turning.conj().swapaxes(0, 1)
    weight = (1 - 4 * noise_level[1:]).clip(0)
    turning = (turning - weight * (turning @ weight / max(weight @ weight, 1e-20))[..., None]) * np.sqrt(
        window[1:]
    )
    beats = power(scipy.fft.fft(turning, 2 * n_samples)).sum((0, 1))[:n_samples]
    around = ndimage.median_filter(beats, 25, mode="mirror")
    line = ((beats / (around + 1e-3 * beats.max() + 1e-20)) * (beats > 0.1 * beats.max()))[
        2 * FEWEST_CYCLES :
    ]
    looks_modulated.debug = (side_bands, line.max(initial=0))
    return bool(side_bands > 0.01 and line.max(initial=0) > 8)
