"""Quick looks at a few lines, which decide how a scan is calibrated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft

from gpjc_stream._maths.calibrate.blocks import central_lines, power
from gpjc_stream._maths.calibrate.side_bands import looks_modulated
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines

_WIDEST = 3.0
_NEGLIGIBLE = 2e-4
"""The share of the signal's energy that may lie outside the model."""
_STRONG = 20
"""Samples with this many times the noise's energy are compared. Noise alone then differs by a tenth."""


def lines_agree(standard: Lines, imaging: Lines, whitener: Complex) -> bool:
    """Whether imaging lines repeat the standard ACS where both have signal, so that neither is modulated.

    Each sample counts alike, because a modulation may pass through zero at the top of the echo.
    """
    rows = {(z, y): row for row, (z, y) in enumerate(standard.k.tolist())}
    pairs = [(rows[z, y], row) for row, (z, y) in enumerate(imaging.k.tolist()) if (z, y) in rows]
    if not pairs:
        return False
    ours, theirs = (
        np.moveaxis(whitener.astype(complex) @ lines.data[list(chosen)], 1, -1)
        for lines, chosen in zip((standard, imaging), zip(*pairs, strict=True), strict=True)
    )
    energy = np.square(np.abs(ours)).sum(axis=-1)
    strong = energy > max(_STRONG * len(whitener), 1e-4 * energy.max())
    ours, theirs = ours[strong], theirs[strong]
    if len(ours) < 16 or not theirs.any():
        return False
    scale = np.vdot(theirs, ours) / np.vdot(theirs, theirs)
    return bool(np.mean(np.square(np.abs(scale * theirs - ours)).sum(axis=-1) / energy[strong]) < 0.12)


def readout_extent(standard: Lines, whitener: Complex, encoding: Encoding) -> float:
    """How many fields of view along x hold the object: 1, unless it reaches into the oversampled margin."""
    central = whitener.astype(complex) @ central_lines(standard, 9)
    profile = power(fft.fft(central * np.hanning(encoding.n_samples + 2)[1:-1])).sum((0, 1))
    widths = 2 * np.abs(fft.fftfreq(encoding.n_samples)) * encoding.oversampling
    noise_peaks = 1.3 + 8 / np.sqrt(len(central) * len(whitener))
    signal = np.maximum(profile - noise_peaks * np.quantile(profile, 0.2), 0)
    edge = 4 / encoding.matrix[2]  # an object that fills the field of view rings a little beyond it
    widest = min(_WIDEST, encoding.oversampling)
    for width in np.arange(1, widest, 0.125).tolist():
        if signal[widths > width + edge].sum() <= _NEGLIGIBLE * signal.sum():
            return float(width)
    return float(widest)


def widen(encoding: Encoding, width: float) -> Encoding:
    """The same readout, seen as covering ``width`` times the field of view along x."""
    n_z, n_y, n_x = encoding.matrix
    n_wide = min(round(n_x * width), int(n_x * encoding.oversampling))
    oversampling = max(1, encoding.oversampling * (n_x / n_wide))
    return replace(encoding, matrix=(n_z, n_y, n_wide), oversampling=oversampling)


def is_sampled_for_modulation(encoding: Encoding) -> bool:
    """Whether the readout is oversampled beyond the factor of 2 that any plain scan has."""
    return encoding.oversampling > 2.5


def may_be_modulated(lines: Lines, whitener: Complex, encoding: Encoding, plain: Lines | None = None) -> bool:
    """Whether lines that would otherwise pass for unmodulated are in doubt. plain: a standard ACS.

    A wave of few cycles puts only a trace beyond the field of view. That is enough on a readout that
    was oversampled to catch it.
    """
    if looks_modulated(lines, whitener, encoding, plain):
        return True
    return is_sampled_for_modulation(encoding) and readout_extent(lines, whitener, encoding) > 1
